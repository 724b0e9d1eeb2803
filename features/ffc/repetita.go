package ffc

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// repetitaUnit is the unit of bandwidth in REPETITA's files.
const repetitaUnit Unit = "kbps"

// repetitaFile is the unread part of a REPETITA file. Such a file is a series
// of sections, each a line "NAME count", a line of column names, and the rows.
type repetitaFile struct {
	rest string
	line int
}

// next returns the fields of the next line that has any, or nil at the end.
func (f *repetitaFile) next() []string {
	for f.rest != "" {
		var line string
		line, f.rest, _ = strings.Cut(f.rest, "\n")
		f.line++
		if fields := strings.Fields(line); len(fields) > 0 {
			return fields
		}
	}
	return nil
}

// section passes each row of the named section to read.
func (f *repetitaFile) section(name string, columns []string, read func(row []string) error) error {
	head := f.next()
	if len(head) != 2 || head[0] != name {
		return fmt.Errorf("line %d: want %q and a count; is the count of the section before it right?", f.line, name)
	}
	count, err := strconv.Atoi(head[1])
	if err != nil || count < 0 {
		return fmt.Errorf("line %d: %.40q is not a count", f.line, head[1])
	}
	if got := f.next(); len(got) < len(columns) || !slices.Equal(got[:len(columns)], columns) {
		return fmt.Errorf("line %d: want the columns %q", f.line, strings.Join(columns, " "))
	}
	for i := range count {
		row := f.next()
		if row == nil || len(row) == 2 && row[0] == "EDGES" {
			return fmt.Errorf("line %d: %s ends after %d of %d rows", f.line, name, i, count)
		}
		if len(row) < len(columns) {
			return fmt.Errorf("line %d: %d fields, want %d", f.line, len(row), len(columns))
		}
		if err := read(row); err != nil {
			return fmt.Errorf("line %d: %w", f.line, err)
		}
	}
	return nil
}

func (f *repetitaFile) end() error {
	if f.next() != nil {
		return fmt.Errorf("line %d: more rows than the section's count", f.line)
	}
	return nil
}

// nodeAt resolves REPETITA's references to nodes, which are by position.
func (b *builder) nodeAt(index string) (string, error) {
	i, err := strconv.Atoi(index)
	if err != nil || i < 0 || i >= len(b.Nodes) {
		return "", fmt.Errorf("node %.40q is not a number from 0 to %d", index, len(b.Nodes)-1)
	}
	return b.Nodes[i], nil
}

func (b *builder) repetitaTopology(text string) error {
	b.Unit = repetitaUnit
	f := repetitaFile{rest: text}
	if err := f.section("NODES", []string{"label"}, func(row []string) error { return b.addNode(row[0]) }); err != nil {
		return err
	}
	err := f.section("EDGES", []string{"label", "src", "dest", "weight", "bw"}, func(row []string) error {
		src, srcErr := b.nodeAt(row[1])
		dst, dstErr := b.nodeAt(row[2])
		cost, costErr := parseAmount("weight", row[3])
		capacity, capacityErr := parseAmount("bw", row[4])
		if err := firstError(srcErr, dstErr, costErr, capacityErr); err != nil {
			return err
		}
		return b.addLink(Link{Hop{src, dst}, capacity, cost}, true)
	})
	return firstError(err, f.end())
}

func (b *builder) repetitaDemands(text string) error {
	f := repetitaFile{rest: text}
	err := f.section("DEMANDS", []string{"label", "src", "dest", "bw"}, func(row []string) error {
		src, srcErr := b.nodeAt(row[1])
		dst, dstErr := b.nodeAt(row[2])
		amount, amountErr := parseAmount("bw", row[3])
		if err := firstError(srcErr, dstErr, amountErr); err != nil {
			return err
		}
		return b.addDemand(Demand{FlowID{Src: src, Dst: dst}, amount})
	})
	return firstError(err, f.end(), b.useUnit(repetitaUnit))
}
