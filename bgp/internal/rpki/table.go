// Package rpki validates the origins of routes (RFC 6811) against records
// that it fetches from caches (RFC 6810 and 8210).
package rpki

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/bgp/policy"
	"github.com/nosd-router/nosd/internal/prefixmap"
)

// A Record lets an AS originate a prefix, and its parts up to a length. It
// holds no pointer, since there are most of a million.
type Record struct {
	addr            [16]byte
	as              uint32
	bits, maxLength uint8
	size            uint8 // of the address, in bytes
}

// NewRecord makes a Record for a masked prefix.
func NewRecord(prefix netip.Prefix, maxLength uint8, as uint32) Record {
	r := Record{as: as, bits: uint8(prefix.Bits()), maxLength: maxLength}
	r.size = uint8(copy(r.addr[:], prefix.Addr().AsSlice()))
	return r
}

func (r Record) prefix() netip.Prefix {
	addr, _ := netip.AddrFromSlice(r.addr[:r.size])
	return netip.PrefixFrom(addr, int(r.bits))
}

// compare sorts a prefix right before those that it covers.
func compare(a, b Record) int {
	return cmp.Or(cmp.Compare(a.size, b.size), bytes.Compare(a.addr[:], b.addr[:]), cmp.Compare(a.bits, b.bits),
		cmp.Compare(a.as, b.as), cmp.Compare(a.maxLength, b.maxLength))
}

// A Table is a set of records that never changes. The zero Table is empty.
type Table struct {
	records []Record
	// last maps a prefix to its last record, and above maps a record to the
	// next one that covers its prefix, or -1.
	last  prefixmap.Map[int32]
	above []int32
}

// NewTable returns the union of the sets.
func NewTable(sets ...[]Record) *Table {
	t := &Table{records: slices.Concat(sets...)}
	slices.SortFunc(t.records, compare)
	t.records = slices.Compact(t.records)
	t.above = make([]int32, len(t.records))
	for i, r := range t.records {
		above := int32(i - 1)
		for above >= 0 && !t.records[above].prefix().Contains(r.prefix().Addr()) {
			above = t.above[above]
		}
		t.above[i] = above
		t.last.Set(r.prefix(), int32(i))
	}
	return t
}

// Validate checks a route. Origin 0 stands for none and is never valid.
func (t *Table) Validate(prefix netip.Prefix, origin uint32) policy.Validity {
	_, i, covered := t.last.Longest(prefix)
	if !covered {
		return policy.NotFound
	}
	for ; i >= 0; i = t.above[i] {
		if r := &t.records[i]; r.as == origin && origin != 0 && prefix.Bits() <= int(r.maxLength) {
			return policy.Valid
		}
	}
	return policy.Invalid
}

// Changes returns a test for the prefixes whose validity may differ from that
// under old, or nil if there are none.
func (t *Table) Changes(old *Table) func(netip.Prefix) bool {
	var changed prefixmap.Map[struct{}]
	for a, b := t.records, old.records; len(a)+len(b) > 0; {
		switch {
		case len(a) > 0 && len(b) > 0 && a[0] == b[0]:
			a, b = a[1:], b[1:]
		case len(b) == 0 || len(a) > 0 && compare(a[0], b[0]) < 0:
			changed.Set(a[0].prefix(), struct{}{})
			a = a[1:]
		default:
			changed.Set(b[0].prefix(), struct{}{})
			b = b[1:]
		}
	}
	if changed.Len() == 0 {
		return nil
	}
	return func(prefix netip.Prefix) bool {
		_, _, covered := changed.Longest(prefix)
		return covered
	}
}
