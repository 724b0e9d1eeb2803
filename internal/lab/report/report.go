// Package report holds what a demo or a benchmark measured, and writes it as
// Markdown, as JSON, or as one HTML page with its plots inside.
package report

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/lab"
)

// Version is that of the JSON form.
const Version = 1

// A Report is a page of sections.
type Report struct {
	Version  int        `json:"version"`
	Title    string     `json:"title"`
	Machine  string     `json:"machine"`
	Sections []*Section `json:"sections"`
}

// New returns an empty report about this machine.
func New(title string) *Report { return &Report{Version: Version, Title: title, Machine: machine()} }

// A Section is one benchmark or scenario.
type Section struct {
	Name     string    `json:"name"`
	Title    string    `json:"title"`
	Method   string    `json:"method"`
	Command  string    `json:"command"`
	Date     time.Time `json:"date"`
	Columns  []string  `json:"columns,omitempty"`
	Rows     []*Row    `json:"rows,omitempty"`
	Targets  []Target  `json:"targets,omitempty"`
	Timeline []Moment  `json:"timeline,omitempty"`
	Plots    []*Plot   `json:"plots,omitempty"`
	Notes    []string  `json:"notes,omitempty"`
	Failures []string  `json:"failures,omitempty"`
}

// A Row is one quantity, with every sample of it in each column.
type Row struct {
	Name  string          `json:"name"`
	Cells map[string]Cell `json:"cells"`
}

// A Cell is the repeats of one measurement.
type Cell []Value

// A Value is a measurement.
type Value struct {
	Number float64 `json:"number"`
	// Unit is printed as it is, but Seconds and Bytes are scaled to suit.
	Unit string `json:"unit,omitempty"`
	// AtLeast marks a wait that was given up.
	AtLeast bool `json:"atLeast,omitempty"`
}

// Units that are scaled when printed.
const (
	Seconds = "s"
	Bytes   = "B"
)

// Duration returns d as a Value.
func Duration(d time.Duration) Value { return Value{Number: d.Seconds(), Unit: Seconds} }

// Downtime returns the longest outage of a stream, as a lower bound if the
// stream ended in it.
func Downtime(d lab.Delivery) Value {
	v := Duration(d.Downtime())
	v.AtLeast = !d.Recovered()
	return v
}

// A Target is a goal, and whether the figures meet it.
type Target struct {
	Goal string `json:"goal"`
	Met  bool   `json:"met"`
}

// A Moment is a line of a timeline, at a time from the fault.
type Moment struct {
	At   time.Duration `json:"at"`
	Text string        `json:"text"`
}

// Offset returns the time with its sign.
func (m Moment) Offset() string {
	if m.At < 0 {
		return "-" + Duration(-m.At).String()
	}
	return "+" + Duration(m.At).String()
}

// Add appends a sample to a cell. New rows and columns go last.
func (s *Section) Add(row, column string, v Value) {
	if !slices.Contains(s.Columns, column) {
		s.Columns = append(s.Columns, column)
	}
	r := s.row(row)
	if r == nil {
		r = &Row{Name: row, Cells: map[string]Cell{}}
		s.Rows = append(s.Rows, r)
	}
	r.Cells[column] = append(r.Cells[column], v)
}

// Cell returns the samples in one cell, if any.
func (s *Section) Cell(row, column string) Cell {
	if r := s.row(row); r != nil {
		return r.Cells[column]
	}
	return nil
}

func (s *Section) row(name string) *Row {
	if i := slices.IndexFunc(s.Rows, func(r *Row) bool { return r.Name == name }); i >= 0 {
		return s.Rows[i]
	}
	return nil
}

func (c Cell) sorted() Cell {
	return slices.SortedFunc(slices.Values(c), func(a, b Value) int { return cmp.Compare(a.Number, b.Number) })
}

// Median returns the middle sample, or the mean of the middle two. That of an
// empty cell is NaN, which meets no target.
func (c Cell) Median() Value {
	if len(c) == 0 {
		return Value{Number: math.NaN()}
	}
	c = c.sorted()
	low, high := c[(len(c)-1)/2], c[len(c)/2]
	return Value{(low.Number + high.Number) / 2, low.Unit, low.AtLeast || high.AtLeast}
}

// Range returns the extremes, if the samples differ as printed.
func (c Cell) Range() string {
	if c = c.sorted(); len(c) == 0 || c[0].String() == c[len(c)-1].String() {
		return ""
	}
	return c[0].String() + " to " + c[len(c)-1].String()
}

func (v Value) String() string {
	n, unit := v.Number, v.Unit
	switch {
	case math.IsNaN(n):
		return "–"
	case unit == Seconds && n != 0 && n < 1e-6:
		n, unit = n*1e9, "ns"
	case unit == Seconds && n != 0 && n < 1e-3:
		n, unit = n*1e6, "µs"
	case unit == Seconds && n < 1:
		n, unit = n*1e3, "ms"
	case unit == Bytes && math.Abs(n) >= 1e6:
		n, unit = n/1e6, "MB"
	}
	text := Count(int(math.Round(n)))
	if math.Abs(n) < 100 {
		threeDigits, _ := strconv.ParseFloat(strconv.FormatFloat(n, 'g', 3, 64), 64) // It parses what it formats.
		text = strconv.FormatFloat(threeDigits, 'f', -1, 64)
	}
	if unit != "" && !strings.HasPrefix(unit, "%") {
		text += " "
	}
	if v.AtLeast {
		text = "over " + text
	}
	return text + unit
}

// Count returns n with its thousands set off.
func Count(n int) string {
	switch {
	case n < 0:
		return "-" + Count(-n)
	case n < 1000:
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", Count(n/1000), n%1000)
}

func machine() string {
	var name unix.Utsname
	var info unix.Sysinfo_t
	_, _ = unix.Uname(&name), unix.Sysinfo(&info) // Neither can fail on valid memory.
	model := runtime.GOARCH
	cpuinfo, _ := os.ReadFile("/proc/cpuinfo") // The architecture will do.
	if _, rest, ok := strings.Cut(string(cpuinfo), "model name\t: "); ok {
		model, _, _ = strings.Cut(rest, "\n")
	}
	release, _, _ := strings.Cut(unix.ByteSliceToString(name.Release[:]), "-")
	return fmt.Sprintf("%d cores of %s, %d GB, Linux %s, %s",
		runtime.NumCPU(), model, info.Totalram*uint64(info.Unit)/1e9, release, runtime.Version())
}
