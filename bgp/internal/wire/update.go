package wire

import (
	"fmt"
	"net/netip"
)

// An Update is a parsed UPDATE. It aliases the message.
type Update struct {
	// Withdrawn and Announced hold the RFC 4271 fields, then those of RFC 4760.
	Withdrawn [2]Prefixes
	Announced [2]Announcement
	Attrs     Attrs

	// EndOfRIB is set for the marker of Family (RFC 4724).
	EndOfRIB bool
	Family   Family

	// Fault describes the worst fault that does not end the session. If
	// TreatAsWithdraw, the announced prefixes must be withdrawn; otherwise an
	// attribute was discarded.
	Fault           string
	TreatAsWithdraw bool
}

// An Announcement is a list of prefixes and their next hop.
type Announcement struct {
	Prefixes
	NextHop netip.Addr
	// LinkLocal is the second address of an IPv6 next hop (RFC 2545).
	LinkLocal netip.Addr
}

// Len is the number of prefixes, announced or withdrawn.
func (u *Update) Len() int {
	return u.Withdrawn[0].count + u.Withdrawn[1].count + u.Announced[0].count + u.Announced[1].count
}

// AppendPrefixes appends the prefixes, announced or withdrawn.
func (u *Update) AppendPrefixes(all []netip.Prefix) []netip.Prefix {
	for _, list := range [...]*Prefixes{&u.Withdrawn[0], &u.Withdrawn[1], &u.Announced[0].Prefixes, &u.Announced[1].Prefixes} {
		for prefix := range list.All() {
			all = append(all, prefix)
		}
	}
	return all
}

// A rule says what makes an attribute well-formed (RFC 7606, section 7).
type rule struct {
	name  string
	flags byte
	// The length must be size, or a positive multiple of unit.
	size, unit int
	// discard drops only the attribute, not the routes, when it is malformed.
	discard bool
	// internal attributes are ignored when they come over eBGP.
	internal bool
}

const anySize = -1

var rules = [256]rule{
	attrOrigin:          {name: "ORIGIN", flags: wellKnown, size: 1},
	attrASPath:          {name: "AS_PATH", flags: wellKnown, size: anySize},
	attrNextHop:         {name: "NEXT_HOP", flags: wellKnown, size: 4},
	attrMED:             {name: "MULTI_EXIT_DISC", flags: flagOptional, size: 4},
	attrLocalPref:       {name: "LOCAL_PREF", flags: wellKnown, size: 4, internal: true},
	attrAtomicAggregate: {name: "ATOMIC_AGGREGATE", flags: wellKnown, discard: true},
	attrAggregator:      {name: "AGGREGATOR", flags: optionalTransitive, size: 8, discard: true},
	attrCommunities:     {name: "COMMUNITIES", flags: optionalTransitive, unit: StandardSize},
	attrOriginatorID:    {name: "ORIGINATOR_ID", flags: flagOptional, size: 4, internal: true},
	attrClusterList:     {name: "CLUSTER_LIST", flags: flagOptional, unit: 4, internal: true},
	attrMPReach:         {name: "MP_REACH_NLRI", flags: flagOptional, size: anySize},
	attrMPUnreach:       {name: "MP_UNREACH_NLRI", flags: flagOptional, size: anySize},
	attrExtCommunities:  {name: "EXTENDED_COMMUNITIES", flags: optionalTransitive, unit: extendedSize},
	attrAS4Path:         {name: "AS4_PATH", flags: optionalTransitive, size: anySize, discard: true},
	attrAS4Aggregator:   {name: "AS4_AGGREGATOR", flags: optionalTransitive, size: 8, discard: true},
	attrLarge:           {name: "LARGE_COMMUNITY", flags: optionalTransitive, unit: LargeSize},
}

func (r *rule) fits(size int) bool {
	if r.unit != 0 {
		return size > 0 && size%r.unit == 0
	}
	return r.size == anySize || size == r.size
}

