package config

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/nosd-router/nosd/config/model"
)

func init() { checks = append(checks, checkInterfaces) }

// minIPv6MTU is from RFC 8200, section 5. Linux turns IPv6 off below it.
const minIPv6MTU = 1280

func checkInterfaces(device *model.Device, f *faults) {
	owners := map[netip.Addr]string{}
	for name, in := range sorted(device.Interface) {
		path := fmt.Sprintf("/interfaces/interface[name=%s]", name)
		if strings.ContainsAny(name, "/: ") || name == "." || name == ".." {
			f.add(path, "the kernel allows no such name for an interface")
		}
		ethernet := in.GetEthernet()
		if (ethernet.GetPortSpeed() != 0 || ethernet.GetFecMode() != 0) && device.GetDataPlane().GetBackend() == model.DataPlane_Backend_linux {
			f.add(path+"/ethernet", "the Linux back end does not set speed or FEC; use ethtool")
		}
		vlans := map[uint16]uint32{}
		for index, sub := range sorted(in.Subinterface) {
			path := fmt.Sprintf("%s/subinterfaces/subinterface[index=%d]", path, index)
			checkVLAN(in, sub, vlans, path, f)
			for _, addr := range addresses(sub) {
				checkAddress(in, addr, owners[addr], path, f)
				owners[addr] = name
			}
		}
	}
}

// checkVLAN records the subinterface's VLAN in taken.
func checkVLAN(in *model.Interface, sub *model.Interface_Subinterface, taken map[uint16]uint32, path string, f *faults) {
	vlan := sub.GetVlan().GetMatch().GetSingleTagged().GetVlanId()
	switch other, used := taken[vlan]; {
	case vlan == 0 && sub.GetIndex() != 0:
		f.add(path, "only subinterface 0 is untagged: set vlan/match/single-tagged/config/vlan-id")
	case vlan != 0 && in.GetType() == model.IETFInterfaces_InterfaceType_softwareLoopback:
		f.add(path, "a loopback interface has no VLANs")
	case used:
		f.add(path, "subinterface %d has VLAN %d already", other, vlan)
	}
	taken[vlan] = sub.GetIndex()
}

func addresses(sub *model.Interface_Subinterface) (list []netip.Addr) {
	if sub.Ipv4 != nil {
		for ip := range sorted(sub.Ipv4.Address) {
			list = append(list, netip.MustParseAddr(ip))
		}
	}
	if sub.Ipv6 != nil {
		for ip := range sorted(sub.Ipv6.Address) {
			list = append(list, netip.MustParseAddr(ip))
		}
	}
	return list
}

func checkAddress(in *model.Interface, addr netip.Addr, owner, path string, f *faults) {
	switch {
	case !addr.IsGlobalUnicast() && !addr.IsLinkLocalUnicast() && !addr.IsLoopback():
		f.add(path, "%s is not a unicast address", addr)
	case owner != "" && !addr.IsLinkLocalUnicast():
		f.add(path, "%s is on %s already", addr, owner)
	case addr.Is6() && in.Mtu != nil && *in.Mtu < minIPv6MTU:
		f.add(path, "IPv6 needs an MTU of at least %d, and this interface's is %d", minIPv6MTU, *in.Mtu)
	}
}
