package rib

import (
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/bgp/internal/filter"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

// An export is the Adj-RIB-Out of one session and family. It stores no routes,
// only which prefixes to look at and how many paths the peer has for each.
// Under ADD-PATH a path's identifier is its rank, counted from 1.
type export struct {
	backlog
	session *Session
	family  wire.Family
	addPath bool

	sent       []uint8 // by entry
	advertised int
	// scan, if not 0, is the next entry to add to the backlog for a full update.
	scan uint32
	// rescan asks for another full update after the one under way.
	rescan   bool
	endOfRIB endOfRIBState
	// scanned is the backlog's lap in which the first full update was all added.
	scanned int

	batch exportBatch
}

type endOfRIBState uint8

const (
	firstScan endOfRIBState = iota
	endOfRIBDue
	endOfRIBSent
)

func newExport(s *Session, f wire.Family) *export {
	x := &export{session: s, family: f, addPath: s.link.Out.AddPath[f]}
	x.wake = s.wake
	x.markAll()
	return x
}

func (x *export) config() *FamilyConfig { return &x.session.peer.config.Families[x.family] }

func (x *export) sentOf(id uint32) uint8 {
	if int(id) < len(x.sent) {
		return x.sent[id]
	}
	return 0
}

// mark puts an entry in the backlog, unless there is nothing to say about it or
// the scan is still to reach it.
func (x *export) mark(id uint32, e *entry) {
	switch {
	case x.sentOf(id) > 0:
		x.add(id)
	case e.flags&entryHasBest == 0 || x.config().Export.RejectsAll() || x.scan != 0 && id >= x.scan:
	case x.add(id):
		e.holds++
	}
}

// markAll starts a full update. One under way is finished first, so that
// repeated requests cannot starve the end of the table.
func (x *export) markAll() {
	if x.scan > 1 {
		x.rescan = true
	} else {
		x.scan = 1
	}
	signal(x.wake)
}

func (x *export) scanBatch(t *Table) {
	first := x.scan
	x.scan += BatchSize
	for id, e := range t.entriesIn(first) {
		if e.family() == x.family {
			x.mark(id, e)
		}
	}
	if x.scan <= t.entries.last {
		return
	}
	if x.scan = 0; x.rescan {
		x.scan, x.rescan = 1, false
	}
	if x.endOfRIB == firstScan {
		x.endOfRIB, x.scanned = endOfRIBDue, x.laps
	}
}

// Ready is signalled when Next may have something to send.
func (s *Session) Ready() <-chan struct{} { return s.wake }

// Next appends a batch of UPDATEs, and reports whether to call it again before
// waiting for Ready. Only one goroutine may call it.
func (s *Session) Next(out *wire.Packer) (more bool) {
	for _, x := range s.exports {
		if x == nil {
			continue
		}
		x.batch.reset(x)
		endOfRIB, again := x.fill()
		x.batch.pack(out)
		if more = more || again; endOfRIB {
			out.EndOfRIB(x.family)
		}
	}
	return more
}

// Trim frees the memory that Next keeps between calls, for the same goroutine.
func (s *Session) Trim() {
	for _, x := range s.exports {
		if x != nil {
			x.batch = exportBatch{}
		}
	}
}

// fill moves entries from the backlog to the batch.
func (x *export) fill() (endOfRIB, more bool) {
	s, t := x.session, x.session.peer.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.closed() || t.frozen || t.deferred && s.link.GracefulRestart {
		return false, false
	}
	if x.scan != 0 {
		x.scanBatch(t)
	}
	for n := 0; n < 2*BatchSize && x.count > 0; n++ {
		x.update(t, x.take())
	}
	if endOfRIB = x.endOfRIB == endOfRIBDue && x.served(x.scanned); endOfRIB {
		x.endOfRIB = endOfRIBSent
	}
	return endOfRIB, x.scan != 0 || x.count > 0
}

// update brings the peer up to date on one entry, which the export holds.
func (x *export) update(t *Table, id uint32) {
	e := t.entries.at(id)
	prefix, had, has := t.prefixOf(e), x.sentOf(id), uint8(0)
	x.choose(t, e, func(r *route) bool {
		g := x.batch.groupFor(x, prefix, r.accepted)
		if g != nil {
			has++
			g.Add(prefix, uint32(has))
		}
		return g != nil
	})
	for rank := had; rank > has; rank-- {
		x.batch.withdrawn.Add(prefix, uint32(rank))
	}
	if x.advertised += int(has) - int(had); has != had {
		if missing := int(id) + 1 - len(x.sent); missing > 0 {
			x.sent = append(x.sent, make([]uint8, missing)...)
		}
		x.sent[id] = has
	}
	if has == 0 {
		t.unhold(id)
	}
}

// choose offers the best route or, under ADD-PATH, routes in order of rank
// until enough are taken.
func (x *export) choose(t *Table, e *entry, offer func(*route) (taken bool)) {
	room := x.config().SendPaths
	for r := range t.routesOf(e) {
		p := t.usablePath(r)
		if p == nil {
			continue
		}
		if x.session.mayHear(p.source) && offer(r) {
			room--
		}
		if !x.addPath || room == 0 {
			return
		}
	}
}

// mayHear applies split horizon and the rules of reflection (RFC 4456, section 6).
func (s *Session) mayHear(from *source) bool {
	return from.peer != s.peer && (!from.internal || !s.link.Internal || from.peer.config.Client || s.peer.config.Client)
}

// transform makes r what the peer should be told of a path, if anything. With
// the link-local address that it may return, r.NextHop makes the next hop.
func (x *export) transform(r *filter.Route, prefix netip.Prefix, p *path, trace *filter.Trace) (linkLocal netip.Addr, ok bool) {
	peer, link := x.session.peer, &x.session.link
	*r = filter.Route{Neighbor: peer.addr, Protocol: p.source.peer.protocol, Family: x.family, LocalAS: link.LocalAS}
	p.load(&r.Attrs)
	if r.HasCommunity(wire.NoAdvertise) ||
		!link.Internal && (r.HasCommunity(wire.NoExport) || r.HasCommunity(wire.NoExportSubconfed)) {
		return linkLocal, false
	}
	ownRoute := len(r.ASPath) == 0 || p.source.local()
	if !link.Internal && peer.config.RemovePrivateAS {
		r.ASPath = r.ASPath.WithoutPrivate()
	}
	if !x.config().Export.Run(r, prefix, peer.table.records, trace) {
		return linkLocal, false
	}
	if peer.config.GracefulShutdown {
		r.AddCommunity(wire.GracefulShutdown)
		r.LocalPref, r.HasLocalPref = 0, true
	}
	if link.Internal {
		x.session.toInternal(r, p.source)
	} else {
		r.DropNonTransitive()
		r.ASPath = r.ASPath.Prepend(link.LocalAS, 1)
		r.HasMED = r.HasMED && (r.MEDSet || ownRoute) // RFC 4271, section 5.1.4
	}
	return link.setNextHop(r)
}

func (s *Session) toInternal(r *filter.Route, from *source) {
	r.LocalPref, r.HasLocalPref = r.Preference(), true
	if !from.internal {
		return
	}
	cluster := s.peer.config.ClusterID
	if from.peer.config.Client {
		cluster = from.peer.config.ClusterID
	}
	r.ClusterList = slices.Concat(cluster[:], r.ClusterList)
	if id := from.routerID; r.OriginatorID == nil {
		r.OriginatorID = []byte{byte(id >> 24), byte(id >> 16), byte(id >> 8), byte(id)}
	}
}

// setNextHop keeps a next hop that policy set, or that an iBGP peer can use.
// Any other becomes this router.
func (l *Link) setNextHop(r *filter.Route) (linkLocal netip.Addr, ok bool) {
	if r.NextHopSet || l.Internal && !r.NextHopSelf && r.Protocol == policy.BGP && !r.NextHop.IsLinkLocalUnicast() {
		return linkLocal, true
	}
	if r.NextHop = l.Self[r.Family]; r.Family == wire.IPv6 {
		linkLocal = l.LinkLocal
	}
	return linkLocal, r.NextHop.IsValid()
}

// An exportBatch sorts the prefixes of a batch by what export makes of their
// path, so that policy runs once for each and they share UPDATEs.
type exportBatch struct {
	withdrawn wire.Prefixes
	groups    []exportGroup
	// latest maps a path to the last of its groups, counted from 1.
	latest map[uint32]int
	attrs  []byte
	traces filter.Trace
	route  filter.Route // scratch
}

type exportGroup struct {
	wire.Announcement
	path  uint32
	trace filter.Trace
	// attrs is nil if the group's prefixes are not to be sent.
	attrs []byte
	// earlier is another group of the same path, counted from 1.
	earlier int
}

func (b *exportBatch) reset(x *export) {
	b.withdrawn.Reset(x.family, x.addPath)
	b.groups, b.attrs, b.traces = b.groups[:0], b.attrs[:0], b.traces[:0]
	if clear(b.latest); b.latest == nil {
		b.latest = map[uint32]int{}
	}
}

// groupFor returns the group in which to announce a route, or nil.
func (b *exportBatch) groupFor(x *export, prefix netip.Prefix, path uint32) *exportGroup {
	t := x.session.peer.table
	latest := len(b.groups)
	if latest == 0 || b.groups[latest-1].path != path {
		latest = b.latest[path]
	}
	for i, tries := latest, 0; i != 0 && tries < maxVerdicts; i, tries = b.groups[i-1].earlier, tries+1 {
		if g := &b.groups[i-1]; g.trace.Holds(prefix, t.records) {
			return g.ifSent()
		}
	}
	// Growing within the capacity reuses the memory of earlier batches' prefixes.
	b.groups = slices.Grow(b.groups, 1)[:len(b.groups)+1]
	b.latest[path] = len(b.groups)
	g, traceStart, attrsStart := &b.groups[len(b.groups)-1], len(b.traces), len(b.attrs)
	g.Reset(x.family, x.addPath)
	linkLocal, ok := x.transform(&b.route, prefix, t.paths.at(path), &b.traces)
	g.path, g.earlier, g.trace, g.attrs = path, latest, b.traces[traceStart:], nil
	if ok {
		// What cannot fit in a message is not advertised (RFC 4271, section 9.2).
		if b.attrs = b.route.Append(b.attrs, x.session.link.Out.TwoByteAS); len(b.attrs)-attrsStart <= wire.MaxAttrs(x.family) {
			g.attrs, g.NextHop, g.LinkLocal = b.attrs[attrsStart:], b.route.NextHop, linkLocal
		}
	}
	return g.ifSent()
}

func (g *exportGroup) ifSent() *exportGroup {
	if g.attrs == nil {
		return nil
	}
	return g
}

// pack announces first, so that no traffic falls between a route that goes and
// the ones that replace it.
func (b *exportBatch) pack(out *wire.Packer) {
	for i := range b.groups {
		out.Announce(&b.groups[i].Announcement, b.groups[i].attrs)
	}
	out.Withdraw(&b.withdrawn)
}
