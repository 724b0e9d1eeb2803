package nosctl

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/openconfig/ygot/ygot"
	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/internal/tree"
)

// report prints value as JSON with --json, and else what text writes.
func (a *app) report(cmd *cobra.Command, value any, text func(*page)) error {
	if a.json {
		encoder := jsonEncoder(cmd)
		encoder.SetIndent("", "  ")
		return encoder.Encode(value)
	}
	return a.reportItem(cmd, nil, text)
}

// reportItem is report for one of a stream of values, which take a line each as JSON.
func (a *app) reportItem(cmd *cobra.Command, value any, text func(*page)) error {
	if a.json {
		return jsonEncoder(cmd).Encode(value)
	}
	var p page
	text(&p)
	w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	if _, err := w.Write([]byte(p.text.String())); err != nil {
		return err
	}
	return w.Flush()
}

func jsonEncoder(cmd *cobra.Command) *json.Encoder {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetEscapeHTML(false)
	return encoder
}

// reportRows prints rows as a JSON array, or as a table. The header has a tab
// between columns, and none is what is printed in place of an empty table.
func reportRows[Row any](a *app, cmd *cobra.Command, rows []Row, none, header string, cells func(Row) []any) error {
	if rows == nil {
		rows = []Row{}
	}
	return a.report(cmd, rows, func(p *page) {
		if len(rows) == 0 {
			p.line("%s", none)
			return
		}
		p.header(header)
		for _, row := range rows {
			p.row(cells(row)...)
		}
	})
}

// page is text for a terminal. Rows that follow each other are aligned. Whatever
// the daemon sent is made printable, so it can neither move the cursor nor forge a line.
type page struct{ text strings.Builder }

// line adds a line that is no part of a table.
func (p *page) line(format string, args ...any) {
	p.text.WriteString(printable(fmt.Sprintf(format, args...)) + "\n")
}

// header adds a row whose cells have tabs between them.
func (p *page) header(cells string) { p.text.WriteString(cells + "\n") }

// row adds a row. An empty cell shows as a dash, a time as its age, and a list
// of strings with commas.
func (p *page) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = cmp.Or(printable(cellText(cell)), "-")
	}
	p.header(strings.Join(texts, "\t"))
}

func cellText(cell any) string {
	switch cell := cell.(type) {
	case nil:
		return ""
	case []string:
		return strings.Join(cell, ", ")
	case time.Time:
		if cell.IsZero() {
			return ""
		}
		return brief(time.Since(cell))
	case time.Duration:
		return brief(cell)
	}
	return fmt.Sprint(cell)
}

func printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

// brief gives a duration in its two largest units, or to three digits below a second.
func brief(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d >= day:
		return fmt.Sprintf("%dd%02dh", d/day, d%day/time.Hour)
	case d >= time.Hour:
		return fmt.Sprintf("%dh%02dm", d/time.Hour, d%time.Hour/time.Minute)
	case d >= time.Minute:
		return fmt.Sprintf("%dm%02ds", d/time.Minute, d%time.Minute/time.Second)
	case d >= time.Second:
		return fmt.Sprintf("%ds", d/time.Second)
	}
	return strconv.FormatFloat(max(d, 0).Round(time.Microsecond).Seconds()*1000, 'g', 3, 64) + "ms"
}

// timeOf returns a leaf of type timeticks64 as a time, which is zero if the leaf is.
func timeOf(nanoseconds uint64) time.Time {
	if nanoseconds == 0 {
		return time.Time{}
	}
	return time.Unix(0, int64(nanoseconds))
}

// word returns an enumeration in lower case, as in "admin-down", or "" if it is unset.
func word(e ygot.GoEnum) string {
	if reflect.ValueOf(e).IsZero() {
		return ""
	}
	return strings.ToLower(strings.ReplaceAll(e.String(), "_", "-"))
}

// inOrder returns the entries of a list in the natural order of their keys.
func inOrder[K comparable, V any](list map[K]V) []V {
	keys := slices.SortedFunc(maps.Keys(list), func(x, y K) int { return tree.CompareText(fmt.Sprint(x), fmt.Sprint(y)) })
	entries := make([]V, len(keys))
	for i, key := range keys {
		entries[i] = list[key]
	}
	return entries
}
