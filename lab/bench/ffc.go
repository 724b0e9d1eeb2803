package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/nosd-router/nosd/internal/lab/topo"
)

func init() {
	register(benchmark{
		name:  "ffc-planner",
		title: "FFC: time to plan",
		method: `Two networks of the Topology Zoo with REPETITA's demands, solved by CLP. The time includes the
			layout of the tunnels. The routers start on a protected plan for demands that differ by up to half,
			since kc constrains nothing without a previous plan. Every plan is then verified by simulation.`,
		run: benchFFCPlanner,
	})
	register(benchmark{
		name:  "ffc",
		title: "FFC: a link fails under a plain plan and under an FFC plan",
		method: `The network of the FFC demo, with its sources at 80% of their demands. A link that the ingress does not
			touch is cut. The time to rescale is the ingress's own, from the data plane's timestamp on the notification to
			the end of its write. The rest is measured between sockets; congestion is what is lost from 100 ms after the cut.`,
		run: benchFFC,
	})
}

func benchFFCPlanner(s *session) {
	const plain, protected = "plain", "(2,1,0)"
	columns := map[string]string{"plain": plain, "2,1,0/duality": protected, "2,1,0/sorting-network": protected + ", sorting network"}
	results := s.goBench("./features/ffc/planner", "Plan", "-benchtime=1x")
	for _, r := range results {
		network, variant, _ := strings.Cut(strings.TrimPrefix(r.name, "Plan/"), "/")
		s.record(network, columns[variant], r.perOp())
		s.record(network+": demand carried", columns[variant], number(r.metrics["%carried"], "%"))
	}
	if len(results) == 0 {
		return
	}
	for i, network := range []string{"Geant2012", "Uninett2010"} {
		took, limit := s.median(network, protected), []float64{10, 60}[i]
		s.target(fmt.Sprintf("%s at (2,1,0) within %v s: %.1f times the plain solve", network, limit, took/s.median(network, plain)), took <= limit)
	}
}

func benchFFC(s *session) {
	const rescale, congestion = "notification to rescaled", "lost to congestion"
	columns := []string{"plain plan", "FFC plan"}
	for ke, column := range columns {
		s.measure(column, func(t *trial) {
			b := topo.NewBackbone(t.lab, t.router, nil)
			b.Install(0)
			victim := b.Links[b.Detour()]
			b.Install(ke)
			var cut time.Time
			result := b.Try(func() time.Time {
				t.lab.Sleep(time.Second)
				cut = time.Now()
				victim.Down()
				return cut
			}, 100*time.Millisecond, 5*time.Second)
			sent, lost := result.Congestion()
			t.record(rescale, duration(result.Rescale))
			t.record(congestion, number(100*float64(lost)/float64(sent), "%"))
			t.record("packets lost in the first 100 ms", number(float64(result.Traffic["b"].Since(cut).Until(result.Settled).Lost()), ""))
			t.plot("Delivered traffic of b", fmt.Sprintf("%d of %d packets lost after rescaling", lost, sent), result.Traffic["b"], cut)
		})
	}
	slowest := max(s.median(rescale, columns[0]), s.median(rescale, columns[1]))
	s.target("the ingress has rescaled within 10 ms of the notification's arrival", slowest > 0 && slowest <= 0.010)
	s.target("the FFC plan then loses nothing", s.median(congestion, columns[1]) == 0)
	s.target("the plain plan keeps losing", s.median(congestion, columns[0]) > 5)
}
