package ports

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/nosd-router/nosd/asic"
)

// Interface is the desired state of a kernel interface, or of one VLAN of it.
type Interface struct {
	// Name is the configured interface, and Subinterface the index under it.
	Name         string
	Subinterface uint32
	// VLAN is zero for the interface itself.
	VLAN    uint16
	Enabled bool
	// Loopback interfaces only hold addresses.
	Loopback bool
	// MTU is the size of the largest IP packet; zero leaves it as it is.
	MTU       int
	Addresses []netip.Prefix
	// SpeedMbps and FEC matter only to a data plane that makes its own ports.
	SpeedMbps int
	FEC       asic.FEC
}

// KernelName is the name of the kernel's interface, as in "eth1" or "eth1.100".
func (c Interface) KernelName() string {
	if c.VLAN == 0 {
		return c.Name
	}
	return fmt.Sprintf("%s.%d", c.Name, c.VLAN)
}

// Port is the state of a configured interface.
type Port struct {
	// Port has the kernel's name and addresses. ID is zero for a loopback, and
	// IfIndex is zero while the kernel has no such interface.
	asic.Port
	Config Interface
	// AdminUp is the kernel's flag, and Up means that there is a carrier too.
	AdminUp, Up bool
	// LastChange is when Up last changed, and Transitions how often it has.
	LastChange  time.Time
	Transitions uint64
}

// Neighbor is an address, without a zone, on the link of a port.
type Neighbor struct {
	Port string
	Addr netip.Addr
}

// Scoped is the address, with the zone that a link-local one needs to be unique.
func (n Neighbor) Scoped() netip.Addr {
	if n.Port != "" && n.Addr.Is6() && n.Addr.IsLinkLocalUnicast() {
		return n.Addr.WithZone(n.Port)
	}
	return n.Addr
}

// Snapshot is the kernel's view of the router at one moment. It is immutable.
type Snapshot struct {
	// Ports are in the order of the configuration.
	Ports []Port
	// Neighbors has the link addresses that are known.
	Neighbors map[Neighbor]asic.MAC
	// Local has the addresses of every interface, configured or not.
	Local []netip.Addr
}

// Port finds a port by the kernel's name for it.
func (s *Snapshot) Port(name string) (Port, bool) {
	for _, p := range s.Ports {
		if p.Name == name {
			return p, true
		}
	}
	return Port{}, false
}

// PortByID finds a port by the data plane's name for it.
func (s *Snapshot) PortByID(id asic.PortID) (Port, bool) {
	for _, p := range s.Ports {
		if id != 0 && p.ID == id {
			return p, true
		}
	}
	return Port{}, false
}

// Facing finds the port whose subnet holds addr most closely, or the one that
// its zone names.
func (s *Snapshot) Facing(addr netip.Addr) (port Port, ok bool) {
	if zone := addr.Zone(); zone != "" {
		return s.Port(zone)
	}
	longest := -1
	for _, p := range s.Ports {
		for _, subnet := range p.Addresses {
			if p.ID != 0 && subnet.Bits() > longest && subnet.Contains(addr) {
				port, longest = p, subnet.Bits()
			}
		}
	}
	return port, longest >= 0
}
