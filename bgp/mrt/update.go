package mrt

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// errCut marks a message that is shorter than its header says. Collectors of
// the 2000s cut records at 4,096 bytes, MRT's own headers included, and so
// damaged precisely the full UPDATEs that a burst is made of.
var errCut = errors.New("message cut short")

// encoding is what a record's type says about the UPDATE or attributes in it.
type encoding struct {
	as4, addPath, dump bool
}

// nlri is a list of prefixes.
type nlri struct {
	prefixes []netip.Prefix
	ids      []uint32
}

// update is a decoded UPDATE.
type update struct {
	encoding
	withdrawn, mpWithdrawn nlri
	announced, mpAnnounced nlri
	attrs                  Attributes
	mpNextHop              netip.Addr
	as4Path                ASPath
	// oldAggregator is set if a two-byte speaker aggregated the route, which
	// makes its AS4_PATH stale.
	oldAggregator, as4Aggregator bool
}

// bgpMessage appends the events of the BGP message at c, built on e.
func bgpMessage(events []Event, e Event, c *cursor, enc encoding) ([]Event, error) {
	c.take(16) // marker
	length, kind := int(c.u16())-bgp.BGP_HEADER_LENGTH, c.u8()
	if c.err != nil || kind != bgp.BGP_MSG_UPDATE {
		return events, c.err
	}
	if length < 0 {
		return nil, errors.New("a BGP message is shorter than its header")
	}
	cut := length > len(c.b)
	u := update{encoding: enc}
	err := u.read(c.part(length))
	if cut && (err == nil || errors.Is(err, errShort)) {
		err = errCut
	}
	add := func(kind Kind, n nlri) {
		if e.Kind, e.Prefixes, e.PathIDs = kind, n.prefixes, n.ids; len(n.prefixes) > 0 {
			events = append(events, e)
		}
	}
	add(Withdraw, u.withdrawn)
	add(Withdraw, u.mpWithdrawn)
	e.Attributes = u.attrs
	add(Announce, u.announced)
	e.NextHop = u.mpNextHop
	add(Announce, u.mpAnnounced)
	return events, err
}

// read decodes the body of an UPDATE, and keeps what precedes an error.
func (u *update) read(c *cursor) error {
	if err := u.readNLRI(&u.withdrawn, c.part(int(c.u16())), ipv4); err != nil {
		return err
	}
	if err := cmp.Or(u.readAttributes(c.part(int(c.u16()))), c.err); err != nil {
		if u.attrs.ASPath == nil {
			u.mpAnnounced = nlri{}
		}
		return err
	}
	return u.readNLRI(&u.announced, c, ipv4)
}

func (u *update) readNLRI(n *nlri, c *cursor, afi family) error {
	for c.more() {
		var id uint32
		if u.addPath {
			id = c.u32()
		}
		p := c.prefix(afi)
		if c.err != nil {
			break
		}
		n.prefixes = append(n.prefixes, p)
		if u.addPath {
			n.ids = append(n.ids, id)
		}
	}
	return c.err
}

func (u *update) readAttributes(c *cursor) error {
	for c.more() {
		flags, kind, size := bgp.BGPAttrFlag(c.u8()), bgp.BGPAttrType(c.u8()), 1
		if flags&bgp.BGP_ATTR_FLAG_EXTENDED_LENGTH != 0 {
			size = 2
		}
		value := c.part(int(c.unsigned(size)))
		if u.readAttribute(kind, value); value.err != nil {
			c.fail(fmt.Errorf("attribute %d: %w", kind, value.err))
		}
	}
	if !u.as4 && (!u.oldAggregator || !u.as4Aggregator) {
		u.attrs.ASPath = u.attrs.ASPath.merged(u.as4Path)
	}
	return c.err
}

func (u *update) readAttribute(kind bgp.BGPAttrType, c *cursor) {
	switch kind {
	case bgp.BGP_ATTR_TYPE_ORIGIN:
		u.attrs.Origin = c.u8()
	case bgp.BGP_ATTR_TYPE_AS_PATH:
		u.attrs.ASPath = readASPath(c, u.as4)
	case bgp.BGP_ATTR_TYPE_AS4_PATH:
		u.as4Path = readASPath(c, true)
	case bgp.BGP_ATTR_TYPE_AGGREGATOR:
		u.oldAggregator = c.asn(false) != bgp.AS_TRANS
	case bgp.BGP_ATTR_TYPE_AS4_AGGREGATOR:
		u.as4Aggregator = true
	case bgp.BGP_ATTR_TYPE_NEXT_HOP:
		u.attrs.NextHop = readNextHop(c)
	case bgp.BGP_ATTR_TYPE_MULTI_EXIT_DISC:
		u.attrs.MED = c.u32()
	case bgp.BGP_ATTR_TYPE_LOCAL_PREF:
		u.attrs.LocalPref = c.u32()
	case bgp.BGP_ATTR_TYPE_COMMUNITIES:
		u.attrs.Communities = make([]uint32, len(c.b)/4)
		for i := range u.attrs.Communities {
			u.attrs.Communities[i] = c.u32()
		}
	case bgp.BGP_ATTR_TYPE_MP_REACH_NLRI:
		u.readReach(c)
	case bgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI:
		if afi, ok := readUnicast(c); ok && !u.dump {
			c.err = u.readNLRI(&u.mpWithdrawn, c, afi)
		}
	default:
	}
}

func (u *update) readReach(c *cursor) {
	// In a dump the attribute should be a next hop alone (RFC 6396, section
	// 4.3.4), but some writers keep it whole.
	if u.dump && c.more() && int(c.b[0]) == len(c.b)-1 {
		c.take(1)
		u.mpNextHop = readNextHop(c)
		return
	}
	afi, ok := readUnicast(c)
	if !ok {
		return
	}
	u.mpNextHop = readNextHop(c.part(int(c.u8())))
	if !u.dump {
		c.take(1) // reserved
		c.err = u.readNLRI(&u.mpAnnounced, c, afi)
	}
}

// readUnicast reads an AFI and a SAFI, and reports whether they are IP unicast.
func readUnicast(c *cursor) (family, bool) {
	afi, safi := family(c.u16()), c.u8()
	return afi, (afi == ipv4 || afi == ipv6) && safi == bgp.SAFI_UNICAST
}

// readNextHop returns the global address, where a link-local one follows it.
func readNextHop(c *cursor) netip.Addr {
	switch len(c.b) {
	case 4:
		return c.addr(ipv4)
	case 16, 32:
		return c.addr(ipv6)
	}
	return netip.Addr{}
}

func readASPath(c *cursor, as4 bool) ASPath {
	var path ASPath
	for c.more() {
		kind := c.u8()
		s := Segment{Set: kind == bgp.BGP_ASPATH_ATTR_TYPE_SET, ASNs: make([]uint32, c.u8())}
		for i := range s.ASNs {
			s.ASNs[i] = c.asn(as4)
		}
		switch kind {
		case bgp.BGP_ASPATH_ATTR_TYPE_SET, bgp.BGP_ASPATH_ATTR_TYPE_SEQ:
			path = path.with(s)
		case bgp.BGP_ASPATH_ATTR_TYPE_CONFED_SET, bgp.BGP_ASPATH_ATTR_TYPE_CONFED_SEQ:
		default:
			c.fail(fmt.Errorf("unknown AS path segment type %d", kind))
		}
	}
	if c.err != nil {
		return nil
	}
	return path
}
