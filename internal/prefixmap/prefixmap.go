// Package prefixmap is a hash map keyed by IP prefix, for full routing tables.
//
// A Go map keyed by [netip.Prefix] spends 32 bytes and a pointer on each key,
// which the garbage collector must then visit a million times a cycle. Here an
// IPv4 key takes 5 bytes and an IPv6 key 17, and neither holds a pointer.
package prefixmap

import (
	"encoding/binary"
	"iter"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
)

// Map maps prefixes to values. Keys must be valid and masked. The zero Map is
// empty and ready to use. It is not safe for concurrent use.
type Map[V any] struct {
	v4 table[[4]byte, V]
	v6 table[[16]byte, V]
}

// Len is the number of prefixes.
func (m *Map[V]) Len() int { return m.v4.count + m.v6.count }

// Len4 is the number of IPv4 prefixes.
func (m *Map[V]) Len4() int { return m.v4.count }

// Len6 is the number of IPv6 prefixes.
func (m *Map[V]) Len6() int { return m.v6.count }

// Get returns the value of exactly p.
func (m *Map[V]) Get(p netip.Prefix) (value V, ok bool) {
	if v := m.Find(p); v != nil {
		return *v, true
	}
	return value, false
}

// Find returns the place of p's value, or nil. Unlike Entry, it never moves a
// prefix, so it may be used during a walk.
func (m *Map[V]) Find(p netip.Prefix) *V {
	if p.Addr().Is4() {
		return m.v4.find(p.Addr().As4(), p.Bits())
	}
	return m.v6.find(p.Addr().As16(), p.Bits())
}

// Entry returns the place of p's value, adding a zero value if p is new. The
// pointer is good until the next insertion or deletion.
func (m *Map[V]) Entry(p netip.Prefix) (value *V, existed bool) {
	if p.Addr().Is4() {
		return m.v4.entry(p.Addr().As4(), p.Bits())
	}
	return m.v6.entry(p.Addr().As16(), p.Bits())
}

// Ahead is about how many prefixes to warm at a time. Many more would push the
// first out of the TLB again.
const Ahead = 128

// Warm brings the places of a batch of prefixes into the processor's cache. One
// at a time, each lookup in a full table waits for memory; here the waits overlap.
func (m *Map[V]) Warm(prefixes []netip.Prefix) {
	var places [64]*uint8
	var sum uint8
	for chunk := range slices.Chunk(prefixes, len(places)) {
		for i, p := range chunk {
			if p.Addr().Is4() {
				places[i] = m.v4.place(p.Addr().As4(), p.Bits())
			} else {
				places[i] = m.v6.place(p.Addr().As16(), p.Bits())
			}
		}
		for _, place := range places[:len(chunk)] {
			if place != nil {
				sum += *place
			}
		}
	}
	runtime.KeepAlive(sum) // or the compiler would drop the loads
}

// Set gives p a value.
func (m *Map[V]) Set(p netip.Prefix, value V) {
	v, _ := m.Entry(p)
	*v = value
}

// Delete removes p and returns the value that it had.
func (m *Map[V]) Delete(p netip.Prefix) (old V, ok bool) {
	if p.Addr().Is4() {
		return m.v4.remove(p.Addr().As4(), p.Bits())
	}
	return m.v6.remove(p.Addr().As16(), p.Bits())
}

// Longest returns the longest prefix that covers p, which may be p itself. It
// probes once for each length that is in use.
func (m *Map[V]) Longest(p netip.Prefix) (match netip.Prefix, value V, ok bool) {
	lengths := &m.v6.lengths
	if p.Addr().Is4() {
		lengths = &m.v4.lengths
	}
	for n := p.Bits(); n >= 0; n-- {
		if lengths[n] == 0 {
			continue
		}
		match = netip.PrefixFrom(p.Addr(), n).Masked()
		if v := m.Find(match); v != nil {
			return match, *v, true
		}
	}
	return netip.Prefix{}, value, false
}

// All visits every prefix in no particular order. Values may be changed
// meanwhile, but no prefix may be added or deleted.
func (m *Map[V]) All() iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) {
		for part := range Parts {
			if !m.visit(part, yield) {
				return
			}
		}
	}
}

// Parts is the number of parts into which a map divides its prefixes.
const Parts = 1 << partBits

// Part visits one part of the map, like All. A prefix never moves to another
// part, so a walk that lets the map change between parts still sees each prefix
// that was there throughout exactly once.
func (m *Map[V]) Part(part int) iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) { m.visit(part, yield) }
}

func (m *Map[V]) visit(part int, yield func(netip.Prefix, V) bool) bool {
	return m.v4.visit(part, netip.AddrFrom4, yield) && m.v6.visit(part, netip.AddrFrom16, yield)
}

const partBits = 8

type address interface{ [4]byte | [16]byte }

// table is an open-addressed hash table with linear probing. It is cut into
// parts that grow one by one, so growth never doubles the memory or pauses for
// longer than a 256th of the table takes to copy.
type table[A address, V any] struct {
	parts   []part[A, V]
	seed    [2]uint64
	count   int
	lengths [129]int32
}

