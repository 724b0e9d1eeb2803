package fib

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// groupKey identifies a group by what routes asked for, not by what that
// resolves to. When the way to a gateway changes, its group is rewritten and the
// prefixes behind it are not touched.
type groupKey struct {
	// gateway is set for a single BGP next hop, and spec for anything else.
	gateway netip.Addr
	spec    string
}

type group struct {
	vias  []Via
	meter asic.MeterID
	// owner is the prefix through which the vias must not resolve.
	owner netip.Prefix

	// hops is what the vias resolve to, and members those of them that can be
	// used: a neighbor is left out until its link address is known.
	hops    []share
	members []asic.Member
}

type groupObject = object[asic.GroupID, groupKey, group]

// forwards tells whether the group sends packets on, and so can be a backup.
func (g *group) forwards() bool {
	return !slices.ContainsFunc(g.hops, func(h share) bool { return h.action != asic.Forward && h.action != asic.ToRouter })
}

// policer returns the group's own meter, or else the one that all its next hops
// have. So what is routed through the tunnels of a flow counts against its rate.
func (g *group) policer() asic.MeterID {
	if g.meter != 0 || len(g.hops) == 0 || slices.ContainsFunc(g.hops, func(h share) bool { return h.meter != g.hops[0].meter }) {
		return g.meter
	}
	return g.hops[0].meter
}

// sharesPort tells whether both groups would suffer from one port's failure.
func (g *group) sharesPort(other *group) bool {
	return slices.ContainsFunc(g.hops, func(a share) bool {
		return slices.ContainsFunc(other.hops, func(b share) bool { return a.neighbor.Port == b.neighbor.Port })
	})
}

// gatewayGroup returns the group of a BGP next hop, or nil if there is no room.
func (f *FIB) gatewayGroup(gateway netip.Addr) *groupObject {
	key := groupKey{gateway: gateway}
	if g := f.groups.byKey[key]; g != nil {
		return g
	}
	return f.addGroup(key, group{vias: []Via{{Addr: gateway, Recursive: true}}})
}

// multipathGroup returns the group of several BGP next hops.
func (f *FIB) multipathGroup(paths []Path) *groupObject {
	gateways := make([]netip.Addr, len(paths))
	for i, p := range paths {
		gateways[i] = p.NextHop
	}
	slices.SortFunc(gateways, netip.Addr.Compare)
	if gateways = slices.Compact(gateways); len(gateways) == 1 {
		return f.gatewayGroup(gateways[0])
	}
	var spec []byte
	for _, gateway := range gateways {
		spec = append(gateway.AppendTo(spec), ' ')
	}
	key := groupKey{spec: string(spec)}
	if g := f.groups.byKey[key]; g != nil {
		return g
	}
	vias := make([]Via, len(gateways))
	for i, gateway := range gateways {
		vias[i] = Via{Addr: gateway, Recursive: true}
	}
	return f.addGroup(key, group{vias: vias})
}

// routeGroup returns the group of a route's vias. Routes with the same vias
// share it, unless one could resolve through itself and the others not.
func (f *FIB) routeGroup(route Route) *groupObject {
	g := group{vias: route.Vias, meter: route.Meter}
	r := f.resolver.Load()
	if slices.ContainsFunc(route.Vias, func(v Via) bool { return v.Recursive }) &&
		!slices.Equal(r.resolveAll(route.Vias, route.Prefix), r.resolveAll(route.Vias, netip.Prefix{})) {
		g.owner = route.Prefix
	}
	key := groupKey{spec: fmt.Sprint(g.vias, g.meter, g.owner)}
	if g := f.groups.byKey[key]; g != nil {
		return g
	}
	return f.addGroup(key, g)
}

func (f *FIB) addGroup(key groupKey, value group) *groupObject {
	g := f.groups.add(key, value)
	if g != nil {
		f.resolveGroup(g)
	}
	return g
}

func (f *FIB) resolveGroup(g *groupObject) {
	hops := f.resolver.Load().resolveAll(g.value.vias, g.value.owner)
	f.neighborsStale = f.neighborsStale || !slices.Equal(hops, g.value.hops)
	var ids []asic.NextHopID
	var weights []float64
	for _, hop := range hops {
		id := f.nextHop(hop.hopKey)
		if i := slices.Index(ids, id); i >= 0 {
			weights[i] += hop.weight
		} else if id != 0 && len(ids) < f.capacity.GroupMembers {
			ids, weights = append(ids, id), append(weights, hop.weight)
		}
	}
	members := weigh(ids, weights)
	for _, m := range members {
		f.nextHops.hold(m.NextHop)
	}
	f.releaseMembers(g)
	meter := g.value.policer()
	g.value.hops = hops
	if !slices.Equal(members, g.value.members) || meter != g.value.policer() {
		f.groups.dirty[g.id] = struct{}{}
	}
	g.value.members = members
}

