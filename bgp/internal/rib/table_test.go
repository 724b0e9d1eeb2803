package rib

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/nosd-router/nosd/bgp/internal/filter"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

// A world drives a Table by hand, beside a plain model of what it should hold.
// Background work and readers run when the test says, so any interleaving of
// them with changes can be drawn.
type world struct {
	table   *Table
	peers   []*neighbor
	metrics map[netip.Addr]int // negative if unreachable
	fed     map[netip.Prefix][]string
}

type neighbor struct {
	*Peer
	n        int
	internal bool
	// strict rejects the first prefix; silent exports nothing.
	strict, silent bool
	session        *Session
	routes         map[routeKey]*modelRoute
	told           map[routeKey]string
}

type routeKey struct {
	prefix netip.Prefix
	pathID uint32
}

type modelRoute struct {
	from *neighbor
	routeKey
	wire.Attrs
	stale bool
}

var (
	prefixes  = []netip.Prefix{netip.MustParsePrefix("198.18.0.0/24"), netip.MustParsePrefix("198.18.0.0/15"), netip.MustParsePrefix("0.0.0.0/0")}
	nextHops  = []netip.Addr{addr(101), addr(102), addr(103)}
	addPath   = wire.Dialect{AddPath: [...]bool{true, true}}
	lenient   = accepting()
	rejectAll = new(filter.Chain)
	strict    = accepting(policy.Statement{
		Conditions: policy.Conditions{Prefixes: &policy.Set[policy.PrefixRange]{Members: []policy.PrefixRange{{Prefix: prefixes[0], MinLength: 24, MaxLength: 24}}}},
		Actions:    policy.Actions{Result: policy.Reject},
	}, policy.Statement{Actions: policy.Actions{LocalPref: new(uint32(200))}})
)

func newWorld() *world {
	w := &world{metrics: map[netip.Addr]int{}, fed: map[netip.Prefix][]string{}}
	w.table = New(func(hop netip.Addr) (uint32, bool) { return uint32(max(w.metrics[hop], 0)), w.metrics[hop] >= 0 }, false)
	w.table.Configure(Config{AS: ourAS, RouterID: addr(254)}, nil)
	for n := 1; n <= 5; n++ {
		p := &neighbor{Peer: w.table.NewPeer(addr(n), peerConfig(lenient, lenient)), n: n, internal: n > 3, routes: map[routeKey]*modelRoute{}}
		w.peers = append(w.peers, p)
		p.open()
	}
	return w
}

// out is ADD-PATH for every second neighbor.
func (p *neighbor) out() wire.Dialect {
	if p.n%2 == 0 {
		return addPath
	}
	return wire.Dialect{}
}

func (p *neighbor) open() {
	link := linkTo(10 - p.n) // router IDs run against addresses
	link.Internal, link.Out = p.internal, p.out()
	p.session, p.told = p.Open(link), map[routeKey]string{}
}

func (p *neighbor) close(graceful bool) {
	p.session.Close([...]bool{graceful, graceful})
	p.session = nil
	for key, r := range p.routes {
		if r.stale || !graceful {
			delete(p.routes, key)
		}
		r.stale = true
	}
}

func (p *neighbor) listen() {
	drain(p.session, func(stream []byte) {
		parse(stream, p.out(), func(u *wire.Update) {
			for prefix, id := range u.Withdrawn[0].All() {
				if _, ok := p.told[routeKey{prefix, id}]; !ok {
					panic(fmt.Sprint("withdrew ", prefix, ", which was never announced"))
				}
				delete(p.told, routeKey{prefix, id})
			}
			for prefix, id := range u.Announced[0].All() {
				p.told[routeKey{prefix, id}] = u.Attrs.ASPath.String()
			}
		})
	})
}

func (w *world) Add(prefix netip.Prefix, trails []*Trail, _ int) {
	w.fed[prefix] = nil
	for _, t := range trails {
		w.fed[prefix] = append(w.fed[prefix], fmt.Sprint(t.Peer, t.NextHop, t.ASPath))
	}
}

func (*world) Flush() {}

func (w *world) maintain() { w.table.do(context.Background(), w.table.chores.take()) }

