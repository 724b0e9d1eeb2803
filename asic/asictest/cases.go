package asictest

import (
	"bytes"
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/nosd-router/nosd/asic"
)

func init() {
	tests["packets"] = testPackets
	tests["counters"] = testCounters
}

// The cases run on ports 1 to 4. Port 3 has an MTU of 1,300, ports 4 and 5 one
// of 9,000, and ports 6 and 7 are VLAN 10 of port 1 and VLAN 20 of port 2.
var caseRoutes = []struct {
	hop      asic.NextHop
	prefixes []netip.Prefix
}{
	1: {Hop(1), prefixes("10.1.0.0/16", "2001:db8:1::/48")},
	2: {Hop(2), prefixes("10.2.0.0/16", "2001:db8:2::/48")},
	3: {Hop(3), prefixes("10.3.0.0/16", "2001:db8:3::/48")},
	4: {asic.NextHop{Action: asic.Forward, Port: 7, MAC: HopMAC(4)}, prefixes("10.4.0.0/16", "2001:db8:4::/48")},
	5: {asic.NextHop{Action: asic.Local}, prefixes("192.0.2.1/32", "2001:db8:a::1/128")},
	6: {asic.NextHop{Action: asic.Glean, Port: 2}, prefixes("192.0.2.0/24", "2001:db8:a::/64")},
	7: {asic.NextHop{Action: asic.Discard}, prefixes("10.1.7.0/24", "2001:db8:1:7::/64")},
	8: {Hop(8), prefixes("10.8.0.0/16")}, // whose group is empty
	9: {Hop(1), prefixes("127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3", "fe80::/9", "ff00::/8")},
}

// A packetCase is a frame and its fate: it is forwarded to hop if that is set,
// dropped for a reason if that is, and else punted.
type packetCase struct {
	name   string
	packet Packet
	// damage changes the frame once it is built.
	damage func(frame []byte) []byte
	// in is the port, if not 1.
	in   asic.PortID
	hop  asic.NextHopID
	drop asic.DropReason
}

var (
	ip        = netip.MustParseAddr
	v4, v6    = ip("10.1.0.1"), ip("2001:db8:1::1")
	broadcast = asic.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
)

func set(offset int, values ...byte) func([]byte) []byte {
	return func(frame []byte) []byte { return slices.Replace(frame, offset, offset+len(values), values...) }
}

func cut(length int) func([]byte) []byte { return func(frame []byte) []byte { return frame[:length] } }

// setIPv4 is set for a field of the IPv4 header, and mends the checksum.
func setIPv4(offset int, values ...byte) func([]byte) []byte {
	return func(frame []byte) []byte {
		frame = set(14+10, 0, 0)(set(14+offset, values...)(frame))
		sum := gopacket.FoldChecksum(gopacket.ComputeChecksum(frame[14:34], 0))
		return set(14+10, byte(sum>>8), byte(sum))(frame)
	}
}

