package wire

import (
	"math"
	"net/netip"
	"slices"
	"strconv"
)

// Attribute type codes.
const (
	attrOrigin          = 1
	attrASPath          = 2
	attrNextHop         = 3
	attrMED             = 4
	attrLocalPref       = 5
	attrAtomicAggregate = 6
	attrAggregator      = 7
	attrCommunities     = 8
	attrOriginatorID    = 9
	attrClusterList     = 10
	attrMPReach         = 14
	attrMPUnreach       = 15
	attrExtCommunities  = 16
	attrAS4Path         = 17
	attrAS4Aggregator   = 18
	attrLarge           = 32
)

// Attribute flags, and the categories that they make.
const (
	flagOptional   = 0x80
	flagTransitive = 0x40
	flagPartial    = 0x20
	flagExtended   = 0x10

	wellKnown          = flagTransitive
	optionalTransitive = flagOptional | flagTransitive
)

// The well-known communities (RFC 1997, 3765, 7999 and 8326).
const (
	GracefulShutdown  uint32 = 0xffff0000
	Blackhole         uint32 = 0xffff029a
	NoExport          uint32 = 0xffffff01
	NoAdvertise       uint32 = 0xffffff02
	NoExportSubconfed uint32 = 0xffffff03
	NoPeer            uint32 = 0xffffff04
)

// Sizes of a standard, an extended and a large community.
const (
	StandardSize = 4
	extendedSize = 8
	LargeSize    = 12
)

// Attrs are the attributes of a path. The slices are in wire format and may
// alias a message, so whoever changes one must replace it with a new slice.
type Attrs struct {
	ASPath  ASPath
	NextHop netip.Addr

	MED, LocalPref       uint32
	HasMED, HasLocalPref bool
	Origin               uint8
	AtomicAggregate      bool

	Aggregator       []byte // a four-byte AS and an address
	Communities      []byte
	LargeCommunities []byte
	ExtCommunities   []byte
	OriginatorID     []byte
	ClusterList      []byte
	// Unknown holds whole transitive attributes that are passed on unread.
	Unknown []byte

	// partial has a bit for each type that arrived with the Partial flag.
	partial uint64
}

// HasCommunity reports whether the path carries a standard community.
func (a *Attrs) HasCommunity(c uint32) bool { return contains(a.Communities, c) }

// AddCommunity adds a standard community, unless the path has it.
func (a *Attrs) AddCommunity(c uint32) {
	if !a.HasCommunity(c) {
		a.Communities = be.AppendUint32(slices.Clip(a.Communities), c)
	}
}

// InCluster reports whether the path was reflected in a cluster.
func (a *Attrs) InCluster(id [4]byte) bool { return contains(a.ClusterList, be.Uint32(id[:])) }

func contains(list []byte, want uint32) bool {
	for ; len(list) > 0; list = list[4:] {
		if be.Uint32(list) == want {
			return true
		}
	}
	return false
}

// DropNonTransitive removes what must not leave the AS.
func (a *Attrs) DropNonTransitive() {
	const nonTransitive = 0x40 // RFC 4360, section 2
	all := a.ExtCommunities
	a.HasLocalPref, a.OriginatorID, a.ClusterList, a.ExtCommunities = false, nil, nil, nil
	for c := range slices.Chunk(all, extendedSize) {
		if c[0]&nonTransitive == 0 {
			a.ExtCommunities = append(a.ExtCommunities, c...)
		}
	}
}

// FormatCommunity appends a standard or a large community as numbers and colons.
func FormatCommunity(b, c []byte) []byte {
	number := func(n uint32) { b = append(strconv.AppendUint(b, uint64(n), 10), ':') }
	if len(c) == StandardSize {
		number(uint32(be.Uint16(c)))
		number(uint32(be.Uint16(c[2:])))
	} else {
		for part := range slices.Chunk(c, 4) {
			number(be.Uint32(part))
		}
	}
	return b[:len(b)-1]
}

// Storable reports whether the attributes that policy can grow still have
// lengths that Append can write.
func (a *Attrs) Storable() bool {
	return max(len(a.ASPath), len(a.Communities), len(a.LargeCommunities)) <= math.MaxUint16
}

