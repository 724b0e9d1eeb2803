package tofino

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/internal/hostpath"
	"github.com/nosd-router/nosd/internal/slowpath"
)

var problems = map[fate]slowpath.Problem{
	puntExpired: slowpath.TimeExceeded, puntTooBig: slowpath.TooBig, puntNoRoute: slowpath.NoRoute,
}

// The IP headers, as far as the slow path reads them.
const (
	ipv4Header   = 20
	ipv6Header   = 40
	flagsAt      = 6
	dontFragment = 0x40
	ttlAt        = 8
)

// answer reports a problem to a packet's sender, or fragments the packet. The
// kernel could do neither, as it does not know the route.
func (h *host) answer(p punt) (err error) {
	packet := ipPacket(p.frame)
	problem, known := problems[p.fate]
	if packet == nil || !known {
		return nil
	}
	if problem == slowpath.TooBig && packet[0]>>4 == 4 && packet[flagsAt]&dontFragment == 0 {
		if p.port != 0 {
			packet[ttlAt]-- // Each fragment gets a new checksum.
		}
		header := binary.BigEndian.AppendUint16(make([]byte, etherTypeAt), unix.ETH_P_IP)
		for _, fragment := range slowpath.Fragment(packet, p.mtu) {
			err = errors.Join(err, h.d.route(append(header, fragment...)))
		}
		return err
	}
	message := slowpath.Error(problem, packet, p.mtu)
	if message == nil {
		return nil
	}
	sender := slowpath.Source(packet)
	return h.icmp.Send(message, hostpath.AddressFacing((*h.ports.Load())[p.port].Port, sender), sender)
}

// ipPacket returns the packet in a frame without padding, or nil if the frame is
// shorter than the packet claims to be. The chip cannot check that.
func ipPacket(frame []byte) []byte {
	start := ethernetHeader
	if len(frame) >= start && binary.BigEndian.Uint16(frame[etherTypeAt:]) == unix.ETH_P_8021Q {
		start += vlanBytes
	}
	if len(frame) < start+ipv4Header {
		return nil
	}
	packet, length := frame[start:], 0
	switch packet[0] >> 4 {
	case 4:
		length = int(binary.BigEndian.Uint16(packet[2:]))
	case 6:
		length = ipv6Header + int(binary.BigEndian.Uint16(packet[4:]))
	}
	if length < ipv4Header || length > len(packet) {
		return nil
	}
	return packet[:length]
}
