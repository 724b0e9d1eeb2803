package rpki

import (
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"

	"github.com/osrg/gobgp/v3/pkg/packet/rtr"
)

const (
	// typeRouterKey is for BGPsec; GoBGP's library does not know it.
	typeRouterKey = 9
	maxPDUSize    = 1 << 16
	// endOfDataV1Size includes the three intervals that version 1 added.
	endOfDataV1Size = 24
)

// leastSizes lists the PDUs that a cache may send. GoBGP's library reads
// without checking lengths, so they are checked here first.
var leastSizes = map[byte]int{
	rtr.RTR_SERIAL_NOTIFY:  rtr.RTR_SERIAL_NOTIFY_LEN,
	rtr.RTR_CACHE_RESPONSE: rtr.RTR_CACHE_RESPONSE_LEN,
	rtr.RTR_IPV4_PREFIX:    rtr.RTR_IPV4_PREFIX_LEN,
	rtr.RTR_IPV6_PREFIX:    rtr.RTR_IPV6_PREFIX_LEN,
	rtr.RTR_END_OF_DATA:    rtr.RTR_END_OF_DATA_LEN,
	rtr.RTR_CACHE_RESET:    rtr.RTR_CACHE_RESET_LEN,
	rtr.RTR_ERROR_REPORT:   16,
	typeRouterKey:          rtr.RTR_MIN_LEN,
}

// A pdu is a message from a cache. For a router key, message is nil.
type pdu struct {
	message rtr.RTRMessage
	raw     []byte
}

func (p pdu) version() uint8 { return p.raw[0] }

func readPDU(r io.Reader) (p pdu, err error) {
	p.raw = make([]byte, rtr.RTR_MIN_LEN, rtr.RTR_IPV6_PREFIX_LEN)
	if _, err := io.ReadFull(r, p.raw); err != nil {
		return p, err
	}
	kind, size := p.raw[1], int64(binary.BigEndian.Uint32(p.raw[4:]))
	if least, ok := leastSizes[kind]; !ok || size < int64(least) || size > maxPDUSize {
		return p, fmt.Errorf("a PDU of type %d and length %d", kind, size)
	}
	p.raw = append(p.raw, make([]byte, size-rtr.RTR_MIN_LEN)...)
	if _, err := io.ReadFull(r, p.raw[rtr.RTR_MIN_LEN:]); err != nil || kind == typeRouterKey {
		return p, err
	}
	if kind == rtr.RTR_ERROR_REPORT {
		text := 16 + int64(binary.BigEndian.Uint32(p.raw[8:]))
		if text > size || text+int64(binary.BigEndian.Uint32(p.raw[text-4:])) != size {
			return p, fmt.Errorf("an error report whose parts do not add up to %d bytes", size)
		}
	}
	p.message, err = rtr.ParseRTR(p.raw)
	return p, err
}

func recordOf(m *rtr.RTRIPPrefix) (Record, error) {
	addr, _ := netip.AddrFromSlice(m.Prefix)
	if m.PrefixLen > m.MaxLen || int(m.MaxLen) > addr.BitLen() {
		return Record{}, fmt.Errorf("a record for %v/%d up to /%d", addr, m.PrefixLen, m.MaxLen)
	}
	return NewRecord(netip.PrefixFrom(addr, int(m.PrefixLen)).Masked(), m.MaxLen, m.AS), nil
}
