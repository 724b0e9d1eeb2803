// Package fake is a data plane in memory, for tests. It can be given small
// tables, fail writes wholly or in part, and count them. It moves no packets:
// [Device.Resolve] tells where one would go.
package fake

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/internal/prefixmap"
)

// Options set up a device.
type Options struct {
	// Capacity sizes the tables. A field that is zero gets a generous default.
	Capacity asic.Capacity
}

// Device implements [asic.Device].
type Device struct {
	capacity asic.Capacity
	events   chan asic.Event

	mu       sync.Mutex
	closed   bool
	fault    Fault
	writes   map[Table]int
	ports    []asic.Port
	nextHops map[asic.NextHopID]asic.NextHop
	groups   map[asic.GroupID]asic.Group
	tags     map[asic.TagID]asic.Tag
	routes   prefixmap.Map[asic.Route]
	failures asic.Steering
	// extensions holds the state of optional capabilities; see extension.
	extensions map[Table]any
}

// eventBacklog is how many events wait for the reader before more are lost.
const eventBacklog = 4096

// New returns an empty device.
func New(opts Options) *Device {
	c := opts.Capacity
	d := &Device{
		capacity: asic.Capacity{
			Ports:        cmp.Or(c.Ports, 1023),
			IPv4Routes:   cmp.Or(c.IPv4Routes, 1<<24),
			IPv6Routes:   cmp.Or(c.IPv6Routes, 1<<24),
			Tags:         cmp.Or(c.Tags, 1<<20),
			Groups:       cmp.Or(c.Groups, 1<<16),
			NextHops:     cmp.Or(c.NextHops, 1<<16),
			Links:        cmp.Or(c.Links, 1<<16-1),
			LinksPerTag:  cmp.Or(c.LinksPerTag, asic.MaxLinks),
			GroupMembers: cmp.Or(c.GroupMembers, asic.MaxMembers),
			FancySlots:   cmp.Or(c.FancySlots, 4095),
			BlinkSlots:   cmp.Or(c.BlinkSlots, 16383),
		},
		events: make(chan asic.Event, eventBacklog),
		writes: map[Table]int{},
	}
	d.clear()
	return d
}

func (d *Device) clear() {
	d.ports = nil
	d.nextHops = map[asic.NextHopID]asic.NextHop{}
	d.groups = map[asic.GroupID]asic.Group{}
	d.tags = map[asic.TagID]asic.Tag{}
	d.routes = prefixmap.Map[asic.Route]{}
	d.failures = asic.Steering{Down: map[asic.NextHopID]bool{}, Diverted: map[asic.LinkID]bool{}}
	d.extensions = map[Table]any{}
}

// extension returns the state of an optional capability, which starts as the
// zero T. The caller holds d.mu.
func extension[T any](d *Device, name Table) *T {
	if d.extensions[name] == nil {
		d.extensions[name] = new(T)
	}
	return d.extensions[name].(*T)
}

// Info implements [asic.Device].
func (d *Device) Info() asic.Info {
	return asic.Info{Backend: "fake", Program: "fake", Capacity: d.capacity}
}

// SetPorts implements [asic.Device].
func (d *Device) SetPorts(ports []asic.Port) error {
	return d.writeWhole(Ports, len(ports), d.capacity.CheckPorts(ports), func() { d.ports = clonePorts(ports) })
}

func clonePorts(ports []asic.Port) []asic.Port {
	ports = slices.Clone(ports)
	for i := range ports {
		ports[i].Addresses = slices.Clone(ports[i].Addresses)
	}
	return ports
}

// PortStatus implements [asic.Device]. All counters are zero.
func (d *Device) PortStatus() ([]asic.PortStatus, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	status := make([]asic.PortStatus, len(d.ports))
	for i, p := range d.ports {
		status[i] = asic.PortStatus{ID: p.ID, Mode: "fake"}
	}
	return status, nil
}

// WriteNextHops implements [asic.Device].
func (d *Device) WriteNextHops(batch []asic.Update[asic.NextHopID, asic.NextHop]) error {
	return write(d, NextHops, batch, d.capacity.CheckNextHop, func(u asic.Update[asic.NextHopID, asic.NextHop]) error {
		return store(d.nextHops, u)
	})
}

// WriteGroups implements [asic.Device].
func (d *Device) WriteGroups(batch []asic.Update[asic.GroupID, asic.Group]) error {
	return write(d, Groups, batch, d.capacity.CheckGroup, func(u asic.Update[asic.GroupID, asic.Group]) error {
		u.Value.Members = slices.Clone(u.Value.Members)
		return store(d.groups, u)
	})
}

