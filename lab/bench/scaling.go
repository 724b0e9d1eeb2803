package main

import (
	"fmt"

	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/table"
)

func init() {
	register(benchmark{
		name:  "scaling",
		title: "Growth with routes and with peers",
		method: `The load of the full-table benchmark, with ten times the routes and with ten times the
			peers. Every peer sends the same prefixes, with paths of its own.`,
		run: benchScaling,
	})
}

type scale struct{ peers, routes int }

func (c scale) row(quantity string) string {
	return fmt.Sprintf("%d peers of %s routes: %s", c.peers, report.Count(c.routes), quantity)
}

func (c scale) tables() []table.Table {
	const firstTransit = 4_200_000_000
	tables := table.Generate(c.routes, 0)
	for i := len(tables); i < c.peers; i++ {
		tables = append(tables, tables[i%2].Via(uint32(firstTransit+i)))
	}
	return tables
}

func benchScaling(s *session) {
	base, moreRoutes, morePeers := scale{2, 100_000}, scale{2, 1_000_000}, scale{20, 100_000}
	for _, c := range []scale{base, moreRoutes, morePeers} {
		tables := c.tables()
		s.compare(func(t *trial) {
			b := heldBorder(t, tables)
			t.record(c.row("time"), duration(b.Load()))
			settle(t, b)
			t.record(c.row("memory"), memory(b.Router.Node.Usage().Memory))
		}, nosd, bird)
	}
	for _, quantity := range []string{"time", "memory"} {
		growth := func(c scale) float64 { return s.median(c.row(quantity), nosd) / s.median(base.row(quantity), nosd) }
		s.target(fmt.Sprintf("%s grows no faster than the routes: %.1f times for 10", quantity, growth(moreRoutes)), growth(moreRoutes) <= 10)
		s.target(fmt.Sprintf("%s grows no faster than the peers: %.1f times for 10", quantity, growth(morePeers)), growth(morePeers) <= 10)
	}
}
