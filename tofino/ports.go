package tofino

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// Whom a frame is for; see headers.p4.
const (
	forOthers = iota
	forRouter
	fromCPU
)

// puntRates has the packets a second of each kind that one port may send to the
// CPU. It may send as many at once.
var puntRates = map[fate]uint64{
	puntControl: 5000, puntLocal: 20000, puntGlean: 500, puntExpired: 500, puntTooBig: 1000, puntNoRoute: 100,
}

// attachment is a port that is on the front panel. One that is not, such as the
// management port, is left to the kernel.
type attachment struct {
	asic.Port
	devPort uint64
}

// SetPorts implements [asic.Device].
func (d *Device) SetPorts(ports []asic.Port) error {
	if err := d.capacity.CheckPorts(ports); err != nil {
		return err
	}
	release := d.turns.take(routine)
	err := replace(d, &d.ports, clonePorts(ports), d.renderPorts)
	if err == nil {
		err = d.writeFloodGroup(d.session.Load())
	}
	attached := d.attached
	release()
	if d.host != nil {
		err = errors.Join(err, d.host.setPorts(attached))
	}
	return err
}

func clonePorts(ports []asic.Port) []asic.Port {
	ports = slices.Clone(ports)
	for i := range ports {
		ports[i].Addresses = slices.Clone(ports[i].Addresses)
	}
	return ports
}

// attach finds the device port of each port. It makes a new map, so that the old
// one stays good for whoever has it.
func (d *Device) attach() {
	names := map[asic.PortID]string{}
	for _, p := range d.ports {
		names[p.ID] = p.Name
	}
	d.attached = map[asic.PortID]attachment{}
	for _, p := range d.ports {
		if devPort, err := d.panel.devPort(names[cmp.Or(p.Parent, p.ID)]); err == nil {
			d.attached[p.ID] = attachment{p, devPort}
		}
	}
}

// renderPorts renders the ports, and everything that has a copy of their
// device ports, VLANs or MTUs.
func (d *Device) renderPorts() error {
	d.attach()
	cpu := d.panel.cpuPort
	rows := append(policerRows(0),
		entry(portsIn, bfrt.Of(cpu, anyDevPort, 0, 0, 0, 0, 0), "enter", 0, fromCPU, 0, 0, cpu),
		entry(portsIn, bfrt.Of(0, 0, 0, 0, 0, 0, 3), "enter", 0, forOthers, 0, 0, cpu))
	for _, p := range d.attached {
		rows = append(append(rows, d.portRows(p)...), policerRows(p.ID)...)
	}
	d.rows.own(owner{kindPorts, 0}, rows...)
	for id := range asic.PortID(maxPorts + 1) {
		if i := slices.IndexFunc(d.ports, func(p asic.Port) bool { return p.ID == id }); i >= 0 {
			d.record(owner{kindPort, uint64(id)}, portRecord(d.ports[i]))
		} else {
			d.rows.own(owner{kindPort, uint64(id)})
		}
	}
	d.renderCore()
	for port := range d.fancy.ports {
		d.renderFancyPort(port)
	}
	return errors.Join(d.hops.renderAll(), d.labels.renderAll())
}

func (d *Device) portRows(p attachment) []row {
	id, cpu := uint64(p.ID), d.panel.cpuPort
	neighbor, joined := uint64(d.core.Neighbors[p.ID]), bit(d.core.Router != 0)
	where := bfrt.Of(p.devPort, anyDevPort, uint64(p.VLAN), anyVLAN)
	high, low := macHalves(p.MAC)
	out := entry(portsOut, bfrt.Of(id), "plain", high, low)
	if p.VLAN != 0 {
		out = entry(portsOut, bfrt.Of(id), "tagged", high, low, uint64(p.VLAN))
	}
	return []row{
		out,
		entry(portsIn, where+bfrt.Of(macNumber(p.MAC), anyMAC, 1), "enter", id, forRouter, neighbor, joined, cpu),
		entry(portsIn, where+bfrt.Of(0, 0, 2), "enter", id, forOthers, neighbor, joined, cpu),
	}
}

func policerIndex(port asic.PortID, f fate) bfrt.Tuple { return bfrt.Of(uint64(port)<<3 | uint64(f)) }

func policerRows(port asic.PortID) (rows []row) {
	for f, rate := range puntRates {
		rows = append(rows, setting(policers, policerIndex(port, f), rate, rate, rate, rate))
	}
	return rows
}

// portRecord has as many of the addresses as fit, which is over a hundred.
func portRecord(p asic.Port) bfrt.Tuple {
	text := bfrt.OfBytes([]byte(p.Name)) + bfrt.Of(uint64(p.IfIndex), macNumber(p.MAC), uint64(p.MTU), uint64(p.Parent), uint64(p.VLAN))
	for _, address := range p.Addresses {
		if more := bfrt.OfBytes([]byte(address.String())); len(text)+len(more) <= maxRecord {
			text += more
		}
	}
	return text
}

func (d *Device) adoptPort(id uint64, n numbers) {
	p := asic.Port{
		ID: asic.PortID(id), Name: n.nextText(), IfIndex: int(n.next()), MAC: macOf(n.next()),
		MTU: int(n.next()), Parent: asic.PortID(n.next()), VLAN: uint16(n.next()),
	}
	for n.more() {
		if address, err := netip.ParsePrefix(n.nextText()); err == nil {
			p.Addresses = append(p.Addresses, address)
		}
	}
	d.ports = append(d.ports, p)
	slices.SortFunc(d.ports, func(a, b asic.Port) int { return cmp.Compare(a.ID, b.ID) })
}
