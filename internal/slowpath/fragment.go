package slowpath

import (
	"encoding/binary"
	"slices"

	"github.com/gopacket/gopacket"
	"golang.org/x/net/ipv4"
)

// The flags and fragment offset of an IPv4 header.
const (
	moreFragments = 0x2000
	offsetMask    = 0x1fff
)

// Fragment cuts an IPv4 packet into ones of at most mtu bytes (RFC 791 3.2). It
// returns none if that cannot be done.
func Fragment(packet []byte, mtu int) (fragments [][]byte) {
	if !Source(packet).Is4() {
		return nil
	}
	size := int(packet[0]&0xf) * 4
	step := (mtu - size) &^ 7
	if size < ipv4.HeaderLen || size > len(packet) || step <= 0 {
		return nil
	}
	header, payload := slices.Clone(packet[:size]), packet[size:]
	position := binary.BigEndian.Uint16(header[6:])
	if int(position&offsetMask)*8+len(packet) > 0xffff {
		return nil
	}
	for done := 0; done < len(payload); done += step {
		f := slices.Concat(header, payload[done:min(done+step, len(payload))])
		field := position + uint16(done/8)
		if done+step < len(payload) {
			field |= moreFragments
		}
		binary.BigEndian.PutUint16(f[2:], uint16(len(f)))
		binary.BigEndian.PutUint16(f[6:], field)
		clear(f[10:12])
		binary.BigEndian.PutUint16(f[10:], gopacket.FoldChecksum(gopacket.ComputeChecksum(f[:size], 0)))
		fragments = append(fragments, f)
		blankUncopied(header[ipv4.HeaderLen:])
	}
	return fragments
}

// blankUncopied overwrites the options that only a first fragment carries.
func blankUncopied(options []byte) {
	const end, nothing, copied = 0, 1, 0x80
	for len(options) > 1 && options[0] != end {
		size := 1
		if options[0] != nothing {
			size = min(max(int(options[1]), 2), len(options))
		}
		if options[0]&copied == 0 {
			for i := range size {
				options[i] = nothing
			}
		}
		options = options[size:]
	}
}
