package tofino

import (
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// WriteRoutes implements [asic.Device].
func (d *Device) WriteRoutes(batch []asic.RouteUpdate) error {
	d.bulk.Lock()
	defer d.bulk.Unlock()
	return d.routes.write(d, batch)
}

// WriteTags implements [asic.Device].
func (d *Device) WriteTags(batch []asic.Update[asic.TagID, asic.Tag]) error {
	d.bulk.Lock()
	defer d.bulk.Unlock()
	return d.tags.write(d, batch)
}

func (d *Device) renderRoute(prefix netip.Prefix) error {
	r, size := row{place: place{routes6, bfrt.OfBytes(prefix.Addr().AsSlice()) + bfrt.Of(uint64(prefix.Bits()))}}, d.capacity.IPv6Routes
	if prefix.Addr().Is4() {
		r.table, size = routes4, d.capacity.IPv4Routes
	}
	if route, ok := d.routes.values[prefix]; ok {
		// The chip may find room for a few more. Refusing at the size that was
		// reported makes a full table behave the same from one day to the next.
		if len(d.rows.tables[r.table]) >= size && d.rows.get(r.place).Action == "" {
			return fmt.Errorf("route %v: %w", prefix, asic.ErrFull)
		}
		r.call = bfrt.Call{Action: "route", Params: bfrt.Of(uint64(route.Tag), uint64(route.BlinkSlot), d.fancy.entry(prefix, route))}
		d.blink.routed(route)
	}
	d.rows.set(owner{}, r)
	return nil
}

func (d *Device) adoptRoute(e bfrt.Entry) {
	address := make([]byte, 16)
	if e.Table == routes4 {
		address = address[:4]
	}
	length := e.Key.Fill(address).Uints()[0]
	addr, _ := netip.AddrFromSlice(address)
	params := e.Params.Uints()
	d.routes.values[netip.PrefixFrom(addr, int(length))] = asic.Route{
		Tag: asic.TagID(params[0]), BlinkSlot: uint16(params[1]), FancySlot: slotOfEntry(params[2]),
	}
}

func (d *Device) renderTag(id asic.TagID) error {
	r := row{place: place{tags, bfrt.Of(uint64(id))}}
	if tag, ok := d.tags.values[id]; ok {
		params := make([]uint64, 0, pathCount+2*asic.MaxLinks)
		for _, group := range tag.Paths {
			params = append(params, uint64(group))
		}
		for _, link := range tag.Links {
			params = append(params, uint64(link.ID), uint64(link.Detour<<detourShift|link.Crossed&crossedBits))
		}
		r.call = bfrt.Call{Action: "paths", Params: bfrt.Of(params...)}
	}
	d.rows.set(owner{}, r)
	d.blink.retagged(id)
	return nil
}

func (d *Device) adoptTag(e bfrt.Entry) {
	var tag asic.Tag
	params := e.Params.Uints()
	for i := range tag.Paths {
		tag.Paths[i] = asic.GroupID(params[i])
	}
	for i := range tag.Links {
		id, advice := params[pathCount+2*i], uint8(params[pathCount+2*i+1])
		tag.Links[i] = asic.TagLink{ID: asic.LinkID(id), Crossed: advice & crossedBits, Detour: advice >> detourShift}
	}
	d.tags.values[asic.TagID(e.Key.Uints()[0])] = tag
}

// exitPorts returns, for IPv4 and IPv6, the port whose routes cover the most
// addresses.
func (d *Device) exitPorts() (exits [2]asic.PortID) {
	d.bulk.Lock()
	defer d.bulk.Unlock()
	covered := [2]map[asic.GroupID]float64{{}, {}}
	for prefix, route := range d.routes.values {
		covered[bit(prefix.Addr().Is6())][d.tags.values[route.Tag].Paths[0]] += math.Ldexp(1, -prefix.Bits())
	}
	defer d.turns.take(routine)()
	for family, groups := range covered {
		var ports [maxPorts + 1]float64
		for id, share := range groups {
			if members := d.groups.values[id].Members; len(members) > 0 && d.hops.values[members[0].NextHop].Action == asic.Forward {
				ports[d.hops.values[members[0].NextHop].Port] += share
			}
		}
		exits[family] = asic.PortID(slices.Index(ports[:], slices.Max(ports[:])))
	}
	return exits
}
