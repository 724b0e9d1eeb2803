package fib

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

const (
	// maxRecursion is the number of routes through which a gateway may resolve.
	maxRecursion = 8
	// maxSteps bounds the search among routes that all point at each other.
	maxSteps = 1024
)

// hopKey identifies a next hop. Each gateway has next hops of its own, even
// where it shares a neighbor with others, so that it can be marked down alone.
type hopKey struct {
	action   asic.Action
	neighbor ports.Neighbor
	gateway  netip.Addr
	label    uint32
	tunnel   string
	router   uint16
}

// share is a next hop's part of the traffic to a via.
type share struct {
	hopKey
	weight float64
	// meter is that of the route through which a gateway resolves.
	meter asic.MeterID
}

// resolver follows gateways down to neighbors. It is immutable.
type resolver struct {
	topology *ports.Snapshot
	up       map[string]asic.PortID
	// routes has all but the host routes, best first.
	routes interface {
		Insert(netip.Prefix, []Route)
		Supernets(netip.Prefix) iter.Seq2[netip.Prefix, []Route]
	}
	// given has all the routes, and usable those that resolve, best first.
	given, usable map[netip.Prefix][]Route
	// tracked tells of each tracked subject whether it is avoided.
	tracked map[arbiter.Subject]bool
	// watched has the neighbors of tracked vias, whether or not those are in use.
	watched []ports.Neighbor
}

func newResolver(topology *ports.Snapshot, sources map[string][]Route, avoided map[arbiter.Subject]bool) *resolver {
	r := &resolver{
		topology: topology,
		routes:   new(bart.Table[[]Route]),
		up:       map[string]asic.PortID{},
		given:    map[netip.Prefix][]Route{},
		usable:   map[netip.Prefix][]Route{},
		tracked:  map[arbiter.Subject]bool{},
	}
	for _, port := range topology.Ports {
		if port.Up && port.ID != 0 {
			r.up[port.Name] = port.ID
		}
	}
	var tracked []Via
	for _, protocol := range slices.Sorted(maps.Keys(sources)) {
		for _, route := range sources[protocol] {
			r.given[route.Prefix] = append(r.given[route.Prefix], route)
			for _, via := range route.Vias {
				if via.Tracked {
					r.tracked[via.subject()] = avoided[via.subject()]
					tracked = append(tracked, via)
				}
			}
		}
	}
	for prefix, routes := range r.given {
		slices.SortStableFunc(routes, func(a, b Route) int {
			return cmp.Or(cmp.Compare(a.Distance, b.Distance), cmp.Compare(a.Metric, b.Metric))
		})
		if routes = slices.DeleteFunc(slices.Clone(routes), isHost); len(routes) > 0 {
			r.routes.Insert(prefix, routes)
		}
	}
	for prefix, routes := range r.given {
		for _, route := range routes {
			if len(r.resolveAll(route.Vias, prefix)) > 0 {
				r.usable[prefix] = append(r.usable[prefix], route)
			}
		}
	}
	for _, via := range tracked {
		via.Tracked = false
		hops, _ := r.resolve(via)
		for _, hop := range hops {
			if hop.action == asic.Forward {
				r.watched = append(r.watched, hop.neighbor)
			}
		}
	}
	return r
}

func isHost(r Route) bool { return r.protocol == Host }

// answersLike tells whether the same routes resolve in both, at the same cost.
func (r *resolver) answersLike(other *resolver) bool {
	within := func(a, b map[netip.Prefix][]Route) bool {
		for prefix, routes := range a {
			same := slices.EqualFunc(routes, b[prefix], func(x, y Route) bool {
				return x.protocol == y.protocol && x.Metric == y.Metric && slices.Equal(x.Vias, y.Vias)
			})
			if !same && !isHost(routes[0]) {
				return false
			}
		}
		return true
	}
	return maps.Equal(r.up, other.up) && within(r.usable, other.usable) && within(other.usable, r.usable) &&
		within(r.given, other.given) && within(other.given, r.given)
}

// search is the state of one resolution.
type search struct {
	*resolver
	// through has the prefixes whose routes are being resolved. No route may
	// resolve through itself.
	through []netip.Prefix
	steps   int
}

