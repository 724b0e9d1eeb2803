package ports

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
)

// FromModel lists the configured interfaces, each followed by its VLANs. The
// subinterface without a VLAN is the interface itself.
func FromModel(device *model.Device) ([]Interface, error) {
	var list []Interface
	for _, name := range slices.Sorted(maps.Keys(device.Interface)) {
		in := device.Interface[name]
		parent := len(list)
		list = append(list, Interface{
			Name:      name,
			Enabled:   in.GetEnabled(),
			Loopback:  in.GetType() == model.IETFInterfaces_InterfaceType_softwareLoopback,
			MTU:       int(in.GetMtu()),
			SpeedMbps: speedMbps(in.GetEthernet().GetPortSpeed()),
			FEC:       fecModes[in.GetEthernet().GetFecMode()],
		})
		for _, index := range slices.Sorted(maps.Keys(in.Subinterface)) {
			sub := in.Subinterface[index]
			c := &list[parent]
			if vlan := vlanOf(sub); vlan != 0 {
				list = append(list, Interface{Name: name, VLAN: vlan, MTU: c.MTU})
				c = &list[len(list)-1]
			}
			c.Subinterface, c.Enabled, c.Addresses = index, in.GetEnabled() && sub.GetEnabled(), addressesOf(sub)
		}
		for i := parent; i < len(list); i++ {
			list[i].Enabled = list[i].Enabled && list[parent].Enabled
			if kernel := list[i].KernelName(); len(kernel) >= unix.IFNAMSIZ {
				return nil, fmt.Errorf("/interfaces/interface[name=%s]: the kernel's name for it, %q, is longer than %d bytes", name, kernel, unix.IFNAMSIZ-1)
			}
		}
	}
	return list, nil
}

// KernelName is the kernel's name for a subinterface of the configuration.
func KernelName(device *model.Device, name string, subinterface uint32) string {
	return Interface{Name: name, VLAN: vlanOf(device.GetInterface(name).GetSubinterface(subinterface))}.KernelName()
}

func vlanOf(sub *model.Interface_Subinterface) uint16 {
	return sub.GetVlan().GetMatch().GetSingleTagged().GetVlanId()
}

// addressesOf relies on package config, which lets no invalid address through.
func addressesOf(sub *model.Interface_Subinterface) []netip.Prefix {
	var list []netip.Prefix
	add := func(ip string, length uint8) {
		list = append(list, netip.PrefixFrom(netip.MustParseAddr(ip), int(length)))
	}
	if v4 := sub.GetIpv4(); v4 != nil {
		for ip, a := range v4.Address {
			add(ip, a.GetPrefixLength())
		}
	}
	if v6 := sub.GetIpv6(); v6 != nil {
		for ip, a := range v6.Address {
			add(ip, a.GetPrefixLength())
		}
	}
	slices.SortFunc(list, netip.Prefix.Compare)
	return list
}

var fecModes = map[model.E_IfEthernet_INTERFACE_FEC]asic.FEC{
	model.IfEthernet_INTERFACE_FEC_FEC_DISABLED: asic.FECNone,
	model.IfEthernet_INTERFACE_FEC_FEC_FC:       asic.FECFirecode,
	model.IfEthernet_INTERFACE_FEC_FEC_RS528:    asic.FECReedSolomon,
	model.IfEthernet_INTERFACE_FEC_FEC_RS544:    asic.FECReedSolomon,
}

// speedMbps reads identities such as SPEED_100GB, and gives zero for none.
func speedMbps(speed model.E_IfEthernet_ETHERNET_SPEED) int {
	for unit, mbps := range map[string]int{"MB": 1, "GB": 1000} {
		if n, err := strconv.Atoi(strings.TrimSuffix(strings.TrimPrefix(speed.String(), "SPEED_"), unit)); err == nil {
			return n * mbps
		}
	}
	return 0
}
