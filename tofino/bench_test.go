package tofino

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
)

// BenchmarkRoutes fills both route tables. The server runs in the same process,
// so its work is part of the time.
func BenchmarkRoutes(b *testing.B) {
	r := newRig(b)
	r.must(asictest.Wire(r, 2))
	capacity := r.Info().Capacity
	routes := someRoutes(capacity.IPv4Routes, 1)
	for i := range capacity.IPv6Routes {
		addr := netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, byte(i >> 8), byte(i)})
		routes = append(routes, asic.RouteUpdate{Key: netip.PrefixFrom(addr, 48), Value: asic.Route{Tag: 2}})
	}
	for b.Loop() {
		r.must(r.WriteRoutes(routes))
		b.StopTimer()
		r.must(r.WriteRoutes(deletions(routes)))
		b.StartTimer()
	}
	b.ReportMetric(float64(b.N*len(routes))/b.Elapsed().Seconds(), "routes/s")
}

// BenchmarkReroute reports the entries that each kind of reroute writes, and
// how long the call takes.
func BenchmarkReroute(b *testing.B) {
	for _, prefixes := range []int{1000, 30000} {
		r := newRerouteRig(b, prefixes)
		for _, kind := range reroutes {
			b.Run(fmt.Sprintf("%s/%d", kind.name, prefixes), func(b *testing.B) {
				var writes int
				var took time.Duration
				for b.Loop() {
					writes += r.writesOf(func() {
						start := time.Now()
						r.must(kind.set(r, true))
						took += time.Since(start)
					})
					r.must(kind.set(r, false))
				}
				b.ReportMetric(float64(writes)/float64(b.N), "writes")
				b.ReportMetric(float64(took.Nanoseconds())/float64(b.N), "ns/op")
			})
		}
	}
}
