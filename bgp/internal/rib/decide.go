package rib

import (
	"cmp"
	"slices"
)

// A candidate is a route while its entry is being changed.
type candidate struct {
	id uint32
	*route
	// path is the accepted path, or nil if the route is not usable.
	path *path
}

// An edit changes the routes of one entry. Between begin and commit they are
// in a slice, and nothing is freed, so that the old best can still be compared.
type edit struct {
	table *Table
	id    uint32
	list  []candidate
	// best is the path that was best before, held; or 0.
	best uint32
	// changed says that a usable route came, went or may have moved.
	changed bool
}

func (t *Table) begin(id uint32) edit {
	e := t.entries.at(id)
	ed := edit{table: t, id: id, list: t.ranking[:0]}
	for next := e.head; next != 0; {
		r := t.routes.at(next)
		ed.list = append(ed.list, candidate{next, r, t.usablePath(r)})
		next = r.next
	}
	if e.flags&entryHasBest != 0 {
		ed.best = t.paths.hold(ed.list[0].accepted)
		t.paths.at(ed.best).source.best--
	}
	return ed
}

// find returns the position of a peer's route, or -1.
func (ed *edit) find(peer *Peer, pathID uint32) int {
	for i, c := range ed.list {
		if c.pathID != pathID {
			continue
		}
		if c.path != nil && c.path.source.peer == peer || c.path == nil && ed.table.sourceOf(c.route).peer == peer {
			return i
		}
	}
	return -1
}

// maxPaths bounds one peer's routes for a prefix under ADD-PATH, since ranking
// them takes more than linear time under the table's lock.
const maxPaths = 255

// full reports whether a peer has as many routes here as it may.
func (ed *edit) full(peer *Peer) bool {
	if len(ed.list) < maxPaths {
		return false
	}
	n := 0
	for _, c := range ed.list {
		if from := ed.table.sourceOf(c.route); from.peer == peer && from.state == live {
			n++
		}
	}
	return n >= maxPaths
}

// add appends a route without paths and returns its position.
func (ed *edit) add(pathID uint32) int {
	id := ed.table.routes.add(route{pathID: pathID})
	ed.list = append(ed.list, candidate{id: id, route: ed.table.routes.at(id)})
	return len(ed.list) - 1
}

// set gives the route at i new paths, either of which may be 0.
func (ed *edit) set(i int, received, accepted uint32) {
	t, c := ed.table, &ed.list[i]
	old := *c.route
	t.count(&old, -1)
	c.received, c.accepted = t.paths.hold(received), t.paths.hold(accepted)
	t.count(c.route, +1)
	before := c.path
	if c.path = t.usablePath(c.route); before != nil && c.path != nil {
		ed.changed = ed.changed || !before.sameAs(c.path)
	} else {
		// A route may have turned unusable since the readers last looked.
		ed.changed = ed.changed || old.accepted != 0 || c.path != nil
	}
	t.paths.release(old.received)
	t.paths.release(old.accepted)
}

func (t *Table) count(r *route, n int) {
	if r.received == 0 {
		return
	}
	from := t.sourceOf(r)
	if from.received += n; r.accepted != 0 {
		from.accepted += n
	}
}

func (ed *edit) remove(i int) {
	ed.set(i, 0, 0)
	ed.table.routes.remove(ed.list[i].id)
	ed.list = slices.Delete(ed.list, i, i+1)
}

// commit ranks the routes, links them up again and tells the readers.
func (ed *edit) commit() {
	t, e := ed.table, ed.table.entries.at(ed.id)
	t.rank(ed.list)
	link := &e.head
	for _, c := range ed.list {
		*link, link = c.id, &c.next
	}
	*link = 0

	e.flags &^= entryHasBest
	bestChanged := ed.best != 0
	if len(ed.list) > 0 && ed.list[0].path != nil {
		e.flags |= entryHasBest
		ed.list[0].path.source.best++
		bestChanged = ed.best == 0 || ed.best != ed.list[0].accepted && !t.paths.at(ed.best).sameAs(ed.list[0].path)
	}
	if ed.changed || bestChanged {
		t.markFeed(ed.id, e)
		for _, x := range t.exports[e.family()] {
			if bestChanged || x.addPath {
				x.mark(ed.id, e)
			}
		}
	}
	t.paths.release(ed.best)
	t.ranking = ed.list
	t.collect(ed.id)
}

