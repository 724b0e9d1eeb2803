package rib

import (
	"context"
	"net/netip"
)

// A Reader is told of the ranked, learned paths of each prefix that changes.
type Reader interface {
	// Add is called under the table's lock. It must copy the slice.
	Add(prefix netip.Prefix, paths []*Trail, equal int)
	// Flush follows each batch, without the lock.
	Flush()
}

type feed struct {
	backlog
	barriers []barrier

	paths  []*path  // scratch
	trails []*Trail // scratch
}

// A barrier is a function that waits for the backlog as it was in some lap.
type barrier struct {
	laps int
	call func()
}

func (t *Table) markFeed(id uint32, e *entry) {
	if t.feed.add(id) {
		e.holds++
	}
}

// Feed serves the table's one Reader until ctx ends.
func (t *Table) Feed(ctx context.Context, r Reader) {
	for ctx.Err() == nil {
		due, more := t.feedBatch(r)
		if ctx.Err() != nil {
			return // the batch may show the sessions being closed
		}
		r.Flush()
		for _, call := range due {
			call()
		}
		if !more {
			select {
			case <-ctx.Done():
			case <-t.feed.wake:
			}
		}
	}
}

func (t *Table) feedBatch(r Reader) (due []func(), more bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := &t.feed
	for n := 0; n < 2*BatchSize && f.count > 0; n++ {
		id := f.take()
		t.tell(r, t.entries.at(id))
		t.unhold(id)
	}
	for len(f.barriers) > 0 && f.served(f.barriers[0].laps) {
		due, f.barriers = append(due, f.barriers[0].call), f.barriers[1:]
	}
	return due, f.count > 0
}

// Tell adds one prefix to a Reader, if the table has it.
func (t *Table) Tell(r Reader, prefix netip.Prefix) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if id, ok := t.index.Get(prefix); ok {
		t.tell(r, t.entries.at(id))
	}
}

func (t *Table) tell(r Reader, e *entry) {
	f, equal := &t.feed, t.forwarding(e)
	f.trails = f.trails[:0]
	for _, p := range f.paths {
		f.trails = append(f.trails, p.trail)
	}
	r.Add(t.prefixOf(e), f.trails, equal)
}

// forwarding puts an entry's usable, learned paths in t.feed.paths, and returns
// the size of the multipath set at their front.
func (t *Table) forwarding(e *entry) (equal int) {
	paths := t.feed.paths[:0]
	for r := range t.routesOf(e) {
		if p := t.usablePath(r); p != nil && p.trail.Peer.IsValid() {
			paths = append(paths, p)
		}
	}
	t.feed.paths = paths
	return t.multipath(e, paths)
}
