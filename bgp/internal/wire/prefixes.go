package wire

import (
	"iter"
	"math"
	"net/netip"
)

// Prefixes is a well-formed list of prefixes in wire format.
type Prefixes struct {
	Family Family
	// AddPath says that a path identifier stands before each prefix.
	AddPath bool
	data    []byte
	count   int
}

func parsePrefixes(b []byte, f Family, d *Dialect) (p Prefixes, ok bool) {
	p = Prefixes{Family: f, AddPath: d.AddPath[f], data: b}
	for at := p.lengthOffset(); len(b) > 0; p.count++ {
		if len(b) <= at || int(b[at]) > f.bits() || len(b) < p.sizeOfFirst(b) {
			return Prefixes{}, false
		}
		b = b[p.sizeOfFirst(b):]
	}
	return p, true
}

func (p *Prefixes) lengthOffset() int {
	if p.AddPath {
		return 4
	}
	return 0
}

func (p *Prefixes) sizeOfFirst(b []byte) int {
	at := p.lengthOffset()
	return at + 1 + (int(b[at])+7)/8
}

// Len is the number of prefixes.
func (p *Prefixes) Len() int { return p.count }

// Reset empties a list that was built with Add, and keeps its memory.
func (p *Prefixes) Reset(f Family, addPath bool) {
	*p = Prefixes{Family: f, AddPath: addPath, data: p.data[:0]}
}

// Add appends a prefix of the list's family.
func (p *Prefixes) Add(prefix netip.Prefix, pathID uint32) {
	if p.AddPath {
		p.data = be.AppendUint32(p.data, pathID)
	}
	p.data = AppendPrefix(p.data, prefix)
	p.count++
}

// AppendPrefix writes a length and as many bytes as it covers.
func AppendPrefix(b []byte, prefix netip.Prefix) []byte {
	addr, start := prefix.Addr().As16(), 0
	if prefix.Addr().Is4() {
		start = 12
	}
	return append(append(b, byte(prefix.Bits())), addr[start:][:(prefix.Bits()+7)/8]...)
}

// All yields each prefix, masked, with its path identifier or 0.
func (p *Prefixes) All() iter.Seq2[netip.Prefix, uint32] {
	return func(yield func(netip.Prefix, uint32) bool) {
		for b := p.data; len(b) > 0; {
			size := p.sizeOfFirst(b)
			if !yield(p.decode(b[:size])) {
				return
			}
			b = b[size:]
		}
	}
}

func (p *Prefixes) decode(b []byte) (prefix netip.Prefix, pathID uint32) {
	if p.AddPath {
		pathID, b = be.Uint32(b), b[4:]
	}
	bits := int(b[0])
	if p.Family == IPv4 {
		var n uint32
		for i, octet := range b[1:] {
			n |= uint32(octet) << (24 - 8*i)
		}
		var addr [4]byte
		be.PutUint32(addr[:], n&^(math.MaxUint32>>bits))
		return netip.PrefixFrom(netip.AddrFrom4(addr), bits), pathID
	}
	var addr [16]byte
	copy(addr[:], b[1:])
	if bits%8 != 0 {
		addr[bits/8] &^= 0xff >> (bits % 8)
	}
	return netip.PrefixFrom(netip.AddrFrom16(addr), bits), pathID
}

// chunks cuts the list into pieces of at most room bytes.
func (p *Prefixes) chunks(room int) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for b := p.data; len(b) > 0; {
			end := len(b)
			if end > room {
				for end = 0; end+p.sizeOfFirst(b[end:]) <= room; {
					end += p.sizeOfFirst(b[end:])
				}
			}
			if !yield(b[:end]) {
				return
			}
			b = b[end:]
		}
	}
}
