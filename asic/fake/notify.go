package fake

import (
	"maps"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
)

// Core is the table of [asic.Notifier].
const Core Table = "core"

type coreState struct {
	core  asic.Core
	sent  []asic.Notification
	heard [256]asic.Heard
}

// SetCore implements [asic.Notifier].
func (d *Device) SetCore(core asic.Core) error {
	core.Neighbors = maps.Clone(core.Neighbors)
	return d.writeWhole(Core, len(core.Neighbors), d.capacity.CheckCore(core), func() { extension[coreState](d, Core).core = core })
}

// Notify implements [asic.Notifier].
func (d *Device) Notify(n asic.Notification) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := extension[coreState](d, Core)
	s.sent = append(s.sent, n)
	return nil
}

// Notifications implements [asic.Notifier].
func (d *Device) Notifications() ([]asic.Heard, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(extension[coreState](d, Core).heard[:]), func(h asic.Heard) bool {
		return time.Since(h.Arrived) > asic.NotificationHold
	}), nil
}

// Sent returns the core, and what Notify has been given since the last call.
func (d *Device) Sent() (asic.Core, []asic.Notification) {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := extension[coreState](d, Core)
	sent := s.sent
	s.sent = nil
	return s.core, sent
}

// Hear accepts a notification as if a neighbor had sent it.
func (d *Device) Hear(n asic.Notification) {
	d.mu.Lock()
	defer d.mu.Unlock()
	heard := asic.Heard{Notification: n, Arrived: time.Now()}
	extension[coreState](d, Core).heard[n.Origin] = heard
	d.emit(heard)
}
