package upstream

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/nosd-router/nosd/internal/lab/table"
)

// room is how many bytes of prefixes an UPDATE takes besides a path.
const room = bgp.BGP_MAX_MESSAGE_LENGTH - 100

// encoder packs routes into UPDATEs.
type encoder struct {
	as         uint32
	ipv4, ipv6 netip.Addr // next hops
}

// announce returns the UPDATEs for a table.
func (e encoder) announce(t table.Table) (wire []byte) {
	for _, g := range t {
		path := slices.Concat([]uint32{e.as}, g.Path)
		attrs := []bgp.PathAttributeInterface{
			bgp.NewPathAttributeOrigin(bgp.BGP_ORIGIN_ATTR_TYPE_IGP),
			bgp.NewPathAttributeAsPath([]bgp.AsPathParamInterface{bgp.NewAs4PathParam(bgp.BGP_ASPATH_ATTR_TYPE_SEQ, path)}),
		}
		for rest := g.Prefixes; len(rest) > 0; {
			var batch []netip.Prefix
			if batch, rest = fit(rest, room-4*len(path)); batch[0].Addr().Is4() {
				wire = append(wire, update(nil, append(attrs, bgp.NewPathAttributeNextHop(e.ipv4.String())), batch)...)
			} else {
				wire = append(wire, update(nil, append(attrs, bgp.NewPathAttributeMpReachNLRI(e.ipv6.String(), nlri6(batch))), nil)...)
			}
		}
	}
	return wire
}

// withdraw returns the UPDATEs that withdraw prefixes.
func withdraw(rest []netip.Prefix) (wire []byte) {
	for len(rest) > 0 {
		var batch []netip.Prefix
		if batch, rest = fit(rest, room); batch[0].Addr().Is4() {
			wire = append(wire, update(batch, nil, nil)...)
		} else {
			wire = append(wire, update(nil, []bgp.PathAttributeInterface{bgp.NewPathAttributeMpUnreachNLRI(nlri6(batch))}, nil)...)
		}
	}
	return wire
}

// fit splits off the leading prefixes of one family that fit in size bytes.
func fit(prefixes []netip.Prefix, size int) (batch, rest []netip.Prefix) {
	for i, p := range prefixes {
		if size -= 1 + (p.Bits()+7)/8; size < 0 || p.Addr().Is4() != prefixes[0].Addr().Is4() {
			return prefixes[:i], prefixes[i:]
		}
	}
	return prefixes, nil
}

func update(withdrawn []netip.Prefix, attrs []bgp.PathAttributeInterface, announced []netip.Prefix) []byte {
	return serialize(bgp.NewBGPUpdateMessage(nlri4(withdrawn), attrs, nlri4(announced)))
}

func nlri4(prefixes []netip.Prefix) []*bgp.IPAddrPrefix {
	nlri := make([]*bgp.IPAddrPrefix, len(prefixes))
	for i, p := range prefixes {
		nlri[i] = &bgp.IPAddrPrefix{IPAddrPrefixDefault: bgp.IPAddrPrefixDefault{Length: uint8(p.Bits()), Prefix: p.Addr().AsSlice()}}
	}
	return nlri
}

func nlri6(prefixes []netip.Prefix) []bgp.AddrPrefixInterface {
	nlri := make([]bgp.AddrPrefixInterface, len(prefixes))
	for i, p := range prefixes {
		nlri[i] = bgp.NewIPv6AddrPrefix(uint8(p.Bits()), p.Addr().String())
	}
	return nlri
}

func (e encoder) families() []bgp.RouteFamily {
	if e.ipv6.IsValid() {
		return []bgp.RouteFamily{bgp.RF_IPv4_UC, bgp.RF_IPv6_UC}
	}
	return []bgp.RouteFamily{bgp.RF_IPv4_UC}
}

// open returns an OPEN. Its hold time of zero spares both sides keepalives, so
// that only BFD or TCP can end a session.
func (e encoder) open(gracefulRestart bool) []byte {
	const restartSeconds = 120
	capabilities := []bgp.ParameterCapabilityInterface{bgp.NewCapFourOctetASNumber(e.as)}
	var preserved []*bgp.CapGracefulRestartTuple
	for _, family := range e.families() {
		capabilities = append(capabilities, bgp.NewCapMultiProtocol(family))
		preserved = append(preserved, bgp.NewCapGracefulRestartTuple(family, true))
	}
	if gracefulRestart {
		capabilities = append(capabilities, bgp.NewCapGracefulRestart(false, false, restartSeconds, preserved))
	}
	as := uint16(e.as)
	if uint32(as) != e.as {
		as = bgp.AS_TRANS
	}
	return serialize(bgp.NewBGPOpenMessage(as, 0, e.ipv4.String(),
		[]bgp.OptionParameterInterface{bgp.NewOptionParameterCapability(capabilities)}))
}

func (e encoder) endOfRIB() (wire []byte) {
	for _, family := range e.families() {
		wire = append(wire, serialize(bgp.NewEndOfRib(family))...)
	}
	return wire
}

func serialize(m *bgp.BGPMessage) []byte {
	wire, err := m.Serialize()
	if err != nil {
		panic(err) // Only a path of a thousand ASes could be too long.
	}
	return wire
}

// splitMessages is a bufio.SplitFunc for BGP.
func splitMessages(data []byte, _ bool) (advance int, message []byte, err error) {
	if len(data) < bgp.BGP_HEADER_LENGTH {
		return 0, nil, nil
	}
	size := max(int(binary.BigEndian.Uint16(data[16:])), bgp.BGP_HEADER_LENGTH)
	if len(data) < size {
		return 0, nil, nil
	}
	return size, data[:size], nil
}
