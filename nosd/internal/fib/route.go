package fib

import (
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// The protocols that the FIB itself names.
const (
	// Connected routes lead to the subnets of the ports.
	Connected = "connected"
	// Local routes lead to the router's own addresses.
	Local = "local"
	// Host routes lead to the neighbors whose link address is known.
	Host = "host"
	// BGP routes are those that came through Learn.
	BGP = "bgp"
)

// Administrative distances; the lowest wins. They are FRR's.
const (
	DistanceStatic = 1
	DistanceEBGP   = 20
	DistanceIBGP   = 200
	// A host route only saves the kernel some work, so it yields to any other.
	distanceHost = 1<<32 - 1
)

// Route is a route from a source other than BGP. The routes of one prefix are
// ranked by distance, then metric, and back each other up in that order.
type Route struct {
	Prefix           netip.Prefix
	Distance, Metric uint32
	// Vias share the traffic. The route is in use while any of them resolves.
	Vias  []Via
	Meter asic.MeterID
	// Exclusive keeps the traffic on Vias: no other route backs them up.
	Exclusive bool

	protocol string
}

// Via is a next hop as a route names it, before it is resolved.
type Via struct {
	// Action is [asic.Forward] if zero.
	Action asic.Action
	// Addr is the gateway. Without Port or a zone, it is looked up among the
	// connected subnets or, if Recursive, among all routes but BGP's.
	Addr      netip.Addr
	Port      string
	Recursive bool
	// Label is pushed on the packets. Tunnel is the name by which evidence marks
	// the via down.
	Label  uint32
	Tunnel string
	// Router is the destination of [asic.ToRouter].
	Router uint16
	// Weight is 1 if zero.
	Weight uint16
	// Tracked makes the via unresolvable, and not merely down, while the arbiter
	// avoids its tunnel or, if it has none, its gateway, and until its neighbor's
	// link address is known. A route with no other via then gives way, even to a
	// shorter prefix.
	Tracked bool
}

// subject is what a tracked via depends on.
func (v Via) subject() arbiter.Subject {
	if v.Tunnel != "" {
		return arbiter.Subject{Kind: arbiter.Tunnel, Name: v.Tunnel}
	}
	return arbiter.Subject{Kind: arbiter.Neighbor, Addr: v.gateway()}
}

// gateway is Addr, with the zone that a link-local address needs to be unique.
func (v Via) gateway() netip.Addr { return ports.Neighbor{Port: v.Port, Addr: v.Addr}.Scoped() }

// SetRoutes makes routes the whole set of a protocol's routes.
func (f *FIB) SetRoutes(protocol string, routes []Route) {
	routes = slices.Clone(routes)
	for i := range routes {
		routes[i].Prefix, routes[i].protocol = routes[i].Prefix.Masked(), protocol
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(routes) == 0 && len(f.sources[protocol]) == 0 {
		return
	}
	f.sources[protocol] = routes
	f.reselect(f.resolver.Load().topology)
}

// SetTopology tells the FIB of the ports, their addresses and their neighbors.
func (f *FIB) SetTopology(topology *ports.Snapshot) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.sources[Connected] = connectedRoutes(topology)
	f.sources[Local] = localRoutes(topology)
	f.sources[Host] = hostRoutes(topology)
	f.reselect(topology)
}

// Resolve tells whether a BGP next hop can be reached, and at what cost.
func (f *FIB) Resolve(nextHop netip.Addr) (metric uint32, ok bool) {
	hops, metric := f.resolver.Load().resolve(Via{Addr: nextHop, Recursive: true})
	return metric, len(hops) > 0
}

// Active lists the prefixes for which a protocol has a route that resolves.
func (f *FIB) Active(protocol string) []netip.Prefix {
	f.mu.Lock()
	defer f.mu.Unlock()
	var active []netip.Prefix
	for prefix, s := range f.specials {
		if slices.ContainsFunc(s.routes, func(r Route) bool { return r.protocol == protocol }) {
			active = append(active, prefix)
		}
	}
	slices.SortFunc(active, netip.Prefix.Compare)
	return active
}

// followTracked selects again if the arbiter has changed its mind about the
// subject of a tracked via.
func (f *FIB) followTracked() {
	f.mu.Lock()
	defer f.mu.Unlock()
	r, avoided := f.resolver.Load(), f.steering.avoided()
	for subject, was := range r.tracked {
		if avoided[subject] != was {
			f.reselect(r.topology)
			return
		}
	}
}

// reselect resolves everything afresh. Its cost grows with the number of next
// hops and of routes that are not BGP's, never with the BGP table.
func (f *FIB) reselect(topology *ports.Snapshot) {
	old, r := f.resolver.Load(), newResolver(topology, f.sources, f.steering.avoided())
	f.resolver.Store(r)
	f.neighborsStale = f.neighborsStale || !slices.Equal(r.watched, old.watched)
	replan := false
	for g := range f.groups.all() {
		if !g.adopted {
			forwarded := g.value.forwards()
			f.resolveGroup(g)
			// Only a gateway that forwards has backups, or is one.
			replan = replan || g.key.gateway.IsValid() && forwarded != g.value.forwards()
		}
	}
	for prefix, s := range f.specials {
		if _, ok := r.usable[prefix]; !ok && s.routes != nil {
			s.routes = nil
			f.refresh(prefix, s)
		}
	}
	for prefix, routes := range r.usable {
		s := f.special(prefix)
		s.routes = routes
		f.refresh(prefix, s)
	}
	f.flush()
	if !r.answersLike(old) {
		f.opts.ResolutionChanged()
	}
	if replan {
		f.opts.Relearn()
	}
}

// connectedRoutes includes the subnets of dead ports, which do not resolve.
func connectedRoutes(topology *ports.Snapshot) []Route {
	var routes []Route
	for _, port := range topology.Ports {
		via := Via{Action: asic.Glean, Port: port.Name}
		if port.Config.Loopback {
			via = Via{Action: asic.Local}
		}
		addresses := port.Addresses
		switch {
		case port.Up:
		case port.Config.Loopback:
			continue
		default:
			// The kernel drops the IPv6 addresses of an interface that is shut.
			addresses = slices.Concat(addresses, port.Config.Addresses)
		}
		for _, addr := range addresses {
			if routable(addr.Addr()) && (port.Config.Loopback || !addr.IsSingleIP()) {
				routes = append(routes, Route{Prefix: addr.Masked(), Vias: []Via{via}, protocol: Connected})
			}
		}
	}
	return routes
}

func localRoutes(topology *ports.Snapshot) []Route {
	var routes []Route
	for _, addr := range topology.Local {
		if routable(addr) {
			routes = append(routes, Route{Prefix: hostPrefix(addr), Vias: []Via{{Action: asic.Local}}, protocol: Local})
		}
	}
	return routes
}

func hostRoutes(topology *ports.Snapshot) []Route {
	var routes []Route
	for n := range topology.Neighbors {
		if port, ok := topology.Facing(n.Addr); ok && port.Name == n.Port && routable(n.Addr) {
			via := Via{Action: toHost, Addr: n.Addr, Port: n.Port}
			routes = append(routes, Route{Prefix: hostPrefix(n.Addr), Distance: distanceHost, Vias: []Via{via}, Exclusive: true, protocol: Host})
		}
	}
	return routes
}

// toHost is [asic.Forward] to the packet's own destination. No backup leads
// there, so such a next hop is never marked down.
const toHost asic.Action = 0xff

func routable(addr netip.Addr) bool {
	return !addr.IsLoopback() && !addr.IsMulticast() && (addr.Is4() || !addr.IsLinkLocalUnicast())
}

func hostPrefix(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }
