package fib

import (
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/fake"
	"github.com/nosd-router/nosd/nosd/internal/alarm"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
)

// The router has ports eth1 to eth5. Neighbor n is 192.168.n.2, on port n.
const neighbors = 5

func peer(n int) netip.Addr { return netip.AddrFrom4([4]byte{192, 168, byte(n), 2}) }

func via(n int, as ...uint32) Path { return Path{Peer: peer(n), NextHop: peer(n), AS: as} }

func neighbor(n int) arbiter.Subject { return arbiter.Subject{Kind: arbiter.Neighbor, Addr: peer(n)} }

func port(n int) arbiter.Subject {
	return arbiter.Subject{Kind: arbiter.Port, Port: fmt.Sprint("eth", n)}
}

func nth(i int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10 + byte(i>>16), byte(i >> 8), byte(i), 0}), 24)
}

func topology(down ...int) *ports.Snapshot {
	s := &ports.Snapshot{Neighbors: map[ports.Neighbor]asic.MAC{}}
	for n := 1; n <= neighbors; n++ {
		own := netip.PrefixFrom(peer(n).Prev(), 24)
		p := ports.Port{Up: !slices.Contains(down, n)}
		p.Port = asic.Port{ID: asic.PortID(n), Name: port(n).Port, IfIndex: n, MTU: 1500, Addresses: []netip.Prefix{own}}
		s.Ports, s.Local = append(s.Ports, p), append(s.Local, own.Addr())
		if p.Up {
			s.Neighbors[ports.Neighbor{Port: p.Name, Addr: peer(n)}] = asic.MAC{2, 0, 0, 0, 0, byte(n)}
		}
	}
	return s
}

// rig is a FIB on a fake data plane, with a stand-in for BGP that can relearn.
type rig struct {
	*FIB
	t       testing.TB
	device  *fake.Device
	arbiter *arbiter.Arbiter
	alarms  *alarm.Set

	bgp    sync.Mutex
	routes map[netip.Prefix]Learned
}

// run runs a test on a fake clock.
func run(t *testing.T, capacity asic.Capacity, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) { test(newRig(t, fake.New(fake.Options{Capacity: capacity}))) })
}

func newRig(t testing.TB, device *fake.Device) *rig {
	log := slog.New(slog.DiscardHandler)
	r := &rig{t: t, device: device, arbiter: arbiter.New(log), alarms: alarm.NewSet(log), routes: map[netip.Prefix]Learned{}}
	r.arbiter.Configure(arbiter.Settings{})
	old, err := device.Dump()
	r.check(err)
	var devicePorts []asic.Port
	for _, p := range topology().Ports {
		devicePorts = append(devicePorts, p.Port)
	}
	r.check(device.SetPorts(devicePorts))
	r.FIB = New(Options{Device: device, Arbiter: r.arbiter, Alarms: r.alarms, Adopt: old, Relearn: func(...netip.Prefix) { go r.relearn() }})
	r.SetTopology(topology())
	t.Cleanup(r.stop)
	return r
}

func (r *rig) stop() {
	r.Close()
	r.arbiter.Close()
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) learn(routes ...Learned) {
	r.bgp.Lock()
	defer r.bgp.Unlock()
	for _, route := range routes {
		r.routes[route.Prefix] = route
	}
	r.Learn(routes)
}

func (r *rig) announce(p string, paths ...Path) { r.learn(Learned{Prefix: prefix(p), Paths: paths}) }

// fill announces the first n /24s.
func (r *rig) fill(n int, paths ...Path) {
	routes := make([]Learned, n)
	for i := range routes {
		routes[i] = Learned{Prefix: nth(i), Paths: paths}
	}
	r.learn(routes...)
}

func (r *rig) relearn() {
	r.bgp.Lock()
	defer r.bgp.Unlock()
	r.Learn(slices.SortedFunc(maps.Values(r.routes), func(a, b Learned) int { return a.Prefix.Compare(b.Prefix) }))
}

func (r *rig) fail(subjects ...arbiter.Subject) {
	for _, s := range subjects {
		r.check(r.arbiter.Assert(arbiter.Evidence{Source: "test", Subject: s}))
	}
	synctest.Wait()
}

func (r *rig) heal(subjects ...arbiter.Subject) {
	r.arbiter.Clear("test", subjects...)
	synctest.Wait()
}

// settle gives the upkeep time for several rounds.
func (r *rig) settle() {
	time.Sleep(time.Minute)
	synctest.Wait()
}

// exits names where the data plane sends packets for an address, as in "1+2".
func (r *rig) exits(dst netip.Addr) string {
	var names []string
	for _, hop := range r.device.Resolve(dst) {
		name := map[asic.Action]string{asic.Glean: "glean", asic.Local: "local", asic.Discard: "discard"}[hop.Action]
		if hop.Action == asic.Forward {
			name = fmt.Sprint(hop.MAC[5])
		}
		if hop.Label != 0 {
			name += fmt.Sprintf("[%d]", hop.Label)
		}
		names = append(names, name)
	}
	slices.Sort(names)
	return strings.Join(names, "+")
}

func (r *rig) want(dst, exits string) {
	r.t.Helper()
	if got := r.exits(addr(dst)); got != exits {
		r.t.Fatalf("%s leaves by %q, want %q", dst, got, exits)
	}
}

func (r *rig) wantAlarms(ids ...string) {
	r.t.Helper()
	var got []string
	for _, a := range r.alarms.List() {
		got = append(got, a.ID)
	}
	if !slices.Equal(got, ids) {
		r.t.Fatalf("alarms are %v, want %v", r.alarms.List(), ids)
	}
}

// dump returns the data plane's tables, having checked that no entry refers to
// one that is missing.
func (r *rig) dump() *asic.Tables {
	r.t.Helper()
	tables, err := r.device.Dump()
	r.check(err)
	for _, route := range tables.Routes {
		if _, ok := tables.Tags[route.Value.Tag]; !ok {
			r.t.Fatalf("%v has tag %d, which is missing", route.Key, route.Value.Tag)
		}
	}
	for id, tag := range tables.Tags {
		for _, path := range tag.Paths {
			if _, ok := tables.Groups[path]; path != 0 && !ok {
				r.t.Fatalf("tag %d has group %d, which is missing", id, path)
			}
		}
	}
	for id, group := range tables.Groups {
		for _, m := range group.Members {
			if _, ok := tables.NextHops[m.NextHop]; !ok {
				r.t.Fatalf("group %d has next hop %d, which is missing", id, m.NextHop)
			}
		}
	}
	return tables
}

// size sums up the data plane, for comparing it with another.
func (r *rig) size() string {
	t := r.dump()
	return fmt.Sprintf("%d routes, %d tags, %d groups, %d next hops, %d failures", len(t.Routes), len(t.Tags), len(t.Groups), len(t.NextHops), t.Failures.Len())
}