// Parse reads the body of an UPDATE into u. It returns an error, a
// *Notification, only for a fault that must end the session.
func (u *Update) Parse(body []byte, d *Dialect) error {
	*u = Update{}
	withdrawn, rest, ok := cutField(body)
	attrs, announced, ok2 := cutField(rest)
	if !ok || !ok2 {
		return MalformedAttributes.Because("the lengths of the fields exceed the message")
	}
	u.Withdrawn[0], ok = parsePrefixes(withdrawn, IPv4, d)
	u.Announced[0].Prefixes, ok2 = parsePrefixes(announced, IPv4, d)
	if !ok || !ok2 {
		return InvalidNetwork.With(nil)
	}
	p := parser{Update: u, dialect: d}
	if err := p.attributes(attrs); err != nil {
		return err
	}
	u.Announced[0].NextHop = u.Attrs.NextHop
	u.EndOfRIB = len(body) == 4 || p.emptyUnreach && p.count == 1 && u.Len() == 0
	return p.finish()
}

func cutField(b []byte) (field, rest []byte, ok bool) {
	if len(b) < 2 || len(b)-2 < int(be.Uint16(b)) {
		return nil, nil, false
	}
	end := 2 + int(be.Uint16(b))
	return b[2:end], b[end:], true
}

type parser struct {
	*Update
	dialect *Dialect
	seen    [256]bool
	count   int

	emptyUnreach           bool
	as4Path, as4Aggregator []byte
}

func (p *parser) fault(discard bool, format string, args ...any) {
	if p.Fault == "" || !discard && !p.TreatAsWithdraw {
		p.Fault, p.TreatAsWithdraw = fmt.Sprintf(format, args...), !discard
	}
}

func (p *parser) attributes(b []byte) error {
	for ; len(b) > 0; p.count++ {
		flags, code, value, rest, ok := cutAttr(b)
		switch {
		case !ok && len(b) > 1 && (b[1] == attrMPReach || b[1] == attrMPUnreach):
			return OptionalAttribute.Because("%s is cut short", rules[b[1]].name)
		case !ok:
			p.fault(false, "an attribute runs past the end of the list")
			return nil
		case p.seen[code] && (code == attrMPReach || code == attrMPUnreach):
			return MalformedAttributes.Because("%s occurs twice", rules[code].name)
		case p.seen[code]:
			p.fault(true, "attribute %d occurs twice", code)
		case rules[code].name != "":
			if err := p.known(flags, code, value); err != nil {
				return err
			}
		case flags&flagOptional == 0:
			return UnrecognizedWellKnown.With(b[:len(b)-len(rest)])
		case flags&flagTransitive != 0:
			header := appendAttrHeader(p.Attrs.Unknown, optionalTransitive|flagPartial, code, len(value))
			p.Attrs.Unknown = append(header, value...)
		}
		p.seen[code], b = true, rest
	}
	return nil
}

func (p *parser) known(flags, code byte, value []byte) error {
	r := &rules[code]
	as4 := code == attrAS4Path || code == attrAS4Aggregator
	if r.internal && p.dialect.External || as4 && !p.dialect.TwoByteAS {
		return nil
	}
	if flags&optionalTransitive != r.flags {
		// The prefixes in a multiprotocol attribute are still needed, to withdraw them.
		if p.fault(as4, "%s has flags %#02x", r.name, flags); code != attrMPReach && code != attrMPUnreach {
			return nil
		}
	}
	size := len(value)
	if code == attrAggregator && p.dialect.TwoByteAS {
		value = append([]byte{0, 0}, value...)
	}
	switch {
	case !r.fits(len(value)):
		p.fault(r.discard, "%s has length %d", r.name, size)
	case !p.sound(code, value):
		p.fault(r.discard, "%s is malformed", r.name)
	case code == attrMPReach:
		return p.reach(value)
	case code == attrMPUnreach:
		return p.unreach(value)
	case code == attrAS4Path:
		p.as4Path = value
	case code == attrAS4Aggregator:
		p.as4Aggregator = value
	case code == attrASPath && p.dialect.TwoByteAS:
		p.Attrs.ASPath = widen(value)
	default:
		p.Attrs.set(flags, code, value)
	}
	return nil
}

