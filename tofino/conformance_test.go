package tofino

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/asic/xdp"
	"github.com/nosd-router/nosd/internal/testenv"
)

var _ interface {
	asic.Device
	asic.PortCreator
	asic.Fancy
	asic.Blink
	asic.Tunnels
	asic.Notifier
} = (*Device)(nil)

func TestConformance(t *testing.T) {
	t.Parallel()
	const noLength = "ingress does not know the length of a frame"
	asictest.Run(t, func(t *testing.T) asictest.Target {
		r := newRig(t)
		return asictest.Target{Device: r.Device, Process: r.process, Advance: r.advance, Lacks: map[string]string{
			"IPv4 cut in the payload":       noLength,
			"IPv6 cut in the payload":       noLength,
			"blink: IPv6 extension headers": "the parser does not look behind them",
		}}
	})
}

// Both back ends get the same random tables and failures. Their hashes differ,
// so it is the set of next hops of each destination that must be the same.
func TestSameNextHopsAsXDP(t *testing.T) {
	testenv.Root(t)
	t.Parallel()
	const hops, groups, tags, links = 9, 12, 20, 10
	r, random := newRig(t), rand.New(rand.NewPCG(8, 8))
	linux, err := xdp.OpenOffline()
	r.must(err)
	t.Cleanup(func() { r.must(linux.Close()) })
	type device interface {
		asic.Device
		asic.Fancy
	}
	both := func(write func(device) error) {
		r.must(write(r.Device))
		r.must(write(linux))
	}
	tree := asic.FancyTree{Base: 8, Width: 50, Depth: 3}
	both(func(d device) error { return asictest.Wire(d, hops) })
	both(func(d device) error { return d.SetFancyTree(tree) })
	for id := asic.GroupID(hops + 1); id <= groups; id++ {
		first := asic.NextHopID(1 + random.IntN(hops-1))
		both(func(d device) error { return d.WriteGroups(put(id, group(first, first+1))) })
	}
	for id := asic.TagID(1); id <= tags; id++ {
		tag := randomTag(random, groups, links)
		both(func(d device) error { return d.WriteTags(put(id, tag)) })
	}
	var routes []asic.RouteUpdate
	for range 150 {
		route := asic.Route{Tag: asic.TagID(1 + random.IntN(tags)), FancySlot: uint16(max(0, random.IntN(16)-8))}
		routes = append(routes, asic.RouteUpdate{Key: asictest.RandomPrefix(random), Value: route})
	}
	both(func(d device) error { return d.WriteRoutes(routes) })

	hopOnLinux := func(dst netip.Addr, flow int) asic.NextHopID {
		out, err := linux.Process(1, asictest.Packet{Dst: dst, SrcPort: uint16(1000 + flow)}.Frame())
		if r.must(err); out.Verdict != xdp.Forwarded {
			return 0
		}
		return asictest.HopOf(out.Frame)
	}
	seen := map[asic.NextHopID]bool{}
	for round := range 5 {
		failures := asic.Steering{Down: randomSet[asic.NextHopID](random, hops), Diverted: randomSet[asic.LinkID](random, links)}
		sample := routes[round*15:][:30]
		var flags []asic.FancyFlag
		for _, route := range sample {
			flags = append(flags, tree.Flag(asic.PortID(2+random.IntN(3)), route.Key, route.Value.FancySlot))
		}
		both(func(d device) error { return d.Steer(failures) })
		both(func(d device) error { return d.SetFancyFlags(flags) })
		for _, route := range sample {
			for _, dst := range asictest.Edges(route.Key) {
				want := hopSet(dst, hopOnLinux, 40, nil)
				if got := hopSet(dst, r.hopOf, 40, want); !slices.Equal(got, want) {
					t.Fatalf("round %d: %v takes %v, and on XDP %v", round, dst, got, want)
				}
				seen[want[0]] = true
			}
		}
	}
	if len(seen) < hops {
		t.Errorf("only the next hops %v were compared", seen)
	}
}

// hopSet tries flows, but stops early after a few if it has found enough.
func hopSet(dst netip.Addr, hopOf func(netip.Addr, int) asic.NextHopID, flows int, enough []asic.NextHopID) (hops []asic.NextHopID) {
	for flow := 0; flow < flows && (flow < 3 || !slices.Equal(hops, enough)); flow++ {
		hops = append(hops, hopOf(dst, flow))
		slices.Sort(hops)
		hops = slices.Compact(hops)
	}
	return hops
}

func randomTag(random *rand.Rand, groups, links int) (tag asic.Tag) {
	paths := 1 + random.IntN(pathCount)
	for i, id := range random.Perm(groups)[:paths] {
		tag.Paths[i] = asic.GroupID(id + 1)
	}
	for i, id := range random.Perm(links)[:random.IntN(asic.MaxLinks+1)] {
		tag.Links[i] = asic.TagLink{ID: asic.LinkID(id + 1), Crossed: uint8(1 << random.IntN(paths)), Detour: uint8(random.IntN(paths))}
	}
	return tag
}

func randomSet[K ~uint16 | ~uint32](random *rand.Rand, size int) map[K]bool {
	set := map[K]bool{}
	for id := 1; id <= size; id++ {
		set[K(id)] = random.IntN(5) == 0
	}
	return set
}

// Whatever arrives, the program reads no cell that does not exist and leaves no
// tie to the chip, and the driver survives what is punted.
func FuzzPipeline(f *testing.F) {
	r := newRig(f)
	r.must(asictest.InstallCases(r))
	for _, frame := range asictest.Frames() {
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		r.t = t
		defer func() { r.t = f }()
		for _, out := range r.run(wireOf(1), frame) {
			r.fromChip(out.Frame, func(p punt) {
				if packet := ipPacket(p.frame); len(packet) > len(frame) {
					t.Errorf("a frame of %d bytes holds a packet of %d", len(frame), len(packet))
				}
			})
		}
	})
}