func (r *resolver) resolve(via Via) (hops []share, metric uint32) {
	s := search{resolver: r}
	return s.follow(via)
}

// resolveAll resolves the vias of a route. The owner is that route's prefix, or
// zero if the route is BGP's.
func (r *resolver) resolveAll(vias []Via, owner netip.Prefix) []share {
	s := search{resolver: r, through: []netip.Prefix{owner}}
	return s.followAll(vias)
}

func (s *search) followAll(vias []Via) []share {
	var all []share
	for _, via := range vias {
		hops, _ := s.follow(via)
		if via.Tracked && !slices.ContainsFunc(hops, s.known) {
			continue
		}
		var total float64
		for _, hop := range hops {
			total += hop.weight
		}
		for _, hop := range hops {
			hop.weight *= float64(max(via.Weight, 1)) / total
			all = append(all, hop)
		}
	}
	return all
}

// known tells whether a next hop has the link address that it needs.
func (r *resolver) known(hop share) bool {
	_, known := r.topology.Neighbors[hop.neighbor]
	return known || hop.action != asic.Forward
}

func (s *search) follow(via Via) (hops []share, metric uint32) {
	if s.steps++; s.steps > maxSteps || via.Tracked && s.tracked[via.subject()] {
		return nil, 0
	}
	hop := hopKey{
		action:   cmp.Or(via.Action, asic.Forward),
		neighbor: ports.Neighbor{Port: cmp.Or(via.Port, via.Addr.Zone()), Addr: via.Addr.WithZone("")},
		gateway:  via.gateway(),
		label:    via.Label,
		tunnel:   via.Tunnel,
		router:   via.Router,
	}
	// A tunnel outlasts its port as a member that is marked down. Removing it
	// would move the flows of the other tunnels too.
	lasting := via.Tunnel != "" && !via.Tracked
	switch {
	case hop.neighbor.Port != "" && s.up[hop.neighbor.Port] == 0 && !lasting:
		return nil, 0
	case hop.neighbor.Port != "" || hop.action != asic.Forward:
		return []share{{hopKey: hop, weight: 1}}, 0
	}
	return s.lookUp(via, hop)
}

// lookUp resolves a gateway through the longest route that works. One on the
// subnet of a dead port is sought no further, and one whose route has failed does
// not fall into an aggregate that discards: either would keep its traffic from
// the backups.
func (s *search) lookUp(via Via, hop hopKey) (hops []share, metric uint32) {
	failed := false
	for prefix, routes := range s.routes.Supernets(hostPrefix(via.Addr)) {
		fallback, adjacent := failed, false
		for _, route := range routes {
			if route.protocol == Local {
				return nil, 0
			}
			if route.protocol != Connected && (!via.Recursive || len(s.through) > maxRecursion || slices.Contains(s.through, prefix)) {
				continue
			}
			s.through = append(s.through, prefix)
			hops = s.followAll(route.Vias)
			s.through = s.through[:len(s.through)-1]
			hops = slices.DeleteFunc(towards(hop, hops), func(h share) bool { return fallback && h.action == asic.Discard })
			if len(hops) > 0 {
				for i := range hops {
					hops[i].meter = cmp.Or(hops[i].meter, route.Meter)
				}
				return hops, route.Metric
			}
			failed, adjacent = true, adjacent || route.protocol == Connected
		}
		if adjacent {
			break
		}
	}
	return nil, 0
}

// towards turns the next hops of the route that covers a gateway into next hops
// for the gateway itself.
func towards(gateway hopKey, hops []share) []share {
	kept := hops[:0]
	for _, hop := range hops {
		// The pipeline pushes one label at most.
		if hop.action == asic.Local || hop.label != 0 && gateway.label != 0 {
			continue
		}
		if hop.action == asic.Glean {
			hop.action, hop.neighbor.Addr = asic.Forward, gateway.neighbor.Addr
		}
		hop.gateway = gateway.gateway
		hop.label, hop.tunnel = cmp.Or(hop.label, gateway.label), cmp.Or(gateway.tunnel, hop.tunnel)
		kept = append(kept, hop)
	}
	return kept
}
