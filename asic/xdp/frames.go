package xdp

import (
	"encoding/binary"
	"fmt"

	"github.com/nosd-router/nosd/asic"
)

const (
	ethernetHeaderLen = 14
	// ethertypeEnvelope is ETH_P_ENVELOPE.
	ethertypeEnvelope = 0x88b6
)

// send puts a frame on the wire of a port, around the program. The frame has no
// VLAN tag: it gets the port's.
func (d *Device) send(port asic.PortID, frame []byte) error {
	p, err := d.port(port)
	if err != nil {
		return err
	}
	return d.medium.send(p, frame)
}

// inject runs a frame, which has no VLAN tag, through the program as if it had
// come in on a port. With port zero it is the router's own: it is for us
// whatever its destination MAC, and keeps its TTL. A frame that the program
// hands to the kernel is lost.
func (d *Device) inject(port asic.PortID, frame []byte) error {
	ethertype := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, ethertypeEnvelope))
	envelope, err := binary.Append(nil, binary.NativeEndian,
		bpfEnvelope{Kind: uint32(bpfEnvelopeKindENVELOPE_INJECT), Port: uint32(port), Ethertype: ethertype})
	if err != nil {
		return err
	}
	return d.medium.inject(append(envelope, frame...))
}

// setFloodPorts chooses the ports that the program's flood() sends to.
func (d *Device) setFloodPorts(ids []asic.PortID) error {
	ports := make([]asic.Port, len(ids))
	for i, id := range ids {
		var err error
		if ports[i], err = d.port(id); err != nil {
			return err
		}
		if ports[i].VLAN != 0 {
			return fmt.Errorf("flooding to the VLAN subinterface %s: %w", ports[i].Name, asic.ErrUnsupported)
		}
	}
	return d.medium.setFloodPorts(ports)
}
