package fake

import (
	"errors"

	"github.com/nosd-router/nosd/asic"
)

// Table names what a write goes to.
type Table string

// The tables of [asic.Device].
const (
	Ports    Table = "ports"
	NextHops Table = "next-hops"
	Groups   Table = "groups"
	Tags     Table = "tags"
	Routes   Table = "routes"
	Steering Table = "steering"
)

// ErrLost is the failure of a whole write, as when a connection breaks.
var ErrLost = errors.New("the write was lost")

// Fault decides the fate of one entry of a write, and must not call the device.
// With nil the entry is applied. With [ErrLost] the write stops there and
// returns that error, leaving the earlier entries applied. With any other error
// only that entry fails, in an [asic.BatchError].
//
// SetPorts and Steer ask once, with a nil key, and fail as a whole.
type Fault func(table Table, key any) error

// SetFault makes f judge every later write. With nil, writes succeed again.
func (d *Device) SetFault(f Fault) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fault = f
}

// Writes returns how many entries callers have tried to write to tables or, if
// none is named, to any table.
func (d *Device) Writes(tables ...Table) (n int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, t := range tables {
		n += d.writes[t]
	}
	if len(tables) == 0 {
		for _, count := range d.writes {
			n += count
		}
	}
	return n
}

// Wipe loses all tables and says so with [asic.Resync].
func (d *Device) Wipe() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.clear()
	d.emit(asic.Resync{})
}

// write counts, checks and applies a batch.
func write[K comparable, V any](d *Device, table Table, batch []asic.Update[K, V], check, apply func(asic.Update[K, V]) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.writes[table] += len(batch)
	var failed asic.BatchError
	for i, u := range batch {
		err := check(u)
		if err == nil && d.fault != nil {
			err = d.fault(table, u.Key)
		}
		if errors.Is(err, ErrLost) {
			return err
		}
		if err == nil {
			err = apply(u)
		}
		failed.Add(i, err)
	}
	return failed.OrNil()
}

// writeWhole counts and applies a write that is all or nothing.
func (d *Device) writeWhole(table Table, entries int, invalid error, apply func()) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.writes[table] += entries
	if invalid != nil {
		return invalid
	}
	if d.fault != nil {
		if err := d.fault(table, nil); err != nil {
			return err
		}
	}
	apply()
	return nil
}
