package monitor

import (
	"encoding/binary"
	"net/netip"

	"github.com/nosd-router/nosd/asic"
)

// The wire format, which docs/fancy.md specifies.
const (
	magic          = 0x4659 // "FY"
	version        = 1
	ethernetHeader = 14
	messageHeader  = 26
	minFrame       = 60
	maxToken       = 1<<24 - 1
)

var broadcast = asic.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

type kind uint8

const (
	start kind = 1 + iota
	startAck
	stop
	report
)

type message struct {
	destination, source asic.MAC
	kind                kind
	// token names the upstream's run of sessions, and epoch the downstream's
	// acceptance of it. An answer with epoch zero is a refusal.
	token, epoch uint32
	// An answer repeats the sequence and the try of its request.
	sequence uint32
	try      uint8
	// The counters that the message is about.
	bank         uint8
	first, count int

	address netip.Addr // in a Start ACK
	drops   uint32     // in a Report
	counts  []uint32   // in a Report
}

func (m *message) frame() []byte {
	be := binary.BigEndian
	b := make([]byte, 0, minFrame+4*len(m.counts))
	b = append(append(b, m.destination[:]...), m.source[:]...)
	b = be.AppendUint16(be.AppendUint16(b, asic.FancyEtherType), magic)
	b = append(b, version, byte(m.kind))
	b = be.AppendUint32(be.AppendUint32(be.AppendUint32(b, m.token), m.epoch), m.sequence)
	b = append(b, m.try, m.bank)
	b = be.AppendUint16(be.AppendUint16(b, uint16(m.first)), uint16(m.count))
	b = be.AppendUint32(b, m.drops)
	if m.kind == startAck {
		address := m.address.As16()
		b = append(b, address[:]...)
	}
	for _, n := range m.counts {
		b = be.AppendUint32(b, n)
	}
	return b[:max(len(b), minFrame)]
}

func parseMessage(frame []byte) (m message, ok bool) {
	be := binary.BigEndian
	if len(frame) < ethernetHeader+messageHeader {
		return m, false
	}
	b, body := frame[ethernetHeader:], frame[ethernetHeader+messageHeader:]
	m = message{
		destination: asic.MAC(frame), source: asic.MAC(frame[6:]), kind: kind(b[3]),
		token: be.Uint32(b[4:]), epoch: be.Uint32(b[8:]), sequence: be.Uint32(b[12:]), try: b[16],
		bank: b[17], first: int(be.Uint16(b[18:])), count: int(be.Uint16(b[20:])), drops: be.Uint32(b[22:]),
	}
	unicast := m.source[0]&1 == 0
	if be.Uint16(frame[12:]) != asic.FancyEtherType || be.Uint16(b) != magic || b[2] != version || !unicast ||
		m.token == 0 || m.token > maxToken || m.bank > 1 || m.first+m.count > asic.MaxFancyCounters {
		return m, false
	}
	switch {
	case m.kind == start, m.kind == stop:
	case m.kind == startAck && len(body) >= 16:
		if address := netip.AddrFrom16([16]byte(body)).Unmap(); address.IsGlobalUnicast() || address.IsLinkLocalUnicast() {
			m.address = address
		}
	case m.kind == report && len(body) >= 4*m.count:
		m.counts = make([]uint32, m.count)
		for i := range m.counts {
			m.counts[i] = be.Uint32(body[4*i:])
		}
	default:
		return m, false
	}
	return m, true
}
