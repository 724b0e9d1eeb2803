package wire

import "net/netip"

const (
	// updateRoom is what an UPDATE has left after its header and two lengths.
	updateRoom = MaxSize - HeaderSize - 4
	// unreachOverhead is an extended attribute header, an AFI and a SAFI.
	unreachOverhead = 4 + 3
	// reachOverhead adds the length of the next hop and a reserved byte.
	reachOverhead = unreachOverhead + 2
)

// MaxAttrs is the most bytes of attributes beside which one prefix of a family
// is sure to fit.
func MaxAttrs(f Family) int {
	const pathID, nextHops = 4, 32
	if f == IPv4 {
		return updateRoom - pathID - 5
	}
	return updateRoom - reachOverhead - nextHops - pathID - 17
}

// A Packer writes UPDATEs, each as full as it can be.
type Packer struct {
	Bytes    []byte
	Messages int
}

// Reset empties the Packer and keeps its memory.
func (p *Packer) Reset() { *p = Packer{Bytes: p.Bytes[:0]} }

// begin writes an UPDATE up to its attributes.
func (p *Packer) begin(withdrawn []byte, attrsSize, announcedSize int) {
	b := appendHeader(p.Bytes, TypeUpdate, 4+len(withdrawn)+attrsSize+announcedSize)
	b = append(be.AppendUint16(b, uint16(len(withdrawn))), withdrawn...)
	p.Bytes = be.AppendUint16(b, uint16(attrsSize))
	p.Messages++
}

// beginMultiprotocol writes an attribute of size bytes in all, up to its SAFI.
func (p *Packer) beginMultiprotocol(code byte, size int, f Family) {
	b := be.AppendUint16(append(p.Bytes, flagOptional|flagExtended, code), uint16(size-4))
	p.Bytes = append(be.AppendUint16(b, f.afi()), safiUnicast)
}

// Withdraw withdraws prefixes.
func (p *Packer) Withdraw(prefixes *Prefixes) {
	for chunk := range prefixes.chunks(updateRoom - unreachOverhead) {
		p.withdraw(prefixes.Family, chunk)
	}
}

// EndOfRIB writes the marker of RFC 4724, which withdraws nothing.
func (p *Packer) EndOfRIB(f Family) { p.withdraw(f, nil) }

func (p *Packer) withdraw(f Family, chunk []byte) {
	if f == IPv4 {
		p.begin(chunk, 0, 0)
		return
	}
	p.begin(nil, unreachOverhead+len(chunk), 0)
	p.beginMultiprotocol(attrMPUnreach, unreachOverhead+len(chunk), f)
	p.Bytes = append(p.Bytes, chunk...)
}

// Announce announces prefixes with attrs, which come from Attrs.Append and are
// no longer than MaxAttrs.
func (p *Packer) Announce(a *Announcement, attrs []byte) {
	if a.Family == IPv4 {
		for chunk := range a.chunks(updateRoom - len(attrs)) {
			p.begin(nil, len(attrs), len(chunk))
			p.Bytes = append(append(p.Bytes, attrs...), chunk...)
		}
		return
	}
	hops := make([]byte, 0, 32)
	for _, hop := range [...]netip.Addr{a.NextHop, a.LinkLocal} {
		if addr := hop.As16(); hop.IsValid() {
			hops = append(hops, addr[:]...)
		}
	}
	overhead := reachOverhead + len(hops)
	for chunk := range a.chunks(updateRoom - overhead - len(attrs)) {
		// The prefixes come first, where a fault cannot hide them (RFC 7606, section 5.1).
		p.begin(nil, overhead+len(chunk)+len(attrs), 0)
		p.beginMultiprotocol(attrMPReach, overhead+len(chunk), a.Family)
		b := append(append(append(p.Bytes, byte(len(hops))), hops...), 0)
		p.Bytes = append(append(b, chunk...), attrs...)
	}
}