// sound checks the value of an attribute whose length is right.
func (p *parser) sound(code byte, value []byte) bool {
	switch code {
	case attrOrigin:
		return value[0] <= 2
	case attrASPath:
		if p.dialect.TwoByteAS {
			return wellFormed(value, 2, segmentSequence)
		}
		return wellFormed(value, 4, segmentSequence)
	case attrAS4Path:
		return len(value) > 0 && wellFormed(value, 4, segmentConfedSet)
	case attrAggregator, attrAS4Aggregator:
		return be.Uint32(value) != 0
	}
	return true
}

func (p *parser) reach(b []byte) error {
	if len(b) < 5 || len(b) < 5+int(b[3]) {
		return OptionalAttribute.Because("MP_REACH_NLRI is cut short")
	}
	f, ok := familyFrom(be.Uint16(b), b[2])
	if !ok {
		return nil
	}
	a, hop := &p.Announced[1], b[4:][:b[3]]
	if f == IPv6 && len(hop) == 32 {
		a.LinkLocal, hop = netip.AddrFrom16([16]byte(hop[16:])), hop[:16]
	}
	if 8*len(hop) != f.bits() {
		return OptionalAttribute.Because("an %v next hop of %d bytes", f, len(hop))
	}
	a.NextHop, _ = netip.AddrFromSlice(hop)
	if a.Prefixes, ok = parsePrefixes(b[5+int(b[3]):], f, p.dialect); !ok {
		return OptionalAttribute.Because("a malformed prefix in MP_REACH_NLRI")
	}
	return nil
}

func (p *parser) unreach(b []byte) error {
	if len(b) < 3 {
		return OptionalAttribute.Because("MP_UNREACH_NLRI is cut short")
	}
	f, ok := familyFrom(be.Uint16(b), b[2])
	if !ok {
		return nil
	}
	if p.Withdrawn[1], ok = parsePrefixes(b[3:], f, p.dialect); !ok {
		return OptionalAttribute.Because("a malformed prefix in MP_UNREACH_NLRI")
	}
	p.Family, p.emptyUnreach = f, len(b) == 3
	return nil
}

// finish does what needs all the attributes, in whatever order they came.
func (p *parser) finish() error {
	if p.Announced[0].count == 0 && !p.seen[attrMPReach] {
		// The fault may have hidden the prefixes (RFC 7606, section 5.2).
		if p.TreatAsWithdraw {
			return MalformedAttributes.Because("%s", p.Fault)
		}
		return nil
	}
	for _, code := range [...]byte{attrOrigin, attrASPath, attrNextHop} {
		if !p.seen[code] && (code != attrNextHop || p.Announced[0].count > 0) {
			p.fault(false, "%s is missing", rules[code].name)
		}
	}
	a := &p.Attrs
	if a.Aggregator != nil && p.as4Aggregator != nil {
		if be.Uint32(a.Aggregator) != asTrans {
			return nil // an old speaker aggregated, so the AS4 attributes are out of date
		}
		a.Aggregator = p.as4Aggregator
	}
	if p.as4Path != nil {
		a.ASPath = a.ASPath.merge(p.as4Path)
	}
	return nil
}

// Gateway picks the address to forward to. That is the global one, unless
// there is none or preferLinkLocal. A link-local one gets zone.
func (a *Announcement) Gateway(zone string, preferLinkLocal bool) netip.Addr {
	hop := a.NextHop
	if a.LinkLocal.IsLinkLocalUnicast() && (preferLinkLocal || hop.IsUnspecified()) {
		hop = a.LinkLocal
	}
	if hop.IsLinkLocalUnicast() {
		return hop.WithZone(zone)
	}
	return hop
}
