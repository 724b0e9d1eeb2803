package fib

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/fake"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

func static(p string, distance uint32, vias ...Via) Route {
	return Route{Prefix: prefix(p), Distance: distance, Vias: vias}
}

func direct(n int) Via { return Via{Addr: peer(n)} }

func recursive(gateway string) Via { return Via{Addr: addr(gateway), Recursive: true} }

func TestConnectedLocalAndHostRoutes(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		r.announce("192.168.1.0/24", via(2))
		r.announce("192.168.1.1/32", via(2))
		r.want("192.168.1.1", "local")
		r.want("192.168.1.2", "1")
		r.want("192.168.1.3", "glean")
		r.SetTopology(topology(1))
		r.want("192.168.1.1", "local")
		r.want("192.168.1.2", "2")
		if _, ok := r.Resolve(peer(1)); ok {
			r.t.Error("a next hop resolves over a dead port")
		}
		if _, ok := r.Resolve(addr("192.168.2.1")); ok {
			r.t.Error("the router's own address resolves")
		}
	})
}

func TestSourcesBackEachOtherUpByDistance(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		r.SetRoutes("static", []Route{
			static("10.0.0.0/24", 1, direct(1), direct(2)),
			static("10.0.0.0/24", 100, direct(4)),
			static("10.0.0.0/24", 250, Via{Action: asic.Discard}),
		})
		r.fill(1, via(3))
		for n, exit := range []string{"1+2", "2", "3", "4"} {
			r.want("10.0.0.1", exit)
			r.fail(port(n + 1))
		}
		r.want("10.0.0.1", "1+2") // discarding is no backup
		r.heal(port(3), port(4))
		r.fill(1, Path{Peer: peer(3), NextHop: peer(3), Internal: true})
		r.want("10.0.0.1", "4")
		r.fill(1)
		r.SetTopology(topology(1, 2, 4))
		r.want("10.0.0.1", "discard")
	})
}

func TestRecursion(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		igp := func(vias ...Via) {
			r.SetRoutes("static", []Route{
				static("172.16.0.1/32", 1, recursive("172.16.1.1")),
				static("172.16.1.0/24", 1, vias...),
				static("172.17.0.0/24", 1, Via{Addr: addr("172.16.1.1")}),
				static("172.18.0.0/24", 1, recursive("172.18.0.1")),
				static("172.19.0.0/24", 1, recursive("172.20.0.1")),
				static("172.20.0.0/24", 1, recursive("172.19.0.1")),
			})
		}
		igp(direct(1), direct(2))
		r.fill(1000, Path{Peer: addr("172.16.0.1"), NextHop: addr("172.16.0.1")}, via(5))
		r.want("10.0.0.1", "1+2")
		if got := r.Active("static"); !slices.Equal(got, []netip.Prefix{prefix("172.16.0.1/32"), prefix("172.16.1.0/24")}) {
			r.t.Errorf("the active routes are %v", got)
		}
		before := r.device.Writes(fake.Routes)
		igp(direct(3))
		r.want("10.0.0.1", "3")
		if writes := r.device.Writes(fake.Routes) - before; writes != 1 {
			r.t.Errorf("a new way to the gateway rewrote %d routes", writes)
		}
		r.fail(arbiter.Subject{Kind: arbiter.Neighbor, Addr: addr("172.16.0.1")})
		r.want("10.0.0.1", "5")
		r.want("172.16.1.1", "3")
	})
}

func TestARouteDoesNotResolveThroughItself(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		r.SetRoutes("static", []Route{static("0.0.0.0/0", 1, direct(1)), static("172.16.0.0/16", 1, recursive("172.16.0.1"), direct(2))})
		r.want("172.16.9.9", "1+2")
	})
}

func TestATrackedRouteGivesWayToAShorterOne(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		r.SetRoutes("static", []Route{static("10.0.0.0/24", 1, Via{Addr: peer(1), Tracked: true})})
		r.announce("0.0.0.0/0", via(2))
		r.fail(neighbor(1))
		r.want("10.0.0.1", "2")
		r.heal(neighbor(1))
		r.want("10.0.0.1", "1")
	})
}

