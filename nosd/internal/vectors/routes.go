package vectors

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/features/pathvector"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/blinkhost"
	"github.com/nosd-router/nosd/nosd/internal/fib"
)

const (
	// distance ranks the routes after static ones and before BGP's.
	distance = 10
	// review is how often the routes are looked at without a cause.
	review = time.Second
	// patience is how long a router keeps its routes after it was last reached. The
	// data plane already passes over them. Withdrawing them makes BGP drop the paths
	// through that router, and then only the daemon can bring them back.
	patience = 2 * time.Second
)

// router brings the data plane's result to the FIB, and BGP's to the data plane.
type router struct {
	*Service
	seen   map[asic.RouterID]time.Time
	routes []fib.Route
	synced bool
}

func (r *router) step(config *settings, now time.Time) (next time.Time) {
	routing, err := r.device.Routing()
	if err != nil {
		return now.Add(config.Tick)
	}
	routes := r.interior(config, routing, now)
	// After a restart the old offers and routes stand until BGP has its tables.
	if !r.Restarting || r.Converged() {
		ways := r.findWays(config, routing)
		r.ways.Store(&ways)
		wake(r.clockDue)
		routes = append(routes, exterior(config, ways)...)
	}
	if config.MonitorOnly {
		routes = nil
	}
	if !r.synced || !reflect.DeepEqual(routes, r.routes) {
		r.routes, r.synced = routes, true
		r.FIB.SetRoutes(Protocol, routes)
	}
	r.changed.Notify()
	if r.ways.Load() == nil {
		return now.Add(review / 10)
	}
	return now.Add(review)
}

// interior leads to the other routers. The metric is what BGP breaks ties with.
func (r *router) interior(config *settings, routing asic.Routing, now time.Time) (routes []fib.Route) {
	for _, prefix := range slices.SortedFunc(maps.Keys(config.Owners), netip.Prefix.Compare) {
		owner := config.Owners[prefix]
		path, reachable := routing.Paths[owner]
		if _, known := r.seen[owner]; reachable || !known {
			r.seen[owner] = now
		}
		if !reachable {
			path.Cost = math.MaxUint32
		}
		if owner != config.Router && now.Sub(r.seen[owner]) < patience {
			routes = append(routes, fib.Route{Prefix: prefix, Distance: distance, Metric: path.Cost, Vias: toRouter(uint16(owner))})
		}
	}
	return routes
}

// exterior gives each prefix the agreed exit, and behind it this router's own way
// out, which the data plane falls to when the exit is here. BGP's paths come last.
func exterior(config *settings, ways map[asic.ExitID]pathvector.Way) (routes []fib.Route) {
	for _, id := range slices.Sorted(maps.Keys(config.Exits)) {
		routes = append(routes, fib.Route{Prefix: config.Exits[id], Distance: distance, Vias: toRouter(id.Router())})
		if hop := ways[id].NextHop; hop.IsValid() {
			routes = append(routes, fib.Route{Prefix: config.Exits[id], Distance: distance + 1, Vias: []fib.Via{{Addr: hop, Recursive: true}}})
		}
	}
	return routes
}

func toRouter(router uint16) []fib.Via { return []fib.Via{{Action: asic.ToRouter, Router: router}} }

func (r *router) findWays(config *settings, routing asic.Routing) map[asic.ExitID]pathvector.Way {
	ways, snapshot := map[asic.ExitID]pathvector.Way{}, r.Ports.Snapshot()
	for id, prefix := range config.Exits {
		var inUse netip.Addr
		if old := r.ways.Load(); old != nil && routing.Exits[id].Router == config.Router {
			inUse = (*old)[id].Peer
		}
		stalled := r.verdicts.stalledPeer(prefix, inUse)
		ways[id] = config.WayOut(r.BGP.Lookup(prefix), func(path bgp.PathInfo) bool {
			port, _ := snapshot.Facing(path.NextHop)
			return path.Peer == stalled || r.verdicts.avoids(
				arbiter.Subject{Kind: arbiter.Neighbor, Addr: path.NextHop}, arbiter.Subject{Kind: arbiter.Port, Port: port.Name})
		})
	}
	return ways
}

// verdicts are the arbiter's decisions that bear on exits.
type verdicts struct {
	mu      sync.Mutex
	avoided map[arbiter.Subject]bool
	// blamed has, for each prefix whose flows stall, the neighbor by which they were
	// leaving this router when that began. It is zero if they were leaving elsewhere.
	blamed map[netip.Prefix]netip.Addr
}

func (s *Service) decided(c arbiter.Change) {
	v := &s.verdicts
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.avoided == nil {
		v.avoided, v.blamed = map[arbiter.Subject]bool{}, map[netip.Prefix]netip.Addr{}
	}
	subject := c.Subject
	if subject.Kind == blinkhost.Kind {
		subject = arbiter.Subject{Kind: blinkhost.Kind, Prefix: subject.Prefix}
		delete(v.blamed, subject.Prefix)
	}
	if delete(v.avoided, subject); c.Bad {
		v.avoided[subject] = true
	}
	wake(s.routesDue)
}

func (v *verdicts) avoids(subjects ...arbiter.Subject) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.ContainsFunc(subjects, func(s arbiter.Subject) bool { return v.avoided[s] })
}

func (v *verdicts) stalledPeer(prefix netip.Prefix, inUse netip.Addr) netip.Addr {
	v.mu.Lock()
	defer v.mu.Unlock()
	if _, blamed := v.blamed[prefix]; !blamed && v.avoided[arbiter.Subject{Kind: blinkhost.Kind, Prefix: prefix}] {
		v.blamed[prefix] = inUse
	}
	return v.blamed[prefix]
}

// explain marks the next hops to which the data plane has no path.
func (s *Service) explain(entry *fib.Entry, conditions *asic.Conditions) []arbiter.Subject {
	if s.settings.Load().Router == 0 {
		return nil
	}
	routing, err := s.device.Routing()
	if err != nil {
		return nil
	}
	conditions.Failures.Down = maps.Clone(conditions.Failures.Down)
	for _, group := range entry.Groups {
		for i := range group.NextHops {
			hop := &group.NextHops[i]
			if hop.Action != asic.ToRouter {
				continue
			}
			router := asic.RouterID(hop.Router)
			if id, isExit := asic.ExitOf(hop.Router); isExit {
				router = routing.Exits[id].Router
			}
			if path, ok := routing.Paths[router]; ok {
				hop.Name += fmt.Sprintf(" (to router %d by router %d)", router, path.First)
			} else {
				hop.Down, conditions.Failures.Down[hop.ID] = true, true
			}
		}
	}
	return nil
}
