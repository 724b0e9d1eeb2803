// Package trie writes the routing table that bpf/stage1.h reads, and describes.
//
// Packets read the table while it changes, so every change is a series of
// single aligned stores, after each of which every address has either its old
// route or its new one.
package trie

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"sync/atomic"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/internal/prefixmap"
)

// The shape of the trie, as in bpf/stage1.h.
const (
	TopBits   = 8
	Root4Bits = 24
	Root6Bits = 16
	NodeBits  = 4

	SlotNode        = 1 << 30
	SlotMonitored   = 1 << 29
	SlotLengthShift = 21

	indexMask = 1<<SlotLengthShift - 1
	nodeSlots = 1 << NodeBits
)

// Memory is the arrays that the BPF program reads.
type Memory struct {
	Top, Root4, Root6, Nodes, Covers []uint32
	Monitored                        []asic.Route
}

// Trie is the writer of a Memory. It is not safe for concurrent use.
type Trie struct {
	mem              Memory
	nodes, monitored pool
	// spread has the leaves of the prefixes that take several slots, which longer
	// ones of the same level can hide. The others, such as all IPv4 /24s, are
	// only in mem.
	spread prefixmap.Map[uint32]
	// reach is, by family and tag, how much address space the tag's routes span.
	reach [2][]uint64
}

// level is an array of slots for the prefixes of more than from bits, and up to
// to. The last width bits before to are the index.
type level struct {
	slots           []uint32
	from, to, width int
}

// key is an address with its first bit at the top of high.
type key struct{ high, low uint64 }

func keyOf(a netip.Addr) key {
	if a.Is4() {
		b := a.As4()
		return key{high: uint64(binary.BigEndian.Uint32(b[:])) << 32}
	}
	b := a.As16()
	return key{binary.BigEndian.Uint64(b[:]), binary.BigEndian.Uint64(b[8:])}
}

func (l level) index(k key) int {
	word, to := k.high, l.to
	if to > 64 {
		word, to = k.low, to-64
	}
	return int(word >> (64 - to) & (1<<l.width - 1))
}

// span returns the slots of a prefix that ends in the level.
func (l level) span(k key, bits int) []uint32 {
	first := l.index(k)
	return l.slots[first : first+1<<(l.to-bits)]
}

func family(a netip.Addr) int {
	if a.Is4() {
		return 0
	}
	return 1
}

func (t *Trie) top(family int) level {
	return level{t.mem.Top[family<<TopBits:][:1<<TopBits], -1, TopBits, TopBits}
}

func (t *Trie) root(family int) level {
	if family == 0 {
		return level{t.mem.Root4, TopBits, Root4Bits, Root4Bits}
	}
	return level{t.mem.Root6, TopBits, Root6Bits, Root6Bits}
}

// first returns the level at which the search for a prefix starts.
func (t *Trie) first(p netip.Prefix) level {
	if p.Bits() <= TopBits {
		return t.top(family(p.Addr()))
	}
	return t.root(family(p.Addr()))
}

// below returns the node that a slot of l points to.
func (t *Trie) below(l level, slot uint32) level {
	return level{t.mem.Nodes[(slot&indexMask)*nodeSlots:][:nodeSlots], l.to, l.to + NodeBits, NodeBits}
}

// leafOf returns where a slot's leaf is kept: in it or, if it points to a node,
// in that node's cover.
func (t *Trie) leafOf(slot *uint32) *uint32 {
	if *slot&SlotNode != 0 {
		return &t.mem.Covers[*slot&indexMask]
	}
	return slot
}

func length(leaf uint32) int { return int(leaf >> SlotLengthShift & 0xff) }

func (t *Trie) route(leaf uint32) asic.Route {
	if leaf&SlotMonitored != 0 {
		return t.mem.Monitored[leaf&indexMask]
	}
	return asic.Route{Tag: asic.TagID(leaf & indexMask)}
}

// Warm brings into the processor's cache what the first few updates will read,
// so that the waits for memory overlap. It returns for how many.
func (t *Trie) Warm(batch []asic.RouteUpdate) int {
	batch = batch[:min(len(batch), prefixmap.Ahead)]
	spread := make([]netip.Prefix, 0, prefixmap.Ahead)
	roots := make([]*uint32, 0, prefixmap.Ahead)
	for i := range batch {
		if p := batch[i].Key; p.Addr().Is4() {
			root := t.root(0)
			if roots = append(roots, &root.slots[root.index(keyOf(p.Addr()))]); p.Bits() != Root4Bits {
				spread = append(spread, p)
			}
		}
	}
	for _, slot := range roots {
		atomic.LoadUint32(slot)
	}
	t.spread.Warm(spread)
	return len(batch)
}

