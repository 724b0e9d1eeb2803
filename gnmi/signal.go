package gnmi

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
)

// waker wakes one subscriber. Wake-ups that come while it is busy count as one.
type waker chan struct{}

func newWaker() waker { return make(waker, 1) }

func (w waker) wake() {
	select {
	case w <- struct{}{}:
	default:
	}
}

// listeners is a set that is usually empty, and costs nothing then.
type listeners[T comparable] struct {
	count atomic.Int32
	mu    sync.Mutex
	set   []T
}

func (l *listeners[T]) add(listener T) (remove func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.set = append(l.set, listener)
	l.count.Add(1)
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		i := slices.Index(l.set, listener)
		l.set = slices.Delete(l.set, i, i+1)
		l.count.Add(-1)
	}
}

func (l *listeners[T]) each(visit func(T)) {
	if l.count.Load() == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, listener := range l.set {
		visit(listener)
	}
}

// Signal announces that the state of a [Source] has changed. The zero Signal is
// ready to use.
type Signal struct {
	version atomic.Uint64
	wakers  listeners[waker]
}

// Notify announces a change. It never waits for a subscriber.
func (s *Signal) Notify() {
	s.version.Add(1)
	s.wakers.each(waker.wake)
}

// maxBacklog is how many changed entries a subscriber may have yet to hear of
// before it is dropped. It is enough for a full table to load at once.
const maxBacklog = 1_500_000

// Feed announces which entries of a streamed list have changed. The zero Feed is
// ready to use.
type Feed struct{ backlogs listeners[*backlog] }

// Notify announces that an entry came, went or changed. It never waits for a
// subscriber.
func (f *Feed) Notify(prefix netip.Prefix) {
	f.backlogs.each(func(b *backlog) { b.add(prefix) })
}

// backlog is the entries that one subscriber has yet to hear of.
type backlog struct {
	waker waker
	// only, if set, is the one entry that is watched. It needs no list.
	only netip.Prefix

	mu       sync.Mutex
	changed  map[netip.Prefix]struct{}
	overflow bool
}

func (b *backlog) add(prefix netip.Prefix) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.only == prefix:
		b.waker.wake()
	case b.only.IsValid(), b.overflow:
	case len(b.changed) == maxBacklog:
		b.changed, b.overflow = nil, true
	case b.changed == nil:
		b.changed = map[netip.Prefix]struct{}{prefix: {}}
		b.waker.wake()
	default:
		b.changed[prefix] = struct{}{}
	}
}

// take empties the backlog, and reports false if it has lost changes.
func (b *backlog) take() ([]netip.Prefix, bool) {
	b.mu.Lock()
	changed, overflow := b.changed, b.overflow
	b.changed = nil
	b.mu.Unlock()
	return slices.Collect(maps.Keys(changed)), !overflow
}
