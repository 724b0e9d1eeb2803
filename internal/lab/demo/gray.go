package demo

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

func init() {
	register(scenario{
		name:    "gray",
		summary: "A link silently drops two prefixes, and only those move",
		story: `Two nosd routers run BGP, BFD at 3 x 50 ms and FANcY over one link, which carries 100 prefixes
			at 100 packets a second each. The link starts to drop every packet of a prefix that has a
			dedicated counter, and then a tenth of those of a prefix that has none. BFD sees nothing wrong.
			When the link has healed, probes prove it, and the traffic goes back.`,
		play: playGray,
	})
}

func playGray(s *stage) {
	sites := table.Sites(100)
	dedicated, bestEffort := sites[0], sites[50]
	var g *topo.Gray
	s.step("Building the network and starting two nosd routers", func() {
		g = topo.NewGray(s.lab, topo.GraySpec{Router: s.nosd, Sites: sites, Dedicated: sites[:10], BFD: 50 * time.Millisecond})
	})
	others := g.DetouredOthers()

	for _, harm := range []struct {
		prefix netip.Prefix
		kind   string
		loss   float64
	}{{dedicated, "dedicated", 1}, {bestEffort, "best-effort", 0.1}} {
		var delivery lab.Delivery
		var began time.Time
		what := fmt.Sprintf("%.0f%% of the %s prefix %v", 100*harm.loss, harm.kind, harm.prefix)
		s.step("Dropping "+what, func() {
			probes, detoured := g.Probe(100), g.Detoured(harm.prefix)
			began = s.fault("the link starts to drop "+what, func() { g.Link.A.Drop(lab.To(harm.prefix), harm.loss) })
			g.AwaitPackets("the prefix to take its backup", detoured)
			s.lab.Sleep(time.Second)
			delivery = probes.Stop().To(lab.Hosts(harm.prefix)...)
		})
		s.strip(fmt.Sprintf("The %s prefix", harm.kind),
			fmt.Sprintf("loss ended after %v, %d probes lost", report.Duration(delivery.LastLoss().Sub(began)), delivery.Lost()), delivery)
	}
	shown, err := g.Router.Ctl("show", "fancy")
	s.lab.Check(err)
	s.printf("\n$ nosctl show fancy\n%s\n\n", strings.TrimSpace(shown))

	s.step("Healing the link, and waiting for FANcY's probes to prove it", func() {
		s.note(time.Now(), "the link heals")
		g.Link.Heal()
		probes := g.Probe(10)
		for _, prefix := range []netip.Prefix{dedicated, bestEffort} {
			g.AwaitPackets("the prefix to go back", g.Remote[0].A.Count(lab.To(prefix)))
		}
		probes.Stop()
	})
	s.decisions(g.Router)
	s.results = append(s.results,
		fmt.Sprintf("The other %d prefixes: %d packets left the link", len(sites)-2, others()),
		fmt.Sprintf("BFD went down %d times", g.BFDFailures()))
}
