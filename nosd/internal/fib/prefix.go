package fib

import (
	"errors"
	"net/netip"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/internal/prefixmap"
)

const (
	// maxBatch bounds one write of routes.
	maxBatch = 4096
	// limitLifetime is how long a table that filled early is believed. What fits
	// in a hashed or algorithmic table depends on which routes they are.
	limitLifetime = 30 * time.Second
)

// entry is what the FIB keeps for each of a million prefixes: seven bytes.
type entry struct {
	// learned is the tag of BGP's paths, and have the tag in the data plane.
	// Each holds a reference.
	learned, have packedTag
	flags         flags
}

type packedTag [3]byte

func pack(id asic.TagID) packedTag { return packedTag{byte(id), byte(id >> 8), byte(id >> 16)} }

func (p packedTag) id() asic.TagID {
	return asic.TagID(p[0]) | asic.TagID(p[1])<<8 | asic.TagID(p[2])<<16
}

type flags uint8

const (
	// isSpecial: the prefix has a record in FIB.specials, which has its tag.
	isSpecial flags = 1 << iota
	// isInternal: BGP's best path is from iBGP.
	isInternal
	// isQueued: the prefix is in FIB.queue.
	isQueued
	// isBehind: the data plane does not have what routing wants.
	isBehind
	// mustWrite: the route differs from the data plane's in more than its tag.
	mustWrite
	// mustLeave: the route is to make room for a more important one.
	mustLeave
)

func (e *entry) set(flag flags, on bool) {
	if e.flags &^= flag; on {
		e.flags |= flag
	}
}

// family counts the routes of one address family.
type family struct {
	name     string
	capacity int
	// limit is the capacity or, until limitEnds, what the table proved to hold.
	limit     int
	limitEnds time.Time
	// installed counts the routes that the data plane has or may have, unknown
	// and stale those of them that hold no reference to their tag.
	installed, unknown, stale int
	behind                    int
	// full says that a route was left out for want of room.
	full bool
}

func newFamily(name string, capacity int) family {
	return family{name: name, capacity: capacity, limit: capacity}
}

func (f *FIB) family(prefix netip.Prefix) *family {
	if prefix.Addr().Is4() {
		return &f.families[0]
	}
	return &f.families[1]
}

func (f *FIB) enqueue(prefix netip.Prefix, e *entry) {
	if e.flags&isQueued == 0 {
		e.flags |= isQueued
		f.queue = append(f.queue, prefix)
	}
}

// wanted is the route that routing wants for a prefix; its tag is zero for none.
func (f *FIB) wanted(prefix netip.Prefix, e entry) asic.Route {
	if e.flags&isSpecial != 0 {
		return f.specials[prefix].route()
	}
	return asic.Route{Tag: e.learned.id()}
}

// routeBatch is a write in the making. Entries are updated as if it will succeed,
// and before is what to undo where it does not.
type routeBatch struct {
	updates []asic.RouteUpdate
	before  []asic.TagID
}

// writeRoutes brings the queued prefixes into the data plane.
func (f *FIB) writeRoutes() error {
	var err error
	for i, prefix := range f.queue {
		if i%prefixmap.Ahead == 0 {
			f.prefixes.Warm(f.queue[i:min(i+prefixmap.Ahead, len(f.queue))])
		}
		f.stage(prefix)
		if len(f.batch.updates) == maxBatch || i == len(f.queue)-1 {
			if failed := f.commit(); failed != nil {
				err = failed
			}
		}
	}
	if f.queue = f.queue[:0]; cap(f.queue) > 16*maxBatch {
		f.queue = nil
	}
	return err
}

// stage adds to the batch whatever one prefix needs.
func (f *FIB) stage(prefix netip.Prefix) {
	e, _ := f.prefixes.Entry(prefix)
	fam, route, have := f.family(prefix), f.wanted(prefix, *e), e.have.id()
	crowdedOut := route.Tag != 0 && (e.flags&mustLeave != 0 || have == 0 && fam.installed >= fam.limit)
	behind := crowdedOut || route.Tag == tagUnplaced
	if crowdedOut {
		fam.full = true
		f.upkeep.urgent = f.upkeep.urgent || e.flags&isSpecial != 0 && e.flags&isBehind == 0
	}
	if behind {
		// Its old path may be gone. The covering route is a better guess.
		route = asic.Route{}
	}
	switch {
	case have == tagStale && (route.Tag == 0 || f.awaitsBGP(prefix, *e)):
	case have == route.Tag && (have == 0 || e.flags&mustWrite == 0):
	case route.Tag != 0 && !f.tags.byID[route.Tag].written:
		behind = true
	default:
		f.batch.updates = append(f.batch.updates, asic.RouteUpdate{Key: prefix, Value: route, Delete: route.Tag == 0})
		f.batch.before = append(f.batch.before, have)
		f.setHave(fam, e, route.Tag)
		e.flags &^= mustWrite
	}
	e.flags &^= isQueued | mustLeave
	setBehind(fam, e, behind)
	if e.learned.id() == 0 && e.have.id() == 0 && e.flags&isSpecial == 0 {
		f.prefixes.Delete(prefix)
	}
}

// commit writes the batch, and corrects the entries of the updates that failed.
func (f *FIB) commit() error {
	batch := f.batch
	f.batch = routeBatch{batch.updates[:0], batch.before[:0]}
	if len(batch.updates) == 0 {
		return nil
	}
	err := f.opts.Device.WriteRoutes(batch.updates)
	for _, u := range batch.updates {
		f.opts.RouteWritten(u.Key)
	}
	if err == nil {
		return nil
	}
	undo := func(prefix netip.Prefix, have asic.TagID) *entry {
		e, _ := f.prefixes.Entry(prefix)
		f.setHave(f.family(prefix), e, have)
		setBehind(f.family(prefix), e, true)
		e.flags |= mustWrite
		return e
	}
	partial, ok := errors.AsType[*asic.BatchError](err)
	if !ok {
		for _, u := range batch.updates {
			undo(u.Key, tagUnknown)
		}
		return err
	}
	err = nil
	var squeezed []*family
	for _, failure := range partial.Failed {
		prefix := batch.updates[failure.Index].Key
		e := undo(prefix, batch.before[failure.Index])
		if !errors.Is(failure.Err, asic.ErrFull) {
			err = failure.Err
			continue
		}
		if f.family(prefix).full = true; e.flags&isSpecial != 0 {
			squeezed = append(squeezed, f.family(prefix))
		}
	}
	// The table is smaller than it said, and a route that matters is outside.
	for _, fam := range squeezed {
		fam.limit, fam.limitEnds = min(fam.limit, fam.installed), time.Now().Add(limitLifetime)
	}
	return err
}

func (f *FIB) setHave(fam *family, e *entry, tag asic.TagID) {
	f.count(fam, e.have.id(), -1)
	f.count(fam, tag, 1)
	f.moveRef(e.have.id(), tag)
	e.have = pack(tag)
}

func (f *FIB) count(fam *family, have asic.TagID, n int) {
	switch have {
	case 0:
		return
	case tagUnknown:
		fam.unknown += n
	case tagStale:
		fam.stale += n
	default:
		f.tags.byID[have].value.prefixes.Add(int64(n))
	}
	fam.installed += n
}

func setBehind(fam *family, e *entry, behind bool) {
	switch was := e.flags&isBehind != 0; {
	case behind && !was:
		fam.behind++
	case was && !behind:
		fam.behind--
	}
	e.set(isBehind, behind)
}