// WriteTags implements [asic.Device].
func (d *Device) WriteTags(batch []asic.Update[asic.TagID, asic.Tag]) error {
	return write(d, Tags, batch, d.capacity.CheckTag, func(u asic.Update[asic.TagID, asic.Tag]) error {
		clear(u.Value.Links[d.capacity.LinksPerTag:])
		return store(d.tags, u)
	})
}

func store[K comparable, V any](table map[K]V, u asic.Update[K, V]) error {
	if u.Delete {
		delete(table, u.Key)
	} else {
		table[u.Key] = u.Value
	}
	return nil
}

// WriteRoutes implements [asic.Device].
func (d *Device) WriteRoutes(batch []asic.RouteUpdate) error {
	return write(d, Routes, batch, d.capacity.CheckRoute, func(u asic.RouteUpdate) error {
		if u.Delete {
			d.routes.Delete(u.Key)
			return nil
		}
		used, size := d.routes.Len6(), d.capacity.IPv6Routes
		if u.Key.Addr().Is4() {
			used, size = d.routes.Len4(), d.capacity.IPv4Routes
		}
		if _, exists := d.routes.Get(u.Key); !exists && used >= size {
			return fmt.Errorf("route %v: %w", u.Key, asic.ErrFull)
		}
		d.routes.Set(u.Key, u.Value)
		return nil
	})
}

// Steer implements [asic.Device].
func (d *Device) Steer(change asic.Steering) error {
	return d.writeWhole(Steering, change.Len(), d.capacity.CheckSteering(change), func() {
		merge(d.failures.Down, change.Down)
		merge(d.failures.Diverted, change.Diverted)
	})
}

func merge[K comparable](set, change map[K]bool) {
	maps.Copy(set, change)
	maps.DeleteFunc(set, func(_ K, in bool) bool { return !in })
}

// Dump implements [asic.Device]. The routes are sorted.
func (d *Device) Dump() (*asic.Tables, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	t := &asic.Tables{
		Ports:    clonePorts(d.ports),
		NextHops: maps.Clone(d.nextHops),
		Groups:   maps.Clone(d.groups),
		Tags:     maps.Clone(d.tags),
		Failures: asic.Steering{Down: maps.Clone(d.failures.Down), Diverted: maps.Clone(d.failures.Diverted)},
	}
	for id, g := range t.Groups {
		t.Groups[id] = asic.Group{Members: slices.Clone(g.Members), Meter: g.Meter}
	}
	for p, r := range d.routes.All() {
		t.Routes = append(t.Routes, asic.RouteUpdate{Key: p, Value: r})
	}
	slices.SortFunc(t.Routes, func(a, b asic.RouteUpdate) int { return a.Key.Compare(b.Key) })
	return t, nil
}

// Lookup is stage 1: it returns the longest route that covers dst.
func (d *Device) Lookup(dst netip.Addr) (netip.Prefix, asic.Route, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.routes.Longest(netip.PrefixFrom(dst, dst.BitLen()))
}

// Resolve returns the next hops over which packets for dst are spread. With
// none they are dropped.
func (d *Device) Resolve(dst netip.Addr) []asic.NextHop {
	d.mu.Lock()
	defer d.mu.Unlock()
	prefix, route, ok := d.routes.Longest(netip.PrefixFrom(dst, dst.BitLen()))
	if !ok {
		return nil
	}
	c := asic.Conditions{Group: func(id asic.GroupID) asic.Group { return d.groups[id] }, Failures: d.failures}
	for _, state := range d.extensions {
		if s, ok := state.(steerer); ok {
			s.steer(d, prefix, route, &c)
		}
	}
	var hops []asic.NextHop
	for _, m := range asic.Resolve(d.tags[route.Tag], c).Members {
		hops = append(hops, d.nextHops[m.NextHop])
	}
	return hops
}

// steerer is implemented by the state of a capability that has a say in stage 2.
type steerer interface {
	steer(d *Device, prefix netip.Prefix, route asic.Route, c *asic.Conditions)
}

// Events implements [asic.Device].
func (d *Device) Events() <-chan asic.Event {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.events
}

// Emit delivers an event as if the data plane had raised it.
func (d *Device) Emit(e asic.Event) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.emit(e)
}

func (d *Device) emit(e asic.Event) {
	if !d.closed && len(d.events) < cap(d.events) {
		d.events <- e
	}
}

// Close implements [asic.Device]. The tables stay.
func (d *Device) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.closed {
		d.closed = true
		close(d.events)
	}
	return nil
}

// Reopen lets a new owner adopt a device that was closed.
func (d *Device) Reopen() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed, d.events = false, make(chan asic.Event, eventBacklog)
}