func (f *FIB) releaseMembers(g *groupObject) {
	for _, m := range g.value.members {
		f.nextHops.release(m.NextHop)
	}
}

// weigh turns shares into whole weights. Those that are whole already are kept.
func weigh(ids []asic.NextHopID, weights []float64) []asic.Member {
	if len(ids) == 0 {
		return nil
	}
	const resolution = 240 // has many divisors, so even splits stay even
	scale, largest := 1.0, slices.Max(weights)
	switch {
	case slices.Min(weights) == largest:
		scale = 1 / largest
	case largest > math.MaxUint16 || slices.ContainsFunc(weights, func(w float64) bool { return w != math.Trunc(w) }):
		scale = resolution / largest
	}
	members := make([]asic.Member, len(ids))
	for i, id := range ids {
		members[i] = asic.Member{NextHop: id, Weight: uint16(max(1, math.Round(weights[i]*scale)))}
	}
	return members
}

// nextHop returns the next hop with the key, or zero if its neighbor's link
// address is unknown or there is no room.
func (f *FIB) nextHop(key hopKey) asic.NextHopID {
	r := f.resolver.Load()
	value := asic.NextHop{Action: key.action, Port: r.up[key.neighbor.Port], Label: key.label, Router: key.router}
	if key.action == asic.Forward || key.action == toHost {
		mac, known := r.topology.Neighbors[key.neighbor]
		if o := f.nextHops.byKey[key]; !known && o != nil && key.tunnel != "" {
			return o.id // keeps its place in the group
		} else if !known {
			return 0
		}
		value.Action, value.MAC = asic.Forward, mac
	}
	o := f.nextHops.byKey[key]
	if o == nil {
		if o = f.nextHops.add(key, value); o == nil {
			return 0
		}
		f.steering.addHop(o.id, key)
	}
	if o.value != value {
		o.value = value
		f.nextHops.dirty[o.id] = struct{}{}
	}
	return o.id
}

// writeGroups writes the next hops that have changed, then the groups. A group
// goes without a member that could not be written, until it can.
func (f *FIB) writeGroups() error {
	var hops []asic.Update[asic.NextHopID, asic.NextHop]
	for _, o := range f.nextHops.pending() {
		hops = append(hops, asic.Update[asic.NextHopID, asic.NextHop]{Key: o.id, Value: o.value})
	}
	_, hopErr := put(f.nextHops, f.opts.Device.WriteNextHops, hops)

	var groups []asic.Update[asic.GroupID, asic.Group]
	var incomplete []asic.GroupID
	for _, g := range f.groups.pending() {
		members := slices.DeleteFunc(slices.Clone(g.value.members), func(m asic.Member) bool { return !f.nextHops.byID[m.NextHop].written })
		if len(members) < len(g.value.members) {
			if incomplete = append(incomplete, g.id); len(members) == 0 {
				continue
			}
		}
		groups = append(groups, asic.Update[asic.GroupID, asic.Group]{Key: g.id, Value: asic.Group{Members: members, Meter: g.value.policer()}})
	}
	done, groupErr := put(f.groups, f.opts.Device.WriteGroups, groups)
	for _, id := range incomplete {
		f.groups.dirty[id] = struct{}{}
	}
	f.steering.setGroups(done)
	return errors.Join(hopErr, groupErr)
}

// neighbors lists the neighbors that groups lead to, and that tracked vias would.
func (f *FIB) neighbors() []ports.Neighbor {
	seen := map[ports.Neighbor]bool{}
	var list []ports.Neighbor
	add := func(n ports.Neighbor) {
		if !seen[n] {
			seen[n] = true
			list = append(list, n)
		}
	}
	for g := range f.groups.all() {
		for _, hop := range g.value.hops {
			if hop.action == asic.Forward {
				add(hop.neighbor)
			}
		}
	}
	for _, n := range f.resolver.Load().watched {
		add(n)
	}
	return list
}