var packetCases = []packetCase{
	{name: "IPv4 UDP", packet: Packet{Dst: v4, Payload: 100}, hop: 1},
	{name: "IPv6 UDP", packet: Packet{Dst: v6, Payload: 100}, hop: 1},
	{name: "IPv4 TCP", packet: Packet{Dst: v4, TCP: &layers.TCP{SYN: true}}, hop: 1},
	{name: "IPv6 TCP", packet: Packet{Dst: v6, TCP: &layers.TCP{SYN: true}}, hop: 1},
	{name: "IPv4 options", packet: Packet{Dst: v4, Options: true}, hop: 1},
	{name: "IPv6 extension header", packet: Packet{Dst: v6, Options: true}, hop: 1},
	{name: "IPv4 first fragment", packet: Packet{Dst: v4, Fragment: 1}, hop: 1},
	{name: "IPv4 later fragment", packet: Packet{Dst: v4, Fragment: 2}, hop: 1},
	{name: "IPv6 first fragment", packet: Packet{Dst: v6, Fragment: 1}, hop: 1},
	{name: "IPv6 later fragment", packet: Packet{Dst: v6, Fragment: 2}, hop: 1},
	{name: "back out of the same port", packet: Packet{Dst: v4, DstMAC: PortMAC(2)}, in: 2, hop: 1},

	{name: "IPv4 TTL 2", packet: Packet{Dst: v4, TTL: 2}, hop: 1},
	{name: "IPv4 TTL 255", packet: Packet{Dst: v4, TTL: 255}, hop: 1},
	{name: "IPv4 TTL 1", packet: Packet{Dst: v4, TTL: 1}},
	{name: "IPv4 TTL 0", packet: Packet{Dst: v4}, damage: setIPv4(8, 0)},
	{name: "IPv6 hop limit 2", packet: Packet{Dst: v6, TTL: 2}, hop: 1},
	{name: "IPv6 hop limit 1", packet: Packet{Dst: v6, TTL: 1}},

	{name: "IPv4 at the MTU", packet: Packet{Dst: ip("10.2.0.1"), Size: 1300}, hop: 2},
	{name: "IPv4 over the MTU", packet: Packet{Dst: ip("10.2.0.1"), Size: 1301}},
	{name: "IPv4 to be fragmented", packet: Packet{Dst: ip("10.2.0.1"), Size: 1301, MayFragment: true}},
	{name: "IPv6 at the MTU", packet: Packet{Dst: ip("2001:db8:2::1"), Size: 1300}, hop: 2},
	{name: "IPv6 over the MTU", packet: Packet{Dst: ip("2001:db8:2::1"), Size: 1301}},
	{name: "IPv4 jumbo", packet: Packet{Dst: ip("10.3.0.1"), DstMAC: PortMAC(5), Size: 9000}, in: 5, hop: 3},
	{name: "IPv6 jumbo", packet: Packet{Dst: ip("2001:db8:3::1"), DstMAC: PortMAC(5), Size: 9000}, in: 5, hop: 3},

	{name: "from a VLAN", packet: Packet{Dst: v4, VLAN: 10}, hop: 1},
	{name: "to a VLAN", packet: Packet{Dst: ip("10.4.0.1"), Size: 1500}, hop: 4},
	{name: "between VLANs", packet: Packet{Dst: ip("2001:db8:4::1"), VLAN: 10}, hop: 4},
	{name: "for the router on a VLAN", packet: Packet{Dst: ip("192.0.2.1"), VLAN: 10}},
	{name: "unknown VLAN", packet: Packet{Dst: v4, VLAN: 20}},

	{name: "IPv4 for the router", packet: Packet{Dst: ip("192.0.2.1"), TTL: 1}},
	{name: "IPv6 for the router", packet: Packet{Dst: ip("2001:db8:a::1"), TTL: 1}},
	{name: "for the router from a link-local address", packet: Packet{Src: ip("fe80::1"), Dst: ip("2001:db8:a::1")}},
	{name: "IPv4 unresolved neighbor", packet: Packet{Dst: ip("192.0.2.9")}},
	{name: "IPv6 unresolved neighbor", packet: Packet{Dst: ip("2001:db8:a::9")}},
	{name: "IPv4 multicast", packet: Packet{Dst: ip("224.0.0.5"), DstMAC: asic.MAC{1, 0, 0x5e, 0, 0, 5}}},
	{name: "IPv6 multicast", packet: Packet{Dst: ip("ff02::1"), DstMAC: asic.MAC{0x33, 0x33, 0, 0, 0, 1}}},
	{name: "IPv4 link-local", packet: Packet{Dst: ip("169.254.1.1")}},
	{name: "IPv6 link-local", packet: Packet{Dst: ip("fe80::1")}},
	{name: "DHCP", packet: Packet{Src: ip("0.0.0.0"), Dst: ip("255.255.255.255"), DstMAC: broadcast}},
	{name: "ARP", packet: Packet{Dst: v4, DstMAC: broadcast}, damage: set(12, 0x08, 0x06)},
	{name: "another station's MAC", packet: Packet{Dst: v4, DstMAC: asic.MAC{2, 9, 9, 9, 9, 9}}},

	{name: "IPv4 no route", packet: Packet{Dst: ip("10.9.0.1")}, drop: asic.DropNoRoute},
	{name: "IPv6 no route", packet: Packet{Dst: ip("2001:db8:9::1")}, drop: asic.DropNoRoute},
	{name: "IPv4 discard", packet: Packet{Dst: ip("10.1.7.1")}, drop: asic.DropDiscard},
	{name: "IPv6 discard", packet: Packet{Dst: ip("2001:db8:1:7::1")}, drop: asic.DropDiscard},
	{name: "empty group", packet: Packet{Dst: ip("10.8.0.1")}, drop: asic.DropNoNextHop},
	{name: "to loopback", packet: Packet{Dst: ip("127.0.0.1")}, drop: asic.DropMartian},
	{name: "IPv4 from loopback", packet: Packet{Src: ip("127.0.0.1"), Dst: v4}, drop: asic.DropMartian},
	{name: "IPv4 from multicast", packet: Packet{Src: ip("224.0.0.1"), Dst: v4}, drop: asic.DropMartian},
	{name: "IPv6 from multicast", packet: Packet{Src: ip("ff02::1"), Dst: v6}, drop: asic.DropMartian},
	{name: "IPv6 from link-local", packet: Packet{Src: ip("fe80::1"), Dst: v6}, drop: asic.DropMartian},
	{name: "IPv6 from nowhere", packet: Packet{Src: ip("::"), Dst: v6}, drop: asic.DropMartian},
	{name: "bad checksum", packet: Packet{Dst: v4}, damage: set(14+8, 63), drop: asic.DropBadChecksum},
	{name: "bad checksum in the options", packet: Packet{Dst: v4, Options: true}, damage: set(14+24, 9), drop: asic.DropBadChecksum},
	{name: "IPv4 wrong version", packet: Packet{Dst: v4}, damage: setIPv4(0, 0x55), drop: asic.DropMalformed},
	{name: "IPv6 wrong version", packet: Packet{Dst: v6}, damage: set(14, 0x40), drop: asic.DropMalformed},
	{name: "IPv4 header too short", packet: Packet{Dst: v4}, damage: setIPv4(0, 0x44), drop: asic.DropMalformed},
	{name: "IPv4 shorter than its header", packet: Packet{Dst: v4}, damage: setIPv4(2, 0, 19), drop: asic.DropMalformed},
	{name: "IPv4 cut in the header", packet: Packet{Dst: v4}, damage: cut(30), drop: asic.DropMalformed},
	{name: "IPv6 cut in the header", packet: Packet{Dst: v6}, damage: cut(50), drop: asic.DropMalformed},
	{name: "IPv4 cut in the payload", packet: Packet{Dst: v4, Size: 200}, damage: cut(100), drop: asic.DropMalformed},
	{name: "IPv6 cut in the payload", packet: Packet{Dst: v6, Size: 200}, damage: cut(100), drop: asic.DropMalformed},
}

