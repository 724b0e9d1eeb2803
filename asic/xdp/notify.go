package xdp

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/nosd-router/nosd/asic"
)

var _ asic.Notifier = (*Device)(nil)

func init() {
	features = append(features, feature{
		flag: bpfFeatureFEATURE_NOTIFY,
		keep: []string{bpfMapCore, bpfMapOrigins},
		drops: map[uint32]asic.DropReason{
			uint32(bpfCoreDropDROP_NOT_CORE):           asic.DropNotCore,
			uint32(bpfNotifyDropDROP_BAD_NOTIFICATION): asic.DropBadNotification,
			uint32(bpfNotifyDropDROP_WRONG_NEIGHBOR):   asic.DropWrongNeighbor,
			uint32(bpfNotifyDropDROP_OLD_NOTIFICATION): asic.DropOldNotification,
		},
		events: map[uint32]func(*Device, []byte) asic.Event{
			uint32(bpfNotifyEventEVENT_HEARD): func(d *Device, record []byte) asic.Event { return d.heard(decode[bpfHeard](record)) },
		},
		portsChanged: func(d *Device) error { return d.setFloodPorts(d.corePorts()) },
	})
}

func (d *Device) core() *bpfCore { return &table[bpfCore](d, bpfMapCore)[0] }

// corePorts lists the ports of the core that exist.
func (d *Device) corePorts() []asic.PortID {
	var ids []asic.PortID
	for _, p := range d.ports.Load().list {
		if d.core().Neighbors[p.ID] != 0 && p.VLAN == 0 {
			ids = append(ids, p.ID)
		}
	}
	return ids
}

func (d *Device) heard(h bpfHeard) asic.Heard {
	n := asic.Notification{Origin: asic.RouterID(h.Origin), Sequence: h.Sequence, Down: h.Down}
	return asic.Heard{Notification: n, Arrived: d.timeOf(h.Arrived)}
}

// SetCore implements [asic.Notifier].
func (d *Device) SetCore(core asic.Core) error {
	if err := d.capacity.CheckCore(core); err != nil {
		return err
	}
	return d.locked(&d.portsMu, func() error {
		if err := d.setFloodPorts(slices.Sorted(maps.Keys(core.Neighbors))); err != nil {
			return err
		}
		next := bpfCore{Router: uint8(core.Router)}
		for port, neighbor := range core.Neighbors {
			next.Neighbors[port] = uint8(neighbor)
		}
		store(d.core(), next)
		d.setFeature(bpfFeatureFEATURE_NOTIFY, core.Router != 0)
		return nil
	})
}

// Notify implements [asic.Notifier]. A port that is down is no error: its
// failure may be the news.
func (d *Device) Notify(n asic.Notification) error {
	frame, ports := n.Frame(), d.corePorts()
	var failures []error
	for _, port := range ports {
		if err := d.send(port, frame); err != nil {
			failures = append(failures, fmt.Errorf("port %d: %w", port, err))
		}
	}
	if len(failures) < len(ports) {
		return nil
	}
	return errors.Join(failures...)
}

// Notifications implements [asic.Notifier].
func (d *Device) Notifications() ([]asic.Heard, error) {
	var held []asic.Heard
	for _, h := range table[bpfHeard](d, bpfMapOrigins) {
		if h.Origin != 0 && int64(d.now()-h.Arrived) <= int64(asic.NotificationHold) {
			held = append(held, d.heard(h))
		}
	}
	return held, nil
}
