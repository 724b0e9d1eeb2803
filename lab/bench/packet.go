package main

import (
	"time"

	"github.com/nosd-router/nosd/internal/lab/report"
)

func init() {
	register(benchmark{
		name:  "packet",
		title: "The cost of a packet",
		method: `A router has 1,000,000 /24s, spread over the unicast space, both in nosd's tables and in the
			kernel's. A BPF program makes up TCP segments to random routes and hands each to a forwarder,
			under BPF_PROG_RUN, so no NIC driver is involved. That program's own time is taken off. The other
			forwarder calls bpf_fib_lookup, rewrites and redirects, and checks and counts nothing. With the
			detectors on, FANcY counts every packet in its tree, Blink watches 10,000 prefixes and samples
			all, and SWIFT's links split the routes over 5,000 tags.`,
		limit: 5 * time.Minute,
		run:   benchPacket,
	})
}

func benchPacket(s *session) {
	const peer, plain, detectors = "bpf_fib_lookup", "Plain forwarding", "FANcY, Blink and SWIFT on"
	const cached = "The same, to 1,000 routes that stay in the cache"
	cells := map[string][2]string{
		"Packet/bpf_fib_lookup":        {plain, peer},
		"Packet/plain":                 {plain, nosd},
		"Packet/bpf_fib_lookup-cached": {cached, peer},
		"Packet/cached":                {cached, nosd},
		"Packet/detectors":             {detectors, nosd},
		"Packet/watched":               {"The same, with every packet for a watched prefix", nosd},
	}
	var driver float64
	for _, r := range s.goBench("./asic/xdp", "^Benchmark(Packet|Load)$", "-benchtime=5x") {
		switch cell, ok := cells[r.name]; {
		case ok:
			s.record(cell[0], cell[1], number(r.perOp().Number-driver, report.Seconds))
		case r.name == "Packet/driver":
			driver = r.perOp().Number
		case r.name == "Load":
			s.record("Writing 1,000,000 routes", nosd, r.perOp())
			s.record("Memory of the tables and their writer", nosd, memory(int64(r.metrics["bytes"])))
		}
	}
	s.target("at least 4 times cheaper than bpf_fib_lookup", 4*s.median(plain, nosd) <= s.median(plain, peer))
	s.target("with the detectors on, at most twice the cost of plain forwarding", s.median(detectors, nosd) <= 2*s.median(plain, nosd))
	s.target("with the detectors on, still cheaper than bpf_fib_lookup", s.median(detectors, nosd) < s.median(plain, peer))
}
