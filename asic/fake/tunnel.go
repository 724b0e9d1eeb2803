package fake

import (
	"fmt"
	"maps"

	"github.com/nosd-router/nosd/asic"
)

// The tables of [asic.Tunnels].
const (
	Labels Table = "labels"
	Meters Table = "meters"
)

const labelCapacity, meterCapacity = 4096, 255

// table returns a map that an optional capability keeps. The caller holds d.mu.
func table[K comparable, V any](d *Device, name Table) map[K]V {
	m := extension[map[K]V](d, name)
	if *m == nil {
		*m = map[K]V{}
	}
	return *m
}

// TunnelCapacity implements [asic.Tunnels].
func (d *Device) TunnelCapacity() (labels, meters int) { return labelCapacity, meterCapacity }

// WriteLabels implements [asic.Tunnels].
func (d *Device) WriteLabels(batch []asic.Update[uint32, asic.Label]) error {
	return write(d, Labels, batch, d.capacity.CheckLabel, func(u asic.Update[uint32, asic.Label]) error {
		labels := table[uint32, asic.LabelStatus](d, Labels)
		if _, exists := labels[u.Key]; !exists && !u.Delete && len(labels) == labelCapacity {
			return fmt.Errorf("label %d: %w", u.Key, asic.ErrFull)
		}
		return store(labels, asic.Update[uint32, asic.LabelStatus]{Key: u.Key, Value: asic.LabelStatus{Label: u.Value}, Delete: u.Delete})
	})
}

// Labels implements [asic.Tunnels]. All counters are zero.
func (d *Device) Labels() (map[uint32]asic.LabelStatus, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return maps.Clone(table[uint32, asic.LabelStatus](d, Labels)), nil
}

// WriteMeters implements [asic.Tunnels].
func (d *Device) WriteMeters(batch []asic.Update[asic.MeterID, asic.Meter]) error {
	type update = asic.Update[asic.MeterID, asic.Meter]
	return write(d, Meters, batch, func(u update) error { return asic.CheckMeter(u, meterCapacity) }, func(u update) error {
		status := asic.Update[asic.MeterID, asic.MeterStatus]{Key: u.Key, Value: asic.MeterStatus{Meter: u.Value}, Delete: u.Delete}
		return store(table[asic.MeterID, asic.MeterStatus](d, Meters), status)
	})
}

// Meters implements [asic.Tunnels]. All counters are zero.
func (d *Device) Meters() (map[asic.MeterID]asic.MeterStatus, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return maps.Clone(table[asic.MeterID, asic.MeterStatus](d, Meters)), nil
}
