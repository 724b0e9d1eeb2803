package asictest

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
)

func init() {
	tests["fancy-marks"] = withFancy((*fancySuite).marks)
	tests["fancy-receives"] = withFancy((*fancySuite).receives)
	tests["fancy-flags"] = withFancy((*fancySuite).flags)
	tests["fancy-refusals"] = withFancy((*fancySuite).refusals)
	tests["fancy-destinations"] = withFancy((*fancySuite).destinations)
}

const fancyToken = 0xabcdef

// fancySuite has routes to next hop 1, on port 2, with next hop 2 as their
// backup. The first two have the slots 1 and 2.
type fancySuite struct {
	*suite
	asic.Fancy
	tree   asic.FancyTree
	routes []netip.Prefix
}

func withFancy(test func(*fancySuite)) func(*suite) {
	return func(s *suite) {
		fancy, ok := s.Device.(asic.Fancy)
		if !ok || s.capacity.FancySlots == 0 {
			s.Skip("the device lacks FANcY")
		}
		f := &fancySuite{s, fancy, asic.FancyTree{Base: 32, Width: 100, Depth: 3}, prefixes(
			"198.18.0.0/24", "2001:db8:1::/48", "198.18.1.0/24", "198.19.0.0/17", "198.18.2.128/25", "198.18.3.7/32", "0.0.0.0/0",
			"2001:db8:2::/47", "2001:db8:4:5::/64", "2001:db8:6::1:8000:0/97", "2001:db8:7::9/128", "::/0")}
		s.must(fancy.SetFancyTree(f.tree))
		s.must(Wire(s.Device, 4))
		s.must(s.WriteTags(put(asic.TagID(1), asic.Tag{Paths: [1 + asic.MaxBackups]asic.GroupID{1, 2}})))
		for i, p := range f.routes {
			// The third route has a slot from an older configuration, which counts as none.
			s.must(s.WriteRoutes(put(p, asic.Route{Tag: 1, FancySlot: map[int]uint16{0: 1, 1: 2, 2: 33}[i]})))
		}
		test(f)
	}
}

