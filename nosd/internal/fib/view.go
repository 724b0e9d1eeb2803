package fib

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/internal/prefixmap"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
)

// Summary is a prefix as stage 1 has it.
type Summary struct {
	Prefix netip.Prefix
	// Protocol is the source of the primary path. It is empty if Stale.
	Protocol string
	// Route is what routing wants. Its tag is zero if there was no room for one.
	Route asic.Route
	// Paths are the tag's: the primary group, then the backups, then zeros.
	Paths [1 + asic.MaxBackups]asic.GroupID
	// Installed says that the data plane has that route.
	Installed bool
	// Stale says that the data plane has a route from before a restart.
	Stale bool
}

// Entry is a prefix through both stages, as things stand.
type Entry struct {
	Summary
	// Groups are those of Paths.
	Groups []Group
	Links  []LinkView
	// Choice is where packets go now.
	Choice asic.Choice
	// Avoided lists the subjects of evidence that bear on the paths.
	Avoided []arbiter.Subject
}

// Group is a group of next hops.
type Group struct {
	ID       asic.GroupID
	NextHops []NextHop
}

// NextHop is a member of a group.
type NextHop struct {
	ID asic.NextHopID
	asic.NextHop
	// Name describes the next hop for operators.
	Name string
	// Gateway is the address that the route named, and Neighbor the adjacent one
	// that it resolved to, on PortName.
	Gateway, Neighbor netip.Addr
	PortName, Tunnel  string
	Weight            uint16
	Down              bool
}

// LinkView is an AS link in a tag.
type LinkView struct {
	Link
	asic.TagLink
	Diverted bool
}

// Observer adds to the conditions what a feature has told the data plane about an
// entry, and returns the subjects concerned. The entry has no Choice yet.
type Observer func(entry *Entry, conditions *asic.Conditions) []arbiter.Subject

// AddObserver has Get and Lookup consult an observer, without the FIB's lock.
func (f *FIB) AddObserver(o Observer) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.observers = append(f.observers, o)
}

// Get returns exactly the prefix.
func (f *FIB) Get(prefix netip.Prefix) (Entry, bool) {
	return f.explain(func() (Summary, bool) {
		e, _ := f.prefixes.Get(prefix)
		return f.summarize(prefix, e)
	})
}

// Lookup returns the entry that forwards packets to an address.
func (f *FIB) Lookup(addr netip.Addr) (Entry, bool) {
	return f.Covering(hostPrefix(addr.WithZone("")))
}

// Covering returns the longest prefix in the data plane that covers the one
// given, which may be that one.
func (f *FIB) Covering(prefix netip.Prefix) (Entry, bool) {
	return f.explain(func() (Summary, bool) {
		for {
			match, e, ok := f.prefixes.Longest(prefix)
			if ok && e.have.id() != 0 {
				return f.summarize(match, e)
			}
			if !ok || match.Bits() == 0 {
				return Summary{}, false
			}
			prefix = netip.PrefixFrom(match.Addr(), match.Bits()-1)
		}
	})
}

func (f *FIB) summarize(prefix netip.Prefix, e entry) (Summary, bool) {
	s := Summary{Prefix: prefix, Route: f.wanted(prefix, e), Stale: e.have.id() == tagStale}
	if s.Route.Tag == 0 {
		return s, s.Stale
	}
	if s.Protocol = BGP; e.flags&isSpecial != 0 {
		s.Protocol = f.specials[prefix].protocol
	}
	s.Paths, s.Installed = f.pathsOf(s.Route.Tag), e.have.id() == s.Route.Tag
	if !isTag(s.Route.Tag) {
		s.Route.Tag = 0
	}
	return s, true
}

