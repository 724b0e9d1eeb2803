package asictest

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
)

func init() {
	tests["capacity"] = testCapacity
	tests["dump"] = testDump
	tests["invalid writes"] = testInvalidWrites
	tests["full table"] = testFullTable
	tests["failure state is independent"] = testFailureStateIsIndependent
	tests["close"] = testClose
}

func testCapacity(s *suite) {
	c := s.capacity
	if s.Info().Backend == "" || c.LinksPerTag < asic.LinkDepth || c.LinksPerTag > asic.MaxLinks || c.GroupMembers > asic.MaxMembers {
		s.Errorf("the device describes itself as %+v", s.Info())
	}
	// The last identifier of each table works like the first.
	hop, group, tag, link := asic.NextHopID(c.NextHops), asic.GroupID(c.Groups), asic.TagID(c.Tags), asic.LinkID(c.Links)
	s.must(Wire(s, 2))
	s.must(s.WriteNextHops(put(hop, Hop(3))))
	s.must(s.WriteGroups(put(group, asic.Group{Members: []asic.Member{{NextHop: hop, Weight: 1}}})))
	s.must(s.WriteTags(put(tag, asic.Tag{Paths: [4]asic.GroupID{group, 2}, Links: [asic.MaxLinks]asic.TagLink{{ID: link, Crossed: 1}}})))
	s.must(s.WriteRoutes(put(netip.MustParsePrefix("10.0.0.0/8"), asic.Route{Tag: tag})))
	s.expectHops("10.0.0.1", 3)
	s.must(s.Steer(asic.Steering{Diverted: map[asic.LinkID]bool{link: true}}))
	s.expectHops("10.0.0.1", 2)
}

func (s *suite) dump() *asic.Tables {
	s.Helper()
	tables, err := s.Dump()
	s.must(err)
	return tables
}

func updates[K comparable, V any](table map[K]V, remove bool) (batch []asic.Update[K, V]) {
	for key, value := range table {
		batch = append(batch, asic.Update[K, V]{Key: key, Value: value, Delete: remove})
	}
	return batch
}

func testDump(s *suite) {
	SameTables(s, s.dump(), &asic.Tables{})
	port := Port(1)
	port.Addresses = prefixes("192.0.2.1/24", "2001:db8::1/64")
	want := &asic.Tables{
		Ports:    []asic.Port{port, Port(2), Port(3)},
		NextHops: map[asic.NextHopID]asic.NextHop{1: Hop(1), 2: Hop(2), 3: {Action: asic.Local}, 4: {Action: asic.Glean, Port: 1}, 5: {Action: asic.Discard}},
		Groups: map[asic.GroupID]asic.Group{
			1: {Members: []asic.Member{{NextHop: 1, Weight: 3}, {NextHop: 2, Weight: 1}}},
			2: {Members: []asic.Member{{NextHop: 3, Weight: 1}}},
			3: {},
		},
		Tags: map[asic.TagID]asic.Tag{
			1: {Paths: [4]asic.GroupID{1, 2}, Links: [asic.MaxLinks]asic.TagLink{{ID: 5, Crossed: 1, Detour: 1}, {ID: 6, Crossed: 3}}},
			2: {Paths: [4]asic.GroupID{2}},
		},
		Failures: asic.Steering{Down: map[asic.NextHopID]bool{2: true}, Diverted: map[asic.LinkID]bool{6: true}},
	}
	for i, p := range prefixes("0.0.0.0/0", "10.0.0.0/8", "10.1.0.0/17", "10.1.2.0/24", "10.1.2.64/26", "10.1.2.3/32", "::/0", "2001:db8::/32", "2001:db8:2::/47", "2001:db8::1/128") {
		route := asic.Route{Tag: asic.TagID(1 + i%2), FancySlot: uint16(min(i%3, s.capacity.FancySlots)), BlinkSlot: uint16(min(i%4, s.capacity.BlinkSlots))}
		want.Routes = append(want.Routes, asic.RouteUpdate{Key: p, Value: route})
	}
	for range 2 {
		s.must(errors.Join(s.SetPorts(want.Ports), s.WriteNextHops(updates(want.NextHops, false)), s.WriteGroups(updates(want.Groups, false)),
			s.WriteTags(updates(want.Tags, false)), s.WriteRoutes(want.Routes), s.Steer(want.Failures)))
		SameTables(s, s.dump(), want)
	}
	for i := range want.Routes {
		want.Routes[i].Delete = true
	}
	for range 2 {
		s.must(errors.Join(s.WriteRoutes(want.Routes), s.WriteTags(updates(want.Tags, true)), s.WriteGroups(updates(want.Groups, true)),
			s.WriteNextHops(updates(want.NextHops, true)), s.SetPorts(nil)))
		SameTables(s, s.dump(), &asic.Tables{Failures: want.Failures})
	}
}

// expectFailures checks that a write failed at exactly some indices.
func (s *suite) expectFailures(err, cause error, want ...int) {
	s.Helper()
	var failed *asic.BatchError
	if !errors.As(err, &failed) {
		s.Fatalf("the write gave %v, want a BatchError", err)
	}
	var got []int
	for _, f := range failed.Failed {
		if got = append(got, f.Index); !errors.Is(f.Err, cause) {
			s.Errorf("update %d failed with %v, want %v", f.Index, f.Err, cause)
		}
	}
	if !slices.Equal(got, want) {
		s.Errorf("the updates %v failed, want %v", got, want)
	}
}

