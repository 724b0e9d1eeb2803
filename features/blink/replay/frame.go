package replay

import (
	"encoding/binary"
	"math"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

const (
	ethernetLen = 14
	ipv4Len     = 20
	ipv6Len     = 40
	// maxHeaders is as much of a packet as the data plane ever looks at.
	maxHeaders = 1100
)

// frame is an IP packet as a router would have got it.
type frame struct {
	// start is the beginning of an Ethernet frame of the given length.
	start  []byte
	length int
	dst    netip.Addr
	// identity is the same for two sightings of one packet.
	identity [52]byte
}

// fill makes the frame from a packet that may be TCP, or returns false. A capture
// on a host shows packets before the hardware has set their lengths and
// checksums, so it sets them.
func (f *frame) fill(r record) bool {
	f.start = append(append(append(f.start[:0], routerMAC[:]...), make([]byte, ethernetLen-len(routerMAC))...), r.ip[:min(len(r.ip), maxHeaders)]...)
	ip, onWire := f.start[ethernetLen:], min(len(r.ip)+r.cut, math.MaxUint16)
	var addresses, transport []byte
	switch {
	case len(ip) >= ipv4Len && ip[0]>>4 == 4 && layers.IPProtocol(ip[9]) == layers.IPProtocolTCP:
		size := min(max(int(ip[0]&0xf)*4, ipv4Len), len(ip))
		binary.BigEndian.PutUint16(f.start[12:], uint16(layers.EthernetTypeIPv4))
		f.length = ethernetLen + lengthField(ip[2:], onWire)
		clear(ip[10:12])
		binary.BigEndian.PutUint16(ip[10:], gopacket.FoldChecksum(gopacket.ComputeChecksum(ip[:size], 0)))
		f.dst, addresses, transport = netip.AddrFrom4([4]byte(ip[16:])), ip[12:20], ip[size:]
	case len(ip) >= ipv6Len && ip[0]>>4 == 6 && mayLeadToTCP(layers.IPProtocol(ip[6])):
		binary.BigEndian.PutUint16(f.start[12:], uint16(layers.EthernetTypeIPv6))
		f.length = ethernetLen + ipv6Len + lengthField(ip[4:], onWire-ipv6Len)
		f.dst, addresses, transport = netip.AddrFrom16([16]byte(ip[24:])), ip[8:40], ip[ipv6Len:]
	default:
		return false
	}
	f.identity = [len(f.identity)]byte{}
	copy(f.identity[copy(f.identity[:], addresses):][:18], transport)
	binary.BigEndian.PutUint16(f.identity[50:], uint16(f.length))
	return f.dst.IsGlobalUnicast()
}

// lengthField returns a length in a header, which it first sets if it is zero.
func lengthField(field []byte, actual int) int {
	if binary.BigEndian.Uint16(field) == 0 {
		binary.BigEndian.PutUint16(field, uint16(actual))
	}
	return int(binary.BigEndian.Uint16(field))
}

func mayLeadToTCP(next layers.IPProtocol) bool {
	return next == layers.IPProtocolTCP || next == layers.IPProtocolIPv6HopByHop ||
		next == layers.IPProtocolIPv6Routing || next == layers.IPProtocolIPv6Destination
}
