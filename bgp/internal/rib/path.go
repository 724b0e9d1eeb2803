package rib

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"math"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/bgp/internal/filter"
	"github.com/nosd-router/nosd/bgp/internal/wire"
)

// A path is one set of attributes from one source, shared by all the routes
// that have it. What the decision process needs is kept decoded.
type path struct {
	attrs  []byte // as wire.Attrs.Append writes them
	trail  *Trail
	source *source
	// merit sorts by the steps before MED; more is better.
	merit    uint64
	med      uint32
	routerID uint32
	refs     uint32
	clusters uint16
}

// load fills a with the attributes, which alias the path's.
func (p *path) load(a *wire.Attrs) {
	a.Load(p.attrs)
	a.NextHop = p.trail.NextHop
}

// usable reports whether an accepted path may take part in the decision.
func (p *path) usable() bool { return p.trail.resolved && p.source.state != dead }

// sameAs reports whether no reader could tell the paths apart. They may still
// come from two sessions, one before a graceful restart and one after.
func (p *path) sameAs(q *path) bool {
	return p.trail == q.trail && p.routerID == q.routerID && p.source.peer == q.source.peer && bytes.Equal(p.attrs, q.attrs)
}

// A pathStore interns paths, trails and gateways, and counts their users. Paths
// and trails are found by a seeded 64-bit hash. Of two that collide only one
// is found again, which costs some sharing and nothing else.
type pathStore struct {
	slab[path]
	byHash   map[uint64]uint32
	trails   map[uint64]*Trail
	gateways map[gatewayKey]*Gateway
	resolve  func(netip.Addr) (uint32, bool)
	seed     maphash.Seed
	serial   uint64

	bytes []byte
	hops  []uint32
}

func newPathStore(resolve func(netip.Addr) (uint32, bool)) pathStore {
	return pathStore{
		byHash: map[uint64]uint32{}, trails: map[uint64]*Trail{}, gateways: map[gatewayKey]*Gateway{},
		resolve: resolve, seed: maphash.MakeSeed(),
	}
}

func (s *pathStore) nextSerial() uint64 {
	s.serial++
	return s.serial
}

// mix folds a number into a hash.
func mix(hash, n uint64) uint64 {
	hash = (hash ^ n) * 0x9e3779b97f4a7c15
	return hash ^ hash>>32
}

func (s *pathStore) pathHash(attrs []byte, from *source, g *Gateway) uint64 {
	return mix(mix(maphash.Bytes(s.seed, attrs), from.serial), g.serial)
}

func (s *pathStore) trailHash(g *Gateway, hops []uint32) uint64 {
	hash := maphash.Comparable(s.seed, g.serial)
	for _, as := range hops {
		hash = mix(hash, uint64(as))
	}
	return hash
}

// intern returns the path with r's attributes, and a reference to it.
func (s *pathStore) intern(from *source, r *filter.Route) uint32 {
	g := s.gateway(from, r.NextHop)
	s.bytes = r.Append(s.bytes[:0], false)
	hash := s.pathHash(s.bytes, from, g)
	if id, ok := s.byHash[hash]; ok {
		if p := s.at(id); p.source == from && p.trail.Gateway == g && bytes.Equal(p.attrs, s.bytes) {
			return s.hold(id)
		}
	}
	p := path{
		attrs: bytes.Clone(s.bytes), trail: s.trail(g, r.ASPath), source: from, refs: 1,
		merit: merit(from, r), med: r.MED, routerID: from.routerID, clusters: uint16(len(r.ClusterList) / 4),
	}
	if r.OriginatorID != nil {
		p.routerID = binary.BigEndian.Uint32(r.OriginatorID)
	}
	id := s.add(p)
	s.byHash[hash] = id
	return id
}

// merit packs, from the top: whether the route is local, its preference, the
// shortness of its AS path and the goodness of its origin.
func merit(from *source, r *filter.Route) uint64 {
	m := uint64(r.Preference())<<24 | uint64(math.MaxUint16-min(r.ASPath.Len(), math.MaxUint16))<<8 | uint64(^r.Origin)
	if from.local() {
		m |= 1 << 63
	}
	return m
}

func (s *pathStore) gateway(from *source, nextHop netip.Addr) *Gateway {
	if g := from.lastGateway; g != nil && g.refs > 0 && g.NextHop == nextHop {
		return g
	}
	key := gatewayKey{from.peer.addr, nextHop, from.internal}
	g := s.gateways[key]
	if g == nil {
		g = &Gateway{Peer: key.peer, NextHop: nextHop, Internal: key.internal, serial: s.nextSerial()}
		g.metric, g.resolved = s.reach(g)
		s.gateways[key] = g
	}
	from.lastGateway = g
	return g
}

// reach asks whether a gateway resolves. That of a local route always does.
func (s *pathStore) reach(g *Gateway) (metric uint32, ok bool) {
	if !g.Peer.IsValid() {
		return 0, true
	}
	return s.resolve(g.NextHop)
}

func (s *pathStore) trail(g *Gateway, asPath wire.ASPath) *Trail {
	s.hops = asPath.AppendHops(s.hops[:0])
	hash := s.trailHash(g, s.hops)
	t := s.trails[hash]
	if t == nil || t.Gateway != g || !slices.Equal(t.ASPath, s.hops) {
		t = &Trail{Gateway: g, ASPath: slices.Clip(slices.Clone(s.hops))}
		s.trails[hash] = t
		g.refs++
	}
	t.refs++
	return t
}

// hold adds a reference to a path, or to none.
func (s *pathStore) hold(id uint32) uint32 {
	if id != 0 {
		s.at(id).refs++
	}
	return id
}

// release drops a reference to a path, or to none.
func (s *pathStore) release(id uint32) {
	if id == 0 {
		return
	}
	p := s.at(id)
	if p.refs--; p.refs > 0 {
		return
	}
	t := p.trail
	delete(s.byHash, s.pathHash(p.attrs, p.source, t.Gateway))
	s.remove(id)
	if t.refs--; t.refs > 0 {
		return
	}
	g := t.Gateway
	delete(s.trails, s.trailHash(g, t.ASPath))
	if g.refs--; g.refs == 0 {
		delete(s.gateways, gatewayKey{g.Peer, g.NextHop, g.Internal})
	}
}
