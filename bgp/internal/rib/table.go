// Package rib holds every BGP route, ranks the routes of each prefix, and
// works out what to tell the forwarding plane and each neighbor.
//
// There is one table for all neighbors. An entry (a prefix) heads a ranked list
// of routes, and a route names two interned paths: the attributes as received,
// and as import policy left them. Entries and routes are numbers in slabs and
// hold no pointers.
//
// Nothing is ever pushed to a reader. A change sets a bit in the backlog of the
// feed and of each session, and they pull the current state at their own pace,
// so a slow reader costs no memory and stalls nobody. One lock guards it all;
// no one holds it for more than a batch, or across I/O.
package rib

import (
	"context"
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"
	"sync"

	"github.com/nosd-router/nosd/bgp/internal/rpki"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
	"github.com/nosd-router/nosd/internal/prefixmap"
)

// BatchSize is about how many prefixes are handled in one hold of the lock.
const BatchSize = 2048

// Config is what all neighbors have in common.
type Config struct {
	AS               uint32
	RouterID         netip.Addr
	AlwaysCompareMED bool
	Multipath        [wire.Families]Multipath
}

// Multipath bounds the set of equal paths.
type Multipath struct {
	External, Internal int
	MultipleAS         bool
}

// A Table is the routing information base. Its methods, and those of its peers
// and sessions, may be called from any goroutine.
type Table struct {
	chores choreList

	mu      sync.Mutex
	config  Config
	index   prefixmap.Map[uint32]
	entries slab[entry]
	addrs   slab[[16]byte]
	routes  slab[route]
	paths   pathStore
	records *rpki.Table
	// clusters are those in which this router is a reflector.
	clusters [][4]byte

	sources  map[*source]struct{}
	locals   map[policy.Protocol]*localPeer
	exports  [wire.Families][]*export
	deferred bool
	frozen   bool
	feed     feed
	watchers watchers

	ranking  []candidate    // scratch
	upcoming []netip.Prefix // scratch
}

// An entry is a prefix. It lives while it has routes or a reader needs it.
type entry struct {
	// addr is an IPv4 address, or the number of an IPv6 address in Table.addrs.
	addr uint32
	head uint32
	// holds counts the backlogs that have the entry, and the neighbors that do.
	holds uint16
	bits  uint8
	flags uint8
}

const (
	entryInUse = 1 << iota
	entryIPv6
	// entryHasBest says that the head was usable when the list was ranked.
	entryHasBest
)

func (e *entry) family() wire.Family { return wire.Family(e.flags & entryIPv6 / entryIPv6) }

// A route is one peer's path to a prefix.
type route struct {
	next     uint32
	received uint32
	// accepted is 0 if the route was rejected.
	accepted uint32
	pathID   uint32
}

// New returns an empty table, which needs Maintain and Feed to be run. It calls
// resolve under its lock. With deferred, sessions that negotiated graceful
// restart are told nothing until EndDeferral.
func New(resolve func(netip.Addr) (metric uint32, ok bool), deferred bool) *Table {
	t := &Table{paths: newPathStore(resolve), records: new(rpki.Table), sources: map[*source]struct{}{}, deferred: deferred}
	t.chores.wake = make(chan struct{}, 1)
	t.feed.wake = make(chan struct{}, 1)
	t.locals = map[policy.Protocol]*localPeer{policy.Connected: t.newLocal(policy.Connected), policy.Static: t.newLocal(policy.Static)}
	return t
}

// Configure changes the common settings and the clusters in which this router
// is a reflector, and applies them in the background.
func (t *Table) Configure(c Config, clusters [][4]byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !slices.Equal(t.clusters, clusters) {
		t.clusters = clusters
		for s := range t.sources {
			if s.internal {
				t.refilter(s.peer, s.family)
			}
		}
	}
	if t.config != c {
		t.config = c
		t.chores.add(func(c *chores) { c.rerank = true })
	}
}

// RouterID returns the configured router ID.
func (t *Table) RouterID() netip.Addr {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.config.RouterID
}

func (t *Table) prefixOf(e *entry) netip.Prefix {
	if e.flags&entryIPv6 != 0 {
		return netip.PrefixFrom(netip.AddrFrom16(*t.addrs.at(e.addr)), int(e.bits))
	}
	var addr [4]byte
	binary.BigEndian.PutUint32(addr[:], e.addr)
	return netip.PrefixFrom(netip.AddrFrom4(addr), int(e.bits))
}

func number(a netip.Addr) uint32 {
	b := a.As4()
	return binary.BigEndian.Uint32(b[:])
}

// entryFor finds or makes the entry of a prefix.
func (t *Table) entryFor(prefix netip.Prefix) uint32 {
	id, existed := t.index.Entry(prefix)
	if !existed {
		e := entry{bits: uint8(prefix.Bits()), flags: entryInUse}
		if prefix.Addr().Is4() {
			e.addr = number(prefix.Addr())
		} else {
			e.addr, e.flags = t.addrs.add(prefix.Addr().As16()), entryInUse|entryIPv6
		}
		*id = t.entries.add(e)
	}
	return *id
}

// collect frees an entry if nothing needs it.
func (t *Table) collect(id uint32) {
	e := t.entries.at(id)
	if e.head != 0 || e.holds != 0 {
		return
	}
	t.index.Delete(t.prefixOf(e))
	if e.flags&entryIPv6 != 0 {
		t.addrs.remove(e.addr)
	}
	t.entries.remove(id)
}

func (t *Table) unhold(id uint32) {
	t.entries.at(id).holds--
	t.collect(id)
}

// routesOf yields the routes of an entry in their order.
func (t *Table) routesOf(e *entry) iter.Seq[*route] {
	return func(yield func(*route) bool) {
		for id := e.head; id != 0; id = t.routes.at(id).next {
			if !yield(t.routes.at(id)) {
				return
			}
		}
	}
}

// usablePath returns the accepted path of a route, if it may be used.
func (t *Table) usablePath(r *route) *path {
	if r.accepted != 0 {
		if p := t.paths.at(r.accepted); p.usable() {
			return p
		}
	}
	return nil
}

func (t *Table) sourceOf(r *route) *source { return t.paths.at(r.received).source }

// entriesIn yields the entries in use with numbers from first, up to a batch.
func (t *Table) entriesIn(first uint32) iter.Seq2[uint32, *entry] {
	return func(yield func(uint32, *entry) bool) {
		for id := first; id <= t.entries.last && id < first+BatchSize; id++ {
			if e := t.entries.at(id); e.flags&entryInUse != 0 && !yield(id, e) {
				return
			}
		}
	}
}

// walk calls batch under the lock for each batch of entries, until ctx ends. An
// entry that exists throughout is seen exactly once.
func (t *Table) walk(ctx context.Context, batch func(iter.Seq2[uint32, *entry])) {
	for first, more := uint32(1), true; more && ctx.Err() == nil; first += BatchSize {
		t.mu.Lock()
		batch(t.entriesIn(first))
		more = first+BatchSize <= t.entries.last
		t.mu.Unlock()
	}
}
