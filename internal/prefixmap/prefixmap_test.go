package prefixmap

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"testing"
)

func randomPrefix(r *rand.Rand) netip.Prefix {
	if r.IntN(2) == 0 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(r.IntN(16)), byte(r.Uint32()), 0}), r.IntN(33)).Masked()
	}
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0: 0xfd, 3: byte(r.IntN(4)), 9: byte(r.Uint32())}), 4*r.IntN(33)).Masked()
}

func TestAgreesWithAGoMap(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var m Map[int]
	want := map[netip.Prefix]int{}
	for i := range 100_000 {
		p := randomPrefix(r)
		held, wasHeld := want[p]
		if got, ok := m.Get(p); got != held || ok != wasHeld {
			t.Fatalf("Get(%v) = %v, %v; want %v, %v", p, got, ok, held, wasHeld)
		}
		if r.IntN(3) > 0 {
			m.Set(p, i)
			want[p] = i
			continue
		}
		if got, ok := m.Delete(p); got != held || ok != wasHeld {
			t.Fatalf("Delete(%v) = %v, %v; want %v, %v", p, got, ok, held, wasHeld)
		}
		delete(want, p)
	}
	if !maps.Equal(maps.Collect(m.All()), want) || m.Len() != len(want) {
		t.Fatalf("holds %d prefixes that differ from the %d wanted", m.Len(), len(want))
	}
	for range 100 {
		p := randomPrefix(r)
		var longest netip.Prefix
		for q := range want {
			if q.Bits() <= p.Bits() && q.Contains(p.Addr()) && q.Bits() > longest.Bits() {
				longest = q
			}
		}
		if got, _, _ := m.Longest(p); got != longest {
			t.Fatalf("Longest(%v) = %v, want %v", p, got, longest)
		}
	}
}

func BenchmarkFill(b *testing.B) {
	for b.Loop() {
		var m Map[uint32]
		for i := range uint32(1_000_000) {
			m.Set(netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(i >> 16), byte(i >> 8), byte(i), 0}), 24), i)
		}
	}
}
