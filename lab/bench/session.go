package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/lab"
)

// The columns of a comparison.
const (
	nosd = "nosd"
	bird = "BIRD"
	frr  = "FRR"
)

// A session is the run of one benchmark, which fills a table.
type session struct {
	ctx     context.Context
	options options
	section *report.Section
	err     error // of saving the section
}

func runSession(ctx context.Context, b benchmark, o options) (err error) {
	if o.nosd, err = filepath.Abs(o.nosd); err != nil {
		return err
	}
	s := &session{ctx: ctx, options: o, section: newSection(b, o)}
	b.run(s)
	s.save()
	return s.err
}

// columnOrder is the order of routers in tables and plots. Others follow.
var columnOrder = []string{nosd, bird, frr}

func (s *session) save() {
	place := func(name string) int { return slices.Index(append(slices.Clone(columnOrder), name), name) }
	byPlace := func(a, b string) int { return place(a) - place(b) }
	slices.SortStableFunc(s.section.Columns, byPlace)
	for _, p := range s.section.Plots {
		slices.SortStableFunc(p.Strips, func(a, b report.Strip) int { return byPlace(a.Name, b.Name) })
	}
	if err := save(s.options, s.section); err != nil {
		s.err = err
	}
}

// compare repeats a trial for nosd, BIRD and FRR, or for the routers named,
// each with its own column. The routers take turns, so that a drift of the
// machine hits all alike.
func (s *session) compare(run func(*trial), only ...string) {
	var kinds []router.Kind
	// The slowest goes first, so that the others know how long to plot for.
	for _, k := range []router.Kind{router.FRR(), router.BIRD(), router.Nosd(s.options.nosd)} {
		if len(only) > 0 && !slices.Contains(only, k.Name) {
			continue
		}
		if !slices.Contains(strings.Split(strings.ToLower(s.options.routers), ","), strings.ToLower(k.Name)) {
			continue
		}
		if err := k.Installed(); err != nil && k.Name != nosd {
			s.note("Left out: %v.", err)
			continue
		}
		kinds = append(kinds, k)
	}
	for range s.options.repeats {
		for _, k := range kinds {
			s.try(k.Name, k, run)
		}
	}
}

// measure repeats a trial of nosd alone, in a column of that name.
func (s *session) measure(column string, run func(*trial)) {
	for range s.options.repeats {
		s.try(column, router.Nosd(s.options.nosd), run)
	}
}

func (s *session) try(column string, kind router.Kind, run func(*trial)) {
	if s.ctx.Err() != nil {
		return
	}
	awaitQuiet()
	err := lab.Run(s.ctx, func(l *lab.Lab) {
		l.Patience = 3 * time.Minute
		run(&trial{lab: l, router: kind, column: column, session: s})
	})
	if err != nil {
		s.fail(fmt.Errorf("%s: %w", column, err))
	}
	s.save()
}

// awaitQuiet gives the kernel time to tear down the last trial, which takes
// seconds after a million routes.
func awaitQuiet() {
	const window, ticksPerWindow = 100 * time.Millisecond, 10
	runtime.GC()
	for range 50 {
		before := idleTicks()
		time.Sleep(window)
		if idleTicks()-before >= runtime.NumCPU()*ticksPerWindow-ticksPerWindow/3 {
			return
		}
	}
}

func idleTicks() (idle int) {
	var busy int
	stat, _ := os.ReadFile("/proc/stat") // Without it the wait is only longer.
	_, _ = fmt.Sscanf(string(stat), "cpu %d %d %d %d", &busy, &busy, &busy, &idle)
	return idle
}

// record adds a sample to the table.
func (s *session) record(row, column string, v report.Value) {
	fmt.Printf("  %-8s %s: %v\n", column, row, v)
	s.section.Add(row, column, v)
}

// median returns a cell's median in its unit: seconds for a duration. That of
// an empty cell is NaN, with which every comparison is false.
func (s *session) median(row, column string) float64 {
	return s.section.Cell(row, column).Median().Number
}

// target states a goal, and whether the medians meet it.
func (s *session) target(goal string, met bool) {
	s.section.Targets = append(s.section.Targets, report.Target{Goal: goal, Met: met})
}

// note adds a remark under the table, once.
func (s *session) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(s.section.Notes, text) {
		s.section.Notes = append(s.section.Notes, text)
	}
}

// fail records that a part of the benchmark could not be measured.
func (s *session) fail(err error) {
	fmt.Printf("  FAILED: %v\n", err)
	s.section.Failures = append(s.section.Failures, err.Error())
}

// A trial is one repeat for one column, in a lab of its own.
type trial struct {
	lab    *lab.Lab
	router router.Kind

	column  string
	session *session
}

// record adds a sample to the trial's column.
func (t *trial) record(row string, v report.Value) { t.session.record(row, t.column, v) }

// plot draws the first repeat's traffic as the column's strip of a plot.
func (t *trial) plot(title, caption string, d lab.Delivery, fault time.Time) {
	if p := t.session.section.Plot(title); !p.Has(t.column) {
		p.Add(t.column, caption, d, fault)
	}
}

// outage causes a fault under a stream of probes, waits up to limit for them
// all to arrive again, and stops the stream. It records the downtime in a row,
// plots it under the same name, and returns the delivery since the fault.
func (t *trial) outage(row string, probes *lab.Stream, limit time.Duration, cause func()) lab.Delivery {
	probes.AwaitDelivery()
	t.lab.Sleep(time.Second)
	fault := time.Now()
	cause()
	if probes.Recovers(limit) {
		t.lab.Sleep(time.Second)
	}
	if p := t.session.section.Plot(row); !p.Has(t.column) {
		t.lab.Sleep(time.Until(fault.Add(p.End())))
	}
	d := probes.Stop()
	downtime := report.Downtime(d.Since(fault))
	t.record(row, downtime)
	t.plot(row, "downtime "+downtime.String(), d, fault)
	return d.Since(fault)
}

func duration(d time.Duration) report.Value { return report.Duration(d) }
func memory(bytes int64) report.Value       { return number(float64(bytes), report.Bytes) }

func number(n float64, unit string) report.Value { return report.Value{Number: n, Unit: unit} }
