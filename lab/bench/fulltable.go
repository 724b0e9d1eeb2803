package main

import (
	"time"

	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
)

const (
	fullTable   = "full-table"
	bfdInterval = 50 * time.Millisecond
)

func init() {
	register(benchmark{
		name:  fullTable,
		title: "Two full tables, and a neighbor that falls silent",
		method: `Two scripted upstreams, with BFD at 3 x 50 ms, each send a generated table of IPv4 routes,
			all best through the first. The load ends when probes arrive at 20 prefixes spread through the
			table and at the last of each table. Memory is the proportional set size of all the router's
			processes, without the kernel's FIB. Then the link to the first upstream silently loses every
			frame. Downtime is the longest outage of the 20 prefixes, each probed every 2 ms. nosd runs
			with SWIFT, Blink and FANcY on.`,
		limit: 6 * time.Minute,
		run:   benchFullTable,
	})
}

// The rows.
const (
	smallDowntime = "Silent neighbor, 1,000 routes"
	fullDowntime  = "Silent neighbor, 1,000,000 routes"
	loadTime      = "Two tables of 1,000,000 routes: time to forward"
	loadCPU       = "CPU time for the load"
	loadMemory    = "Memory after the load"
	loadPeak      = "Peak memory"
	loadFlaps     = "BFD flaps during the load"
)

func benchFullTable(s *session) {
	small, full := table.Generate(1000, 0), table.Generate(1_000_000, 0)
	s.compare(func(t *trial) {
		b := heldBorder(t, full)
		t.record(loadTime, duration(b.Load()))
		settle(t, b)
		usage := b.Router.Node.Usage()
		t.record(loadCPU, duration(usage.CPU))
		t.record(loadMemory, memory(usage.Memory))
		t.record(loadPeak, memory(usage.PeakMemory))
		t.record(loadFlaps, number(float64(b.BFDFailures()), ""))
		t.outage(fullDowntime, b.Probe(500), time.Minute, b.Uplinks[0].Silence)
	})
	s.compare(func(t *trial) {
		b := heldBorder(t, small)
		b.Load()
		t.outage(smallDowntime, b.Probe(500), time.Minute, b.Uplinks[0].Silence)
	})

	detection := (3 * bfdInterval).Seconds()
	worst := max(s.median(fullDowntime, nosd), s.median(smallDowntime, nosd))
	s.target("downtime at most 200 ms, with either table", worst <= 0.2)
	s.target("downtime within 10 ms of BFD's detection time of 150 ms", worst <= detection+0.01)
	s.target("the load takes no longer than BIRD's", s.median(loadTime, nosd) <= s.median(loadTime, bird))
	s.target("the load takes half of BIRD's time", s.median(loadTime, nosd) <= s.median(loadTime, bird)/2)
	s.target("at most 600 MB at the peak", s.median(loadPeak, nosd) <= 600e6)
	s.target("at most 400 MB after the load, plugins included", s.median(loadMemory, nosd) <= 400e6)
	s.target("BFD does not flap during the load", never(s.section.Cell(loadFlaps, nosd)))
}

func never(c report.Cell) bool {
	return len(c) > 0 && c.Range() == "" && c[0].Number == 0
}

// heldBorder returns a border whose upstreams have yet to send their tables.
func heldBorder(t *trial, tables []table.Table) *topo.Border {
	return topo.NewBorder(t.lab, topo.BorderSpec{
		Router: t.router, Tables: tables, Sites: table.Sites(20), BFD: bfdInterval, Hold: true,
		Extra: router.Extra{Nosd: topo.AllDetectors},
	})
}

// settle waits until the router has nothing left to do. SWIFT has the table
// tagged only after that has been calm for a second or two.
func settle(t *trial, b *topo.Border) {
	for calm := 0; calm < 5; calm++ {
		if cpuShare(t, b, 500*time.Millisecond) > 0.1 {
			calm = -1
		}
	}
}

// cpuShare returns how much of a core the router uses over a while.
func cpuShare(t *trial, b *topo.Border, while time.Duration) float64 {
	before, start := b.Router.Node.Usage().CPU, time.Now()
	t.lab.Sleep(while)
	return float64(b.Router.Node.Usage().CPU-before) / float64(time.Since(start))
}
