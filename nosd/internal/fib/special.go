package fib

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
)

// SlotKind is a kind of per-prefix monitoring state in the data plane.
type SlotKind int

// The kinds of slot.
const (
	FancySlot SlotKind = iota
	BlinkSlot
)

// special is a prefix of which more is known than BGP's paths: it has routes
// from other sources, or is monitored. There are few, and they are the last to
// be left out of a full table.
type special struct {
	// routes are those that resolve, best first.
	routes []Route
	slots  [2]uint16

	// tag is the outcome, and protocol the source of its primary path.
	tag      asic.TagID
	protocol string
	// exclusive says that only the route's own vias may carry its traffic.
	exclusive bool
}

func (s *special) monitored() bool { return s.slots != [2]uint16{} }

func (s *special) route() asic.Route {
	route := asic.Route{Tag: s.tag, FancySlot: s.slots[FancySlot], BlinkSlot: s.slots[BlinkSlot]}
	if s.exclusive {
		route.BlinkSlot = 0
	}
	return route
}

// Monitor makes slots the whole set of prefixes that have a slot of one kind. A
// prefix that is no route is forwarded like the route that covers it.
func (f *FIB) Monitor(kind SlotKind, slots map[netip.Prefix]uint16) error {
	limit := [...]int{FancySlot: f.capacity.FancySlots, BlinkSlot: f.capacity.BlinkSlots}[kind]
	for prefix, slot := range slots {
		if !prefix.IsValid() || prefix != prefix.Masked() {
			return fmt.Errorf("cannot monitor %v: not a prefix, or it has bits set past its length", prefix)
		}
		if slot == 0 || int(slot) > limit {
			return fmt.Errorf("cannot monitor %v in slot %d: the data plane has %d slots", prefix, slot, limit)
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for prefix := range slots {
		f.special(prefix)
	}
	var reorder []netip.Prefix
	for prefix, s := range f.specials {
		old := s.slots[kind]
		if s.slots[kind] = slots[prefix]; old == s.slots[kind] {
			continue
		}
		if kind == BlinkSlot && (old == 0 || s.slots[kind] == 0) {
			reorder = append(reorder, prefix)
		}
		e, _ := f.prefixes.Entry(prefix)
		e.flags |= mustWrite
		f.refresh(prefix, s)
	}
	f.flush()
	if len(reorder) > 0 {
		f.opts.Relearn(reorder...)
	}
	return nil
}

// special returns the prefix's record, which refresh drops again if it is empty.
func (f *FIB) special(prefix netip.Prefix) *special {
	s := f.specials[prefix]
	if s == nil {
		s = &special{}
		f.specials[prefix] = s
		e, _ := f.prefixes.Entry(prefix)
		e.flags |= isSpecial
	}
	return s
}

// refresh works out a special prefix's tag again, and then the tags of those
// that inherit from it.
func (f *FIB) refresh(prefix netip.Prefix, s *special) {
	if f.settleSpecial(prefix, s) {
		f.refreshInheritors(prefix)
	}
}

func (f *FIB) refreshInheritors(cover netip.Prefix) {
	if f.inheritors.Size() == 0 || !f.inheritors.OverlapsPrefix(cover) {
		return
	}
	for _, prefix := range slices.Collect(f.inheritors.Subnets(cover)) {
		f.settleSpecial(prefix, f.specials[prefix])
	}
}

// settleSpecial reports whether what the prefix passes on may have changed.
func (f *FIB) settleSpecial(prefix netip.Prefix, s *special) bool {
	old := *s
	e, _ := f.prefixes.Entry(prefix)
	inherits := len(s.routes) == 0 && e.learned.id() == 0 && s.monitored()
	inherited := f.inheritors.Get(prefix)
	if inherits {
		f.inheritors.Insert(prefix)
		s.tag, s.protocol, s.exclusive = f.cover(prefix)
	} else {
		f.inheritors.Delete(prefix)
		f.merge(s, *e)
	}
	if old.exclusive != s.exclusive && s.slots[BlinkSlot] != 0 {
		e.flags |= mustWrite
	}
	f.moveRef(old.tag, s.tag)
	ordinary := len(s.routes) == 0 && !s.monitored()
	if ordinary {
		f.moveRef(s.tag, 0)
		delete(f.specials, prefix)
		e.flags &^= isSpecial
	}
	f.enqueue(prefix, e)
	return ordinary || inherits != inherited || old.tag != s.tag || old.protocol != s.protocol || old.exclusive != s.exclusive
}

func (f *FIB) pathsOf(id asic.TagID) (paths [1 + asic.MaxBackups]asic.GroupID) {
	if isTag(id) {
		paths = f.tags.byID[id].key.Paths
	}
	return paths
}

// cover finds the longest route that is shorter than the prefix and covers it.
func (f *FIB) cover(prefix netip.Prefix) (tag asic.TagID, protocol string, exclusive bool) {
	for prefix.Bits() > 0 {
		var e entry
		var ok bool
		if prefix, e, ok = f.prefixes.Longest(netip.PrefixFrom(prefix.Addr(), prefix.Bits()-1)); !ok {
			break
		}
		if s := f.specials[prefix]; s != nil && len(s.routes) > 0 {
			return s.tag, s.protocol, s.exclusive
		}
		if e.learned.id() != 0 {
			return e.learned.id(), BGP, false
		}
	}
	return 0, "", false
}

// merge ranks a prefix's own routes and BGP's paths together.
func (f *FIB) merge(s *special, e entry) {
	s.tag, s.protocol, s.exclusive = e.learned.id(), BGP, false
	if len(s.routes) == 0 {
		return
	}
	distance := uint32(DistanceEBGP)
	if e.flags&isInternal != 0 {
		distance = DistanceIBGP
	}
	var learned asic.Tag
	ahead := len(s.routes)
	if isTag(s.tag) {
		learned = f.tags.byID[s.tag].key
		for ahead > 0 && s.routes[ahead-1].Distance > distance {
			ahead--
		}
	}
	if ahead > 0 {
		s.protocol, s.exclusive = s.routes[0].protocol, s.routes[0].Exclusive
	}

	var paths []asic.GroupID
	add := func(g *groupObject) {
		switch {
		case g == nil && len(paths) == 0:
			paths = append(paths, 0)
		case g == nil || slices.Contains(paths, g.id) || len(paths) > asic.MaxBackups:
		case len(paths) == 0 || paths[0] != 0 && !s.exclusive && g.value.forwards() && f.groups.byID[paths[0]].value.forwards():
			paths = append(paths, g.id)
		}
	}
	for _, route := range s.routes[:ahead] {
		add(f.routeGroup(route))
	}
	for _, id := range learned.Paths {
		if id != 0 {
			add(f.groups.byID[id])
		}
	}
	for _, route := range s.routes[ahead:] {
		add(f.routeGroup(route))
	}
	s.tag = f.tag(withPaths(learned, paths))
}

// withPaths gives a tag other paths, and keeps what it knew of those that stay.
func withPaths(old asic.Tag, paths []asic.GroupID) asic.Tag {
	var tag asic.Tag
	copy(tag.Paths[:], paths)
	kept := 0
	for _, link := range old.Links {
		moved := asic.TagLink{ID: link.ID}
		for was, id := range old.Paths {
			now := slices.Index(paths, id)
			if id == 0 || now < 0 {
				continue
			}
			if link.Crossed&(1<<was) != 0 {
				moved.Crossed |= 1 << now
			}
			if was != 0 && was == int(link.Detour) && paths[0] == old.Paths[0] {
				moved.Detour = uint8(now)
			}
		}
		if moved.Crossed != 0 {
			tag.Links[kept] = moved
			kept++
		}
	}
	return tag
}
