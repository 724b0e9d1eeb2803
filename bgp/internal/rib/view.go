package rib

import (
	"context"
	"iter"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/bgp/internal/filter"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

// A View is a route with its attributes, good without the table's lock.
type View struct {
	Prefix netip.Prefix
	// Peer is not set for a local route.
	Peer     netip.Addr
	PathID   uint32
	Attrs    wire.Attrs
	Validity policy.Validity

	Internal, Best, Multipath, Rejected, Unresolved, Stale bool
}

// view describes a route of e, with the attributes of one of its two paths.
func (t *Table) view(e *entry, r *route, attrs uint32) View {
	from := t.sourceOf(r)
	v := View{
		Prefix: t.prefixOf(e), Peer: from.peer.addr, PathID: r.pathID, Internal: from.internal,
		Best:     e.flags&entryHasBest != 0 && r == t.routes.at(e.head),
		Rejected: r.accepted == 0, Stale: from.state == stale,
	}
	t.paths.at(attrs).load(&v.Attrs)
	v.Validity = t.records.Validate(v.Prefix, v.Attrs.ASPath.Origin(t.config.AS))
	if p := t.usablePath(r); p != nil {
		equal := t.forwarding(e)
		v.Multipath = equal > 1 && slices.Contains(t.feed.paths[:equal], p)
	} else {
		v.Unresolved = !v.Rejected
	}
	return v
}

// Lookup returns the routes of a prefix in order of rank. Those that policy
// accepted have the attributes that it gave them.
func (t *Table) Lookup(prefix netip.Prefix) (views []View) {
	t.mu.Lock()
	defer t.mu.Unlock()
	id, ok := t.index.Get(prefix)
	if !ok {
		return nil
	}
	e := t.entries.at(id)
	for r := range t.routesOf(e) {
		switch from := t.sourceOf(r); {
		case from.state == dead:
		case r.accepted != 0:
			views = append(views, t.view(e, r, r.accepted))
		case !from.local():
			views = append(views, t.view(e, r, r.received))
		}
	}
	return views
}

// list yields, in order of prefix, the views that describe gives of each entry
// for which wanted holds and that lies within a prefix, if that is set. It takes
// the lock for a batch at a time.
func (t *Table) list(within netip.Prefix, wanted func(uint32, *entry) bool, describe func([]View, uint32, *entry) []View) iter.Seq[View] {
	return func(yield func(View) bool) {
		var prefixes []netip.Prefix
		t.walk(context.Background(), func(entries iter.Seq2[uint32, *entry]) {
			for id, e := range entries {
				p := t.prefixOf(e)
				if (!within.IsValid() || within.Bits() <= p.Bits() && within.Contains(p.Addr())) && wanted(id, e) {
					prefixes = append(prefixes, p)
				}
			}
		})
		slices.SortFunc(prefixes, netip.Prefix.Compare)
		var views []View
		for batch := range slices.Chunk(slices.Compact(prefixes), BatchSize/4) {
			views = views[:0]
			t.mu.Lock()
			for _, prefix := range batch {
				if id, ok := t.index.Get(prefix); ok {
					views = describe(views, id, t.entries.at(id))
				}
			}
			t.mu.Unlock()
			for _, v := range views {
				if !yield(v) {
					return
				}
			}
		}
	}
}

// Received yields the routes of the peers, as they arrived.
func (t *Table) Received(within netip.Prefix, peers ...*Peer) iter.Seq[View] {
	theirs := func(r *route) bool {
		from := t.sourceOf(r)
		return from.state != dead && slices.Contains(peers, from.peer)
	}
	return t.list(within, func(_ uint32, e *entry) bool {
		for r := range t.routesOf(e) {
			if theirs(r) {
				return true
			}
		}
		return false
	}, func(views []View, _ uint32, e *entry) []View {
		for r := range t.routesOf(e) {
			if theirs(r) {
				views = append(views, t.view(e, r, r.received))
			}
		}
		return views
	})
}

// Advertised yields the routes that the peer has been sent, with the attributes
// that export gives them now.
func (p *Peer) Advertised(within netip.Prefix) iter.Seq[View] {
	t := p.table
	exportOf := func(id uint32, e *entry) *export {
		if p.session != nil {
			if x := p.session.exports[e.family()]; x != nil && x.sentOf(id) > 0 {
				return x
			}
		}
		return nil
	}
	var out filter.Route
	return t.list(within, func(id uint32, e *entry) bool { return exportOf(id, e) != nil }, func(views []View, id uint32, e *entry) []View {
		x, rank := exportOf(id, e), uint32(0)
		if x == nil {
			return views
		}
		x.choose(t, e, func(r *route) bool {
			v := t.view(e, r, r.accepted)
			_, ok := x.transform(&out, v.Prefix, t.paths.at(r.accepted), new(filter.Trace))
			if ok {
				if x.addPath {
					rank++
				}
				v.Attrs, v.PathID = out.Attrs, rank
				views = append(views, v)
			}
			return ok
		})
		return views
	})
}
