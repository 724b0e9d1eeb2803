package fib

import (
	"errors"
	"iter"
	"maps"
	"slices"

	"github.com/nosd-router/nosd/asic"
)

type identifier interface{ ~uint16 | ~uint32 }

// object is a shared entry of one of the data plane's tables.
type object[ID identifier, K comparable, V any] struct {
	id    ID
	key   K
	value V
	refs  int
	// written says that the data plane has some version of the entry.
	written bool
	// adopted entries belong to the daemon before this one, and have no key.
	adopted bool
}

// table interns objects by key, counts their references, and remembers which of
// them the data plane has yet to hear of.
type table[ID identifier, K comparable, V any] struct {
	name     string
	capacity int
	byKey    map[K]*object[ID, K, V]
	byID     []*object[ID, K, V]
	// free is used oldest first, so that a packet in flight has long left an
	// entry before its identifier means something else.
	free   []ID
	count  int
	dirty  map[ID]struct{}
	unused map[ID]struct{}
	// short says that someone went without for lack of room.
	short bool
}

func newTable[ID identifier, K comparable, V any](name string, capacity int) *table[ID, K, V] {
	return &table[ID, K, V]{
		name:     name,
		capacity: capacity,
		byKey:    map[K]*object[ID, K, V]{},
		byID:     make([]*object[ID, K, V], 1),
		dirty:    map[ID]struct{}{},
		unused:   map[ID]struct{}{},
	}
}

// add makes an object without references. It returns nil if there is no room.
func (t *table[ID, K, V]) add(key K, value V) *object[ID, K, V] {
	o := &object[ID, K, V]{key: key, value: value}
	switch {
	case len(t.free) > 0:
		o.id, t.free = t.free[0], t.free[1:]
		t.byID[o.id] = o
	case len(t.byID) <= t.capacity:
		o.id = ID(len(t.byID))
		t.byID = append(t.byID, o)
	default:
		t.short = true
		return nil
	}
	t.byKey[key] = o
	t.count++
	t.dirty[o.id] = struct{}{}
	t.unused[o.id] = struct{}{}
	return o
}

// adopt reserves identifiers that the data plane already uses. The table must
// be empty.
func (t *table[ID, K, V]) adopt(ids iter.Seq[ID]) {
	for _, id := range slices.Sorted(ids) {
		for len(t.byID) < int(id) {
			t.free = append(t.free, ID(len(t.byID)))
			t.byID = append(t.byID, nil)
		}
		t.byID = append(t.byID, &object[ID, K, V]{id: id, refs: 1, written: true, adopted: true})
		t.count++
	}
}

// disown lets the adopted objects be collected.
func (t *table[ID, K, V]) disown() {
	for o := range t.all() {
		if o.adopted && o.refs > 0 {
			t.release(o.id)
		}
	}
}

func (t *table[ID, K, V]) all() iter.Seq[*object[ID, K, V]] {
	return func(yield func(*object[ID, K, V]) bool) {
		for _, o := range t.byID {
			if o != nil && !yield(o) {
				return
			}
		}
	}
}

func (t *table[ID, K, V]) hold(id ID) {
	o := t.byID[id]
	if o.refs++; o.refs == 1 {
		delete(t.unused, id)
	}
}

func (t *table[ID, K, V]) release(id ID) {
	o := t.byID[id]
	if o.refs--; o.refs == 0 {
		t.unused[id] = struct{}{}
	}
}

// pending lists the objects that are in use and need writing.
func (t *table[ID, K, V]) pending() []*object[ID, K, V] {
	var list []*object[ID, K, V]
	for _, id := range slices.Sorted(maps.Keys(t.dirty)) {
		if o := t.byID[id]; o.refs > 0 {
			list = append(list, o)
		}
	}
	return list
}

// distrust has everything written again.
func (t *table[ID, K, V]) distrust() {
	for o := range t.all() {
		if !o.adopted {
			o.written = false
			t.dirty[o.id] = struct{}{}
		}
	}
}

func (t *table[ID, K, V]) remove(o *object[ID, K, V]) {
	if !o.adopted {
		delete(t.byKey, o.key)
	}
	t.byID[o.id] = nil
	delete(t.dirty, o.id)
	delete(t.unused, o.id)
	t.free = append(t.free, o.id)
	t.count--
}

// put writes a batch of t's objects, and returns those that got through.
func put[ID identifier, K comparable, V, W any](
	t *table[ID, K, V], write func([]asic.Update[ID, W]) error, batch []asic.Update[ID, W],
) (done []asic.Update[ID, W], err error) {
	done, err = attempt(write, batch)
	for _, u := range done {
		t.byID[u.Key].written = true
		delete(t.dirty, u.Key)
	}
	return done, err
}

// collect deletes the objects that nothing refers to, and returns them.
func collect[ID identifier, K comparable, V, W any](
	t *table[ID, K, V], write func([]asic.Update[ID, W]) error,
) (gone []*object[ID, K, V], err error) {
	var batch []asic.Update[ID, W]
	for _, id := range slices.Sorted(maps.Keys(t.unused)) {
		batch = append(batch, asic.Update[ID, W]{Key: id, Delete: true})
		// Whatever comes of the deletion, the next user must write it afresh.
		t.byID[id].written = false
		t.dirty[id] = struct{}{}
	}
	done, err := attempt(write, batch)
	for _, u := range done {
		gone = append(gone, t.byID[u.Key])
		t.remove(t.byID[u.Key])
	}
	return gone, err
}

// attempt writes a batch, and returns the updates that are known to be applied.
func attempt[U any](write func([]U) error, batch []U) ([]U, error) {
	if len(batch) == 0 {
		return nil, nil
	}
	err := write(batch)
	if err == nil {
		return batch, nil
	}
	partial, ok := errors.AsType[*asic.BatchError](err)
	if !ok {
		return nil, err
	}
	var done []U
	next := 0
	for _, failure := range partial.Failed {
		done = append(done, batch[next:failure.Index]...)
		next = failure.Index + 1
	}
	return append(done, batch[next:]...), err
}
