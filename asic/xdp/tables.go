package xdp

import (
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/nosd-router/nosd/asic"
)

func (d *Device) nextHops() []bpfNextHopEntry { return table[bpfNextHopEntry](d, bpfMapNextHops) }
func (d *Device) groups() []bpfGroupEntry     { return table[bpfGroupEntry](d, bpfMapGroups) }
func (d *Device) tags() []bpfTag              { return table[bpfTag](d, bpfMapTags) }
func (d *Device) diverted() []uint64          { return table[uint64](d, bpfMapDiverted) }

// write checks and applies each update of a batch. A deletion has a zero value.
func write[K comparable, V any](d *Device, batch []asic.Update[K, V], check, apply func(asic.Update[K, V]) error) error {
	return d.locked(&d.tablesMu, func() error {
		var failed asic.BatchError
		for i, u := range batch {
			if u.Delete {
				u = asic.Update[K, V]{Key: u.Key, Delete: true}
			}
			err := check(u)
			if err == nil {
				err = apply(u)
			}
			failed.Add(i, err)
		}
		d.medium.tablesChanged()
		return failed.OrNil()
	})
}

// WriteNextHops implements [asic.Device].
func (d *Device) WriteNextHops(batch []asic.Update[asic.NextHopID, asic.NextHop]) error {
	entries := d.nextHops()
	return write(d, batch, d.capacity.CheckNextHop, func(u asic.Update[asic.NextHopID, asic.NextHop]) error {
		entry, hop := &entries[u.Key], u.Value
		spare := &entry.Versions[entry.Live^1]
		spare.Action, spare.Port, spare.Mac = uint8(hop.Action), uint16(hop.Port), hop.MAC
		spare.Label, spare.Router = hop.Label, hop.Router
		atomic.StoreUint32(&entry.Live, entry.Live^1)
		return nil
	})
}

func (e *bpfNextHopEntry) read() (asic.NextHop, bool) {
	v := &e.Versions[e.Live]
	return asic.NextHop{Action: asic.Action(v.Action), Port: asic.PortID(v.Port), MAC: v.Mac, Label: v.Label, Router: v.Router}, v.Action != 0
}

// WriteGroups implements [asic.Device].
func (d *Device) WriteGroups(batch []asic.Update[asic.GroupID, asic.Group]) error {
	entries := d.groups()
	return write(d, batch, d.capacity.CheckGroup, func(u asic.Update[asic.GroupID, asic.Group]) error {
		entry := &entries[u.Key]
		spare := &entry.Versions[entry.Live^1]
		spare.Exists, spare.Size, spare.Meter = !u.Delete, uint8(len(u.Value.Members)), uint16(u.Value.Meter)
		var total uint32
		for i, m := range u.Value.Members {
			spare.Members[i].NextHop, spare.Members[i].Weight = uint16(m.NextHop), m.Weight
			total += uint32(m.Weight)
		}
		spare.TotalWeight = total
		clear(spare.Members[spare.Size:])
		atomic.StoreUint32(&entry.Live, entry.Live^1)
		return nil
	})
}

func (e *bpfGroupEntry) read() (asic.Group, bool) {
	v := &e.Versions[e.Live]
	g := asic.Group{Meter: asic.MeterID(v.Meter)}
	for _, m := range v.Members[:v.Size] {
		g.Members = append(g.Members, asic.Member{NextHop: asic.NextHopID(m.NextHop), Weight: m.Weight})
	}
	return g, v.Exists
}

// WriteTags implements [asic.Device].
func (d *Device) WriteTags(batch []asic.Update[asic.TagID, asic.Tag]) error {
	entries := d.tags()
	return write(d, batch, d.capacity.CheckTag, func(u asic.Update[asic.TagID, asic.Tag]) error {
		var tag bpfTag
		for i, g := range u.Value.Paths {
			tag.Paths[i] = uint16(g)
		}
		for i, l := range u.Value.Links {
			tag.Links[i].Id, tag.Links[i].Crossed, tag.Links[i].Detour = uint16(l.ID), l.Crossed, l.Detour
		}
		store(&entries[u.Key], tag)
		return nil
	})
}