func testInvalidWrites(s *suite) {
	c := s.capacity
	s.must(Wire(s, 1))
	s.expectFailures(s.WriteNextHops([]asic.Update[asic.NextHopID, asic.NextHop]{
		{Key: 0, Value: Hop(1)}, {Key: 2, Value: Hop(2)}, {Key: asic.NextHopID(c.NextHops + 1), Value: Hop(1)}, {Key: 1},
	}), asic.ErrInvalid, 0, 2, 3)
	s.expectFailures(s.WriteGroups([]asic.Update[asic.GroupID, asic.Group]{
		{Key: 1, Value: asic.Group{Members: []asic.Member{{NextHop: 2}}}},
		{Key: 1, Value: asic.Group{Members: slices.Repeat([]asic.Member{{NextHop: 2, Weight: 1}}, c.GroupMembers+1)}},
		{Key: 2, Value: asic.Group{Members: []asic.Member{{NextHop: 2, Weight: 1}}}},
	}), asic.ErrInvalid, 0, 1)
	s.expectFailures(s.WriteTags([]asic.Update[asic.TagID, asic.Tag]{
		{Key: 2, Value: asic.Tag{Paths: [4]asic.GroupID{2}}}, {Key: 1, Value: asic.Tag{Paths: [4]asic.GroupID{asic.GroupID(c.Groups + 1)}}},
	}), asic.ErrInvalid, 1)
	s.expectFailures(s.WriteRoutes([]asic.RouteUpdate{
		{Key: netip.MustParsePrefix("10.1.0.0/16"), Value: asic.Route{Tag: 1}},
		{Key: netip.MustParsePrefix("10.1.0.0/16"), Value: asic.Route{Tag: asic.TagID(c.Tags + 1)}},
		{Key: netip.MustParsePrefix("10.2.0.1/16"), Value: asic.Route{Tag: 1}},
		{Value: asic.Route{Tag: 1}},
		{Key: netip.MustParsePrefix("10.3.0.0/16"), Value: asic.Route{Tag: 2}},
	}), asic.ErrInvalid, 1, 2, 3)
	for _, err := range []error{
		s.Steer(asic.Steering{Down: map[asic.NextHopID]bool{asic.NextHopID(c.NextHops + 1): true}}),
		s.SetPorts([]asic.Port{Port(1), Port(1)}),
		s.SetPorts([]asic.Port{{ID: 1, Name: "orphan", MTU: 1500, Parent: 2, VLAN: 5}}),
	} {
		if !errors.Is(err, asic.ErrInvalid) {
			s.Errorf("the write gave %v, want %v", err, asic.ErrInvalid)
		}
	}
	s.expectHops("10.1.0.1", 1)
	s.expectHops("10.2.0.1")
	s.expectHops("10.3.0.1", 2)
}

// testFullTable writes IPv6 host routes, which are costly everywhere, until one
// does not fit.
func testFullTable(s *suite) {
	const batchSize, most = 512, 64 << 10
	s.must(Wire(s, 2))
	route := func(i int, tag asic.TagID) asic.RouteUpdate {
		addr := netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, byte(i >> 8), byte(i), 15: 1})
		return asic.RouteUpdate{Key: netip.PrefixFrom(addr, 128), Value: asic.Route{Tag: tag}}
	}
	var failed *asic.BatchError
	first := 0
	for ; ; first += batchSize {
		if first == most {
			s.Skipf("%d routes fit", most)
		}
		var batch []asic.RouteUpdate
		for i := range batchSize {
			batch = append(batch, route(first+i, 1))
		}
		if err := s.WriteRoutes(batch); err != nil {
			if !errors.As(err, &failed) || !errors.Is(err, asic.ErrFull) {
				s.Fatalf("the write gave %v, want %v", err, asic.ErrFull)
			}
			break
		}
	}
	refused := route(first+failed.Failed[0].Index, 1)
	s.expectHops(refused.Key.Addr().String())

	// A full table can still change, and has room again once routes go.
	s.must(s.WriteRoutes([]asic.RouteUpdate{route(0, 2)}))
	s.expectHops(route(0, 2).Key.Addr().String(), 2)
	var gone []asic.RouteUpdate
	for i := range first + batchSize {
		gone = append(gone, asic.RouteUpdate{Key: route(i, 0).Key, Delete: true})
	}
	s.must(s.WriteRoutes(append(gone, refused)))
	s.expectHops(refused.Key.Addr().String(), 1)
}

func testFailureStateIsIndependent(s *suite) {
	s.must(Wire(s, 2))
	s.must(s.WriteTags(put(asic.TagID(1), asic.Tag{Paths: [4]asic.GroupID{1, 2}})))
	s.must(s.WriteRoutes(put(netip.MustParsePrefix("10.0.0.0/8"), asic.Route{Tag: 1})))
	s.must(s.Steer(asic.Steering{Down: map[asic.NextHopID]bool{1: true, 3: true}}))
	s.must(s.WriteNextHops(put(asic.NextHopID(1), Hop(1))))
	s.expectHops("10.0.0.1", 2)

	// A next hop can be down before it exists.
	s.must(s.WriteNextHops(put(asic.NextHopID(3), Hop(3))))
	s.must(s.WriteGroups(put(asic.GroupID(1), asic.Group{Members: []asic.Member{{NextHop: 3, Weight: 1}}})))
	s.expectHops("10.0.0.1", 2)
	s.must(s.Steer(asic.Steering{Down: map[asic.NextHopID]bool{3: false}}))
	s.expectHops("10.0.0.1", 3)
}

func testClose(s *suite) {
	events := s.Events()
	s.must(s.Close())
	for event := range events {
		s.Errorf("an idle device raised %v", event)
	}
}
