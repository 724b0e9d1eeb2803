package trie

import (
	"encoding/binary"
	"net/netip"

	"github.com/nosd-router/nosd/asic"
)

// New returns the writer of a Memory that is all zero, for tags up to maxTag.
// Before it uses a node again it calls quiesce, which waits until the packets
// that are in the trie have left.
func New(mem Memory, maxTag int, quiesce func()) *Trie {
	return &Trie{
		mem:       mem,
		nodes:     pool{size: uint32(len(mem.Covers)), next: 1, quiesce: quiesce},
		monitored: pool{size: uint32(len(mem.Monitored)), next: 1, quiesce: quiesce},
		reach:     [2][]uint64{make([]uint64, maxTag+1), make([]uint64, maxTag+1)},
	}
}

// Adopt takes over what an earlier writer left in a new Trie's Memory. If that
// one died while it wrote a route, the route ends up whole.
func (t *Trie) Adopt() {
	nodes, monitored := make([]bool, t.nodes.size), make([]bool, t.monitored.size)
	count := func(p netip.Prefix, leaf uint32) {
		t.reach[family(p.Addr())][t.route(leaf).Tag] += extent(p)
		if leaf&SlotMonitored != 0 {
			monitored[leaf&indexMask] = true
		}
	}
	t.walk(visitor{
		node: func(node uint32) { nodes[node] = true },
		leaf: func(l level, p netip.Prefix, leaf uint32) {
			if p.Bits() == l.to {
				count(p, leaf)
			} else if _, seen := t.spread.Get(p); !seen {
				t.spread.Set(p, leaf)
				t.paint(l.span(keyOf(p.Addr()), p.Bits()), leaf)
				count(p, leaf)
			}
		},
	})
	t.nodes.adopt(nodes)
	t.monitored.adopt(monitored)
}

// Routes returns the table in no particular order.
func (t *Trie) Routes() []asic.RouteUpdate {
	size := t.spread.Len()
	t.walkSingle(func(netip.Prefix, uint32) { size++ })
	routes := make([]asic.RouteUpdate, 0, size)
	add := func(p netip.Prefix, leaf uint32) {
		routes = append(routes, asic.RouteUpdate{Key: p, Value: t.route(leaf)})
	}
	t.walkSingle(add)
	for p, leaf := range t.spread.All() {
		add(p, leaf)
	}
	return routes
}

// walkSingle visits the prefixes that take one slot.
func (t *Trie) walkSingle(visit func(netip.Prefix, uint32)) {
	t.walk(visitor{node: func(uint32) {}, leaf: func(l level, p netip.Prefix, leaf uint32) {
		if p.Bits() == l.to {
			visit(p, leaf)
		}
	}})
}

// A visitor sees each node once, and each leaf at least once.
type visitor struct {
	node func(node uint32)
	leaf func(l level, p netip.Prefix, leaf uint32)
}

func (t *Trie) walk(v visitor) {
	for family := range 2 {
		t.walkLevel(t.top(family), family, key{}, v)
		t.walkLevel(t.root(family), family, key{}, v)
	}
}

func (t *Trie) walkLevel(l level, family int, base key, v visitor) {
	var previous uint32
	for i := range l.slots {
		slot := l.slots[i]
		if slot == 0 || slot == previous && i%(1<<(l.to-length(slot))) != 0 {
			continue
		}
		k := l.keyAt(base, i)
		if previous = *t.leafOf(&slot); previous != 0 {
			v.leaf(l, netip.PrefixFrom(k.addr(family), length(previous)).Masked(), previous)
		}
		if slot&SlotNode != 0 {
			v.node(slot & indexMask)
			t.walkLevel(t.below(l, slot), family, k, v)
		}
	}
}

// keyAt is the inverse of index.
func (l level) keyAt(base key, index int) key {
	if l.to > 64 {
		base.low |= uint64(index) << (128 - l.to)
	} else {
		base.high |= uint64(index) << (64 - l.to)
	}
	return base
}

func (k key) addr(family int) netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], k.high)
	binary.BigEndian.PutUint64(b[8:], k.low)
	if family == 0 {
		return netip.AddrFrom4([4]byte(b[:]))
	}
	return netip.AddrFrom16(b)
}
