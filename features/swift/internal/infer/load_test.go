package infer

import (
	"runtime"
	"testing"

	"github.com/nosd-router/nosd/internal/lab/table"
)

// BenchmarkLoad gives the time and the memory for two tables of 1,000,000 routes.
func BenchmarkLoad(b *testing.B) {
	tables := table.Generate(1_000_000, 0)
	heap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc) / 1e6
	}
	before := heap()
	var sessions []*rig
	for b.Loop() {
		sessions = nil
		for _, t := range tables {
			r := newRig()
			for _, group := range t {
				for _, prefix := range group.Prefixes {
					r.Announce(Route{Prefix: prefix}, group.Path)
				}
			}
			r.Encode()
			sessions = append(sessions, r)
		}
	}
	b.ReportMetric(heap()-before, "MB")
	runtime.KeepAlive([]any{sessions, tables})
}
