package demo

import (
	"fmt"
	"time"

	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

func init() {
	register(scenario{
		name:    "local",
		summary: "A neighbor falls silent, and a full table moves at once",
		story: `nosd has a full table from each of two upstreams, and BFD at 3 x 50 ms with both.
			Probes go from a source to prefixes spread through the table. Then the link to the primary
			upstream loses every frame, while its carrier stays up.`,
		routes: 1_000_000,
		play:   playLocal,
	})
}

func playLocal(s *stage) {
	tables := s.tables()
	sites := append(table.Sites(18), lab.Prefixes("2001:db8:1::/48", "2001:db8:2::/48")...)
	var b *topo.Border
	s.step("Building the network and starting nosd", func() {
		b = topo.NewBorder(s.lab, topo.BorderSpec{
			Router: s.nosd, Tables: tables, Sites: sites, BFD: 50 * time.Millisecond, Hold: true,
		})
	})
	s.step(fmt.Sprintf("Loading %s and %s routes over BGP", report.Count(tables[0].Len()), report.Count(tables[1].Len())), func() {
		b.Load()
	})

	s.dataPlane(b.Router)
	var delivery lab.Delivery
	s.step("Probing, and silencing the primary upstream", func() {
		probes := b.Probe(500)
		s.fault("the link to upstream1 falls silent", b.Uplinks[0].Silence)
		probes.AwaitDelivery()
		s.lab.Sleep(time.Second)
		delivery = probes.Stop()
	})
	s.decisions(b.Router)
	s.outage(fmt.Sprintf("Traffic to %d prefixes", len(sites)), delivery)
}