func (e *bpfTag) read() (tag asic.Tag, exists bool) {
	for i, g := range e.Paths {
		tag.Paths[i] = asic.GroupID(g)
	}
	for i, l := range e.Links {
		tag.Links[i] = asic.TagLink{ID: asic.LinkID(l.Id), Crossed: l.Crossed, Detour: l.Detour}
	}
	return tag, tag != asic.Tag{}
}

// WriteRoutes implements [asic.Device].
func (d *Device) WriteRoutes(batch []asic.RouteUpdate) error {
	rest, warm := batch, 0
	return write(d, batch, d.capacity.CheckRoute, func(u asic.RouteUpdate) error {
		if warm == 0 {
			warm = d.routes.Warm(rest)
		}
		rest, warm = rest[1:], warm-1
		if u.Delete {
			d.routes.Delete(u.Key)
			return nil
		}
		return d.routes.Put(u.Key, u.Value)
	})
}

// Steer implements [asic.Device].
func (d *Device) Steer(change asic.Steering) error {
	if err := d.capacity.CheckSteering(change); err != nil {
		return err
	}
	return d.locked(&d.steerMu, func() error {
		entries := d.nextHops()
		for id, down := range change.Down {
			var word uint32
			if down {
				word = 1
			}
			atomic.StoreUint32(&entries[id].Down, word)
		}
		if len(change.Diverted) > 0 {
			d.divert(change.Diverted)
		}
		return nil
	})
}

func (d *Device) divert(change map[asic.LinkID]bool) {
	words := d.diverted()
	atomic.AddUint32(&d.settings.DivertedLinks, uint32(len(change)))
	for id, diverted := range change {
		if diverted {
			atomic.OrUint64(&words[id/64], 1<<(id%64))
		} else {
			atomic.AndUint64(&words[id/64], ^uint64(1<<(id%64)))
		}
	}
	count := 0
	for _, word := range words {
		count += bits.OnesCount64(word)
	}
	atomic.StoreUint32(&d.settings.DivertedLinks, uint32(count))
}

// Dump implements [asic.Device].
func (d *Device) Dump() (*asic.Tables, error) {
	t := &asic.Tables{
		Ports:    slices.Clone(d.ports.Load().list),
		Failures: asic.Steering{Down: map[asic.NextHopID]bool{}, Diverted: map[asic.LinkID]bool{}},
	}
	err := d.locked(&d.tablesMu, func() error {
		t.NextHops = readAll[asic.NextHopID](d.nextHops(), (*bpfNextHopEntry).read)
		t.Groups = readAll[asic.GroupID](d.groups(), (*bpfGroupEntry).read)
		t.Tags = readAll[asic.TagID](d.tags(), (*bpfTag).read)
		t.Routes = d.routes.Routes()
		entries, words := d.nextHops(), d.diverted()
		for id := range entries {
			if atomic.LoadUint32(&entries[id].Down) != 0 {
				t.Failures.Down[asic.NextHopID(id)] = true
			}
		}
		for i := range words {
			for word := atomic.LoadUint64(&words[i]); word != 0; word &= word - 1 {
				t.Failures.Diverted[asic.LinkID(64*i+bits.TrailingZeros64(word))] = true
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return t, nil
}

func readAll[K ~uint32, E, V any](entries []E, read func(*E) (V, bool)) map[K]V {
	all := map[K]V{}
	for id := range entries {
		if value, exists := read(&entries[id]); exists {
			all[K(id)] = value
		}
	}
	return all
}

// exitPort returns the port behind which the most address space of a family
// lies, or zero.
func (d *Device) exitPort(ipv6 bool) (exit asic.PortID) {
	d.tablesMu.Lock()
	defer d.tablesMu.Unlock()
	var reach [bpfLimitMAX_PORTS]uint64
	tags, groups, hops := d.tags(), d.groups(), d.nextHops()
	for id, extent := range d.routes.Reach(ipv6) {
		if extent == 0 {
			continue
		}
		group := &groups[tags[id].Paths[0]]
		if hop, _ := hops[group.Versions[group.Live].Members[0].NextHop].read(); hop.Action == asic.Forward {
			reach[hop.Port] += extent
		}
	}
	return asic.PortID(slices.Index(reach[:], slices.Max(reach[:])))
}