// Put adds or replaces a route. If it fails, the table is as it was.
func (t *Trie) Put(p netip.Prefix, r asic.Route) error {
	k, bits := keyOf(p.Addr()), p.Bits()
	l, err := t.grow(t.first(p), k, bits)
	var leaf uint32
	if err == nil {
		leaf, err = t.newLeaf(bits, r)
	}
	if err != nil {
		t.prune(t.first(p), k, bits)
		return fmt.Errorf("route %v: %w", p, err)
	}

	old := t.exact(l, k, p)
	if bits < l.to {
		t.spread.Set(p, leaf)
	}
	t.paint(l.span(k, bits), leaf)
	t.retire(p, old)
	t.reach[family(p.Addr())][r.Tag] += extent(p)
	return nil
}

// grow returns the level in which a prefix ends, adding nodes on the way.
func (t *Trie) grow(l level, k key, bits int) (level, error) {
	for bits > l.to {
		slot := &l.slots[l.index(k)]
		if *slot&SlotNode == 0 {
			node, ok := t.nodes.take()
			if !ok {
				return l, fmt.Errorf("%w: all %d nodes of the trie are in use", asic.ErrFull, t.nodes.size-1)
			}
			clear(t.below(l, node).slots)
			t.mem.Covers[node] = *slot
			atomic.StoreUint32(slot, SlotNode|node)
		}
		l = t.below(l, *slot)
	}
	return l, nil
}

func (t *Trie) newLeaf(bits int, r asic.Route) (uint32, error) {
	leaf := uint32(bits) << SlotLengthShift
	if r.FancySlot == 0 && r.BlinkSlot == 0 {
		return leaf | uint32(r.Tag), nil
	}
	i, ok := t.monitored.take()
	if !ok {
		return 0, fmt.Errorf("%w: %d routes are monitored", asic.ErrFull, t.monitored.size-1)
	}
	t.mem.Monitored[i] = r
	return leaf | SlotMonitored | i, nil
}

// exact returns the leaf of a prefix that ends in l, or zero.
func (t *Trie) exact(l level, k key, p netip.Prefix) uint32 {
	if p.Bits() < l.to {
		leaf, _ := t.spread.Get(p)
		return leaf
	}
	if leaf := *t.leafOf(&l.slots[l.index(k)]); length(leaf) == l.to {
		return leaf
	}
	return 0
}

// paint writes a leaf over those of slots that no longer prefix has taken.
func (t *Trie) paint(slots []uint32, leaf uint32) {
	for i := range slots {
		if at := t.leafOf(&slots[i]); *at != leaf && length(*at) <= length(leaf) {
			atomic.StoreUint32(at, leaf)
		}
	}
}

// retire accounts for a leaf, if any, that is no longer in the table.
func (t *Trie) retire(p netip.Prefix, leaf uint32) {
	if leaf == 0 {
		return
	}
	t.reach[family(p.Addr())][t.route(leaf).Tag] -= extent(p)
	if leaf&SlotMonitored != 0 {
		t.monitored.retire(leaf & indexMask)
	}
}

// Delete removes a route, if it is there.
func (t *Trie) Delete(p netip.Prefix) {
	k, bits := keyOf(p.Addr()), p.Bits()
	l := t.first(p)
	for bits > l.to {
		slot := l.slots[l.index(k)]
		if slot&SlotNode == 0 {
			return
		}
		l = t.below(l, slot)
	}
	old := t.exact(l, k, p)
	if old == 0 {
		return
	}
	if bits < l.to {
		t.spread.Delete(p)
	}
	heir := t.heir(l, p)
	slots := l.span(k, bits)
	for i := range slots {
		if at := t.leafOf(&slots[i]); *at == old {
			atomic.StoreUint32(at, heir)
		}
	}
	t.retire(p, old)
	t.prune(t.first(p), k, bits)
}

// heir returns the leaf of the longest shorter prefix of the level that covers
// p, or zero.
func (t *Trie) heir(l level, p netip.Prefix) uint32 {
	for bits := p.Bits() - 1; bits > l.from; bits-- {
		if leaf, ok := t.spread.Get(netip.PrefixFrom(p.Addr(), bits).Masked()); ok {
			return leaf
		}
	}
	return 0
}

// prune removes the empty nodes on the way to a prefix. A packet that is inside
// one still finds its cover.
func (t *Trie) prune(l level, k key, bits int) {
	slot := &l.slots[l.index(k)]
	if bits <= l.to || *slot&SlotNode == 0 {
		return
	}
	child := t.below(l, *slot)
	t.prune(child, k, bits)
	if [nodeSlots]uint32(child.slots) == [nodeSlots]uint32{} {
		node := *slot & indexMask
		atomic.StoreUint32(slot, t.mem.Covers[node])
		t.nodes.retire(node)
	}
}

// extent is the size of a prefix, in units so small that sums do not overflow.
func extent(p netip.Prefix) uint64 { return 1 << max(0, 56-p.Bits()) }

// Reach returns, for each tag, a measure of the address space that its IPv4 or
// IPv6 routes span. The slice changes with the table.
func (t *Trie) Reach(ipv6 bool) []uint64 {
	if ipv6 {
		return t.reach[1]
	}
	return t.reach[0]
}
