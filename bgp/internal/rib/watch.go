package rib

import (
	"context"
	"iter"
	"net/netip"
	"slices"
)

// An Event is something that happened to a neighbor's routes.
type Event struct {
	Kind   EventKind
	Peer   netip.Addr
	Prefix netip.Prefix
	PathID uint32
	Trail  *Trail
}

// EventKind has the values and meanings of bgp.UpdateKind.
type EventKind uint8

// The kinds of Event.
const (
	Announced EventKind = iota
	Withdrawn
	Rejected
	Held
	DumpEnd
	PeerDown
)

// watchers collects events while the lock is held, if anyone wants them.
type watchers struct {
	list   []*func([]Event)
	events []Event
}

func (w *watchers) record(e Event) {
	if len(w.list) > 0 {
		w.events = append(w.events, e)
	}
}

func (w *watchers) flush() {
	if len(w.events) == 0 {
		return
	}
	for _, f := range w.list {
		(*f)(w.events)
	}
	w.events = w.events[:0]
}

// report records that a route is about to get a new accepted path, or none.
func (t *Table) report(kind EventKind, from *source, prefix netip.Prefix, r *route, accepted uint32) {
	if len(t.watchers.list) == 0 || from.local() || from.state != live {
		return
	}
	e := Event{Kind: Rejected, Peer: from.peer.addr, Prefix: prefix, PathID: r.pathID}
	if accepted != 0 {
		e.Kind, e.Trail = kind, t.paths.at(accepted).trail
	} else if r.accepted == 0 {
		return
	}
	t.watchers.record(e)
}

// Watch calls f, under the table's lock, with events as they happen. Among the
// first of them come the routes held, from a goroutine of their own. Once
// cancel has returned, f is not called again.
func (t *Table) Watch(ctx context.Context, f func([]Event)) (cancel func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.watchers.list = append(t.watchers.list, &f)
	ctx, stop := context.WithCancel(ctx)
	go t.dump(ctx, f)
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		stop()
		t.watchers.list = slices.DeleteFunc(t.watchers.list, func(other *func([]Event)) bool { return other == &f })
	}
}

func (t *Table) dump(ctx context.Context, f func([]Event)) {
	var events []Event
	t.walk(ctx, func(entries iter.Seq2[uint32, *entry]) {
		events = events[:0]
		for _, e := range entries {
			for r := range t.routesOf(e) {
				if from := t.sourceOf(r); r.accepted != 0 && from.state == live && !from.local() {
					events = append(events, Event{Held, from.peer.addr, t.prefixOf(e), r.pathID, t.paths.at(r.accepted).trail})
				}
			}
		}
		if len(events) > 0 && ctx.Err() == nil {
			f(events)
		}
	})
	t.mu.Lock()
	defer t.mu.Unlock()
	if ctx.Err() == nil {
		f([]Event{{Kind: DumpEnd}})
	}
}