func (w *world) settle() {
	w.maintain()
	w.table.feedBatch(w)
	for _, p := range w.peers {
		if p.session != nil {
			p.listen()
		}
	}
}

// ranked applies RFC 4271, section 9.1.2, to the model: step by step, and then
// again to the routes that are left.
func (w *world) ranked(prefix netip.Prefix) (ranked []*modelRoute) {
	var left []*modelRoute
	for _, p := range w.peers {
		for _, r := range p.routes {
			if r.prefix == prefix && w.metrics[r.NextHop] >= 0 && (!p.strict || prefix != prefixes[0]) {
				left = append(left, r)
			}
		}
	}
	by := func(cost func(*modelRoute) int) func(a, b *modelRoute) bool {
		return func(a, b *modelRoute) bool { return cost(a) < cost(b) }
	}
	flag := map[bool]int{true: 1}
	first := func(r *modelRoute) uint32 { return r.ASPath.AppendHops(nil)[0] }
	steps := []func(a, b *modelRoute) bool{
		by(func(r *modelRoute) int { return -flag[r.from.strict] }), // it sets a higher preference
		by(func(r *modelRoute) int { return r.ASPath.Len() }),
		by(func(r *modelRoute) int { return int(r.Origin) }),
		func(a, b *modelRoute) bool { return first(a) == first(b) && a.MED < b.MED },
		by(func(r *modelRoute) int { return flag[r.from.internal] }),
		by(func(r *modelRoute) int { return w.metrics[r.NextHop] }),
		by(func(r *modelRoute) int { return -r.from.n }),
		by(func(r *modelRoute) int { return int(r.pathID) }),
	}
	for len(left) > 0 {
		field := left
		for _, beats := range steps {
			rivals := field
			field = slices.DeleteFunc(slices.Clone(field), func(r *modelRoute) bool {
				return slices.ContainsFunc(rivals, func(rival *modelRoute) bool { return beats(rival, r) })
			})
		}
		ranked = append(ranked, field[0])
		left = slices.DeleteFunc(left, func(r *modelRoute) bool { return r == ranked[len(ranked)-1] })
	}
	return ranked
}

// shouldKnow returns what a neighbor must have been told.
func (w *world) shouldKnow(p *neighbor) map[routeKey]string {
	want := map[routeKey]string{}
	for _, prefix := range prefixes {
		routes := w.ranked(prefix)
		if p.out() != addPath {
			routes = routes[:min(1, len(routes))]
		}
		routes = slices.DeleteFunc(routes, func(r *modelRoute) bool { return p.silent || r.from == p || r.from.internal && p.internal })
		for i, r := range routes[:min(3, len(routes))] {
			key, path := routeKey{prefix: prefix}, r.ASPath
			if p.out() == addPath {
				key.pathID = uint32(i + 1)
			}
			if !p.internal {
				path = path.Prepend(ourAS, 1)
			}
			want[key] = path.String()
		}
	}
	return want
}

func (w *world) verify(t *rapid.T) {
	w.settle()
	for _, prefix := range prefixes {
		var want []string
		for _, r := range w.ranked(prefix) {
			want = append(want, fmt.Sprint(r.from.addr, r.NextHop, r.ASPath.AppendHops(nil)))
		}
		if !slices.Equal(w.fed[prefix], want) {
			t.Fatalf("%v was fed as %v, want %v", prefix, w.fed[prefix], want)
		}
	}
	for _, p := range w.peers {
		counts := p.Counts()[wire.IPv4]
		if counts.Received != len(p.routes) {
			t.Fatalf("neighbor %d has %+v, want %d received", p.n, counts, len(p.routes))
		}
		if want := w.shouldKnow(p); p.session != nil && (!maps.Equal(p.told, want) || counts.Advertised != len(want)) {
			t.Fatalf("neighbor %d was told %v (%+v), want %v", p.n, p.told, counts, want)
		}
	}
}

