package asic

import "net/netip"

// PortID identifies a port.
type PortID uint16

// MAC is an Ethernet address.
type MAC [6]byte

// Port is a routed interface: a whole physical port, or one VLAN of it.
type Port struct {
	ID PortID
	// Name and IfIndex are those of the kernel interface through which the
	// router's own traffic on this port passes.
	Name    string
	IfIndex int
	MAC     MAC
	// MTU is the size of the largest IP packet.
	MTU int
	// Parent and VLAN are set on a VLAN subinterface. The parent is in the same
	// set of ports.
	Parent PortID
	VLAN   uint16
	// Addresses are the router's own on this port.
	Addresses []netip.Prefix
}

// PortSettings are the physical settings of a front-panel port.
type PortSettings struct {
	Name    string
	Enabled bool
	// SpeedMbps is zero for the back end's default.
	SpeedMbps int
	// FEC is the forward error correction; empty for the default.
	FEC FEC
}

// FEC is a kind of forward error correction.
type FEC string

// The kinds of forward error correction.
const (
	FECNone        FEC = "none"
	FECFirecode    FEC = "firecode"
	FECReedSolomon FEC = "reed-solomon"
)

// PortCreator is implemented by a device whose ports the kernel does not see.
type PortCreator interface {
	// CreatePorts makes ports the whole set of front-panel ports. For each it
	// keeps a kernel interface of the same name, which carries the router's own
	// traffic and whose carrier follows the link.
	CreatePorts(ports []PortSettings) error
}

// PortStatus is what a device knows of a port. Counters only grow.
type PortStatus struct {
	ID PortID
	// Mode tells how the port is attached, such as "native" or "generic", and
	// ModeReason why it is not in the fastest mode.
	Mode       string
	ModeReason string

	InPackets, InOctets   uint64
	OutPackets, OutOctets uint64
	// Punted counts the packets handed to the kernel.
	Punted uint64
	// Drops counts, by reason, the packets that came in here and were dropped.
	Drops map[DropReason]uint64
}

// DropReason says why a packet was dropped. Optional capabilities add more.
type DropReason string

// The reasons that every back end can give.
const (
	DropMalformed   DropReason = "malformed"
	DropBadChecksum DropReason = "bad-checksum"
	DropMartian     DropReason = "martian"
	DropNoRoute     DropReason = "no-route"
	DropDiscard     DropReason = "discard-route"
	DropNoNextHop   DropReason = "no-next-hop"
	DropTransmit    DropReason = "transmit-failed"
)
