package mrt

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"
)

// Record types (RFC 6396, section 4).
const (
	typeTableDump   = 12
	typeTableDumpV2 = 13
	typeBGP4MP      = 16
	typeBGP4MPET    = 17
	typeLast        = 49 // OSPFv3_ET
)

// Subtypes of TABLE_DUMP_V2.
const (
	peerIndexTable = 1
	ribIPv4        = 2
	ribIPv6        = 4
	ribIPv4AddPath = 8
	ribIPv6AddPath = 10
)

// Subtypes of BGP4MP. The LOCAL ones hold what the collector itself sent, and
// are passed over.
const (
	stateChange       = 0
	message           = 1
	messageAS4        = 4
	stateChangeAS4    = 5
	messageAddPath    = 8
	messageAS4AddPath = 9
)

const (
	headerSize = 12
	maxRecord  = 16 << 20
)

type peer struct {
	addr netip.Addr
	as   uint32
}

// binaryFormat reads MRT.
type binaryFormat struct {
	r      io.Reader
	name   string
	stats  *Stats
	offset int64 // of the current record
	buf    []byte
	peers  []peer // the last PEER_INDEX_TABLE
}

func (f *binaryFormat) next(events []Event) ([]Event, error) {
	if err := f.fill(headerSize); err != nil {
		return nil, err
	}
	h := cursor{b: f.buf}
	seconds, kind, subtype, length := h.u32(), h.u16(), h.u16(), h.u32()
	if kind > typeLast || length > maxRecord || (f.offset == 0 && kind < typeTableDump-1) {
		// Nothing marks the start of a record, so there is no way to go on.
		if f.offset == 0 {
			return nil, fmt.Errorf("%s: %w", f.name, ErrFormat)
		}
		return nil, f.place(fmt.Errorf("corrupt header: type %d, length %d", kind, length))
	}
	if err := f.fill(int(length)); errors.Is(err, io.EOF) {
		return nil, f.place(io.ErrUnexpectedEOF)
	} else if err != nil {
		return nil, err
	}
	events, err := f.decode(events, Event{Time: time.Unix(int64(seconds), 0)}, kind, subtype)
	switch {
	case errors.Is(err, errCut):
		f.stats.Cut++
	case err != nil:
		events = nil
		if f.stats.Malformed++; f.stats.FirstErr == nil {
			f.stats.FirstErr = f.place(err)
		}
	}
	f.stats.Records++
	f.offset += headerSize + int64(length)
	return events, nil
}

func (f *binaryFormat) fill(n int) error {
	f.buf = slices.Grow(f.buf[:0], n)[:n]
	_, err := io.ReadFull(f.r, f.buf)
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	return f.place(err)
}

func (f *binaryFormat) place(err error) error {
	return fmt.Errorf("%s: record %d at byte %d: %w", f.name, f.stats.Records+1, f.offset, err)
}

// decode appends the events of the record in f.buf, built on e.
func (f *binaryFormat) decode(events []Event, e Event, kind, subtype uint16) ([]Event, error) {
	c := &cursor{b: f.buf}
	switch kind {
	case typeTableDump:
		return tableDump(events, e, c, family(subtype))
	case typeTableDumpV2:
		switch subtype {
		case peerIndexTable:
			return events, f.readPeers(c)
		case ribIPv4, ribIPv4AddPath:
			return f.rib(events, e, c, ipv4, subtype == ribIPv4AddPath)
		case ribIPv6, ribIPv6AddPath:
			return f.rib(events, e, c, ipv6, subtype == ribIPv6AddPath)
		}
	case typeBGP4MPET:
		e.Time = e.Time.Add(time.Duration(c.u32()) * time.Microsecond)
		return bgp4mp(events, e, c, subtype)
	case typeBGP4MP:
		return bgp4mp(events, e, c, subtype)
	}
	return events, nil
}

func tableDump(events []Event, e Event, c *cursor, afi family) ([]Event, error) {
	c.take(4) // view and sequence number
	addr := c.addr(afi)
	e.Prefixes = []netip.Prefix{c.masked(addr, int(c.u8()))}
	c.take(5) // status and originated time
	e.Peer, e.PeerAS = c.addr(afi), c.asn(false)
	return dumped(events, e, c, encoding{})
}

func (f *binaryFormat) readPeers(c *cursor) error {
	const isIPv6, isAS4 = 1, 2
	c.take(4)            // the collector's identifier
	c.take(int(c.u16())) // view name
	f.peers = nil
	for n := c.u16(); n > 0; n-- {
		flags, afi := c.u8(), ipv4
		if flags&isIPv6 != 0 {
			afi = ipv6
		}
		c.take(4) // the peer's identifier
		p := peer{c.addr(afi), c.asn(flags&isAS4 != 0)}
		if c.err != nil {
			break
		}
		f.peers = append(f.peers, p)
	}
	return c.err
}

func (f *binaryFormat) rib(events []Event, e Event, c *cursor, afi family, addPath bool) (_ []Event, err error) {
	c.take(4) // sequence number
	e.Prefixes = []netip.Prefix{c.prefix(afi)}
	for n := c.u16(); n > 0; n-- {
		index := int(c.u16())
		if index >= len(f.peers) {
			return nil, fmt.Errorf("peer %d is not in the peer index table", index)
		}
		e.Peer, e.PeerAS = f.peers[index].addr, f.peers[index].as
		c.take(4) // originated time
		if addPath {
			e.PathIDs = []uint32{c.u32()}
		}
		if events, err = dumped(events, e, c, encoding{as4: true}); err != nil {
			return nil, err
		}
	}
	return events, c.err
}

// dumped completes the entry of a table dump with the attributes at c.
func dumped(events []Event, e Event, c *cursor, enc encoding) ([]Event, error) {
	enc.dump = true
	u := update{encoding: enc}
	if err := u.readAttributes(c.part(int(c.u16()))); err != nil {
		return nil, err
	}
	e.Kind, e.Dump, e.Attributes = Announce, true, u.attrs
	if u.mpNextHop.IsValid() {
		e.NextHop = u.mpNextHop
	}
	return append(events, e), c.err
}

func bgp4mp(events []Event, e Event, c *cursor, subtype uint16) ([]Event, error) {
	var enc encoding
	switch subtype {
	case stateChange, message:
	case stateChangeAS4, messageAS4:
		enc.as4 = true
	case messageAddPath, messageAS4AddPath:
		enc = encoding{as4: subtype == messageAS4AddPath, addPath: true}
	default:
		return events, nil
	}
	e.PeerAS = c.asn(enc.as4)
	c.asn(enc.as4) // the collector's AS
	c.take(2)      // interface index
	afi := family(c.u16())
	e.Peer = c.addr(afi)
	c.addr(afi) // the collector's address
	if subtype == stateChange || subtype == stateChangeAS4 {
		e.Kind, e.OldState, e.NewState = State, c.u16(), c.u16()
		return append(events, e), c.err
	}
	return bgpMessage(events, e, c, enc)
}
