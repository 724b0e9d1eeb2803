package state

import (
	"net"

	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

func (e *Exporter) fillInterfaces(d *model.Device) {
	statuses, kernel := e.portStatuses(), e.kernelCounters()
	for _, port := range e.core.Ports.Snapshot().Ports {
		in := d.GetOrCreateInterface(port.Config.Name)
		status, forwards := statuses[port.ID]
		sub := subinterfaceOf(port)
		if link := kernel[port.IfIndex]; link != nil && (forwards || port.Config.Loopback) {
			sub.Counters = countersOf(status, link)
		}
		if forwards {
			sub.Forwarding = forwardingOf(status)
		}
		if port.Config.VLAN == 0 {
			describeInterface(in, sub, port)
		}
		// A VLAN may have taken the index 0, and then comes second.
		in.GetOrCreateSubinterfaceMap()[port.Config.Subinterface] = sub
	}
}

// portStatuses is empty while the data plane cannot be read, since counters that
// are absent mislead nobody, and counters that fall to zero do.
func (e *Exporter) portStatuses() map[asic.PortID]asic.PortStatus {
	list, err := e.core.Device.PortStatus()
	if err != nil {
		e.core.Log.Debug("cannot read the counters of the data plane", "error", err)
	}
	statuses := map[asic.PortID]asic.PortStatus{}
	for _, status := range list {
		statuses[status.ID] = status
	}
	return statuses
}

// kernelCounters has what drivers count and a data plane does not see, by ifindex.
func (e *Exporter) kernelCounters() map[int]*netlink.LinkStatistics {
	links, err := netlink.LinkList()
	if err != nil {
		e.core.Log.Debug("cannot read the counters of the kernel", "error", err)
	}
	counters := map[int]*netlink.LinkStatistics{}
	for _, link := range links {
		counters[link.Attrs().Index] = link.Attrs().Statistics
	}
	return counters
}

func subinterfaceOf(port ports.Port) *model.Interface_Subinterface {
	sub := &model.Interface_Subinterface{
		Index: &port.Config.Subinterface, Name: new(port.Config.KernelName()), Ifindex: model.NonZero(uint32(port.IfIndex)),
		AdminStatus: model.Interfaces_AdminStatus_DOWN, OperStatus: model.Interfaces_OperStatus_DOWN, LastChange: model.Time(port.LastChange),
	}
	if port.Config.Enabled {
		sub.AdminStatus = model.Interfaces_AdminStatus_UP
	}
	if port.IfIndex == 0 {
		sub.OperStatus = model.Interfaces_OperStatus_NOT_PRESENT
	} else if port.Up {
		sub.OperStatus = model.Interfaces_OperStatus_UP
	}
	for _, address := range port.Addresses {
		ip, length := address.Addr().String(), new(uint8(address.Bits()))
		if address.Addr().Is4() {
			sub.GetOrCreateIpv4().GetOrCreateAddress(ip).PrefixLength = length
		} else {
			sub.GetOrCreateIpv6().GetOrCreateAddress(ip).PrefixLength = length
		}
	}
	return sub
}

// describeInterface gives an interface the state of its untagged subinterface.
func describeInterface(in *model.Interface, sub *model.Interface_Subinterface, port ports.Port) {
	in.Ifindex, in.AdminStatus, in.OperStatus, in.LastChange = sub.Ifindex, sub.AdminStatus, sub.OperStatus, sub.LastChange
	in.Counters = (*model.Interface_Counters)(sub.Counters)
	in.Mtu = model.NonZero(uint16(min(port.MTU, 1<<16-1)))
	if port.MAC != (asic.MAC{}) {
		in.GetOrCreateEthernet().MacAddress = new(net.HardwareAddr(port.MAC[:]).String())
	}
}

// countersOf takes the traffic from the data plane or, for a loopback, the kernel.
func countersOf(status asic.PortStatus, kernel *netlink.LinkStatistics) *model.Interface_Subinterface_Counters {
	if status.ID == 0 {
		status = asic.PortStatus{InPackets: kernel.RxPackets, InOctets: kernel.RxBytes, OutPackets: kernel.TxPackets, OutOctets: kernel.TxBytes}
	}
	errors, discards := kernel.RxErrors, kernel.RxMissedErrors
	for reason, packets := range status.Drops {
		if reason == asic.DropMalformed || reason == asic.DropBadChecksum {
			errors += packets
		} else {
			discards += packets
		}
	}
	return &model.Interface_Subinterface_Counters{
		InPkts: &status.InPackets, InOctets: &status.InOctets, InErrors: &errors, InDiscards: &discards,
		OutPkts: &status.OutPackets, OutOctets: &status.OutOctets, OutErrors: &kernel.TxErrors, OutDiscards: &kernel.TxDropped,
	}
}

func forwardingOf(status asic.PortStatus) *model.Interface_Subinterface_Forwarding {
	forwarding := &model.Interface_Subinterface_Forwarding{
		Mode: model.NonZero(status.Mode), ModeReason: model.NonZero(status.ModeReason), PuntedPkts: &status.Punted,
	}
	for reason, packets := range status.Drops {
		forwarding.GetOrCreateDrop(string(reason)).Pkts = &packets
	}
	return forwarding
}