func TestTunnelsKeepTheirTraffic(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		tunnel := func(name string) arbiter.Subject { return arbiter.Subject{Kind: arbiter.Tunnel, Name: name} }
		r.SetRoutes("ffc", []Route{{Prefix: nth(0), Exclusive: true, Vias: []Via{
			{Addr: peer(1), Label: 16, Tunnel: "a", Weight: 300, Tracked: true},
			{Addr: peer(2), Label: 17, Tunnel: "b", Weight: 100, Tracked: true},
		}}})
		r.fill(1, via(3))
		r.announce("10.9.0.0/16", Path{Peer: addr("10.0.0.1"), NextHop: addr("10.0.0.1")})
		entry, _ := r.Get(nth(0))
		if hops := entry.Groups[0].NextHops; len(entry.Groups) != 1 || hops[0].Weight != 300 || hops[1].Weight != 100 {
			r.t.Errorf("the groups are %+v", entry.Groups)
		}
		r.fail(tunnel("a"))
		r.want("10.0.0.1", "2[17]")
		r.want("10.9.0.1", "2[17]")
		r.fail(tunnel("b"))
		r.want("10.0.0.1", "3")
	})
}

func TestANeighborIsAskedForAndUsedOnceKnown(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		var needed []ports.Neighbor
		r.opts.NeedNeighbors = func(list []ports.Neighbor) { needed = list }
		stranger := ports.Neighbor{Port: "eth1", Addr: addr("fe80::9")}
		r.announce("2001:db8::/32", Path{Peer: peer(1), NextHop: addr("fe80::9%eth1")})
		r.want("2001:db8::1", "")
		if !slices.Equal(needed, []ports.Neighbor{stranger}) {
			r.t.Errorf("asked for %v", needed)
		}
		for _, mac := range []byte{8, 9} {
			s := topology()
			s.Neighbors[stranger] = asic.MAC{5: mac}
			r.SetTopology(s)
			r.want("2001:db8::1", string('0'+mac))
		}
	})
}

// Links and loopbacks are numbered from an aggregate that discards. When the way
// to a gateway fails, its traffic must not follow it there.
func TestALostGatewayFallsIntoNoAggregate(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		discard, loopback := Via{Action: asic.Discard}, addr("192.168.99.1")
		r.SetRoutes("static", []Route{static("192.168.0.0/16", 1, discard), static("192.168.99.1/32", 1, direct(1))})
		r.announce("10.0.0.0/24", via(1), via(2))
		r.announce("10.0.1.0/24", Path{Peer: loopback, NextHop: loopback, Internal: true}, via(2))
		r.announce("10.0.2.0/24", Path{Peer: peer(3), NextHop: addr("192.168.66.6")}, via(2))
		r.SetTopology(topology(1))
		r.want("10.0.0.1", "2")
		r.want("10.0.1.1", "2")
		r.want("10.0.2.1", "discard") // a blackhole that was asked for
		for _, gateway := range []netip.Addr{peer(1), loopback} {
			if _, ok := r.Resolve(gateway); ok {
				r.t.Errorf("%v still resolves", gateway)
			}
		}
	})
}

func TestANeighborOnADeadPortIsNotSoughtByTheDefaultRoute(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		r.SetRoutes("static", []Route{static("0.0.0.0/0", 1, direct(3))})
		r.fill(1, via(1), via(2))
		r.SetTopology(topology(1))
		r.want("10.0.0.1", "2")
	})
}

func TestAGatewayThatStopsDiscardingGetsItsBackups(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		aggregate, loopback := static("172.16.0.0/16", 1, Via{Action: asic.Discard}), addr("172.16.0.1")
		r.SetRoutes("static", []Route{aggregate})
		r.fill(1, Path{Peer: loopback, NextHop: loopback}, via(2))
		r.SetRoutes("static", []Route{aggregate, static("172.16.0.1/32", 1, direct(1))})
		r.settle()
		r.fail(port(1))
		r.want("10.0.0.1", "2")
	})
}

// BFD says nothing of a neighbor that was dead before the daemon started.
func TestATrackedRouteWaitsForItsNeighbor(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		var needed []ports.Neighbor
		r.opts.NeedNeighbors = func(list []ports.Neighbor) { needed = list }
		late := ports.Neighbor{Port: "eth1", Addr: addr("192.168.1.9")}
		r.announce("0.0.0.0/0", via(2))
		r.SetRoutes("static", []Route{static("10.0.0.0/24", 1, Via{Addr: late.Addr, Tracked: true})})
		r.settle()
		r.want("10.0.0.1", "2")
		if !slices.Contains(needed, late) {
			r.t.Errorf("asked for %v", needed)
		}
		s := topology()
		s.Neighbors[late] = asic.MAC{5: 9}
		r.SetTopology(s)
		r.want("10.0.0.1", "9")

		r.fail(arbiter.Subject{Kind: arbiter.Neighbor, Addr: late.Addr})
		r.settle()
		if !slices.Contains(needed, late) {
			r.t.Errorf("during its failure, asked for %v", needed)
		}
	})
}
