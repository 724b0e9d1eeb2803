package report

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"strings"
)

//go:embed page.html
var page string

// WriteHTML writes the report as a page that needs no other file.
func (r *Report) WriteHTML(w io.Writer) error {
	t, err := template.New("page").Funcs(template.FuncMap{
		"svg": func(p *Plot) template.HTML { return template.HTML(p.SVG()) }, // SVG escapes its text.
	}).Parse(page)
	if err != nil {
		return err
	}
	return t.Execute(w, r)
}

// Markdown returns the report without its plots.
func (r *Report) Markdown() string {
	text := fmt.Sprintf("# %s\n\nMachine: %s. A figure is the median of its repeats, with their range in brackets.\n", r.Title, r.Machine)
	for _, s := range r.Sections {
		text += "\n" + s.Markdown()
	}
	return text
}

// Markdown returns the section without its plots.
func (s *Section) Markdown() string {
	var md strings.Builder
	fmt.Fprintf(&md, "## %s\n\n%s\n\nCommand: `%s`\n\n", s.Title, strings.Join(strings.Fields(s.Method), " "), s.Command)
	if len(s.Rows) > 0 {
		fmt.Fprintf(&md, "| | %s |\n|---|%s\n", strings.Join(s.Columns, " | "), strings.Repeat("--:|", len(s.Columns)))
		for _, r := range s.Rows {
			fmt.Fprintf(&md, "| %s |", strings.ReplaceAll(r.Name, "|", `\|`))
			for _, column := range s.Columns {
				cell := r.Cells[column]
				if spread := cell.Range(); spread != "" {
					fmt.Fprintf(&md, " %v (%s) |", cell.Median(), spread)
				} else {
					fmt.Fprintf(&md, " %v |", cell.Median())
				}
			}
			md.WriteString("\n")
		}
		md.WriteString("\n")
	}
	for _, t := range s.Targets {
		fmt.Fprintf(&md, "- **%s:** %s\n", t.Verdict(), t.Goal)
	}
	for _, note := range s.Notes {
		fmt.Fprintf(&md, "- %s\n", note)
	}
	for _, failure := range s.Failures {
		headline, _, _ := strings.Cut(failure, "\n")
		fmt.Fprintf(&md, "- **Failed:** %s\n", headline)
	}
	return strings.TrimSpace(md.String()) + "\n"
}

// Verdict returns "Met" or "Not met".
func (t Target) Verdict() string {
	if t.Met {
		return "Met"
	}
	return "Not met"
}