// inside returns an address of a route that has bits set past its length.
func inside(p netip.Prefix) netip.Addr {
	if p.Bits() == 0 {
		return netip.MustParseAddr(map[bool]string{true: "203.0.113.9", false: "2001:db8:ff::9"}[p.Addr().Is4()])
	}
	b := p.Addr().AsSlice()
	for bit := p.Bits(); bit < 8*len(b); bit += 2 {
		b[bit/8] |= 0x80 >> (bit % 8)
	}
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

// counted returns the marks of the counters that grow while do runs.
func (s *fancySuite) counted(port asic.PortID, direction asic.FancyDirection, do func()) (grown []asic.FancyMark) {
	s.Helper()
	read := func() (banks [2][]uint32) {
		for bank := range banks {
			banks[bank] = make([]uint32, s.tree.Base+4*s.tree.Width)
			s.must(s.ReadFancy(asic.FancyCounter{Port: port, Direction: direction, Bank: uint8(bank)}, banks[bank]))
		}
		return banks
	}
	before := read()
	do()
	for bank, counts := range read() {
		for i, n := range counts {
			for range min(n-before[bank][i], 9) {
				grown = append(grown, asic.FancyMark{Token: fancyToken, Bank: uint8(bank), Counter: uint16(i)})
			}
		}
	}
	return grown
}

// expectMark sends a packet, which must be counted and marked as given, if at all.
func (s *fancySuite) expectMark(p Packet, want ...asic.FancyMark) {
	s.Helper()
	var r Result
	if got := s.counted(2, asic.FancySent, func() { r = s.Process(1, p.Frame()) }); !slices.Equal(got, want) {
		s.Errorf("a packet for %v was counted as %+v, want %+v", p.Dst, got, want)
	}
	source := PortMAC(r.Port)
	if len(want) > 0 {
		source = want[0].MAC()
	}
	if r.Verdict != Forwarded && len(want) > 0 || r.Verdict == Forwarded && (asic.MAC(r.Frame[6:]) != source || len(r.Frame) != len(p.Frame())) {
		s.Errorf("a packet for %v was %s as %.20x, want it from %x", p.Dst, r.Verdict, r.Frame, source)
	}
}

func (s *fancySuite) marks() {
	s.needPackets()
	start := func(route, length int) (p asic.FancyPath) {
		whole := s.tree.Path(s.routes[route])
		for _, index := range whole.Index[:length] {
			p = p.Child(int(index))
		}
		return p
	}
	peer := asic.FancyPeer{MAC: HopMAC(1), Token: fancyToken}
	for _, state := range []asic.FancyPort{
		{Send: peer},
		{Send: peer, TreeBank: 1, Zooms: []asic.FancyPath{start(3, 1), start(3, 2), start(9, 1)}},
		{Send: peer, SlotBank: 1, Zooms: []asic.FancyPath{start(7, 2)}},
	} {
		s.must(s.SetFancyPort(2, state))
		for i, route := range s.routes {
			want := asic.FancyMark{Token: fancyToken, Bank: state.SlotBank, Counter: uint16(i)}
			if i >= 2 {
				want.Bank, want.Counter = state.TreeBank, uint16(s.tree.Counter(s.tree.Path(route), state.Zooms))
			}
			s.expectMark(Packet{Dst: inside(route), Size: 1500}, want)
		}
	}

	// What the router drops itself, or sends to another station, is not the link's.
	s.expectMark(Packet{Dst: inside(s.routes[0]), TTL: 1})
	s.expectMark(Packet{Dst: inside(s.routes[1]), Size: 1501})
	s.must(Install(s.Device, 4, Hop(4), s.routes[3]))
	s.expectMark(Packet{Dst: inside(s.routes[3])})
	s.must(s.SetFancyPort(2, asic.FancyPort{Receive: peer}))
	s.expectMark(Packet{Dst: inside(s.routes[0])})
}

func (s *fancySuite) receives() {
	s.needPackets()
	s.must(s.SetFancyPort(1, asic.FancyPort{Receive: asic.FancyPeer{MAC: HopMAC(9), Token: fancyToken}}))
	mark := asic.FancyMark{Token: fancyToken, Bank: 1, Counter: 77}
	probe, foreign := mark, mark
	probe.Probe, foreign.Token, foreign.Probe = true, fancyToken-1, true
	dst := inside(s.routes[0])
	for name, tc := range map[string]struct {
		port    asic.PortID
		packet  Packet
		counted bool
		verdict Verdict
	}{
		"marked":       {1, Packet{Dst: dst, SrcMAC: mark.MAC()}, true, Forwarded},
		"IPv6":         {1, Packet{Dst: inside(s.routes[1]), SrcMAC: mark.MAC()}, true, Forwarded},
		"expiring":     {1, Packet{Dst: dst, SrcMAC: mark.MAC(), TTL: 1}, true, Punted},
		"probe":        {1, Packet{Dst: dst, SrcMAC: probe.MAC()}, true, Dropped},
		"plain":        {1, Packet{Dst: dst}, false, Forwarded},
		"other token":  {1, Packet{Dst: dst, SrcMAC: foreign.MAC()}, false, Forwarded},
		"another port": {3, Packet{Dst: dst, SrcMAC: probe.MAC(), DstMAC: PortMAC(3)}, false, Forwarded},
	} {
		var r Result
		got := s.counted(1, asic.FancyReceived, func() { r = s.Process(tc.port, tc.packet.Frame()) })
		if r.Verdict != tc.verdict || tc.counted != slices.Equal(got, []asic.FancyMark{mark}) || !tc.counted && len(got) > 0 {
			s.Errorf("%s: %s, and counted as %+v", name, r.Verdict, got)
		}
		if from := PortMAC(2); r.Verdict == Forwarded && !bytes.Equal(r.Frame[6:12], from[:]) {
			s.Errorf("%s: the frame left from %x", name, r.Frame[6:12])
		}
	}
}

func (s *fancySuite) flag(port asic.PortID, route int) asic.FancyFlag {
	return s.tree.Flag(port, s.routes[route], map[int]uint16{0: 1, 1: 2}[route])
}

func (s *fancySuite) flags() {
	for flagged := range s.routes {
		// A flag on the backup's port, for the next route, must move nothing.
		s.must(s.SetFancyFlags([]asic.FancyFlag{s.flag(2, flagged), s.flag(3, (flagged+1)%len(s.routes))}))
		for i, route := range s.routes {
			s.expectHops(inside(route).String(), map[bool]asic.NextHopID{false: 1, true: 2}[i == flagged])
		}
	}
	dst := inside(s.routes[3]).String()
	s.must(s.SetFancyFlags([]asic.FancyFlag{s.flag(2, 3), s.flag(3, 3)}))
	s.expectHops(dst, 1) // With no good backup it stays.

	s.must(s.SetFancyFlags([]asic.FancyFlag{s.flag(2, 3)}))
	s.must(s.WriteGroups(put(asic.GroupID(1), asic.Group{Members: []asic.Member{{NextHop: 1, Weight: 1}, {NextHop: 3, Weight: 1}}})))
	s.expectHops(dst, 3)
	s.must(s.SetFancyFlags(nil))
	s.expectHops(dst, 1, 3)
}

func (s *fancySuite) refusals() {
	peer := asic.FancyPeer{MAC: HopMAC(1), Token: fancyToken}
	s.must(s.SetFancyPort(2, asic.FancyPort{Send: peer}))
	for name, err := range map[string]error{
		"a tree too deep":     s.SetFancyTree(asic.FancyTree{Width: 2, Depth: s.FancyCapacity().Depth + 1}),
		"a third bank":        s.SetFancyPort(2, asic.FancyPort{Send: peer, TreeBank: 2}),
		"a zoom into a leaf":  s.SetFancyPort(2, asic.FancyPort{Send: peer, Zooms: []asic.FancyPath{{Len: 3}}}),
		"a flag on a part":    s.SetFancyFlags([]asic.FancyFlag{{Port: 2, Path: asic.FancyPath{Len: 2}}}),
		"a read past the end": s.ReadFancy(asic.FancyCounter{Port: 2, Index: s.FancyCapacity().Counters}, make([]uint32, 1)),
	} {
		if !errors.Is(err, asic.ErrInvalid) {
			s.Errorf("%s: got %v, want %v", name, err, asic.ErrInvalid)
		}
	}
}

func (s *fancySuite) destinations() {
	s.needPackets()
	if _, err := s.FancySamples(); errors.Is(err, asic.ErrUnsupported) {
		s.Skip("the device does not sample")
	}
	s.must(s.SetFancyPort(2, asic.FancyPort{Send: asic.FancyPeer{MAC: HopMAC(1), Token: fancyToken}}))
	s.must(s.SetFancyFlags([]asic.FancyFlag{s.flag(2, 7), s.flag(2, 8)}))
	heavy, light, diverted := inside(s.routes[3]), inside(s.routes[1]), inside(s.routes[7])
	for range 300 {
		for _, dst := range []netip.Addr{heavy, heavy, heavy, heavy, light, diverted} {
			s.Process(1, Packet{Dst: dst}.Frame())
		}
	}
	samples, err := s.FancySamples()
	s.must(err)
	hits := map[netip.Addr]int{}
	for _, addr := range samples {
		hits[addr]++
	}
	if again, _ := s.FancySamples(); len(hits) != 2 || hits[light] == 0 || hits[heavy] < 2*hits[light] || len(again) > 0 {
		s.Errorf("sampled %v, and then %v", hits, again)
	}
	if witness, ok := s.Device.(asic.FancyWitness); ok {
		if got, err := witness.FancyDiverted(2); err != nil || !slices.Equal(got, []netip.Addr{diverted}) {
			s.Errorf("diverted %v (%v), want %v", got, err, diverted)
		}
	}
}
