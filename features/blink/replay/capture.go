package replay

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// maxCaptured is the most of a packet that a capture may hold, as in libpcap.
const maxCaptured = 256 << 10

// capture reads the packets of a pcap or a pcapng file.
type capture struct {
	source gopacket.ZeroCopyPacketDataSource
	// link is that of a pcap file. In pcapng each packet has its own.
	link layers.LinkType
}

func openCapture(r *bufio.Reader) (*capture, error) {
	const pcapngMagic = "\x0a\x0d\x0d\x0a"
	magic, err := r.Peek(len(pcapngMagic))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if string(magic) == pcapngMagic {
		source, err := pcapgo.NewNgReader(r, pcapgo.NgReaderOptions{WantMixedLinkType: true})
		if err != nil {
			return nil, fmt.Errorf("bad pcapng header: %w", err)
		}
		return &capture{source: source}, nil
	}
	source, err := pcapgo.NewReader(r)
	if err != nil {
		return nil, errors.New("not a capture in the pcap or pcapng format")
	}
	source.SetSnaplen(maxCaptured)
	return &capture{source: source, link: source.LinkType()}, nil
}

// record is a packet of a capture, good until the next.
type record struct {
	at time.Time
	// ip is what was captured of the IP packet, or nil if it is none. cut is how
	// many more bytes it had on the wire.
	ip  []byte
	cut int
}

func (c *capture) next() (record, error) {
	data, info, err := c.source.ZeroCopyReadPacketData()
	if err != nil {
		return record{}, err
	}
	link := c.link
	if len(info.AncillaryData) > 0 {
		link, _ = info.AncillaryData[0].(layers.LinkType)
	}
	ip, err := ipIn(link, data)
	return record{info.Timestamp, ip, max(info.Length-len(data), 0)}, err
}

// ipIn strips the link's headers, VLAN tags and MPLS labels off a packet.
func ipIn(link layers.LinkType, data []byte) ([]byte, error) {
	const rawOnBSD, rawOnOpenBSD = 12, 14
	skip := func(n int) []byte { return data[min(n, len(data)):] }
	var typeAt, size int
	switch link {
	case layers.LinkTypeRaw, layers.LinkTypeIPv4, layers.LinkTypeIPv6, rawOnBSD, rawOnOpenBSD:
		return data, nil
	case layers.LinkTypeNull, layers.LinkTypeLoop:
		return skip(4), nil
	case layers.LinkTypeEthernet:
		typeAt, size = 12, 14
	case layers.LinkTypeLinuxSLL:
		typeAt, size = 14, 16
	case layers.LinkTypeLinuxSLL2:
		typeAt, size = 0, 20
	default:
		return nil, fmt.Errorf("link type %d is not Ethernet, raw IP, loopback or Linux cooked", uint16(link))
	}
	for len(data) >= size {
		ethertype := layers.EthernetType(binary.BigEndian.Uint16(data[typeAt:]))
		switch data = data[size:]; ethertype {
		case layers.EthernetTypeIPv4, layers.EthernetTypeIPv6:
			return data, nil
		case layers.EthernetTypeDot1Q, layers.EthernetTypeQinQ:
			typeAt, size = 2, 4
		case layers.EthernetTypeMPLSUnicast:
			for len(data) >= 4 && data[2]&1 == 0 {
				data = data[4:]
			}
			return skip(4), nil
		default:
			return nil, nil
		}
	}
	return nil, nil
}
