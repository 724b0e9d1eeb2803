package fib

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/internal/prefixmap"
)

// Learned is what BGP knows of a prefix.
type Learned struct {
	Prefix netip.Prefix
	// Paths are best first; with none the prefix is withdrawn. The first Equal
	// of them share the traffic.
	Paths []Path
	Equal int
}

// Path is one way to a prefix.
type Path struct {
	Peer, NextHop netip.Addr
	Internal      bool
	// AS is the AS path without prepending. It is never modified.
	AS []uint32
}

// Link is a link between two ASes, as the paths from one BGP neighbor cross it.
type Link struct {
	Peer     netip.Addr
	From, To uint32
}

// encoded says that new tags are to name a link. One that is not lives on until
// the last tag has dropped it.
type encoded bool

// BackupPolicy is the operator's view of BGP neighbors as backups.
type BackupPolicy struct {
	// Prefer come before all others, in this order.
	Prefer []netip.Addr
	// Forbid carry traffic only when BGP itself chooses them.
	Forbid []netip.Addr
}

// Learn takes a batch of BGP's routes, and does not keep the slices.
func (f *FIB) Learn(routes []Learned) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var last *Learned
	var lastTag asic.TagID
	for i := range routes {
		if i%prefixmap.Ahead == 0 {
			f.warm(routes[i:])
		}
		route := &routes[i]
		e, _ := f.prefixes.Entry(route.Prefix)
		var s *special
		if e.flags&isSpecial != 0 {
			s = f.specials[route.Prefix]
		}
		var tag asic.TagID
		switch {
		case len(route.Paths) == 0:
		case s != nil && s.slots[BlinkSlot] != 0:
			tag = f.tag(f.plan(route, true))
		case last != nil && sameFate(route, last):
			tag = lastTag
		default:
			tag = f.tag(f.plan(route, false))
			last, lastTag = route, tag
		}
		f.moveRef(e.learned.id(), tag)
		e.learned = pack(tag)
		e.set(isInternal, tag != 0 && route.Paths[0].Internal)
		if s != nil {
			f.refresh(route.Prefix, s)
		} else {
			f.enqueue(route.Prefix, e)
			f.refreshInheritors(route.Prefix)
		}
	}
	f.flush()
}

// warm prepares the table for the first few of routes.
func (f *FIB) warm(routes []Learned) {
	upcoming := make([]netip.Prefix, 0, prefixmap.Ahead)
	for i := range min(len(routes), cap(upcoming)) {
		upcoming = append(upcoming, routes[i].Prefix)
	}
	f.prefixes.Warm(upcoming)
}

// sameFate spots, cheaply, the prefixes that came in one UPDATE.
func sameFate(a, b *Learned) bool {
	return a.Equal == b.Equal && slices.EqualFunc(a.Paths, b.Paths, func(p, q Path) bool {
		return p.Peer == q.Peer && p.NextHop == q.NextHop && len(p.AS) == len(q.AS) && (len(p.AS) == 0 || &p.AS[0] == &q.AS[0])
	})
}

// EncodeLinks makes links the whole set of AS links that tags name, and so the
// set that can be diverted. It takes as many as fit, from the first, and returns
// how many that is. A link that is diverted stays. Tags change in the background,
// each after its replacement is ready.
func (f *FIB) EncodeLinks(links []Link) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	wanted := map[Link]bool{}
	changed, taken := false, 0
	for _, link := range links {
		o := f.links.byKey[link]
		if o == nil {
			if o = f.links.add(link, false); o == nil {
				continue
			}
			f.steering.addLink(o.id, link)
		}
		if wanted[link] = true; !o.value {
			o.value, changed = true, true
			f.links.hold(o.id)
		}
		taken++
	}
	avoided := f.steering.avoided()
	for link, o := range f.links.byKey {
		if bool(o.value) && !wanted[link] && !avoided[link.subject()] {
			o.value, changed = false, true
			f.links.release(o.id)
		}
	}
	if changed {
		f.opts.Relearn()
		f.flush()
	}
	return taken
}

// SetBackupPolicy replaces one owner's policy. Tags are shared by all detectors,
// so what any owner forbids is forbidden to all, and preferences are joined in
// the order of the owners' names.
func (f *FIB) SetBackupPolicy(owner string, policy BackupPolicy) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.policies[owner] = BackupPolicy{Prefer: slices.Clone(policy.Prefer), Forbid: slices.Clone(policy.Forbid)}
	ranks := map[netip.Addr]int{}
	for _, name := range slices.Sorted(maps.Keys(f.policies)) {
		for _, peer := range f.policies[name].Prefer {
			if _, ranked := ranks[peer]; !ranked {
				ranks[peer] = rankFirst + len(ranks)
			}
		}
	}
	for _, p := range f.policies {
		for _, peer := range p.Forbid {
			ranks[peer] = rankForbidden
		}
	}
	if !maps.Equal(ranks, f.planner.ranks) {
		f.planner.ranks = ranks
		f.opts.Relearn()
	}
}