// rank sorts routes so that each is the one that the decision process (RFC
// 4271, section 9.1.2.2) picks once those before it are gone.
//
// MED is not an order, since it compares only routes from one neighboring AS.
// So the routes are first sorted by every other step, and then each place goes
// to the first of the remaining routes that none of them beats on MED. The
// outcome does not depend on the order of arrival.
func (t *Table) rank(list []candidate) {
	var anyMED bool
	for i, c := range list {
		anyMED = anyMED || c.path != nil && c.path.med != 0
		// An insertion sort, since the list is in order but for one route.
		for ; i > 0 && precedes(&list[i], &list[i-1]); i-- {
			list[i], list[i-1] = list[i-1], list[i]
		}
	}
	for ; anyMED && len(list) > 1 && list[1].path != nil; list = list[1:] {
		i := 0
		for t.beatenOnMED(list[i].path, list) {
			i++
		}
		winner := list[i]
		copy(list[1:], list[:i])
		list[0] = winner
	}
}

func (t *Table) beatenOnMED(p *path, rivals []candidate) bool {
	for _, rival := range rivals {
		q := rival.path
		if p.med == 0 || q == nil || q.merit != p.merit {
			break
		}
		if q.med < p.med && t.medComparable(p, q) {
			return true
		}
	}
	return false
}

func (t *Table) medComparable(p, q *path) bool {
	return t.config.AlwaysCompareMED || p.neighborAS() == q.neighborAS()
}

// neighborAS is 0 for a route from within our own AS.
func (p *path) neighborAS() uint32 {
	if len(p.trail.ASPath) == 0 {
		return 0
	}
	return p.trail.ASPath[0]
}

// precedes orders routes by every step but MED, with unusable ones last.
func precedes(a, b *candidate) bool {
	p, q := a.path, b.path
	switch {
	case p == nil || q == nil:
		return p != nil
	case p.merit != q.merit:
		return p.merit > q.merit
	case p.source.internal != q.source.internal:
		return q.source.internal
	case p.trail.metric != q.trail.metric:
		return p.trail.metric < q.trail.metric
	case p.routerID != q.routerID:
		return p.routerID < q.routerID
	}
	return cmp.Or(
		cmp.Compare(p.clusters, q.clusters),
		p.trail.Peer.Compare(q.trail.Peer),
		cmp.Compare(p.source.peer.protocol, q.source.peer.protocol),
		cmp.Compare(a.pathID, b.pathID),
	) < 0
}

// multipath counts the leading paths that may share the traffic: they tie with
// the best up to the interior cost, and each has a next hop of its own. It
// moves them to the front, past any tied path that does not qualify.
func (t *Table) multipath(e *entry, paths []*path) (equal int) {
	if len(paths) == 0 {
		return 0
	}
	best, settings := paths[0], &t.config.Multipath[e.family()]
	limit := settings.External
	if best.source.internal {
		limit = settings.Internal
	}
	equal = 1
	for i := 1; i < len(paths) && equal < limit && paths[i].merit == best.merit; i++ {
		p := paths[i]
		if p.source.internal != best.source.internal || p.trail.metric != best.trail.metric ||
			!settings.MultipleAS && !p.source.internal && p.neighborAS() != best.neighborAS() {
			continue
		}
		if !slices.ContainsFunc(paths[:i], func(q *path) bool { return q.med < p.med && t.medComparable(p, q) }) &&
			!slices.ContainsFunc(paths[:equal], func(q *path) bool { return q.trail.NextHop == p.trail.NextHop }) {
			copy(paths[equal+1:], paths[equal:i])
			paths[equal] = p
			equal++
		}
	}
	return equal
}
