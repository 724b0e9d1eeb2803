package ffc

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/nosd-router/nosd/internal/input"
)

// The columns of a CSV of demands, in the order that they have without a header.
const (
	srcColumn = iota
	dstColumn
	demandColumn
	priorityColumn
)

var columnByName = map[string]int{
	"src": srcColumn, "source": srcColumn, "from": srcColumn, "ingress": srcColumn,
	"dst": dstColumn, "dest": dstColumn, "destination": dstColumn, "target": dstColumn, "to": dstColumn, "egress": dstColumn,
	"demand": demandColumn, "bw": demandColumn, "bandwidth": demandColumn, "rate": demandColumn, "volume": demandColumn,
	"priority": priorityColumn,
}

var pointedThousands = regexp.MustCompile(`^[1-9]\d{0,2}\.\d{3}$`)

// csvLayout says how one file is laid out.
type csvLayout struct {
	comma      rune
	headerLine int      // 0 without a header
	width      int      // the most fields that a row may have
	position   [4]int   // of each column, or -1
	ignored    []string // the header's other columns
}

func csvReader(text string, comma rune) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	r.Comma, r.Comment, r.FieldsPerRecord, r.TrimLeadingSpace = comma, '#', -1, comma != '\t'
	return r
}

// detectLayout looks for a header in the first lines, since spreadsheets put
// titles above it and use the separator of their locale.
func detectLayout(text string) csvLayout {
	const headerWithin = 20
	bare := csvLayout{width: 4, position: [4]int{0, 1, 2, 3}}
	number := 0
	for line := range strings.Lines(text) {
		if number++; number > headerWithin {
			break
		}
		for _, comma := range ";\t|," {
			fields, _ := csvReader(line, comma).Read()
			layout := csvLayout{comma: comma, headerLine: number, width: len(fields), position: [4]int{-1, -1, -1, -1}}
			for i, field := range fields {
				if column, ok := columnByName[strings.ToLower(strings.TrimSpace(field))]; ok && layout.position[column] < 0 {
					layout.position[column] = i
				} else if field != "" {
					layout.ignored = append(layout.ignored, field)
				}
			}
			if !slices.Contains(layout.position[:priorityColumn], -1) {
				return layout
			}
			if bare.comma == 0 && len(fields) > demandColumn {
				bare.comma = comma
			}
		}
	}
	bare.comma = cmp.Or(bare.comma, ',')
	return bare
}

func (b *builder) csvDemands(text string) error {
	if err := input.CheckItems(text, 4_000_000, ",", ";", "|", "\t", "\n"); err != nil {
		return err
	}
	layout := detectLayout(text)
	if len(layout.ignored) > 0 {
		b.Notes = append(b.Notes, fmt.Sprintf("the columns %.40q of the demands were ignored", layout.ignored))
	}
	// The lines up to the header are blanked, which keeps the line numbers.
	parts := strings.SplitN(text+"\n", "\n", layout.headerLine+1)
	r := csvReader(strings.Repeat("\n", layout.headerLine)+parts[len(parts)-1], layout.comma)
	for {
		row, err := r.Read()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := b.csvRow(row, layout); err != nil {
			line, _ := r.FieldPos(0)
			if layout.headerLine == 0 {
				return fmt.Errorf("line %d: %w (with no header that names src, dst and demand, the columns are src,dst,demand[,priority])", line, err)
			}
			return fmt.Errorf("line %d: %w", line, err)
		}
	}
}

func (b *builder) csvRow(row []string, layout csvLayout) error {
	for len(row) > 0 && strings.TrimSpace(row[len(row)-1]) == "" {
		row = row[:len(row)-1]
	}
	if len(row) == 0 {
		return nil
	}
	if len(row) > layout.width {
		return fmt.Errorf("%d fields, want at most %d", len(row), layout.width)
	}
	field := func(column int) string {
		if i := layout.position[column]; i >= 0 && i < len(row) {
			return strings.TrimSpace(row[i])
		}
		return ""
	}
	amount, err := parseAmount("demand", field(demandColumn))
	if err != nil {
		return err
	}
	if layout.comma == ';' && pointedThousands.MatchString(field(demandColumn)) {
		return fmt.Errorf("demand %q may be thousands, in a file with semicolons: write it without the point, or with another number of decimals", field(demandColumn))
	}
	priority, err := strconv.Atoi(strings.TrimSuffix(cmp.Or(field(priorityColumn), "0"), ".0"))
	if err != nil {
		return fmt.Errorf("priority %.40q is not a whole number", field(priorityColumn))
	}
	return b.addDemand(Demand{FlowID{field(srcColumn), field(dstColumn), priority}, amount})
}
