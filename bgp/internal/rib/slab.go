package rib

import "math/bits"

const chunkSize = 1 << 12

// A slab stores values under small numbers, in chunks that never move. Number
// 0 is never given out, so that it can mean none.
type slab[T any] struct {
	chunks []*[chunkSize]T
	free   []uint32
	last   uint32
}

func (s *slab[T]) at(id uint32) *T { return &s.chunks[id/chunkSize][id%chunkSize] }

func (s *slab[T]) add(value T) (id uint32) {
	if n := len(s.free); n > 0 {
		id, s.free = s.free[n-1], s.free[:n-1]
	} else {
		s.last++
		if id = s.last; int(id/chunkSize) == len(s.chunks) {
			s.chunks = append(s.chunks, new([chunkSize]T))
		}
	}
	*s.at(id) = value
	return id
}

func (s *slab[T]) remove(id uint32) {
	var zero T
	*s.at(id) = zero
	s.free = append(s.free, id)
}

// A backlog is the set of entries that one reader has yet to look at. It costs
// a bit an entry however far the reader falls behind, and is served in turn.
type backlog struct {
	words  []uint64
	count  int
	cursor uint32
	// laps counts how often the cursor has come round.
	laps int
	wake chan struct{}
}

// add reports whether id is new to the set.
func (b *backlog) add(id uint32) bool {
	for int(id/64) >= len(b.words) {
		b.words = append(b.words, 0)
	}
	if b.has(id) {
		return false
	}
	b.words[id/64] |= 1 << (id % 64)
	if b.count++; b.count == 1 {
		signal(b.wake)
	}
	return true
}

func (b *backlog) has(id uint32) bool {
	return int(id/64) < len(b.words) && b.words[id/64]&(1<<(id%64)) != 0
}

// take removes the next entry from a set that is not empty.
func (b *backlog) take() uint32 {
	for {
		if int(b.cursor/64) >= len(b.words) {
			b.cursor = 0
			b.laps++
		}
		if rest := b.words[b.cursor/64] >> (b.cursor % 64); rest != 0 {
			id := b.cursor + uint32(bits.TrailingZeros64(rest))
			b.words[id/64] &^= 1 << (id % 64)
			b.cursor = id + 1
			b.count--
			return id
		}
		b.cursor = b.cursor&^63 + 64
	}
}

// served reports whether all that was in the set when laps had the given value
// has been taken. Under constant churn the set itself may never be empty.
func (b *backlog) served(laps int) bool { return b.count == 0 || b.laps >= laps+2 }

// signal wakes the reader of a channel of capacity one, without blocking.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
