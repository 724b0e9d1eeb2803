package demo

import (
	"fmt"
	"time"

	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/topo"
)

func init() {
	register(scenario{
		name:    "ffc",
		summary: "A link fails under a plain plan, which congests, and under an FFC plan, which cannot",
		story: `Five routers are joined by links of 10 Mbit/s. Routers a and b have demands of 5 and 15 Mbit/s
			to d, split over tunnels. The same link is cut twice: under a plan that only carries the most, and
			under one made with --ke 1. Each time b hears of it by a flooded notification and rescales, with no controller.`,
		play: playFFC,
	})
}

func playFFC(s *stage) {
	var b *topo.Backbone
	s.step("Building the network and starting five nosd routers", func() { b = topo.NewBackbone(s.lab, s.nosd, nil) })
	victim := ""
	for ke, name := range []string{"plain plan", "FFC plan"} {
		s.step(fmt.Sprintf("Making and applying the %s (--ke %d)", name, ke), func() { b.Install(ke) })
		for _, f := range b.Plan.Flows {
			text := fmt.Sprintf("%v gets %v Mbit/s:", f.FlowID, f.Rate)
			for _, t := range f.Tunnels {
				text += fmt.Sprintf(" %v %v", t.Path, t.Allocation)
			}
			s.say("%s", text)
		}
		if victim == "" {
			victim = b.Detour()
		}

		var trial topo.Trial
		s.step("Sending, and cutting the link "+victim, func() {
			cut := func() time.Time {
				return s.fault(fmt.Sprintf("%s: the link %s is cut", name, victim), b.Links[victim].Down)
			}
			trial = b.Try(cut, 100*time.Millisecond, 3*time.Second)
		})
		s.say("b rescaled %v after the notification arrived", report.Duration(trial.Rescale))
		for _, ingress := range []string{"a", "b"} {
			later := trial.Traffic[ingress].Since(trial.Settled)
			s.strip(fmt.Sprintf("%s, %s to d", name, ingress),
				fmt.Sprintf("after rescaling, %s of %s packets lost", report.Count(later.Lost()), report.Count(later.Sent())), trial.Traffic[ingress])
		}
		b.Links[victim].Up()
	}
	s.decisions(b.Routers["b"])
}
