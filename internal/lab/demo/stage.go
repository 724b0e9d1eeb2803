package demo

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/lab"
)

// A stage is what a scenario plays on: a lab, and the means to tell what
// happens in it.
type stage struct {
	lab  *lab.Lab
	nosd router.Kind

	options options
	out     io.Writer
	section *report.Section
	// firstFault is the origin of the timeline, and lastFault that of a strip.
	firstFault, lastFault time.Time
	moments               []moment
	results               []string
}

type moment struct {
	at   time.Time
	text string
}

func (s *stage) printf(format string, args ...any) {
	_, _ = fmt.Fprintf(s.out, format, args...) // The demo goes on without an audience.
}

// step does work, showing its title, a dot each second, and how long it took.
func (s *stage) step(title string, work func()) {
	s.printf("%s ", title)
	start, done := time.Now(), make(chan struct{})
	var dots sync.WaitGroup
	dots.Go(func() {
		for tick := time.Tick(time.Second); ; {
			s.printf(".")
			select {
			case <-tick:
			case <-done:
				return
			}
		}
	})
	defer func() {
		close(done)
		dots.Wait()
		s.printf(" %v\n", report.Duration(time.Since(start)))
	}()
	work()
}

// tables returns two upstreams' tables: those of --table, or generated ones.
func (s *stage) tables() (tables []table.Table) {
	if s.options.table == "" {
		s.step(fmt.Sprintf("Generating two tables of %s routes", report.Count(s.options.routes)), func() {
			ipv6 := s.options.routes / 10
			tables = table.Generate(s.options.routes-ipv6, ipv6)
		})
		return tables
	}
	var notes []string
	s.step("Reading "+s.options.table, func() {
		type loaded struct {
			tables []table.Table
			notes  []string
			err    error
		}
		result := make(chan loaded, 1)
		go func() {
			tables, notes, err := table.Load(s.options.table)
			result <- loaded{tables, notes, err}
		}()
		select {
		case r := <-result:
			s.lab.Check(r.err)
			tables, notes = r.tables, r.notes
		case <-s.lab.Context().Done():
			s.lab.Check(s.lab.Context().Err())
		}
	})
	for _, note := range notes {
		s.say("%s", note)
	}
	return tables
}

// say prints a remark under the last step, and keeps it for the report.
func (s *stage) say(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	s.printf("  %s\n", text)
	s.section.Notes = append(s.section.Notes, text)
}

// fault causes a failure, after a second of peace for the plot, and returns when.
func (s *stage) fault(text string, cause func()) time.Time {
	s.lab.Sleep(time.Second)
	s.lastFault = time.Now()
	cause()
	if s.firstFault.IsZero() {
		s.firstFault = s.lastFault
	}
	s.note(s.lastFault, "%s", text)
	return s.lastFault
}

// note adds a line to the timeline, which is printed in order at the end.
func (s *stage) note(at time.Time, format string, args ...any) {
	s.moments = append(s.moments, moment{at, fmt.Sprintf(format, args...)})
}

// outage reports what some traffic lost since the last fault: as a result, as a
// strip of the plot and, if it came back, on the timeline.
func (s *stage) outage(traffic string, d lab.Delivery) {
	since := d.Since(s.lastFault)
	caption := fmt.Sprintf("downtime %v, %s of %s probes lost",
		report.Downtime(since), report.Count(since.Lost()), report.Count(since.Sent()))
	if since.Lost() > 0 && since.Recovered() {
		s.note(since.LastLoss(), "%s: the last probe is lost", traffic)
	}
	s.strip(traffic, caption, d)
}

// strip is outage with a caption of the scenario's own, and no line on the timeline.
func (s *stage) strip(traffic, caption string, d lab.Delivery) {
	s.section.Plot("Delivered traffic").Add(traffic, caption, d, s.lastFault)
	s.results = append(s.results, traffic+": "+caption)
}

// conclude prints the timeline and the results.
func (s *stage) conclude() {
	for _, m := range s.moments {
		s.section.Timeline = append(s.section.Timeline, report.Moment{At: m.at.Sub(s.firstFault), Text: m.text})
	}
	slices.SortStableFunc(s.section.Timeline, func(a, b report.Moment) int { return cmp.Compare(a.At, b.At) })
	s.printf("\n")
	for _, m := range s.section.Timeline {
		s.printf("%10s  %s\n", m.Offset(), m.Text)
	}
	s.printf("\n")
	for _, result := range s.results {
		s.printf("%s\n", result)
	}
}
