package asictest

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/nosd-router/nosd/asic"
)

// Packet describes a frame. Only Dst must be given: by default it is a small
// UDP datagram from a remote host, as it arrives on port 1.
type Packet struct {
	DstMAC, SrcMAC asic.MAC
	VLAN           uint16
	Src, Dst       netip.Addr
	TTL            uint8
	// Options adds IPv4 options, or IPv6 extension headers.
	Options bool
	// MayFragment clears IPv4's DF bit.
	MayFragment bool
	// Fragment makes it the first fragment of a datagram or, with 2, a later one.
	Fragment int
	SrcPort  uint16
	// TCP, if set, takes the place of UDP. Its ports are filled in.
	TCP *layers.TCP
	// Payload is the number of bytes after the transport header. Size, if set,
	// makes it what gives the IP packet that length.
	Payload, Size int
}

// PortMAC is the address of a port in the suite's tables.
func PortMAC(port asic.PortID) asic.MAC { return asic.MAC{2, 0, 0, 0, byte(port >> 8), byte(port)} }

// HopMAC is the address of a next hop in the suite's tables.
func HopMAC(hop asic.NextHopID) asic.MAC { return asic.MAC{2, 0, 0, 1, byte(hop >> 8), byte(hop)} }

// Frame builds the frame, with good checksums.
func (p Packet) Frame() []byte {
	dstMAC, srcMAC := cmp.Or(p.DstMAC, PortMAC(1)), cmp.Or(p.SrcMAC, asic.MAC{2, 0, 0, 2, 0, 1})
	frame := slices.Concat(dstMAC[:], srcMAC[:])
	if p.VLAN != 0 {
		frame = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(frame, uint16(layers.EthernetTypeDot1Q)), p.VLAN)
	}
	ethertype := layers.EthernetTypeIPv6
	if p.Dst.Is4() {
		ethertype = layers.EthernetTypeIPv4
	}
	if p.Size != 0 {
		p.Payload += p.Size - len(p.ip())
	}
	return append(binary.BigEndian.AppendUint16(frame, uint16(ethertype)), p.ip()...)
}

type transport interface {
	gopacket.SerializableLayer
	SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
}

func (p Packet) ip() []byte {
	const dstPort = 5001
	srcPort := cmp.Or(p.SrcPort, 40000)
	var l4 transport = &layers.UDP{SrcPort: layers.UDPPort(srcPort), DstPort: dstPort}
	protocol := layers.IPProtocolUDP
	if p.TCP != nil {
		tcp := *p.TCP
		tcp.SrcPort, tcp.DstPort = layers.TCPPort(srcPort), dstPort
		l4, protocol = &tcp, layers.IPProtocolTCP
	}
	stack := p.ipv6(protocol)
	if p.Dst.Is4() {
		stack = p.ipv4(protocol)
	}
	buffer := gopacket.NewSerializeBuffer()
	err := l4.SetNetworkLayerForChecksum(stack[0].(gopacket.NetworkLayer))
	if err == nil {
		stack = append(stack, l4, gopacket.Payload(slices.Repeat([]byte{0xa5}, p.Payload)))
		err = gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...)
	}
	if err != nil {
		panic(err) // The test has described an impossible packet.
	}
	return buffer.Bytes()
}

func (p Packet) ipv4(protocol layers.IPProtocol) []gopacket.SerializableLayer {
	src := cmp.Or(p.Src, netip.MustParseAddr("198.51.100.7"))
	ip := &layers.IPv4{Version: 4, TTL: cmp.Or(p.TTL, 64), Protocol: protocol, SrcIP: src.AsSlice(), DstIP: p.Dst.AsSlice()}
	switch {
	case p.Fragment == 1:
		ip.Flags = layers.IPv4MoreFragments
	case p.Fragment > 1:
		ip.FragOffset = 100
	case !p.MayFragment:
		ip.Flags = layers.IPv4DontFragment
	}
	if p.Options {
		const experimental = 30
		ip.Options = []layers.IPv4Option{{OptionType: experimental, OptionLength: 8, OptionData: []byte{1, 2, 3, 4, 5, 6}}}
	}
	return []gopacket.SerializableLayer{ip}
}

func (p Packet) ipv6(protocol layers.IPProtocol) []gopacket.SerializableLayer {
	var extensions []byte
	if p.Fragment > 0 {
		position := uint16(1)
		if p.Fragment > 1 {
			position = 100 << 3
		}
		extensions = []byte{byte(protocol), 0, byte(position >> 8), byte(position), 0, 0, 0, 1}
		protocol = layers.IPProtocolIPv6Fragment
	}
	if p.Options {
		const padding = 1
		extensions = append([]byte{byte(protocol), 1, padding, 12, 15: 0}, extensions...)
		protocol = layers.IPProtocolIPv6Destination
	}
	src := cmp.Or(p.Src, netip.MustParseAddr("2001:db8:ffff::7"))
	ip := &layers.IPv6{Version: 6, HopLimit: cmp.Or(p.TTL, 64), NextHeader: protocol, SrcIP: src.AsSlice(), DstIP: p.Dst.AsSlice()}
	return []gopacket.SerializableLayer{ip, gopacket.Payload(extensions)}
}
