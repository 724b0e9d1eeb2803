package slowpath

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"

	"github.com/nosd-router/nosd/asic/asictest"
)

var v4, v6 = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("2001:db8::1")

func packet(p asictest.Packet, changes map[int]byte) []byte {
	ip := p.Frame()[14:]
	for offset, value := range changes {
		ip[offset] = value
	}
	return ip
}

func TestError(t *testing.T) {
	for name, c := range map[string]struct {
		packet []byte
		// header is the message's first bytes but for the checksum.
		header []byte
		size   int
	}{
		"IPv4":                {packet(asictest.Packet{Dst: v4, Size: 1500}, nil), []byte{3, 4, 0, 0, 5, 0}, 576 - 20},
		"IPv6":                {packet(asictest.Packet{Dst: v6, Size: 1500}, nil), []byte{2, 0, 0, 0, 5, 0}, 1280 - 40},
		"echo":                {packet(asictest.Packet{Dst: v4}, map[int]byte{9: 1, 20: 8}), []byte{3, 4, 0, 0, 5, 0}, 8 + 28},
		"ICMP error":          {packet: packet(asictest.Packet{Dst: v4}, map[int]byte{9: 1, 20: 11})},
		"later fragment":      {packet: packet(asictest.Packet{Dst: v4, Fragment: 2}, nil)},
		"ICMPv6 error":        {packet: packet(asictest.Packet{Dst: v6}, map[int]byte{6: 58, 40: 3})},
		"error after options": {packet: packet(asictest.Packet{Dst: v6, Options: true}, map[int]byte{40: 58, 56: 1})},
	} {
		m := Error(TooBig, c.packet, 1280)
		if len(m) != c.size || m != nil && (!bytes.Equal(slices.Concat(m[:2], m[4:8]), c.header) || !bytes.HasPrefix(c.packet, m[8:])) {
			t.Errorf("%s: the message is %.16x, of %d bytes", name, m, len(m))
		}
	}
}

func TestFragment(t *testing.T) {
	// This is itself a first fragment, with an option that is not copied.
	whole := packet(asictest.Packet{Dst: v4, Options: true, Fragment: 1, Size: 1500}, nil)
	var payload []byte
	for i, f := range Fragment(whole, 576) {
		field := binary.BigEndian.Uint16(f[6:])
		if len(f) > 576 || int(binary.BigEndian.Uint16(f[2:])) != len(f) || field != moreFragments|uint16(len(payload)/8) ||
			gopacket.FoldChecksum(gopacket.ComputeChecksum(f[:28], 0)) != 0 || bytes.Equal(f[20:28], whole[20:28]) != (i == 0) {
			t.Errorf("fragment %d has the header %x", i, f[:28])
		}
		payload = append(payload, f[28:]...)
	}
	if !bytes.Equal(payload, whole[28:]) {
		t.Errorf("the fragments hold %d bytes, want %d", len(payload), len(whole)-28)
	}
}

func FuzzPacket(f *testing.F) {
	for _, frame := range asictest.Frames() {
		f.Add(frame[14:], uint16(100))
	}
	f.Fuzz(func(t *testing.T, packet []byte, mtu uint16) {
		if len(Error(TimeExceeded, packet, 0)) > 1280-40 {
			t.Error("the error is too long")
		}
		for _, fragment := range Fragment(packet, int(mtu)) {
			if len(fragment) > int(mtu) {
				t.Errorf("a fragment has %d bytes", len(fragment))
			}
		}
	})
}