func (w *world) actions() map[string]func(*rapid.T) {
	onPeer := func(f func(*rapid.T, *neighbor)) func(*rapid.T) {
		return func(t *rapid.T) {
			p := w.peers[rapid.IntRange(0, len(w.peers)-1).Draw(t, "peer")]
			if p.session == nil {
				p.open()
			}
			f(t, p)
		}
	}
	announce := onPeer(func(t *rapid.T, p *neighbor) { p.update(t, true) })
	return map[string]func(*rapid.T){
		"announce": announce, "announce more": announce, "announce yet more": announce,
		"withdraw": onPeer(func(t *rapid.T, p *neighbor) { p.update(t, false) }),
		"close":    onPeer(func(t *rapid.T, p *neighbor) { p.close(rapid.Bool().Draw(t, "graceful")) }),
		"listen":   onPeer(func(_ *rapid.T, p *neighbor) { p.listen() }),
		"refresh":  onPeer(func(_ *rapid.T, p *neighbor) { p.session.Refresh(wire.IPv4) }),
		"end of RIB": onPeer(func(_ *rapid.T, p *neighbor) {
			p.session.Receive([]wire.Update{{EndOfRIB: true}}, unlimited)
			maps.DeleteFunc(p.routes, func(_ routeKey, r *modelRoute) bool { return r.stale })
		}),
		"configure": onPeer(func(t *rapid.T, p *neighbor) {
			p.strict, p.silent = rapid.Bool().Draw(t, "strict"), rapid.Bool().Draw(t, "silent")
			p.Configure(peerConfig(cmp.Or(map[bool]*filter.Chain{true: strict}[p.strict], lenient), cmp.Or(map[bool]*filter.Chain{true: rejectAll}[p.silent], lenient)))
		}),
		"move a next hop": func(t *rapid.T) {
			w.metrics[rapid.SampledFrom(nextHops).Draw(t, "next hop")] = rapid.IntRange(-1, 1).Draw(t, "metric")
			w.table.NextHopsChanged()
		},
		"maintain": func(*rapid.T) { w.maintain() },
		"feed":     func(*rapid.T) { w.table.feedBatch(w) },
		"verify":   w.verify,
	}
}

func (p *neighbor) update(t *rapid.T, announce bool) {
	var attrs wire.Attrs
	if announce {
		attrs = wire.Attrs{
			ASPath:  wire.Sequence(rapid.SliceOfN(rapid.Uint32Range(1, 2), 2, 3).Draw(t, "path")...),
			NextHop: rapid.SampledFrom(nextHops).Draw(t, "next hop"), Origin: rapid.SampledFrom([]uint8{0, 0, 0, 2}).Draw(t, "origin"),
			MED: rapid.Uint32Max(2).Draw(t, "MED"), HasMED: true,
		}
	}
	var a wire.Announcement
	a.Reset(wire.IPv4, true)
	for _, prefix := range rapid.SliceOfN(rapid.SampledFrom(prefixes), 1, 3).Draw(t, "prefixes") {
		key := routeKey{prefix, rapid.Uint32Max(1).Draw(t, "path ID")}
		if a.Add(prefix, key.pathID); announce {
			p.routes[key] = &modelRoute{from: p, routeKey: key, Attrs: attrs}
		} else {
			delete(p.routes, key)
		}
	}
	var out wire.Packer
	if announce {
		out.Announce(&a, attrs.Append(nil, false))
	} else {
		out.Withdraw(&a.Prefixes)
	}
	receive(p.session, out.Bytes, addPath)
}

func TestTableAgreesWithTheModelAndLeaksNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld()
		for range 3 {
			t.Repeat(w.actions())
		}
		w.verify(t)
		for _, p := range w.peers {
			if p.session != nil {
				p.close(false)
			}
			p.DropStale(wire.IPv4)
			clear(p.routes)
		}
		w.verify(t)
		s := &w.table.paths
		left := []int{w.table.index.Len(), w.table.entries.len(), w.table.routes.len(), s.len(), len(s.byHash), len(s.trails), len(s.gateways)}
		if slices.Max(left) != 0 {
			t.Fatalf("an empty table still has these prefixes, entries, routes, paths, hashes, trails and gateways: %v", left)
		}
	})
}

func (s *slab[T]) len() int { return int(s.last) - len(s.free) }

