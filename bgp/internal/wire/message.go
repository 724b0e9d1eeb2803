// Package wire reads and writes BGP messages.
//
// OPEN goes through GoBGP's packet library. UPDATE does not: it is parsed in
// place, without allocation, and each fault gets the treatment that RFC 7606
// prescribes for it.
package wire

import (
	"bytes"
	"encoding/binary"
	"net/netip"
)

// Sizes of messages (RFC 4271, section 4.1).
const (
	HeaderSize = 19
	MaxSize    = 4096
)

// Type is the type of a message.
type Type uint8

// The types of messages.
const (
	TypeOpen Type = iota + 1
	TypeUpdate
	TypeNotification
	TypeKeepalive
	TypeRouteRefresh
)

// Family is a unicast address family. It indexes arrays of size Families.
type Family uint8

// The address families.
const (
	IPv4 Family = iota
	IPv6
	Families
)

const safiUnicast = 1

// FamilyOf returns the family of an address.
func FamilyOf(a netip.Addr) Family {
	if a.Is4() {
		return IPv4
	}
	return IPv6
}

func (f Family) String() string { return [...]string{"IPv4", "IPv6"}[f] }

func (f Family) afi() uint16 { return uint16(f) + 1 }

func (f Family) bits() int { return [...]int{32, 128}[f] }

func familyFrom(afi uint16, safi uint8) (Family, bool) {
	return Family(afi - 1), (afi == 1 || afi == 2) && safi == safiUnicast
}

var (
	be     = binary.BigEndian
	marker = bytes.Repeat([]byte{0xff}, 16)
	// bodySizes holds the least and the most bytes after the header, by type.
	bodySizes = [...][2]int{
		TypeOpen:         {10, MaxSize - HeaderSize},
		TypeUpdate:       {4, MaxSize - HeaderSize},
		TypeNotification: {2, MaxSize - HeaderSize},
		TypeKeepalive:    {0, 0},
		TypeRouteRefresh: {4, MaxSize - HeaderSize},
	}
)

// Split cuts the first message off b. If b does not hold all of it yet, size
// is zero. An error is a *Notification.
func Split(b []byte) (t Type, body []byte, size int, err error) {
	if len(b) < HeaderSize {
		return 0, nil, 0, nil
	}
	size, t = int(be.Uint16(b[16:])), Type(b[18])
	switch {
	case !bytes.Equal(b[:16], marker):
		return 0, nil, 0, NotSynchronized.With(nil)
	case t == 0 || int(t) >= len(bodySizes):
		return 0, nil, 0, BadMessageType.With(b[18:19])
	case size-HeaderSize < bodySizes[t][0] || size-HeaderSize > bodySizes[t][1]:
		return 0, nil, 0, BadMessageLength.With(b[16:18])
	case len(b) < size:
		return 0, nil, 0, nil
	}
	return t, b[HeaderSize:size:size], size, nil
}

func appendHeader(b []byte, t Type, bodySize int) []byte {
	b = be.AppendUint16(append(b, marker...), uint16(HeaderSize+bodySize))
	return append(b, byte(t))
}

// Message frames a body.
func Message(t Type, body []byte) []byte {
	return append(appendHeader(nil, t, len(body)), body...)
}

// RouteRefresh asks for all the routes of a family again (RFC 2918).
func RouteRefresh(f Family) []byte {
	return Message(TypeRouteRefresh, append(be.AppendUint16(nil, f.afi()), 0, safiUnicast))
}

// ParseRouteRefresh returns the family asked for, if it is one that we know.
func ParseRouteRefresh(body []byte) (Family, bool) {
	f, ok := familyFrom(be.Uint16(body), body[3])
	return f, ok && body[2] == 0
}
