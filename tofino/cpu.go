package tofino

import (
	"encoding/binary"
	"fmt"

	"github.com/nosd-router/nosd/asic"
)

// The layout of cpu_h in headers.p4, which has that of an Ethernet header.
const (
	ethernetHeader = 14
	etherTypeAt    = 12
	cpuEtherType   = 0xbf01
	shortestFrame  = 60
)

// punt is a frame that the chip has sent to the CPU.
type punt struct {
	fate    fate
	port    asic.PortID
	devPort uint64
	// mtu is that of the next hop, for a packet that is too big.
	mtu   int
	frame []byte
}

// fromChip takes a frame from the CPU port.
func (d *Device) fromChip(frame []byte, deliver func(punt)) {
	if len(frame) < 2*ethernetHeader {
		return
	}
	switch binary.BigEndian.Uint16(frame[etherTypeAt:]) {
	case asic.CoreEtherType:
		d.hear(frame)
	case cpuEtherType:
		deliver(punt{
			fate: fate(frame[0]), port: asic.PortID(frame[1]), devPort: uint64(binary.BigEndian.Uint16(frame[2:])),
			mtu: int(binary.BigEndian.Uint16(frame[4:])), frame: frame[ethernetHeader:],
		})
	}
}

// transmit sends a frame out of a port as it is.
func (d *Device) transmit(devPort uint64, frame []byte) error {
	return d.inject(fateSentByCPU, devPort, frame)
}

// route has the chip forward a frame by its IP destination, with its TTL as it is.
func (d *Device) route(frame []byte) error { return d.inject(fateRouted, 0, frame) }

func (d *Device) inject(f fate, devPort uint64, frame []byte) error {
	if d.toChip == nil {
		return fmt.Errorf("without host interfaces, sending is %w", asic.ErrUnsupported)
	}
	packet := make([]byte, ethernetHeader+max(len(frame), shortestFrame))
	packet[0] = byte(f)
	binary.BigEndian.PutUint16(packet[2:], uint16(devPort))
	binary.BigEndian.PutUint16(packet[etherTypeAt:], cpuEtherType)
	copy(packet[ethernetHeader:], frame)
	_, err := d.toChip.Write(packet)
	return err
}
