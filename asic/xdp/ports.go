package xdp

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"

	"github.com/nosd-router/nosd/asic"
)

// medium is what the program runs on: the kernel's interfaces or, offline, the
// caller's frames.
type medium interface {
	// setPorts makes the program run on ports, and calls writePorts.
	setPorts(ports *portSet) error
	// mode tells how the program runs on a physical port.
	mode(p asic.Port) (mode, reason string)
	// setFloodPorts chooses the physical ports that flood() sends to.
	setFloodPorts(ports []asic.Port) error
	// send puts a frame on the wire of a port.
	send(p asic.Port, frame []byte) error
	// inject hands the program a frame from the host link.
	inject(frame []byte) error
	// clock returns the program's now(), and the time that it stands for.
	clock() (uint64, time.Time)
	tablesChanged()
	// interrupt makes the workers return. close follows once they have.
	interrupt()
	close() error
}

// portSet is a set of ports that does not change.
type portSet struct {
	list []asic.Port
	byID map[asic.PortID]asic.Port
}

func newPortSet(ports []asic.Port) *portSet {
	s := &portSet{byID: map[asic.PortID]asic.Port{}}
	for _, p := range ports {
		p.Addresses = slices.Clone(p.Addresses)
		s.list, s.byID[p.ID] = append(s.list, p), p
	}
	return s
}

// physical returns the port whose wire p is on.
func (s *portSet) physical(p asic.Port) asic.Port { return s.byID[cmp.Or(p.Parent, p.ID)] }

// ifindexes returns those of the physical ports.
func (s *portSet) ifindexes() (all []int) {
	for _, p := range s.list {
		if p.Parent == 0 {
			all = append(all, p.IfIndex)
		}
	}
	return all
}

// port looks a port up.
func (d *Device) port(id asic.PortID) (asic.Port, error) {
	p, ok := d.ports.Load().byID[id]
	if !ok {
		return p, fmt.Errorf("%w: there is no port %d", asic.ErrInvalid, id)
	}
	return p, nil
}

// SetPorts implements [asic.Device]. If the program cannot run on some of the
// ports, it runs on the others all the same.
func (d *Device) SetPorts(ports []asic.Port) error {
	if err := d.capacity.CheckPorts(ports); err != nil {
		return err
	}
	return d.locked(&d.portsMu, func() error {
		next := newPortSet(ports)
		errs := []error{d.clearCounters(d.ports.Swap(next), next), d.medium.setPorts(next)}
		for _, f := range features {
			if f.portsChanged != nil {
				errs = append(errs, f.portsChanged(d))
			}
		}
		return errors.Join(errs...)
	})
}

// clearCounters starts from zero the counters of the ports that are new.
func (d *Device) clearCounters(old, next *portSet) (err error) {
	zero := make([]bpfPortCounters, ebpf.MustPossibleCPU())
	for _, p := range next.list {
		if was, ok := old.byID[p.ID]; !ok || was.Name != p.Name {
			err = errors.Join(err, d.objects.Maps[bpfMapPortCounters].Put(uint32(p.ID), zero))
		}
	}
	return err
}

// writePorts writes the program's tables of ports. wire gives the ifindex and
// the flags of a physical port.
func (d *Device) writePorts(ports *portSet, wire func(asic.Port) (int, bpfPortFlag)) (err error) {
	entries, hints := table[bpfPort](d, bpfMapPorts), table[uint64](d, bpfMapPortHints)
	ids := d.objects.Maps[bpfMapPortIds]
	want := map[bpfPortKey]bool{}
	var relayed uint32
	for id := range entries {
		p, ok := ports.byID[asic.PortID(id)]
		if !ok {
			store(&entries[id], bpfPort{})
			continue
		}
		ifindex, flags := wire(ports.physical(p))
		store(&entries[id], bpfPort{Mac: p.MAC, Vlan: p.VLAN, Ifindex: uint32(ifindex), Mtu: uint16(p.MTU), Flags: uint16(flags)})
		key := bpfPortKey{Ifindex: uint32(ifindex), Vlan: uint32(p.VLAN)}
		want[key] = true
		err = errors.Join(err, ids.Put(key, uint32(id)))
		if p.VLAN == 0 {
			atomic.StoreUint64(&hints[ifindex%len(hints)], uint64(id))
		}
		if flags&bpfPortFlagPORT_RELAYED != 0 {
			relayed++
		}
	}
	atomic.StoreUint32(&d.settings.RelayedPorts, relayed)
	return errors.Join(err, deleteAllBut(ids, want))
}

// deleteAllBut removes the keys of a hash map that are not wanted.
func deleteAllBut[K comparable](m *ebpf.Map, want map[K]bool) error {
	var stale []K
	var key K
	err := m.NextKey(nil, &key)
	for ; err == nil; err = m.NextKey(key, &key) {
		if !want[key] {
			stale = append(stale, key)
		}
	}
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		err = nil
	}
	for _, key := range stale {
		err = errors.Join(err, m.Delete(key))
	}
	return err
}

// DropRateLimit counts the packets that called for an ICMP error, or for
// fragmentation, faster than the daemon provides them.
const DropRateLimit asic.DropReason = "rate-limited"

// dropReasons names the program's reasons to drop, by number.
func dropReasons() map[uint32]asic.DropReason {
	reasons := map[uint32]asic.DropReason{
		uint32(bpfDropReasonDROP_MALFORMED):    asic.DropMalformed,
		uint32(bpfDropReasonDROP_BAD_CHECKSUM): asic.DropBadChecksum,
		uint32(bpfDropReasonDROP_MARTIAN):      asic.DropMartian,
		uint32(bpfDropReasonDROP_NO_ROUTE):     asic.DropNoRoute,
		uint32(bpfDropReasonDROP_DISCARD):      asic.DropDiscard,
		uint32(bpfDropReasonDROP_NO_NEXT_HOP):  asic.DropNoNextHop,
		uint32(bpfDropReasonDROP_TRANSMIT):     asic.DropTransmit,
		uint32(bpfDropReasonDROP_RATE_LIMIT):   DropRateLimit,
	}
	for _, f := range features {
		maps.Copy(reasons, f.drops)
	}
	return reasons
}

// PortStatus implements [asic.Device].
func (d *Device) PortStatus() (all []asic.PortStatus, err error) {
	err = d.locked(&d.portsMu, func() error {
		ports, reasons := d.ports.Load(), dropReasons()
		for _, p := range ports.list {
			var perCPU []bpfPortCounters
			if err := d.objects.Maps[bpfMapPortCounters].Lookup(uint32(p.ID), &perCPU); err != nil {
				return fmt.Errorf("reading the counters of %s: %w", p.Name, err)
			}
			s := addCounters(perCPU, reasons)
			s.ID = p.ID
			s.Mode, s.ModeReason = d.medium.mode(ports.physical(p))
			all = append(all, s)
		}
		return nil
	})
	return all, err
}

func addCounters(perCPU []bpfPortCounters, reasons map[uint32]asic.DropReason) asic.PortStatus {
	s := asic.PortStatus{Drops: map[asic.DropReason]uint64{}}
	for _, c := range perCPU {
		s.InPackets, s.InOctets = s.InPackets+c.InPackets, s.InOctets+c.InOctets
		s.OutPackets, s.OutOctets = s.OutPackets+c.OutPackets, s.OutOctets+c.OutOctets
		s.Punted += c.Punted
		for number, count := range c.Drops {
			if count > 0 {
				s.Drops[reasons[uint32(number)]] += count
			}
		}
	}
	return s
}
