package main

import (
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

func init() {
	register(benchmark{
		name:  "swift",
		title: "SWIFT: a remote outage, and a slow burst of withdrawals",
		method: `A link two ASes beyond the primary upstream fails, and the upstream withdraws the 99% of its
			routes that crossed it, 10,000 a second. Downtime is the longest outage of 100 prefixes spread
			through the burst, each probed every 20 ms. Writes are those to the data plane that SWIFT's
			reroute takes; BGP's own follow, one for each prefix.`,
		limit: 6 * time.Minute,
		run:   benchSwift,
	})
	register(benchmark{
		name:  "swift-kill",
		title: "SWIFT: the plugin dies in mid-reroute",
		method: `The outage of the swift benchmark, with 80,000 routes, a lease of 3 s and a burst window of 2 s. A second after SWIFT has rerouted,
			its process is killed, or stopped so that the daemon must find out that it hangs. The run ends when
			BGP has converged and the arbiter holds no evidence.`,
		limit: 6 * time.Minute,
		run:   benchSwiftKill,
	})
	register(benchmark{
		name:  "swift-blink",
		title: "SWIFT on Blink's evidence: a remote outage that BGP never reports",
		method: `The link of the swift benchmark fails under 290,000 routes, and no BGP message follows.
			Blink watches five prefixes behind it, of five origins, each with 200 flows of the kernel's TCP.
			Downtime is the longest outage of 100 other prefixes behind the link, which carry only probes.`,
		run: benchSwiftBlink,
	})
	register(benchmark{
		name:  "swift-accuracy",
		title: "SWIFT: accuracy on link failures in CAIDA's AS graph",
		method: `Links fail one at a time, at random, until 20 bursts have been seen on a session with each of the
			16 largest transit networks. Bursts of 5,000 withdrawals or more are scored, with the default settings.
			Noise is withdrawals of unrelated prefixes. docs/swift.md defines the figures.`,
		limit: 6 * time.Minute,
		run:   benchSwiftAccuracy,
	})
}

const (
	swiftOn   = "nosd:features: {swift: {config: {enabled: true}}}"
	swiftRate = 10_000
)

// remoteOutage returns the network with its tables loaded and, if SWIFT is on, tagged.
func remoteOutage(t *trial, tables []table.Table, behind int, features string) *topo.RemoteOutage {
	o := topo.NewRemoteOutage(t.lab, topo.RemoteOutageSpec{Router: t.router, Tables: tables, Behind: behind, Extra: router.Extra{Nosd: features}})
	o.Load()
	if t.router.Name == nosd && features != "" {
		o.AwaitTags()
	}
	settle(t, o.Border)
	return o
}

// swiftReroutes returns the reroutes that SWIFT has caused.
func swiftReroutes(r *router.Router) (events []*model.Arbiter_Event) {
	for _, e := range r.Decisions() {
		if e.GetSource() == "swift" && e.GetAction() == model.Nosd_ArbiterAction_REROUTE {
			events = append(events, e)
		}
	}
	return events
}

func benchSwift(s *session) {
	const large, small = 290_000, 29_000
	row := func(quantity string, routes int) string {
		return fmt.Sprintf("%s, %s routes", quantity, report.Count(routes))
	}
	run := func(routes int, only ...string) {
		tables := table.Generate(routes, 0)
		s.compare(func(t *trial) {
			o := remoteOutage(t, tables, 100, swiftOn)
			t.outage(row("Downtime", routes), o.Probe(50), time.Minute, func() {
				o.Cut()
				o.Withdraw(swiftRate)
			})
			if t.router.Name == nosd {
				writes := 0.0
				for _, e := range swiftReroutes(o.Router) {
					writes += float64(e.GetWrites())
				}
				t.record(row("Writes", routes), number(writes, ""))
			}
		}, only...)
	}
	run(large)
	run(small, nosd)
	s.target("downtime at most 2.5 s", s.median(row("Downtime", large), nosd) <= 2.5)
	writes := s.median(row("Writes", large), nosd)
	s.target("ten times the routes take no more writes", writes > 0 && writes <= s.median(row("Writes", small), nosd))
}

func benchSwiftKill(s *session) {
	const lost, alone = "Probes lost", "BGP alone"
	const brisk = "nosd:features: {swift: {config: {enabled: true, lease: 3000, burst-window: 2000}}}"
	tables := table.Generate(80_000, 0)
	run := func(column, features string, sig syscall.Signal) {
		s.measure(column, func(t *trial) {
			o := remoteOutage(t, tables, 100, features)
			probes, fault := o.Probe(50), time.Now()
			o.Cut()
			done := o.Withdraw(swiftRate)
			if sig != 0 {
				probes.AwaitDelivery()
				t.lab.Sleep(time.Second)
				pid := o.Router.Read("/plugins").GetPlugin("swift").GetPid()
				if pid == 0 {
					t.lab.Fatalf("SWIFT is not running")
				}
				t.lab.Check(syscall.Kill(int(pid), sig))
			}
			<-done
			t.lab.Await("the arbiter to let go", func() error {
				if n := len(o.Router.Read("/arbiter/reroutes").GetOrCreateArbiter().Reroute); n > 0 {
					return fmt.Errorf("%d reroutes are left", n)
				}
				return nil
			})
			probes.AwaitDelivery()
			d := probes.Stop()
			t.record(lost, number(float64(d.Lost()), ""))
			t.plot("Delivered traffic", report.Count(d.Lost())+" probes lost", d, fault)
		})
	}
	run(alone, "", 0)
	run("killed", brisk, syscall.SIGKILL)
	run("hung", brisk, syscall.SIGSTOP)
	s.target("neither loses more than BGP alone", max(s.median(lost, "killed"), s.median(lost, "hung")) <= s.median(lost, alone))
}

func benchSwiftBlink(s *session) {
	const (
		watched, probed = 5, 100
		downtime        = "Downtime of the prefixes without TCP"
		strayed         = "Probes rerouted that did not cross the link"
		lone            = "Links diverted when one prefix fails alone"
	)
	var prefixes []string
	for _, p := range table.Sites(watched + probed + topo.SparedSites)[:watched] {
		prefixes = append(prefixes, p.String())
	}
	features := fmt.Sprintf(`nosd:features: {swift: {config: {enabled: true, use-data-plane-evidence: true}},
 blink: {config: {enabled: true, prefixes: [%s]}}}`, strings.Join(prefixes, ", "))
	tables := table.Generate(290_000, 0)
	start := func(t *trial) *topo.RemoteOutage {
		o := remoteOutage(t, tables, watched+probed, features)
		t.lab.StartFlows(lab.Flows{From: o.Source, To: o.Sink, Dsts: o.Dsts[:watched], Count: 200, Interval: 200 * time.Millisecond})
		t.lab.Sleep(3 * time.Second)
		return o
	}
	s.measure(nosd, func(t *trial) {
		o := start(t)
		moved := o.SparedOnBackup()
		t.outage(downtime, t.lab.Probe(lab.Probes{From: o.Source, To: o.Sink, Dsts: o.Dsts[watched:], Rate: 50}), 10*time.Second, o.Cut)
		t.record(strayed, number(float64(moved()), ""))
	})
	s.measure(nosd, func(t *trial) {
		o := start(t)
		o.Remote[0].A.Drop(lab.To(o.Behind[0]), 1)
		t.lab.Reach(o.Source, o.Sink, o.Dsts[0]) // Blink has moved it.
		t.lab.Sleep(2 * time.Second)
		t.record(lone, number(float64(len(swiftReroutes(o.Router))), ""))
	})
	s.target("downtime at most 1.5 s", s.median(downtime, nosd) <= 1.5)
	s.target("prefixes that do not cross the link stay where they are", never(s.section.Cell(strayed, nosd)))
	s.target("one failing prefix diverts no link", never(s.section.Cell(lone, nosd)))
}

func benchSwiftAccuracy(s *session) {
	results := s.goBench("./features/swift/internal/infer", "Accuracy", "-count=1", "-benchtime=1x")
	met := true
	for _, r := range results {
		column := strings.TrimPrefix(r.name, "Accuracy/")
		s.record("Bursts", column, number(r.metrics["bursts"], ""))
		for _, row := range [][2]string{
			{"Median CPR", "p50-CPR%"}, {"Median FPR", "p50-FPR%"}, {"CPR, 10th percentile", "p10-CPR%"}, {"FPR, 90th percentile", "p90-FPR%"},
			{"Median CPR of the tags", "p50-tagged-CPR%"}, {"Median CPR, counting noise as missed", "p50-CPR-with-noise%"},
			{"The failed link is in the last inference", "link-found%"},
		} {
			s.record(row[0], column, number(r.metrics[row[1]], "%"))
		}
		met = met && r.metrics["p50-CPR%"] >= 90 && r.metrics["p50-FPR%"] <= 0.6
	}
	if len(results) > 0 {
		s.target("median CPR at least 90% and median FPR at most 0.6%, with and without noise", met)
	}
}