func (c packetCase) frame() []byte {
	if c.damage != nil {
		return c.damage(c.packet.Frame())
	}
	return c.packet.Frame()
}

// Frames returns the frames of the packet cases, as seeds for fuzzing.
func Frames() (frames [][]byte) {
	for _, c := range packetCases {
		frames = append(frames, c.frame())
	}
	return frames
}

// InstallCases writes the ports and routes that the packet cases run on.
func InstallCases(d asic.Device) error {
	ports := []asic.Port{Port(1), Port(2), Port(3), Port(4), Port(5), Port(6), Port(7)}
	ports[2].MTU, ports[3].MTU, ports[4].MTU = 1300, 9000, 9000
	ports[5].Name, ports[5].Parent, ports[5].VLAN, ports[5].MAC = "eth1.10", 1, 10, PortMAC(1)
	ports[6].Name, ports[6].Parent, ports[6].VLAN, ports[6].MAC = "eth2.20", 2, 20, PortMAC(2)
	err := d.SetPorts(ports)
	for id, r := range caseRoutes[1:] {
		err = errors.Join(err, Install(d, id+1, r.hop, r.prefixes...))
	}
	return errors.Join(err, d.WriteGroups(put(asic.GroupID(8), asic.Group{})))
}

func (s *suite) status(port asic.PortID) asic.PortStatus {
	s.Helper()
	all, err := s.PortStatus()
	s.must(err)
	i := slices.IndexFunc(all, func(status asic.PortStatus) bool { return status.ID == port })
	if i < 0 {
		s.Fatalf("port %d has no status", port)
	}
	return all[i]
}

func testPackets(s *suite) {
	s.needPackets()
	s.must(InstallCases(s))
	for _, c := range packetCases {
		s.run(c.name, func(s *suite) {
			in := cmp.Or(c.in, 1)
			switch {
			case c.hop != 0:
				s.expectForwarded(c, s.Process(in, c.frame()))
			case c.drop != "":
				before := s.status(in).Drops[c.drop]
				if r, after := s.Process(in, c.frame()), s.status(in).Drops; r.Verdict != Dropped || after[c.drop] != before+1 {
					s.Errorf("the frame was %s, and the drops are %v; want one more %s", r.Verdict, after, c.drop)
				}
			default:
				if r := s.Process(in, c.frame()); r.Verdict != Punted {
					s.Errorf("the frame was %s, want punted", r.Verdict)
				}
			}
		})
	}
}

func (s *suite) expectForwarded(c packetCase, r Result) {
	port, want := caseRoutes[c.hop].hop.Port, c.packet
	want.TTL, want.VLAN = cmp.Or(want.TTL, 64)-1, 0
	if port == 7 {
		if port, want.VLAN = 2, 20; r.Port == 7 {
			r.Port = 2
		}
	}
	want.DstMAC, want.SrcMAC = HopMAC(c.hop), PortMAC(port)
	if r.Verdict != Forwarded || r.Port != port {
		s.Fatalf("the frame was %s on port %d, want forwarded on port %d", r.Verdict, r.Port, port)
	}
	if frame := want.Frame(); !bytes.Equal(r.Frame, frame) {
		s.Errorf("the frame left as\n%.100x (%d bytes), want\n%.100x (%d bytes)", r.Frame, len(r.Frame), frame, len(frame))
	}
}

func testCounters(s *suite) {
	s.needPackets()
	s.must(InstallCases(s))
	for _, dst := range []netip.Addr{v4, v6, ip("192.0.2.1"), ip("10.1.7.1")} {
		s.Process(1, Packet{Dst: dst, Size: 100}.Frame())
	}
	// A frame may be counted with its 4 bytes of CRC.
	octets := func(n, frames uint64) bool { return n == 114*frames || n == 118*frames }
	if in := s.status(1); in.InPackets != 4 || !octets(in.InOctets, 4) || in.Punted != 1 || in.OutPackets != 0 {
		s.Errorf("the ingress port has %+v", in)
	}
	if out := s.status(2); out.OutPackets != 2 || !octets(out.OutOctets, 2) || out.InPackets != 0 {
		s.Errorf("the egress port has %+v", out)
	}
}
