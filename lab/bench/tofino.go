package main

import (
	"slices"
	"strings"
)

func init() {
	register(benchmark{
		name:  "tofino",
		title: "The Tofino driver against a strict BF Runtime server",
		method: `No chip is involved: the driver writes over gRPC on loopback to the server of its tests, in the same
			process, so the times are those of the driver, the protocol and that server. The routes fill both tables. A
			write is one update of a table entry, with Blink on and a tag for every ten prefixes.`,
		run: benchTofino,
	})
}

func benchTofino(s *session) {
	const loading, rate = "loading routes", "routes a second"
	writes := map[string][]float64{}
	for _, r := range s.goBench("./tofino", "Routes|Reroute", "-benchtime=5x") {
		parts := strings.Split(r.name, "/")
		if len(parts) == 1 {
			s.record(loading, rate, number(r.metrics["routes/s"], ""))
			continue
		}
		kind, prefixes := "reroute: "+parts[1], parts[2]+" prefixes"
		s.record(kind, "writes, "+prefixes, number(r.metrics["writes"], ""))
		s.record(kind, "time, "+prefixes, r.perOp())
		writes[kind] = append(writes[kind], r.metrics["writes"])
	}
	if len(writes) == 0 {
		return
	}
	constant := true
	for _, counts := range writes {
		constant = constant && slices.Min(counts) == slices.Max(counts)
	}
	s.target("at least 50,000 routes a second", s.median(loading, rate) >= 50000)
	s.target("each kind of reroute takes the same writes for any number of prefixes", constant)
}
