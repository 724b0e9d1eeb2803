// Package asictest is the conformance suite that every back end of the HAL
// passes, and the packets that it is made of.
package asictest

import (
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/nosd-router/nosd/asic"
)

// Target is a device under test, with empty tables.
type Target struct {
	asic.Device
	// Process runs a frame that comes in on the wire of a port. The ports are
	// named eth1, eth2 and so on, and their ifindexes are their IDs.
	Process func(port asic.PortID, frame []byte) Result
	// Resolve stands in for Process on a device that moves no packets. It returns
	// the next hops over which packets for dst are spread.
	Resolve func(dst netip.Addr) []asic.NextHop
	// Advance moves the device's clock on. The events that are due by then, or
	// that a frame has caused, may take a moment to arrive.
	Advance func(time.Duration)
	// Lacks gives, by name, the packet cases and tests that the back end is known
	// not to pass, each with the reason.
	Lacks map[string]string
}

// Verdict is what became of a frame.
type Verdict string

// The fates of a frame.
const (
	Forwarded Verdict = "forwarded"
	// Punted frames go to software: to the kernel, or to the driver.
	Punted  Verdict = "punted"
	Dropped Verdict = "dropped"
)

// Result is the outcome of one frame.
type Result struct {
	Verdict Verdict
	// Port and Frame tell how a frame was forwarded. For a VLAN, Port may be the
	// subinterface or its parent.
	Port  asic.PortID
	Frame []byte
}

// suite is one test, with a device of its own.
type suite struct {
	*testing.T
	Target
	capacity asic.Capacity
}

// tests has every test by name. An optional capability adds its own, which
// skip on a device that lacks it.
var tests = map[string]func(*suite){}

// Run runs the whole suite. It calls open for each test.
func Run(t *testing.T, open func(*testing.T) Target) {
	var names []string
	for name := range tests {
		names = append(names, name)
	}
	slices.Sort(names)
	for _, name := range names {
		t.Run(name, func(t *testing.T) {
			target := open(t)
			s := &suite{t, target, target.Info().Capacity}
			s.skipIfLacking(name)
			tests[name](s)
		})
	}
}

func (s *suite) skipIfLacking(name string) {
	if reason, lacks := s.Lacks[name]; lacks {
		s.Skip(reason)
	}
}

func (s *suite) needPackets() {
	if s.Process == nil {
		s.Skip("the device moves no packets")
	}
}

// run runs a subtest on the same device.
func (s *suite) run(name string, test func(*suite)) {
	s.Run(name, func(t *testing.T) {
		sub := &suite{t, s.Target, s.capacity}
		sub.skipIfLacking(name)
		test(sub)
	})
}

func (s *suite) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func put[K comparable, V any](key K, value V) []asic.Update[K, V] {
	return []asic.Update[K, V]{{Key: key, Value: value}}
}

// Port returns the suite's port with an ID.
func Port(id asic.PortID) asic.Port {
	return asic.Port{ID: id, Name: "eth" + string(rune('0'+id)), IfIndex: int(id), MAC: PortMAC(id), MTU: 1500}
}

// Hop returns the suite's next hop with an ID. It is on port 2, 3 or 4.
func Hop(id asic.NextHopID) asic.NextHop {
	return asic.NextHop{Action: asic.Forward, Port: asic.PortID(2 + (id-1)%3), MAC: HopMAC(id)}
}

// Install writes a next hop, a group with only that member and a tag with only
// that path, all with the same ID, and routes to the tag.
func Install(d asic.Device, id int, hop asic.NextHop, prefixes ...netip.Prefix) error {
	routes := make([]asic.RouteUpdate, len(prefixes))
	for i, p := range prefixes {
		routes[i] = asic.RouteUpdate{Key: p, Value: asic.Route{Tag: asic.TagID(id)}}
	}
	return errors.Join(
		d.WriteNextHops(put(asic.NextHopID(id), hop)),
		d.WriteGroups(put(asic.GroupID(id), asic.Group{Members: []asic.Member{{NextHop: asic.NextHopID(id), Weight: 1}}})),
		d.WriteTags(put(asic.TagID(id), asic.Tag{Paths: [1 + asic.MaxBackups]asic.GroupID{asic.GroupID(id)}})),
		d.WriteRoutes(routes),
	)
}