type part[A address, V any] struct {
	slots []slot[A, V]
	used  int
}

type slot[A address, V any] struct {
	value V
	addr  A
	// size is the prefix length plus one; zero marks a free slot.
	size uint8
}

// hash is keyed by a random seed, since neighbors choose the prefixes.
func (t *table[A, V]) hash(addr A, size uint8) uint64 {
	var a, b uint64
	switch addr := any(&addr).(type) {
	case *[4]byte:
		a = uint64(binary.LittleEndian.Uint32(addr[:]))
	case *[16]byte:
		a, b = binary.LittleEndian.Uint64(addr[:]), binary.LittleEndian.Uint64(addr[8:])
	}
	return fold(fold(a^t.seed[0], b^t.seed[1])^uint64(size), 0x9e3779b97f4a7c15)
}

func fold(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a, b)
	return hi ^ lo
}

func (t *table[A, V]) partOf(hash uint64) *part[A, V] { return &t.parts[hash>>(64-partBits)] }

func (p *part[A, V]) home(hash uint64) int {
	return int(uint64(uint32(hash)) * uint64(len(p.slots)) >> 32)
}

func (p *part[A, V]) next(i int) int {
	if i++; i == len(p.slots) {
		return 0
	}
	return i
}

// probe returns the slot that holds the key, or the free one where it belongs.
func (p *part[A, V]) probe(hash uint64, addr A, size uint8) int {
	i := p.home(hash)
	for s := &p.slots[i]; s.size != 0 && (s.size != size || s.addr != addr); s = &p.slots[i] {
		i = p.next(i)
	}
	return i
}

// place points into the slot where a search for the key starts, without reading it.
func (t *table[A, V]) place(addr A, length int) *uint8 {
	if t.count == 0 {
		return nil
	}
	hash := t.hash(addr, uint8(length+1))
	if p := t.partOf(hash); p.used > 0 {
		return &p.slots[p.home(hash)].size
	}
	return nil
}

func (t *table[A, V]) locate(addr A, length int) (p *part[A, V], i int, ok bool) {
	if t.count == 0 {
		return nil, 0, false
	}
	size := uint8(length + 1)
	hash := t.hash(addr, size)
	if p = t.partOf(hash); p.used == 0 {
		return nil, 0, false
	}
	i = p.probe(hash, addr, size)
	return p, i, p.slots[i].size != 0
}

func (t *table[A, V]) find(addr A, length int) *V {
	if p, i, ok := t.locate(addr, length); ok {
		return &p.slots[i].value
	}
	return nil
}

func (t *table[A, V]) entry(addr A, length int) (*V, bool) {
	if t.parts == nil {
		t.parts = make([]part[A, V], Parts)
		t.seed = [2]uint64{rand.Uint64(), rand.Uint64()}
	}
	size := uint8(length + 1)
	hash := t.hash(addr, size)
	p := t.partOf(hash)
	if 5*(p.used+1) > 4*len(p.slots) {
		t.grow(p)
	}
	s := &p.slots[p.probe(hash, addr, size)]
	if s.size != 0 {
		return &s.value, true
	}
	s.addr, s.size = addr, size
	p.used++
	t.count++
	t.lengths[length]++
	return &s.value, false
}

// grow adds only a third: a part is copied within the cache, and a router has
// several tables of a million prefixes.
func (t *table[A, V]) grow(p *part[A, V]) {
	old := p.slots
	p.slots = slices.Grow([]slot[A, V](nil), 4+len(old)*4/3)
	p.slots = p.slots[:cap(p.slots)]
	for i := range old {
		if s := &old[i]; s.size != 0 {
			p.slots[p.probe(t.hash(s.addr, s.size), s.addr, s.size)] = *s
		}
	}
}

// remove closes the gap that it leaves by moving later slots back, so that
// churn leaves no tombstones.
func (t *table[A, V]) remove(addr A, length int) (old V, ok bool) {
	p, gap, ok := t.locate(addr, length)
	if !ok {
		return old, false
	}
	old = p.slots[gap].value
	for i := p.next(gap); p.slots[i].size != 0; i = p.next(i) {
		s := &p.slots[i]
		home := p.home(t.hash(s.addr, s.size))
		if reachable := gap < i && gap < home && home <= i || i < gap && (gap < home || home <= i); !reachable {
			p.slots[gap], gap = *s, i
		}
	}
	p.slots[gap] = slot[A, V]{}
	if p.used--; p.used == 0 {
		p.slots = nil
	}
	t.count--
	t.lengths[length]--
	return old, true
}

func (t *table[A, V]) visit(part int, from func(A) netip.Addr, yield func(netip.Prefix, V) bool) bool {
	if t.count == 0 {
		return true
	}
	for _, s := range t.parts[part].slots {
		if s.size != 0 && !yield(netip.PrefixFrom(from(s.addr), int(s.size)-1), s.value) {
			return false
		}
	}
	return true
}
