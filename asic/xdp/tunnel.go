package xdp

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/asic"
)

var _ asic.Tunnels = (*Device)(nil)

func init() {
	features = append(features, feature{
		flag: bpfFeatureFEATURE_MPLS,
		keep: []string{bpfMapLabels, bpfMapLabelTraffic, bpfMapMeters},
		drops: map[uint32]asic.DropReason{
			uint32(bpfMplsDropDROP_UNKNOWN_LABEL): asic.DropUnknownLabel,
			uint32(bpfMplsDropDROP_LABEL_EXPIRED): asic.DropLabelExpired,
			uint32(bpfMplsDropDROP_OVER_RATE):     asic.DropOverRate,
		},
		// The hooks are always on: any next hop may push a label, and a packet
		// without one never reaches them.
		start: func(d *Device, _ bool) (any, error) {
			d.setFeature(bpfFeatureFEATURE_MPLS, true)
			return nil, nil
		},
	})
}

func (d *Device) meters() []bpfMeter { return table[bpfMeter](d, bpfMapMeters) }

// TunnelCapacity implements [asic.Tunnels].
func (d *Device) TunnelCapacity() (labels, meters int) {
	return int(d.objects.Maps[bpfMapLabels].MaxEntries()), len(d.meters()) - 1
}

// WriteLabels implements [asic.Tunnels].
func (d *Device) WriteLabels(batch []asic.Update[uint32, asic.Label]) error {
	labels, traffic := d.objects.Maps[bpfMapLabels], d.objects.Maps[bpfMapLabelTraffic]
	zero := make([]bpfTraffic, ebpf.MustPossibleCPU())
	return write(d, batch, d.capacity.CheckLabel, func(u asic.Update[uint32, asic.Label]) error {
		if u.Delete {
			return errors.Join(unless(labels.Delete(u.Key), ebpf.ErrKeyNotExist), unless(traffic.Delete(u.Key), ebpf.ErrKeyNotExist))
		}
		err := unless(traffic.Update(u.Key, zero, ebpf.UpdateNoExist), ebpf.ErrKeyExist)
		if l := u.Value; err == nil {
			err = labels.Put(u.Key, bpfLabel{Mac: l.MAC, Port: uint16(l.Port), Out: l.Out, Action: uint32(l.Action)})
		}
		if errors.Is(err, unix.E2BIG) {
			return fmt.Errorf("label %d: %w", u.Key, asic.ErrFull)
		}
		return err
	})
}

// unless returns err, or nil if it is the harmless one.
func unless(err, harmless error) error {
	if errors.Is(err, harmless) {
		return nil
	}
	return err
}

// Labels implements [asic.Tunnels]. It takes no lock, so that a walk of a large
// table delays no write.
func (d *Device) Labels() (map[uint32]asic.LabelStatus, error) {
	if d.closed.Load() {
		return nil, errClosed
	}
	all := map[uint32]asic.LabelStatus{}
	var (
		key    uint32
		l      bpfLabel
		perCPU []bpfTraffic
	)
	entries := d.objects.Maps[bpfMapLabels].Iterate()
	for entries.Next(&key, &l) {
		if err := d.objects.Maps[bpfMapLabelTraffic].Lookup(key, &perCPU); errors.Is(err, ebpf.ErrKeyNotExist) {
			continue // It is being deleted.
		} else if err != nil {
			return nil, err
		}
		status := asic.LabelStatus{Label: asic.Label{Action: asic.LabelAction(l.Action), Out: l.Out, Port: asic.PortID(l.Port), MAC: l.Mac}}
		for _, t := range perCPU {
			status.Carried.Packets += t.Packets
			status.Carried.Octets += t.Octets
		}
		all[key] = status
	}
	return all, entries.Err()
}

// WriteMeters implements [asic.Tunnels].
func (d *Device) WriteMeters(batch []asic.Update[asic.MeterID, asic.Meter]) error {
	entries := d.meters()
	check := func(u asic.Update[asic.MeterID, asic.Meter]) error { return asic.CheckMeter(u, len(entries)-1) }
	return write(d, batch, check, func(u asic.Update[asic.MeterID, asic.Meter]) error {
		entry, m := &entries[u.Key], u.Value
		if u.Delete {
			atomic.StoreUint32(&entry.Burst, 0)
			store(entry, bpfMeter{})
			return nil
		}
		// Burst turns policing on, so it is written last. The cap keeps the
		// program's sums of depths from overflowing.
		const ticksPerSecond, deepest = 1e9 * float64(bpfMeterClockTICKS_PER_NANOSECOND), 1 << 56
		atomic.StoreUint64(&entry.Depth, uint64(min(8*float64(m.Burst)/float64(max(m.Rate, 1))*ticksPerSecond, deepest)))
		if atomic.SwapUint64(&entry.Rate, m.Rate) != m.Rate {
			atomic.StoreUint64(&entry.FullAt, d.now()*uint64(bpfMeterClockTICKS_PER_NANOSECOND))
		}
		entry.TrafficClass, entry.Exists = m.Class, true
		atomic.StoreUint32(&entry.Burst, m.Burst)
		return nil
	})
}

// Meters implements [asic.Tunnels].
func (d *Device) Meters() (map[asic.MeterID]asic.MeterStatus, error) {
	all := map[asic.MeterID]asic.MeterStatus{}
	return all, d.locked(&d.tablesMu, func() error {
		for id, m := range d.meters() {
			if m.Exists {
				all[asic.MeterID(id)] = asic.MeterStatus{
					Meter:   asic.Meter{Rate: m.Rate, Burst: m.Burst, Class: m.TrafficClass},
					Dropped: asic.Count{Packets: m.Dropped.Packets, Octets: m.Dropped.Octets},
				}
			}
		}
		return nil
	})
}
