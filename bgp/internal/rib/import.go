package rib

import (
	"net/netip"

	"github.com/nosd-router/nosd/bgp/internal/filter"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/internal/prefixmap"
)

// Receive applies UPDATEs and returns how many routes the session now has in
// each family. It stops after the UPDATE that takes a count past its ceiling.
func (s *Session) Receive(updates []wire.Update, ceilings [wire.Families]int) (routes [wire.Families]int) {
	t := s.peer.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.closed() {
		return routes
	}
	defer t.watchers.flush()
	for i, warm, within := 0, 0, true; i < len(updates) && within; i++ {
		if i == warm {
			warm += t.warm(updates[i:])
		}
		s.apply(&updates[i])
		for f, from := range s.sources {
			if from != nil {
				routes[f], within = from.received, within && from.received <= ceilings[f]
			}
		}
	}
	return routes
}

// warm prepares the index for the first few updates, and says for how many.
func (t *Table) warm(updates []wire.Update) (n int) {
	for t.upcoming = t.upcoming[:0]; n < len(updates) && len(t.upcoming) < prefixmap.Ahead; n++ {
		t.upcoming = updates[n].AppendPrefixes(t.upcoming)
	}
	t.index.Warm(t.upcoming)
	return n
}

func (s *Session) apply(u *wire.Update) {
	for i := range u.Withdrawn {
		s.withdraw(&u.Withdrawn[i], Withdrawn)
	}
	for i := range u.Announced {
		if a := &u.Announced[i]; u.TreatAsWithdraw {
			s.withdraw(&a.Prefixes, Rejected)
		} else {
			s.announce(a, &u.Attrs)
		}
	}
	if u.EndOfRIB {
		s.peer.dropStale(u.Family)
	}
}

func (s *Session) withdraw(prefixes *wire.Prefixes, kind EventKind) {
	if s.sources[prefixes.Family] == nil {
		return
	}
	t := s.peer.table
	for prefix, pathID := range prefixes.All() {
		t.withdraw(s.peer, prefix, pathID)
		t.watchers.record(Event{Kind: kind, Peer: s.peer.addr, Prefix: prefix, PathID: pathID})
	}
}

func (t *Table) withdraw(p *Peer, prefix netip.Prefix, pathID uint32) {
	id, ok := t.index.Get(prefix)
	if !ok {
		return
	}
	ed := t.begin(id)
	if i := ed.find(p, pathID); i >= 0 {
		ed.remove(i)
	}
	ed.commit()
}

func (s *Session) announce(a *wire.Announcement, attrs *wire.Attrs) {
	t, from := s.peer.table, s.sources[a.Family]
	if from == nil || a.Len() == 0 {
		return
	}
	r := filter.Route{Attrs: *attrs}
	r.NextHop = a.Gateway(s.link.Zone, s.peer.addr.IsLinkLocalUnicast() || !s.link.allows(a.NextHop))
	received := t.paths.intern(from, &r)
	for prefix, pathID := range a.All() {
		t.announce(from, prefix, pathID, received)
	}
	t.forgetVerdicts(from)
	t.paths.release(received)
}

func (t *Table) announce(from *source, prefix netip.Prefix, pathID, received uint32) {
	accepted := t.admit(from, prefix, received)
	ed := t.begin(t.entryFor(prefix))
	i := ed.find(from.peer, pathID)
	if i < 0 {
		if ed.full(from.peer) {
			ed.commit()
			return
		}
		i = ed.add(pathID)
	}
	t.report(Announced, from, prefix, ed.list[i].route, accepted)
	ed.set(i, received, accepted)
	ed.commit()
}

// importVerdicts remembers what import policy made of the last received path
// that it saw. It holds references, so it is forgotten before the lock is let go.
type importVerdicts struct {
	received uint32
	list     []importVerdict
	traces   filter.Trace
	route    filter.Route // scratch
}

type importVerdict struct {
	trace    filter.Trace
	accepted uint32
}

// maxVerdicts bounds the search among the outcomes for one path.
const maxVerdicts = 8

func (t *Table) forgetVerdicts(from *source) {
	v := &from.verdicts
	for _, verdict := range v.list {
		t.paths.release(verdict.accepted)
	}
	t.paths.release(v.received)
	v.received, v.list, v.traces = 0, v.list[:0], v.traces[:0]
}

// admit returns the path that import makes of a received one, or 0. The path
// is good until the source's next admit or forgetVerdicts.
func (t *Table) admit(from *source, prefix netip.Prefix, received uint32) uint32 {
	v := &from.verdicts
	if v.received == received {
		for _, verdict := range v.list {
			if verdict.trace.Holds(prefix, t.records) {
				return verdict.accepted
			}
		}
	}
	if v.received != received || len(v.list) == maxVerdicts {
		t.forgetVerdicts(from)
		v.received = t.paths.hold(received)
	}
	start := len(v.traces)
	accepted := t.runImport(from, prefix, received)
	v.list = append(v.list, importVerdict{v.traces[start:], accepted})
	return accepted
}

func (t *Table) runImport(from *source, prefix netip.Prefix, received uint32) uint32 {
	peer, v := from.peer, &from.verdicts
	r := &v.route
	*r = filter.Route{Neighbor: peer.addr, Protocol: peer.protocol, Family: from.family, LocalAS: from.link.LocalAS}
	t.paths.at(received).load(&r.Attrs)
	if from.local() {
		r.LocalAS = t.config.AS
	} else if t.looped(from, &r.Attrs) {
		return 0
	}
	chain := peer.config.Families[from.family].Import
	if !chain.Run(r, prefix, t.records, &v.traces) || !r.Storable() || !from.local() && !from.canForwardTo(r) {
		return 0
	}
	if peer.config.GracefulShutdown {
		r.AddCommunity(wire.GracefulShutdown)
	}
	if r.HasCommunity(wire.GracefulShutdown) {
		r.LocalPref, r.HasLocalPref = 0, true
	} else if chain.ChangesNothing() {
		return t.paths.hold(received)
	}
	return t.paths.intern(from, r)
}

// looped reports whether a route has been through this AS, router or cluster.
func (t *Table) looped(from *source, a *wire.Attrs) bool {
	own := a.ASPath.Count(t.config.AS)
	if from.link.LocalAS != t.config.AS {
		own += a.ASPath.Count(from.link.LocalAS)
	}
	if own > int(from.peer.config.AllowOwnAS) {
		return true
	}
	if originator, ok := netip.AddrFromSlice(a.OriginatorID); ok && originator == t.config.RouterID {
		return true
	}
	for _, id := range t.clusters {
		if a.InCluster(id) {
			return true
		}
	}
	return false
}

// canForwardTo checks the meaning of a next hop (RFC 4271, section 6.3).
func (s *source) canForwardTo(r *filter.Route) bool {
	hop := r.NextHop
	unicast := hop.IsGlobalUnicast() || hop.IsLinkLocalUnicast() || hop.IsLoopback() && s.peer.addr.IsLoopback()
	return unicast && !hop.Is4In6() && hop.WithZone("") != s.link.Self[s.family] && (r.NextHopSet || s.link.allows(hop))
}