func (f *FIB) explain(find func() (Summary, bool)) (Entry, bool) {
	f.mu.Lock()
	summary, ok := find()
	entry := Entry{Summary: summary}
	if !ok || summary.Route.Tag == 0 {
		f.mu.Unlock()
		return entry, ok
	}
	tag, observers := f.tags.byID[summary.Route.Tag].key, f.observers
	failures := f.steering.state()
	groups := map[asic.GroupID]asic.Group{}
	var subjects []arbiter.Subject
	f.eachPart(tag, func(id asic.GroupID) {
		g := f.groups.byID[id]
		entry.Groups = append(entry.Groups, f.viewGroup(g, failures))
		groups[id] = asic.Group{Members: g.value.members}
		// Hops, not members: a neighbor that is gone explains its own absence.
		for _, hop := range g.value.hops {
			subjects = append(subjects, hop.subjects()...)
		}
	}, func(id asic.LinkID) {
		link := f.links.byID[id].key
		entry.Links = append(entry.Links, LinkView{link, tag.Links[len(entry.Links)], failures.Diverted[id]})
		subjects = append(subjects, link.subject())
	})
	f.mu.Unlock()

	avoided := f.steering.avoided()
	for _, subject := range subjects {
		if avoided[subject] && !slices.Contains(entry.Avoided, subject) {
			entry.Avoided = append(entry.Avoided, subject)
		}
	}
	conditions := asic.Conditions{Group: func(id asic.GroupID) asic.Group { return groups[id] }, Failures: failures}
	for _, observe := range observers {
		entry.Avoided = append(entry.Avoided, observe(&entry, &conditions)...)
	}
	entry.Choice = asic.Resolve(tag, conditions)
	return entry, true
}

func (f *FIB) viewGroup(g *groupObject, failures asic.Steering) Group {
	view := Group{ID: g.id}
	for _, m := range g.value.members {
		o := f.nextHops.byID[m.NextHop]
		view.NextHops = append(view.NextHops, NextHop{
			ID: o.id, NextHop: o.value, Name: o.key.String(),
			Gateway: o.key.gateway, Neighbor: o.key.neighbor.Addr, PortName: o.key.neighbor.Port, Tunnel: o.key.tunnel,
			Weight: m.Weight, Down: failures.Down[o.id],
		})
	}
	return view
}

// All visits every prefix, in no particular order. It copies a small part of the
// table at a time, and holds no lock while the caller works.
func (f *FIB) All() iter.Seq[Summary] {
	return func(yield func(Summary) bool) {
		var chunk []Summary
		for part := range prefixmap.Parts {
			chunk = chunk[:0]
			f.mu.Lock()
			for prefix, e := range f.prefixes.Part(part) {
				if s, ok := f.summarize(prefix, e); ok {
					chunk = append(chunk, s)
				}
			}
			f.mu.Unlock()
			for _, s := range chunk {
				if !yield(s) {
					return
				}
			}
		}
	}
}

// Groups lists the groups in use, in the order of their identifiers.
func (f *FIB) Groups() []Group {
	f.mu.Lock()
	defer f.mu.Unlock()
	failures := f.steering.state()
	var list []Group
	for g := range f.groups.all() {
		if !g.adopted && g.refs > 0 {
			list = append(list, f.viewGroup(g, failures))
		}
	}
	return list
}

// Tags returns the tags in use.
func (f *FIB) Tags() map[asic.TagID]asic.Tag {
	f.mu.Lock()
	defer f.mu.Unlock()
	tags := map[asic.TagID]asic.Tag{}
	for o := range f.tags.all() {
		if !o.adopted && o.refs > 0 {
			tags[o.id] = o.key
		}
	}
	return tags
}

// Usage is how full one of the data plane's tables is.
type Usage struct {
	Table          string
	Used, Capacity int
	// Waiting counts the routes that the data plane lacks, and Stale those that
	// it has from before a restart.
	Waiting, Stale int
}

// Usage reports on each table.
func (f *FIB) Usage() []Usage {
	f.mu.Lock()
	defer f.mu.Unlock()
	var list []Usage
	for _, fam := range f.families {
		list = append(list, Usage{Table: fam.name, Used: fam.installed, Capacity: fam.capacity, Waiting: fam.behind, Stale: fam.stale})
	}
	return append(list, f.tags.usage(), f.groups.usage(), f.nextHops.usage(), f.links.usage())
}

func (t *table[ID, K, V]) usage() Usage {
	return Usage{Table: t.name, Used: t.count, Capacity: t.capacity}
}
