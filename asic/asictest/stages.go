package asictest

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"

	"github.com/nosd-router/nosd/asic"
)

func init() {
	tests["longest prefix"] = testLongestPrefix
	tests["stage 2"] = testStage2
	tests["weights"] = testWeights
}

// RandomPrefix returns a prefix of any length from a corner of the address space
// so small that prefixes often nest and meet.
func RandomPrefix(r *rand.Rand) netip.Prefix {
	size := 4 + 12*r.IntN(2)
	addr := make([]byte, size)
	for i := range addr {
		if r.IntN(size) < 3 {
			addr[i] = byte(r.Uint32() & 0xc3)
		}
	}
	addr[0] = byte(32 + r.IntN(3))
	a, _ := netip.AddrFromSlice(addr)
	return netip.PrefixFrom(a, r.IntN(8*size+1)).Masked()
}

// Edges returns the first and the last address of a prefix, and their neighbors
// outside it, as far as a router forwards to them.
func Edges(p netip.Prefix) []netip.Addr {
	bytes := p.Addr().AsSlice()
	for bit := p.Bits(); bit < 8*len(bytes); bit++ {
		bytes[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(bytes)
	return slices.DeleteFunc([]netip.Addr{p.Addr().Prev(), p.Addr(), last, last.Next()}, func(a netip.Addr) bool {
		return !a.IsGlobalUnicast() || a.AsSlice()[0] == 0
	})
}

func testLongestPrefix(s *suite) {
	const hops = 6
	s.must(Wire(s, hops))
	r := rand.New(rand.NewPCG(1, 1))
	var want bart.Table[asic.NextHopID]
	var seen []netip.Prefix
	for range 12 {
		var batch []asic.RouteUpdate
		for range 20 {
			u := asic.RouteUpdate{Key: RandomPrefix(r), Value: asic.Route{Tag: asic.TagID(1 + r.IntN(hops))}}
			if len(seen) > 0 && r.IntN(2) == 0 {
				u.Key, u.Delete = seen[r.IntN(len(seen))], r.IntN(4) > 0
			}
			if batch, seen = append(batch, u), append(seen, u.Key); u.Delete {
				want.Delete(u.Key)
			} else {
				want.Insert(u.Key, asic.NextHopID(u.Value.Tag))
			}
		}
		s.must(s.WriteRoutes(batch))
		for _, u := range batch {
			for _, a := range Edges(u.Key) {
				if hop, ok := want.Lookup(a); ok {
					s.expectHops(a.String(), hop)
				} else {
					s.expectHops(a.String())
				}
			}
		}
	}
}

// testStage2 compares random tags under random failures with asic.Resolve.
func testStage2(s *suite) {
	const hops, links = 8, 6
	s.must(Wire(s, hops))
	s.must(s.WriteRoutes(put(netip.MustParsePrefix("10.0.0.0/8"), asic.Route{Tag: 1})))
	r := rand.New(rand.NewPCG(2, 2))
	for round := range 40 {
		groups := map[asic.GroupID]asic.Group{}
		var tag asic.Tag
		paths := 1 + r.IntN(len(tag.Paths))
		for i := range paths {
			var g asic.Group
			for _, id := range r.Perm(hops)[:[]int{0, 1, 1, 1, 2, 3}[r.IntN(6)]] {
				g.Members = append(g.Members, asic.Member{NextHop: asic.NextHopID(id + 1), Weight: 1})
			}
			tag.Paths[i] = asic.GroupID(i + 1)
			groups[tag.Paths[i]] = g
		}
		for i, id := range r.Perm(links)[:r.IntN(min(links, s.capacity.LinksPerTag)+1)] {
			tag.Links[i] = asic.TagLink{ID: asic.LinkID(id + 1), Crossed: uint8(1 + r.IntN(1<<paths-1)), Detour: uint8(r.IntN(paths))}
		}
		s.must(s.WriteGroups(updates(groups, false)))
		s.must(s.WriteTags(put(asic.TagID(1), tag)))

		for range 4 {
			failures := asic.Steering{Down: randomSet[asic.NextHopID](r, hops), Diverted: randomSet[asic.LinkID](r, links)}
			s.must(s.Steer(failures))
			var want []asic.NextHopID
			for _, m := range asic.Resolve(tag, asic.Conditions{Group: func(id asic.GroupID) asic.Group { return groups[id] }, Failures: failures}).Members {
				want = append(want, m.NextHop)
			}
			slices.Sort(want)
			if s.expectHops("10.0.0.1", want...); s.Failed() {
				s.Fatalf("round %d: tag %v, groups %v, failures %v", round, tag, groups, failures)
			}
		}
	}
}

func randomSet[K ~uint16 | ~uint32](r *rand.Rand, size int) map[K]bool {
	set := map[K]bool{}
	for id := range size {
		set[K(id+1)] = r.IntN(4) == 0
	}
	return set
}

func testWeights(s *suite) {
	s.needPackets()
	const flows = 1000
	s.must(Wire(s, 3))
	s.must(s.WriteGroups(put(asic.GroupID(1), asic.Group{Members: []asic.Member{{NextHop: 1, Weight: 4}, {NextHop: 2, Weight: 1}, {NextHop: 3, Weight: 3}}})))
	for _, p := range prefixes("10.0.0.0/8", "2001:db8::/32") {
		s.must(s.WriteRoutes(put(p, asic.Route{Tag: 1})))
		spread := func(firstDown bool, want ...float64) (taken [flows]asic.NextHopID) {
			s.must(s.Steer(asic.Steering{Down: map[asic.NextHopID]bool{1: firstDown}}))
			var shares [4]float64
			for flow := range taken {
				taken[flow] = s.hopTaken(Packet{Dst: p.Addr().Next(), SrcPort: uint16(1000 + flow)})
				shares[taken[flow]] += 1.0 / flows
			}
			for hop, share := range shares {
				if math.Abs(share-want[hop]) > 0.05 || want[hop] == 0 && share > 0 {
					s.Errorf("%v: the shares of dropping and of the next hops are %.3f, want %.3f", p, shares, want)
				}
			}
			return taken
		}
		before, after := spread(false, 0, 0.5, 0.125, 0.375), spread(true, 0, 0, 0.25, 0.75)
		for flow, hop := range before {
			if hop != 1 && after[flow] != hop {
				s.Fatalf("%v: flow %d left the healthy next hop %d", p, flow, hop)
			}
		}
	}
}