// Append writes the attributes. Equal attributes give equal bytes. An IPv6
// next hop is left out, since it travels with the prefixes.
func (a *Attrs) Append(b []byte, twoByteAS bool) []byte {
	path, aggregator := []byte(a.ASPath), a.Aggregator
	var as4Path, as4Aggregator []byte
	if twoByteAS {
		path, as4Path, aggregator, as4Aggregator = a.narrow()
	}
	b = append(b, wellKnown, attrOrigin, 1, a.Origin)
	b = append(appendAttrHeader(b, wellKnown, attrASPath, len(path)), path...)
	if a.NextHop.Is4() {
		addr := a.NextHop.As4()
		b = append(append(b, wellKnown, attrNextHop, 4), addr[:]...)
	}
	if a.HasMED {
		b = be.AppendUint32(append(b, flagOptional, attrMED, 4), a.MED)
	}
	if a.HasLocalPref {
		b = be.AppendUint32(append(b, wellKnown, attrLocalPref, 4), a.LocalPref)
	}
	if a.AtomicAggregate {
		b = append(b, wellKnown, attrAtomicAggregate, 0)
	}
	b = a.appendOptional(b, attrAggregator, aggregator)
	b = a.appendOptional(b, attrCommunities, a.Communities)
	b = a.appendOptional(b, attrOriginatorID, a.OriginatorID)
	b = a.appendOptional(b, attrClusterList, a.ClusterList)
	b = a.appendOptional(b, attrExtCommunities, a.ExtCommunities)
	b = a.appendOptional(b, attrAS4Path, as4Path)
	b = a.appendOptional(b, attrAS4Aggregator, as4Aggregator)
	b = a.appendOptional(b, attrLarge, a.LargeCommunities)
	return append(b, a.Unknown...)
}

// AppendMRT writes the attributes for a RIB entry (RFC 6396, section 4.3.4).
func (a *Attrs) AppendMRT(b []byte) []byte {
	b = a.Append(b, false)
	if a.NextHop.Is6() {
		b = append(append(b, flagOptional, attrMPReach, 17, 16), a.NextHop.AsSlice()...)
	}
	return b
}

// narrow returns the attributes for a peer that has two-byte AS numbers.
func (a *Attrs) narrow() (path, as4Path, aggregator, as4Aggregator []byte) {
	path, lossy := a.ASPath.narrow()
	if lossy {
		as4Path = a.ASPath
	}
	if a.Aggregator != nil {
		as := be.Uint32(a.Aggregator)
		aggregator = append(be.AppendUint16(nil, twoByteAS(as)), a.Aggregator[4:]...)
		if as > math.MaxUint16 {
			as4Aggregator = a.Aggregator
		}
	}
	return path, as4Path, aggregator, as4Aggregator
}

func (a *Attrs) appendOptional(b []byte, code byte, value []byte) []byte {
	if len(value) == 0 {
		return b
	}
	flags := rules[code].flags
	if a.partial&(1<<code) != 0 {
		flags |= flagPartial
	}
	return append(appendAttrHeader(b, flags, code, len(value)), value...)
}

func appendAttrHeader(b []byte, flags, code byte, size int) []byte {
	if size > math.MaxUint8 {
		return be.AppendUint16(append(b, flags|flagExtended, code), uint16(size))
	}
	return append(b, flags, code, byte(size))
}

// cutAttr cuts the first attribute off b, if all of it is there.
func cutAttr(b []byte) (flags, code byte, value, rest []byte, ok bool) {
	if len(b) < 3 {
		return 0, 0, nil, nil, false
	}
	start, size := 3, int(b[2])
	if b[0]&flagExtended != 0 {
		if len(b) < 4 {
			return 0, 0, nil, nil, false
		}
		start, size = 4, int(be.Uint16(b[2:]))
	}
	end := start + size
	if len(b) < end {
		return 0, 0, nil, nil, false
	}
	return b[0], b[1], b[start:end:end], b[end:], true
}

// Load reads what Append wrote with four-byte AS numbers, without checking it.
func (a *Attrs) Load(b []byte) {
	*a = Attrs{}
	for len(b) > 0 {
		flags, code, value, rest, _ := cutAttr(b)
		if rules[code].name == "" {
			a.Unknown = slices.Clip(b) // they come last
			return
		}
		a.set(flags, code, value)
		b = rest
	}
}

// set stores a known attribute whose length is right.
func (a *Attrs) set(flags, code byte, value []byte) {
	if flags&(optionalTransitive|flagPartial) == optionalTransitive|flagPartial {
		a.partial |= 1 << code
	}
	switch code {
	case attrOrigin:
		a.Origin = value[0]
	case attrASPath:
		a.ASPath = value
	case attrNextHop:
		a.NextHop = netip.AddrFrom4([4]byte(value))
	case attrMED:
		a.MED, a.HasMED = be.Uint32(value), true
	case attrLocalPref:
		a.LocalPref, a.HasLocalPref = be.Uint32(value), true
	case attrAtomicAggregate:
		a.AtomicAggregate = true
	case attrAggregator:
		a.Aggregator = value
	case attrCommunities:
		a.Communities = value
	case attrOriginatorID:
		a.OriginatorID = value
	case attrClusterList:
		a.ClusterList = value
	case attrExtCommunities:
		a.ExtCommunities = value
	case attrLarge:
		a.LargeCommunities = value
	}
}
