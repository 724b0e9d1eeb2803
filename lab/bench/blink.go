package main

import (
	"fmt"
	"path"
	"time"

	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/topo"
)

func init() {
	register(benchmark{
		name:  "silent",
		title: "A remote blackhole that BGP never mentions",
		method: `200 connections of the kernel's TCP each write 100 bytes ten times a second, to one prefix, at an
			RTT under a millisecond. Then the primary upstream loses all that it forwards, while BGP and BFD
			stay up. Downtime is that of UDP probes to the same prefix, every 2 ms; after 5 s the trial
			gives up. In the last two rows there are two backups, of which the better one is broken too.`,
		limit: 4 * time.Minute,
		run:   benchSilent,
	})
	register(benchmark{
		name:  "blink-accuracy",
		title: "Blink's accuracy",
		method: `Simulated TCP senders, with RTTs from 10 to 300 ms, go through the shipped BPF program on a
			virtual clock. A failure counts as detected if Blink fires within 3 s of it. A trial under random
			loss lasts 30 s, and is a false positive if Blink fires at all. docs/blink.md describes the traffic.`,
		limit: 10 * time.Minute,
		run:   benchBlinkAccuracy,
	})
}

// The rows.
const (
	silentDowntime  = "The backup works"
	silentLoop      = "The first backup loops"
	silentBlackhole = "The first backup is a blackhole"
)

func benchSilent(s *session) {
	trialOf := func(row string, upstreams int, harm func(*topo.Silent, int)) func(*trial) {
		return func(t *trial) {
			n := topo.NewSilent(t.lab, topo.SilentSpec{Router: t.router, Upstreams: upstreams, BFD: bfdInterval})
			if harm != nil {
				harm(n, 1)
			}
			t.outage(row, n.Probe(500), 5*time.Second, func() { n.Blackhole(0) })
		}
	}
	s.compare(trialOf(silentDowntime, 2, nil))
	s.measure(nosd, trialOf(silentLoop, 3, (*topo.Silent).Loop))
	s.measure(nosd, trialOf(silentBlackhole, 3, (*topo.Silent).Blackhole))
	s.target("traffic is back within 1 s", s.median(silentDowntime, nosd) <= 1)
	s.target("within 1 s past a backup that loops", s.median(silentLoop, nosd) <= 1)
	s.target("within 2 s past a backup that is a blackhole", s.median(silentBlackhole, nosd) <= 2)
}

func benchBlinkAccuracy(s *session) {
	const detected, delay = "Failures detected", "Median time to detect"
	falsePositives := func(loss int) string { return fmt.Sprintf("False positives at %d%% loss", loss) }
	// The trials are seeded, so one repeat tells all.
	results := s.goBench("./features/blink", "Accuracy", "-benchtime=1x", "-count=1")
	sensitive, specific := len(results) > 0, len(results) > 0
	for _, r := range results {
		traffic := path.Base(r.name)
		s.record(detected, traffic, number(r.metrics["detected-%"], "%"))
		s.record(delay, traffic, number(r.metrics["median-ms"]/1000, report.Seconds))
		sensitive = sensitive && r.metrics["detected-%"] >= 84
		for _, loss := range []int{2, 4, 8} {
			share := r.metrics[fmt.Sprintf("false-at-%d-%%", loss)]
			s.record(falsePositives(loss), traffic, number(share, "%"))
			specific = specific && (loss > 4 || share == 0)
		}
	}
	s.target("at least 84% of failures are detected", sensitive)
	s.target("no reroute under random loss of up to 4%", specific)
}
