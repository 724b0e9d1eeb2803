package main

import (
	"time"

	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

func init() {
	register(benchmark{
		name:  "restart",
		title: "kill -9 and a restart",
		method: `Two upstreams send 100,000 routes each, with graceful restart, while 20 prefixes are
			probed every 2 ms. The router is killed, one more prefix is withdrawn, and a
			second later the router is started again. The sweep is over when that prefix is no longer
			forwarded. FRR is left out: the way that the lab restarts bgpd loses its routes.`,
		run: benchRestart,
	})
}

func benchRestart(s *session) {
	const lost, swept = "Probes lost", "From the start to the sweep"
	tables, sites := table.Generate(100_000, 0), table.Sites(21)
	s.compare(func(t *trial) {
		b := topo.NewBorder(t.lab, topo.BorderSpec{Router: t.router, Tables: tables, Sites: sites, GracefulRestart: true, Hold: true})
		b.Load()
		settle(t, b)
		probes := t.lab.Probe(lab.Probes{From: b.Source, To: b.Sink, Dsts: b.Dsts[1:], Rate: 500})
		probes.AwaitDelivery()
		b.Router.Process.Kill()
		for _, u := range b.Upstreams {
			u.Withdraw(sites[0])
		}
		t.lab.Sleep(time.Second)
		start := time.Now()
		b.Router.Start()
		t.lab.Await("the sweep", func() error { return b.Unreachable(b.Dsts[0]) })
		t.record(swept, duration(time.Since(start)))
		settle(t, b)
		t.record(lost, number(float64(probes.Stop().Lost()), ""))
	}, nosd, bird)
	s.target("no probe is lost", never(s.section.Cell(lost, nosd)))
}
