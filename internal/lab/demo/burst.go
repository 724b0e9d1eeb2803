package demo

import (
	"fmt"
	"time"

	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

func init() {
	register(scenario{
		name:    "burst",
		summary: "A remote link fails, and SWIFT moves its prefixes before BGP has withdrawn them",
		story: `Nearly all of nosd's routes cross one link, two ASes beyond the primary upstream. That
			link fails. The upstream itself is fine, so BFD would see nothing; it withdraws the routes, 10,000
			a second, and without SWIFT each prefix would be lost until its turn came. SWIFT infers the link
			from the first withdrawals, and diverts all that is behind it.`,
		routes: 290_000,
		play:   playBurst,
	})
}

func playBurst(s *stage) {
	const rate, fewestRoutes = 10_000, 3000
	tables := s.tables()
	if n := tables[0].Len(); n < fewestRoutes {
		s.lab.Fatalf("a burst takes a table of at least %s routes, and this has %s", report.Count(fewestRoutes), report.Count(n))
	}
	var o *topo.RemoteOutage
	s.step("Building the network and starting nosd", func() {
		o = topo.NewRemoteOutage(s.lab, topo.RemoteOutageSpec{
			Router: s.nosd, Tables: tables, Behind: 100, Extra: router.Extra{Nosd: "nosd:features: {swift: {config: {enabled: true}}}"},
		})
	})
	s.step("Loading the routes over BGP, and tagging them with their AS links", func() {
		o.Load()
		o.AwaitTags()
	})
	s.dataPlane(o.Router)

	var delivery lab.Delivery
	lost, moved := o.Lost.Len(), o.SparedOnBackup()
	s.step("Probing, and failing the remote link", func() {
		probes := o.Probe(50)
		s.fault(fmt.Sprintf("the link from AS %d to AS %d fails, and upstream1 starts to withdraw %s routes", topo.NearAS, topo.FarAS, report.Count(lost)), func() {
			o.Cut()
			o.Withdraw(rate)
		})
		probes.AwaitDelivery()
		s.lab.Sleep(2 * time.Second)
		delivery = probes.Stop()
	})
	s.say("The last withdrawal is due %v after the failure.", report.Duration(time.Duration(lost)*time.Second/rate))
	s.decisions(o.Router)
	s.outage(fmt.Sprintf("Traffic to %d prefixes behind the link", len(o.Behind)), delivery.To(lab.Hosts(o.Behind...)...))
	spared := delivery.To(lab.Hosts(o.Spared...)...)
	s.strip(fmt.Sprintf("Traffic to %d prefixes that do not cross it", len(o.Spared)),
		fmt.Sprintf("%d probes lost, %d rerouted", spared.Lost(), moved()), spared)
}
