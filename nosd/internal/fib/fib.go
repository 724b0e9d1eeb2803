// Package fib selects routes and keeps the data plane's tables equal to them.
//
// It has two halves, with a lock each. The tables (prefixes, tags, groups, next
// hops) follow routing, and may be busy for as long as a full table takes to
// load. The steering half turns the arbiter's decisions into failure state, and
// never waits for the tables.
//
// A write that fails is not an error to the caller. The FIB remembers what the
// data plane lacks, raises an alarm, and tries again.
package fib

import (
	"iter"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/internal/prefixmap"
	"github.com/nosd-router/nosd/nosd/internal/alarm"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// Options connect a FIB to its surroundings. The functions may be nil. They are
// called with the FIB locked, so they must not block or call it.
type Options struct {
	Device  asic.Device
	Arbiter *arbiter.Arbiter
	Alarms  *alarm.Set
	// Adopt is what the data plane held at the start. It stays until routing
	// replaces it or Sweep removes it.
	Adopt *asic.Tables

	// Relearn asks BGP to pass the prefixes, or all if there are none, through
	// Learn again.
	Relearn func(...netip.Prefix)
	// ResolutionChanged says that Resolve may give other answers now.
	ResolutionChanged func()
	// NeedNeighbors gives the whole set of neighbors that routes point to.
	NeedNeighbors func([]ports.Neighbor)
	// RouteWritten says that the data plane may have another route for a prefix.
	RouteWritten func(netip.Prefix)
}

// FIB is the forwarding table. Its methods are safe for concurrent use.
type FIB struct {
	opts     Options
	capacity asic.Capacity
	steering *steering
	// resolver is replaced whole, so that Resolve needs no lock.
	resolver atomic.Pointer[resolver]

	mu      sync.Mutex
	sources map[string][]Route

	nextHops *table[asic.NextHopID, hopKey, asic.NextHop]
	groups   *table[asic.GroupID, groupKey, group]
	tags     *table[asic.TagID, asic.Tag, *tagLoad]
	links    *table[asic.LinkID, Link, encoded]

	prefixes prefixmap.Map[entry]
	specials map[netip.Prefix]*special
	// inheritors are the monitored prefixes that have no route of their own.
	inheritors prefixTrie
	families   [2]family
	// queue has the prefixes that may need writing.
	queue   []netip.Prefix
	batch   routeBatch
	planner planner

	policies  map[string]BackupPolicy
	observers []Observer
	upkeep    upkeep
	// neighborsStale says that NeedNeighbors is due.
	neighborsStale bool
}

// prefixTrie is a [bart.Lite]. Were that a field's type, Go would compile all its
// generic methods again in every package that sees a FIB, for seconds each.
type prefixTrie interface {
	Insert(netip.Prefix)
	Delete(netip.Prefix)
	Get(netip.Prefix) bool
	Size() int
	OverlapsPrefix(netip.Prefix) bool
	Subnets(netip.Prefix) iter.Seq[netip.Prefix]
}

// New returns a FIB, and registers it with the arbiter for the core's kinds of
// subject.
func New(opts Options) *FIB {
	if opts.Relearn == nil {
		opts.Relearn = func(...netip.Prefix) {}
	}
	if opts.ResolutionChanged == nil {
		opts.ResolutionChanged = func() {}
	}
	if opts.NeedNeighbors == nil {
		opts.NeedNeighbors = func([]ports.Neighbor) {}
	}
	if opts.RouteWritten == nil {
		opts.RouteWritten = func(netip.Prefix) {}
	}
	capacity := opts.Device.Info().Capacity
	f := &FIB{
		opts:       opts,
		capacity:   capacity,
		steering:   newSteering(opts.Device),
		sources:    map[string][]Route{},
		nextHops:   newTable[asic.NextHopID, hopKey, asic.NextHop]("next-hops", capacity.NextHops),
		groups:     newTable[asic.GroupID, groupKey, group]("groups", capacity.Groups),
		tags:       newTable[asic.TagID, asic.Tag, *tagLoad]("tags", min(capacity.Tags, int(maxTag))),
		links:      newTable[asic.LinkID, Link, encoded]("links", min(capacity.Links, 1<<16-1)),
		specials:   map[netip.Prefix]*special{},
		families:   [2]family{newFamily("ipv4-routes", capacity.IPv4Routes), newFamily("ipv6-routes", capacity.IPv6Routes)},
		inheritors: new(bart.Lite),
		policies:   map[string]BackupPolicy{},
	}
	f.resolver.Store(newResolver(&ports.Snapshot{}, nil, nil))
	for _, kind := range []arbiter.Kind{arbiter.Port, arbiter.Neighbor, arbiter.ASLink, arbiter.Tunnel} {
		opts.Arbiter.Register(kind, f.steering)
	}
	var due atomic.Bool // One look serves a whole batch of decisions.
	opts.Arbiter.Subscribe(func(c arbiter.Change) {
		if (c.Subject.Kind == arbiter.Neighbor || c.Subject.Kind == arbiter.Tunnel) && !due.Swap(true) {
			time.AfterFunc(0, func() {
				due.Store(false)
				f.followTracked()
			})
		}
	})
	if opts.Adopt != nil {
		f.adopt(opts.Adopt)
	}
	return f
}

// Close stops the FIB from writing. The data plane keeps what it has.
func (f *FIB) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.upkeep.stop()
}
