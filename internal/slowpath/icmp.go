// Package slowpath does for a packet what a data plane cannot: it answers
// with an ICMP error, or cuts it into fragments. A packet is whatever a
// stranger sent.
package slowpath

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// Problem is why a packet was not forwarded.
type Problem int

// The problems that a sender is told of.
const (
	TimeExceeded Problem = iota
	NoRoute
	TooBig
)

const (
	icmpHeaderLen = 8
	// An error is at most 576 bytes in IPv4 (RFC 1812 4.3.2.3), and 1,280 in
	// IPv6 (RFC 4443 2.4).
	maxQuote4 = 576 - ipv4.HeaderLen - icmpHeaderLen
	maxQuote6 = 1280 - ipv6.HeaderLen - icmpHeaderLen

	fragmentationNeeded = 4
	internetworkControl = 0xc0
)

// Source returns the source address of an IP packet.
func Source(packet []byte) netip.Addr {
	switch {
	case len(packet) >= ipv4.HeaderLen && packet[0]>>4 == ipv4.Version:
		return netip.AddrFrom4([4]byte(packet[12:]))
	case len(packet) >= ipv6.HeaderLen && packet[0]>>4 == ipv6.Version:
		return netip.AddrFrom16([16]byte(packet[8:]))
	}
	return netip.Addr{}
}

// Error returns the ICMP message that reports a problem with packet, or nil if
// none may be sent. The kernel adds ICMPv6's checksum.
func Error(problem Problem, packet []byte, mtu int) []byte {
	var message icmp.Message
	var quote []byte
	switch src := Source(packet); {
	case src.Is4() && answerable4(packet):
		message = [...]icmp.Message{
			TimeExceeded: {Type: ipv4.ICMPTypeTimeExceeded},
			NoRoute:      {Type: ipv4.ICMPTypeDestinationUnreachable},
			TooBig:       {Type: ipv4.ICMPTypeDestinationUnreachable, Code: fragmentationNeeded},
		}[problem]
		quote = packet[:min(len(packet), maxQuote4)]
	case src.Is6() && answerable6(packet):
		message.Type = [...]ipv6.ICMPType{
			TimeExceeded: ipv6.ICMPTypeTimeExceeded,
			NoRoute:      ipv6.ICMPTypeDestinationUnreachable,
			TooBig:       ipv6.ICMPTypePacketTooBig,
		}[problem]
		quote = packet[:min(len(packet), maxQuote6)]
	default:
		return nil
	}
	message.Body = &icmp.RawBody{Data: append(binary.BigEndian.AppendUint32(nil, uint32(mtu)), quote...)}
	wire, _ := message.Marshal(nil) // A raw body cannot fail.
	return wire
}

// answerable4 is false for later fragments and for ICMP errors (RFC 1812 4.3.2.7).
func answerable4(packet []byte) bool {
	if binary.BigEndian.Uint16(packet[6:])&offsetMask != 0 {
		return false
	}
	if packet[9] != unix.IPPROTO_ICMP {
		return true
	}
	start := int(packet[0]&0xf) * 4
	if start >= len(packet) {
		return false
	}
	const sourceQuench = 4
	switch ipv4.ICMPType(packet[start]) {
	case ipv4.ICMPTypeDestinationUnreachable, sourceQuench, ipv4.ICMPTypeRedirect, ipv4.ICMPTypeTimeExceeded, ipv4.ICMPTypeParameterProblem:
		return false
	}
	return true
}

// answerable6 is false for ICMPv6 errors and redirects (RFC 4443 2.4 e).
func answerable6(packet []byte) bool {
	next, rest := packet[6], packet[ipv6.HeaderLen:]
	for len(rest) >= 8 {
		size := 8
		switch next {
		case unix.IPPROTO_ICMPV6:
			const firstInformational = 128
			return rest[0] >= firstInformational && ipv6.ICMPType(rest[0]) != ipv6.ICMPTypeRedirect
		case unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_DSTOPTS:
			size += 8 * int(rest[1])
		case unix.IPPROTO_FRAGMENT:
			if binary.BigEndian.Uint16(rest[2:])>>3 != 0 {
				return true
			}
		default:
			return true
		}
		next, rest = rest[0], rest[min(size, len(rest)):]
	}
	return next != unix.IPPROTO_ICMPV6
}

// Sender sends ICMP messages through the kernel, which routes them.
type Sender struct {
	v4 *icmp.PacketConn
	v6 *icmp.PacketConn // nil if the kernel lacks IPv6
}

// NewSender opens sockets in the network namespace of the calling thread.
func NewSender() (*Sender, error) {
	v4, err := icmp.ListenPacket("ip4:icmp", "0.0.0.0")
	if err != nil {
		return nil, err
	}
	s := &Sender{v4: v4}
	var nothing4 ipv4.ICMPFilter
	nothing4.SetAll(true)
	err = errors.Join(v4.IPv4PacketConn().SetICMPFilter(&nothing4), v4.IPv4PacketConn().SetTOS(internetworkControl))
	if s.v6, _ = icmp.ListenPacket("ip6:ipv6-icmp", "::"); s.v6 != nil {
		var nothing6 ipv6.ICMPFilter
		nothing6.SetAll(true)
		err = errors.Join(err, s.v6.IPv6PacketConn().SetICMPFilter(&nothing6))
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Send sends a message. If src is the zero address, the kernel chooses.
func (s *Sender) Send(message []byte, src, dst netip.Addr) (err error) {
	to := &net.IPAddr{IP: dst.AsSlice()}
	// Messages that wait for a dead neighbor can fill the socket.
	deadline := time.Now().Add(100 * time.Millisecond)
	switch {
	case dst.Is4():
		if err = s.v4.SetWriteDeadline(deadline); err == nil {
			_, err = s.v4.IPv4PacketConn().WriteTo(message, &ipv4.ControlMessage{Src: src.AsSlice()}, to)
		}
	case s.v6 != nil:
		if err = s.v6.SetWriteDeadline(deadline); err == nil {
			_, err = s.v6.IPv6PacketConn().WriteTo(message, &ipv6.ControlMessage{Src: src.AsSlice()}, to)
		}
	}
	return err
}

// Close closes the sockets.
func (s *Sender) Close() error {
	err := s.v4.Close()
	if s.v6 != nil {
		err = errors.Join(err, s.v6.Close())
	}
	return err
}