func TestNextHopsOfAnAdjacentPeer(t *testing.T) {
	discard := accepting(policy.Statement{Actions: policy.Actions{NextHop: netip.MustParseAddr("203.0.113.66")}})
	for _, tc := range []struct {
		global, linkLocal string
		chain             *filter.Chain
		want              string
	}{
		{"192.0.2.7", "", lenient, "192.0.2.7"},
		{"192.0.2.254", "", lenient, "rejected"}, // ours
		{"198.51.100.1", "", lenient, "rejected"},
		{"198.51.100.1", "", discard, "203.0.113.66"},
		{"2001:db8::7", "fe80::7", lenient, "2001:db8::7"},
		{"2001:db8:1::7", "fe80::7", lenient, "fe80::7%eth0"},
		{"::ffff:192.0.2.7", "fe80::7", lenient, "fe80::7%eth0"},
		{"::", "fe80::7", lenient, "fe80::7%eth0"},
		{"fe80::7", "", lenient, "fe80::7%eth0"},
		{"2001:db8:1::7", "", lenient, "rejected"},
	} {
		table, link := newTable(), linkTo(1)
		link.Zone, link.Subnets = "eth0", []netip.Prefix{netip.MustParsePrefix("192.0.2.254/24"), netip.MustParsePrefix("2001:db8::1/64")}
		var u wire.Update
		a := &u.Announced[0]
		a.NextHop = netip.MustParseAddr(tc.global)
		a.LinkLocal, _ = netip.ParseAddr(tc.linkLocal)
		prefix := netip.PrefixFrom(a.NextHop, 0).Masked()
		a.Reset(wire.FamilyOf(a.NextHop), false)
		a.Add(prefix, 0)
		table.NewPeer(addr(1), peerConfig(tc.chain, rejectAll)).Open(link).Receive([]wire.Update{u}, unlimited)
		got := "rejected"
		if v := table.Lookup(prefix)[0]; !v.Rejected {
			got = v.Attrs.NextHop.String()
		}
		if got != tc.want {
			t.Errorf("%s %s: %s, want %s", tc.global, tc.linkLocal, got, tc.want)
		}
	}
}

// A session that reads nothing costs no more as changes pile up, and is then
// told only the outcome, in full UPDATEs and with End-of-RIB after the last.
func TestSlowPeerGetsOnlyTheOutcomePacked(t *testing.T) {
	const routes = 3 * BatchSize
	w := newWorld()
	from, slow := w.peers[0], w.peers[2]
	var a wire.Announcement
	for i := range routes {
		a.Add(netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 0}), 24), 0)
	}
	for as := range uint32(3) {
		var out wire.Packer
		out.Announce(&a, (&wire.Attrs{ASPath: wire.Sequence(as + 1), NextHop: nextHops[0]}).Append(nil, false))
		receive(from.session, out.Bytes, wire.Dialect{})
	}
	var messages, announced, beforeEnd int
	drain(slow.session, func(stream []byte) {
		parse(stream, slow.out(), func(u *wire.Update) {
			if messages, announced = messages+1, announced+u.Len(); u.EndOfRIB && u.Family == wire.IPv4 {
				beforeEnd = announced
			}
			if u.Len() > 0 && u.Attrs.ASPath.String() != "100 3" {
				t.Fatalf("an outdated path was sent: %v", u.Attrs.ASPath)
			}
		})
	})
	if beforeEnd != routes || announced != routes || messages > routes/500 {
		t.Errorf("%d routes went out as %d in %d messages, %d before End-of-RIB", routes, announced, messages, beforeEnd)
	}
}

// Ranking a prefix takes more than linear time, under the lock that all share.
func TestOnePeerHasFewPathsForAPrefix(t *testing.T) {
	table, prefix := newTable(), netip.MustParsePrefix("198.18.0.0/24")
	announce := func(n int, paths uint32) {
		var u wire.Update
		a := &u.Announced[0]
		a.NextHop = addr(n)
		a.Reset(wire.IPv4, true)
		for id := range paths {
			a.Add(prefix, id)
		}
		table.NewPeer(addr(n), peerConfig(lenient, rejectAll)).Open(linkTo(n)).Receive([]wire.Update{u}, unlimited)
	}
	announce(1, 300)
	announce(2, 1)
	if got := len(table.Lookup(prefix)); got != 256 {
		t.Errorf("the prefix has %d paths, want 255 of one peer and 1 of the other", got)
	}
}
