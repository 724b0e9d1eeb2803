package mrt

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

// family is an address family identifier.
type family uint16

const (
	ipv4 family = 1
	ipv6 family = 2
)

var errShort = errors.New("a field runs past the end of what holds it")

// cursor reads fields in network order. After the first error it is empty and
// returns zeros, so that a decoder checks once, at the end.
type cursor struct {
	b   []byte
	err error
}

func (c *cursor) fail(err error) {
	if c.b = nil; c.err == nil {
		c.err = err
	}
}

func (c *cursor) more() bool { return len(c.b) > 0 }

// take returns the next n bytes, or nil.
func (c *cursor) take(n int) []byte {
	if n > len(c.b) {
		c.fail(errShort)
		return nil
	}
	b := c.b[:n]
	c.b = c.b[n:]
	return b
}

// part returns a cursor over the next n bytes, or over as many as there are.
func (c *cursor) part(n int) *cursor {
	p := &cursor{b: c.b[:min(n, len(c.b))]}
	c.take(n)
	return p
}

func (c *cursor) unsigned(size int) uint32 {
	var b [4]byte
	copy(b[4-size:], c.take(size))
	return binary.BigEndian.Uint32(b[:])
}

func (c *cursor) u8() uint8   { return uint8(c.unsigned(1)) }
func (c *cursor) u16() uint16 { return uint16(c.unsigned(2)) }
func (c *cursor) u32() uint32 { return c.unsigned(4) }

func (c *cursor) asn(as4 bool) uint32 {
	if as4 {
		return c.u32()
	}
	return c.unsigned(2)
}

func (c *cursor) addr(afi family) netip.Addr {
	if afi == ipv4 {
		return c.padded(afi, 4)
	}
	return c.padded(afi, 16)
}

// padded reads an address of which only the first n bytes are given.
func (c *cursor) padded(afi family, n int) netip.Addr {
	var b [16]byte
	copy(b[:], c.take(n))
	if afi == ipv4 {
		return netip.AddrFrom4([4]byte(b[:4]))
	}
	if afi != ipv6 {
		c.fail(fmt.Errorf("unknown address family %d", afi))
	}
	return netip.AddrFrom16(b)
}

// prefix reads a prefix as BGP packs it: a length, and as many bytes as that needs.
func (c *cursor) prefix(afi family) netip.Prefix {
	bits := int(c.u8())
	return c.masked(c.padded(afi, (bits+7)/8), bits)
}

func (c *cursor) masked(addr netip.Addr, bits int) netip.Prefix {
	p, err := addr.Prefix(bits)
	if err != nil {
		c.fail(err)
	}
	return p
}
