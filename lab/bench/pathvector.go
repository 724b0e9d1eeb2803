package main

import (
	"time"

	"github.com/nosd-router/nosd/internal/lab/topo"
)

func init() {
	register(benchmark{
		name:  "ring",
		title: "A link fails in a ring of eight",
		method: `Eight routers run nosd's path-vector routing, or FRR's OSPF with no SPF or LSA delay. Probes go
			from router 1 to router 4 every 0.1 ms. The link between routers 3 and 4 loses its carrier, so the
			traffic must turn round and cross five links instead of three. Each repeat fails it five times.
			All eight routers share the machine's cores.`,
		limit: 3 * time.Minute,
		run:   benchRing,
	})
}

func benchRing(s *session) {
	const row = "Link down to traffic restored"
	s.compare(func(t *trial) {
		ring := topo.NewHostRing(t.lab, t.router, 8, 4)
		for range 5 {
			t.outage(row, ring.Probe(10_000), 20*time.Second, ring.Links[2].Down)
			ring.Links[2].Up()
			ring.AwaitShortWay()
		}
	}, nosd, frr)
	s.target("faster than OSPF", s.median(row, nosd) < s.median(row, frr))
	s.target("within 10 ms", s.median(row, nosd) <= 0.010)
}
