package main

import (
	"time"

	"github.com/nosd-router/nosd/internal/lab/table"
)

func init() {
	register(benchmark{
		name:  "idle",
		title: "An idle router",
		method: `The router of the full-table benchmark, with its tables loaded, its two BFD sessions at 50 ms and
			no traffic, over 30 s. In a few seconds, one garbage collection would decide the figure.`,
		run: benchIdle,
	})
}

func benchIdle(s *session) {
	const row = "CPU, of one core"
	tables := table.Generate(1_000_000, 0)
	s.compare(func(t *trial) {
		b := heldBorder(t, tables)
		b.Load()
		settle(t, b)
		t.record(row, number(100*cpuShare(t, b, 30*time.Second), "%"))
	}, nosd, bird)
	s.target("under 2% of a core", s.median(row, nosd) < 2)
}