// Wire gives a device the ports 1 to 4, and installs Hop(1) to Hop(hops).
func Wire(d asic.Device, hops int) error {
	err := d.SetPorts([]asic.Port{Port(1), Port(2), Port(3), Port(4)})
	for id := 1; id <= hops && err == nil; id++ {
		err = Install(d, id, Hop(asic.NextHopID(id)))
	}
	return err
}

// HopOf returns the ID of the suite's next hop that a frame is addressed to.
func HopOf(frame []byte) asic.NextHopID {
	return asic.NextHopID(frame[4])<<8 | asic.NextHopID(frame[5])
}

// hopTaken returns the next hop that a packet takes, or zero if none.
func (s *suite) hopTaken(p Packet) asic.NextHopID {
	s.Helper()
	r := s.Process(1, p.Frame())
	if r.Verdict != Forwarded {
		return 0
	}
	id := HopOf(r.Frame)
	if r.Port != Hop(id).Port {
		s.Fatalf("a packet for next hop %d left by port %d", id, r.Port)
	}
	return id
}

// hopsTaken returns, in order, the next hops that some flows to dst take.
func (s *suite) hopsTaken(dst netip.Addr, flows int) (hops []asic.NextHopID) {
	s.Helper()
	if s.Process == nil {
		for _, hop := range s.Resolve(dst) {
			hops = append(hops, HopOf(hop.MAC[:]))
		}
	} else {
		for flow := range flows {
			hops = append(hops, s.hopTaken(Packet{Dst: dst, SrcPort: uint16(1000 + flow)}))
		}
	}
	slices.Sort(hops)
	return slices.DeleteFunc(slices.Compact(hops), func(id asic.NextHopID) bool { return id == 0 })
}

func (s *suite) expectHops(dst string, want ...asic.NextHopID) {
	s.Helper()
	if got := s.hopsTaken(netip.MustParseAddr(dst), 32*max(len(want)-1, 0)+1); !slices.Equal(got, want) {
		s.Errorf("%s takes the next hops %v, want %v", dst, got, want)
	}
}

func prefixes(literals ...string) []netip.Prefix {
	all := make([]netip.Prefix, len(literals))
	for i, literal := range literals {
		all[i] = netip.MustParsePrefix(literal)
	}
	return all
}

// SameTables fails the test unless two dumps are equal but for order.
func SameTables(t testing.TB, got, want *asic.Tables) {
	t.Helper()
	for _, tables := range []*asic.Tables{got, want} {
		slices.SortFunc(tables.Routes, func(a, b asic.RouteUpdate) int { return a.Key.Compare(b.Key) })
		slices.SortFunc(tables.Ports, func(a, b asic.Port) int { return int(a.ID) - int(b.ID) })
	}
	for name, pair := range map[string][2]any{
		"ports": {got.Ports, want.Ports}, "next hops": {got.NextHops, want.NextHops}, "groups": {got.Groups, want.Groups},
		"tags": {got.Tags, want.Tags}, "routes": {got.Routes, want.Routes},
		"next hops that are down": {got.Failures.Down, want.Failures.Down}, "diverted links": {got.Failures.Diverted, want.Failures.Diverted},
	} {
		if empty := reflect.ValueOf(pair[0]).Len()+reflect.ValueOf(pair[1]).Len() == 0; !empty && !reflect.DeepEqual(pair[0], pair[1]) {
			t.Errorf("the %s are\n%v, want\n%v", name, pair[0], pair[1])
		}
	}
}
