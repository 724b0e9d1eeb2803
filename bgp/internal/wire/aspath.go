package wire

import (
	"iter"
	"math"
	"slices"
	"strconv"
)

// An ASPath is a well-formed AS_PATH with four-byte numbers, as on the wire.
// Its methods never change it.
type ASPath []byte

// Types of segment. Those past segmentSequence belong to confederations.
const (
	segmentSet = iota + 1
	segmentSequence
	segmentConfedSequence
	segmentConfedSet
)

// segments yields the type of each segment and its numbers, of width bytes each.
func segments(b []byte, width int) iter.Seq2[byte, []byte] {
	return func(yield func(byte, []byte) bool) {
		for len(b) > 0 {
			end := 2 + width*int(b[1])
			if !yield(b[0], b[2:end]) {
				return
			}
			b = b[end:]
		}
	}
}

// wellFormed checks the segments (RFC 7606, section 7.2) and refuses AS 0 (RFC 7607).
func wellFormed(b []byte, width int, lastType byte) bool {
	for len(b) > 0 {
		if len(b) < 2 || b[0] == 0 || b[0] > lastType || b[1] == 0 || len(b) < 2+width*int(b[1]) {
			return false
		}
		end := 2 + width*int(b[1])
		for i := 2; i < end; i += width {
			if be.Uint16(b[i:])|be.Uint16(b[i+width-2:]) == 0 {
				return false
			}
		}
		b = b[end:]
	}
	return true
}

// Sequence returns the path through the given ASes, nearest first.
func Sequence(ases ...uint32) (p ASPath) {
	for chunk := range slices.Chunk(ases, math.MaxUint8) {
		p = append(p, segmentSequence, byte(len(chunk)))
		for _, as := range chunk {
			p = be.AppendUint32(p, as)
		}
	}
	return p
}

// all yields every AS number and whether it is in a set.
func (p ASPath) all() iter.Seq2[uint32, bool] {
	return func(yield func(uint32, bool) bool) {
		for kind, numbers := range segments(p, 4) {
			for ; len(numbers) > 0; numbers = numbers[4:] {
				if !yield(be.Uint32(numbers), kind == segmentSet) {
					return
				}
			}
		}
	}
}

// Len is the length for the decision process, in which a set counts as one.
func (p ASPath) Len() (n int) {
	for kind, numbers := range segments(p, 4) {
		switch kind {
		case segmentSet:
			n++
		case segmentSequence:
			n += len(numbers) / 4
		}
	}
	return n
}

// Origin is the AS that originated the route: local for an empty path, and 0
// for one that ends in a set (RFC 6811, section 2).
func (p ASPath) Origin(local uint32) uint32 {
	origin := local
	for as, inSet := range p.all() {
		if origin = as; inSet {
			origin = 0
		}
	}
	return origin
}

// Count says how often an AS occurs.
func (p ASPath) Count(want uint32) (n int) {
	for as := range p.all() {
		if as == want {
			n++
		}
	}
	return n
}

// AppendHops appends the ASes up to the first set, without adjacent repeats.
func (p ASPath) AppendHops(hops []uint32) []uint32 {
	var last uint32
	for as, inSet := range p.all() {
		if inSet {
			break
		}
		if as != last {
			hops, last = append(hops, as), as
		}
	}
	return hops
}

// Prepend returns the path with count copies of as before it.
func (p ASPath) Prepend(as uint32, count uint8) ASPath {
	if count == 0 {
		return p
	}
	out := append(make(ASPath, 0, 2+4*int(count)+len(p)), segmentSequence, count)
	for range count {
		out = be.AppendUint32(out, as)
	}
	if len(p) > 0 && p[0] == segmentSequence && int(p[1])+int(count) <= math.MaxUint8 {
		out[1] += p[1]
		p = p[2:]
	}
	return append(out, p...)
}

// WithoutPrivate returns the path without the AS numbers of RFC 6996.
func (p ASPath) WithoutPrivate() (out ASPath) {
	for kind, numbers := range segments(p, 4) {
		start := len(out)
		out = append(out, kind, 0)
		for number := range slices.Chunk(numbers, 4) {
			if as := be.Uint32(number); (as < 64512 || as > 65534) && (as < 4200000000 || as > 4294967294) {
				out = append(out, number...)
				out[start+1]++
			}
		}
		if out[start+1] == 0 {
			out = out[:start]
		}
	}
	return out
}

// Format appends the path as "64500 64501 {64502,64503}".
func (p ASPath) Format(b []byte) []byte {
	start := len(b)
	for kind, numbers := range segments(p, 4) {
		if len(b) > start {
			b = append(b, ' ')
		}
		opening, separator, closing := "", " ", ""
		if kind == segmentSet {
			opening, separator, closing = "{", ",", "}"
		}
		for i := 0; i < len(numbers); i, opening = i+4, separator {
			b = strconv.AppendUint(append(b, opening...), uint64(be.Uint32(numbers[i:])), 10)
		}
		b = append(b, closing...)
	}
	return b
}

func (p ASPath) String() string { return string(p.Format(nil)) }

// narrow writes the path with two-byte numbers, and says if that lost any.
func (p ASPath) narrow() (out []byte, lossy bool) {
	for kind, numbers := range segments(p, 4) {
		out = append(out, kind, byte(len(numbers)/4))
		for number := range slices.Chunk(numbers, 4) {
			as := be.Uint32(number)
			out, lossy = be.AppendUint16(out, twoByteAS(as)), lossy || as > math.MaxUint16
		}
	}
	return out, lossy
}

// widen reads a well-formed path with two-byte numbers.
func widen(b []byte) (out ASPath) {
	for kind, numbers := range segments(b, 2) {
		out = append(out, kind, byte(len(numbers)/2))
		for number := range slices.Chunk(numbers, 2) {
			out = append(out, 0, 0, number[0], number[1])
		}
	}
	return out
}

// merge puts an AS4_PATH in place of the path's tail (RFC 6793, section 4.2.3).
func (p ASPath) merge(as4 ASPath) (out ASPath) {
	keep := p.Len() - as4.Len()
	if keep < 0 {
		return p
	}
	for kind, numbers := range segments(p, 4) {
		if keep == 0 {
			break
		}
		if kind == segmentSet {
			keep--
		} else {
			numbers = numbers[:min(len(numbers), 4*keep)]
			keep -= len(numbers) / 4
		}
		out = append(append(out, kind, byte(len(numbers)/4)), numbers...)
	}
	for kind, numbers := range segments(as4, 4) {
		if kind <= segmentSequence {
			out = append(append(out, kind, byte(len(numbers)/4)), numbers...)
		}
	}
	return out
}
