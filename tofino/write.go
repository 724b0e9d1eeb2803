package tofino

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/nosd-router/nosd/asic"
)

// chunkSize is the most updates of a batch that go in one call, and so the most
// that a reroute can find ahead of it.
const chunkSize = 256

// turns is the lock on the driver's state and on writing to the switch. The
// server runs a client's writes in one session, so they go one call at a time.
type turns struct {
	mu      sync.Mutex
	changed sync.Cond
	taken   bool
	// urgent counts the waiting reroutes, which go before everyone else.
	urgent int
}

func (t *turns) take(urgent bool) (release func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if urgent {
		t.urgent++
		defer func() { t.urgent-- }()
	}
	for t.taken || !urgent && t.urgent > 0 {
		t.changed.Wait()
	}
	t.taken = true
	return t.release
}

func (t *turns) release() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.taken = false
	t.changed.Broadcast()
}

// The two ways to take a turn.
const (
	routine = false
	urgent  = true
)

// table is one of the HAL's tables, as the driver keeps it.
type table[K comparable, V any] struct {
	values map[K]V
	check  func(asic.Update[K, V]) error
	// render describes to the mirror what values has for a key, or that it has
	// nothing.
	render func(K) error
}

func newTable[K comparable, V any](check func(asic.Update[K, V]) error, render func(K) error) *table[K, V] {
	return &table[K, V]{values: map[K]V{}, check: check, render: render}
}

// apply stores an update, and returns the one that undoes it.
func (t *table[K, V]) apply(u asic.Update[K, V]) (undo asic.Update[K, V], err error) {
	old, had := t.values[u.Key]
	if t.values[u.Key] = u.Value; u.Delete {
		delete(t.values, u.Key)
	}
	return asic.Update[K, V]{Key: u.Key, Value: old, Delete: !had}, t.render(u.Key)
}

// write applies a batch in chunks, and lets reroutes in between them.
func (t *table[K, V]) write(d *Device, batch []asic.Update[K, V]) error {
	var failures asic.BatchError
	for done := 0; done < len(batch); {
		outcomes, err := t.writeChunk(d, batch[done:min(done+chunkSize, len(batch))])
		if err != nil {
			return err
		}
		for _, outcome := range outcomes {
			failures.Add(done, outcome)
			done++
		}
	}
	return failures.OrNil()
}

// writeChunk stops short of a key that it has seen, so that each update can be
// undone by itself.
func (t *table[K, V]) writeChunk(d *Device, chunk []asic.Update[K, V]) (outcomes []error, err error) {
	defer d.turns.take(routine)()
	seen, undos := make(map[K]bool, len(chunk)), make([]asic.Update[K, V], len(chunk))
	for i, u := range chunk {
		if seen[u.Key] {
			break
		}
		seen[u.Key], d.rows.cause = true, i
		outcome := t.check(u)
		if outcome == nil {
			if undos[i], outcome = t.apply(u); outcome != nil {
				_, _ = t.apply(undos[i]) // It was there before, so it fits.
			}
		}
		outcomes = append(outcomes, outcome)
	}
	refused, err := d.rows.flush(d.session.Load())
	if err != nil || len(refused) == 0 {
		return outcomes, err
	}
	for i, outcome := range refused {
		outcomes[i] = outcome
		_, _ = t.apply(undos[i])
	}
	// If the undoing fails as well, the caller must not think that it is done.
	return outcomes, d.flush()
}

// flush writes what has been rendered. It returns no [asic.BatchError].
func (d *Device) flush() error {
	refused, err := d.rows.flush(d.session.Load())
	return cmp.Or(err, errors.Join(slices.Collect(maps.Values(refused))...))
}

// replace changes a part of the state that is written whole, and puts it back
// if it does not fit or the switch refuses it. The caller has the turn.
func replace[T any](d *Device, state *T, value T, render func() error) error {
	old := *state
	*state = value
	err := render()
	if err == nil {
		refused, lost := d.rows.flush(d.session.Load())
		if err = errors.Join(slices.Collect(maps.Values(refused))...); err == nil {
			return lost
		}
	}
	*state = old
	return errors.Join(err, render(), d.flush())
}

// pool gives each of some keys a number of its own.
type pool[K comparable] struct {
	first, size uint64
	numbers     map[K]uint64
	taken       map[uint64]bool
	// last makes the search go round, so that a number rests before it is reused.
	last uint64
}

func newPool[K comparable](first, size uint64) *pool[K] {
	return &pool[K]{first: first, size: size, numbers: map[K]uint64{}, taken: map[uint64]bool{}, last: size - 1}
}

func (p *pool[K]) get(key K) (number uint64, ok bool) {
	if number, ok = p.numbers[key]; ok || len(p.taken) == int(p.size) {
		return number, ok
	}
	for {
		if p.last = (p.last + 1) % p.size; !p.taken[p.first+p.last] {
			p.assign(key, p.first+p.last)
			return p.first + p.last, true
		}
	}
}

func (p *pool[K]) assign(key K, number uint64) { p.numbers[key], p.taken[number] = number, true }

func (p *pool[K]) free(key K) {
	if number, ok := p.numbers[key]; ok {
		delete(p.taken, number)
		delete(p.numbers, key)
	}
}
