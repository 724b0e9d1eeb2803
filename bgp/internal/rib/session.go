package rib

import (
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/bgp/internal/wire"
)

// A Link is what the table must know about an established session.
type Link struct {
	Internal bool
	LocalAS  uint32
	RouterID netip.Addr // the peer's
	Families [wire.Families]bool
	// Out is the dialect of the UPDATEs that we send.
	Out wire.Dialect
	// GracefulRestart says that the peer may still hold routes from our last run.
	GracefulRestart bool

	// Self is the next hop that stands for this router in each family, if any.
	Self [wire.Families]netip.Addr
	// LinkLocal is our link-local address if the peer is on the link, and Zone
	// the name of the interface.
	LinkLocal netip.Addr
	Zone      string
	// Subnets, unless nil, are where the peer's next hops must lie.
	Subnets []netip.Prefix
}

// allows keeps an adjacent eBGP peer from pointing traffic at any other link
// (RFC 4271, section 6.3).
func (l *Link) allows(hop netip.Addr) bool {
	return l.Subnets == nil || hop.IsLinkLocalUnicast() ||
		slices.ContainsFunc(l.Subnets, func(subnet netip.Prefix) bool { return subnet.Contains(hop) })
}

// A Session exchanges routes with a neighbor while it is established.
type Session struct {
	peer    *Peer
	link    Link
	sources [wire.Families]*source
	exports [wire.Families]*export
	wake    chan struct{}
}

// Open starts a session. The last one must have been closed.
func (p *Peer) Open(link Link) *Session {
	t := p.table
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &Session{peer: p, link: link, wake: make(chan struct{}, 1)}
	p.session = s
	for f := range wire.Families {
		if !link.Families[f] {
			continue
		}
		s.sources[f] = t.addSource(&source{
			peer: p, family: f, internal: link.Internal, routerID: number(link.RouterID), link: link,
		})
		s.exports[f] = newExport(s, f)
		t.exports[f] = append(t.exports[f], s.exports[f])
	}
	return s
}

// Close ends the session. The routes of the families in keep turn stale; the
// others go, and so do those that were stale already (RFC 4724, section 4.2).
func (s *Session) Close(keep [wire.Families]bool) {
	p, t := s.peer, s.peer.table
	t.mu.Lock()
	defer t.mu.Unlock()
	p.session = nil
	for f, from := range s.sources {
		if from == nil {
			continue
		}
		if p.dropStale(from.family); keep[f] {
			from.state, p.stale[f] = stale, from
		} else {
			t.kill(from)
		}
		x := s.exports[f]
		t.exports[f] = slices.DeleteFunc(t.exports[f], func(other *export) bool { return other == x })
		t.chores.add(func(c *chores) { c.abandoned = append(c.abandoned, x) })
	}
	t.watchers.record(Event{Kind: PeerDown, Peer: p.addr})
	t.watchers.flush()
}

func (s *Session) closed() bool { return s.peer.session != s }

// Refresh sends all the routes of a family again.
func (s *Session) Refresh(f wire.Family) {
	t := s.peer.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if !s.closed() && s.exports[f] != nil {
		s.exports[f].markAll()
	}
}

// Freeze stops all advertising and watching for good, so that the sessions can
// be closed one by one without the others hearing of it.
func (t *Table) Freeze() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.frozen, t.watchers.list = true, nil
}

// EndDeferral lets all sessions be told of our routes.
func (t *Table) EndDeferral() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.deferred = false
	for _, x := range slices.Concat(t.exports[:]...) {
		signal(x.wake)
	}
}
