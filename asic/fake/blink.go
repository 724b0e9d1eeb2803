package fake

import (
	"net/netip"

	"github.com/nosd-router/nosd/asic"
)

// BlinkSlots is the table of [asic.Blink].
const BlinkSlots Table = "blink-slots"

type blinkState struct {
	slots   map[uint16]asic.BlinkStatus
	traffic map[netip.Prefix]uint64
}

func (d *Device) blink() *blinkState {
	b := extension[blinkState](d, BlinkSlots)
	if b.slots == nil {
		b.slots = map[uint16]asic.BlinkStatus{}
	}
	return b
}

func (b *blinkState) steer(_ *Device, _ netip.Prefix, route asic.Route, c *asic.Conditions) {
	c.Stalled = b.slots[route.BlinkSlot].Stalled
}

// ConfigureBlink implements [asic.Blink].
func (d *Device) ConfigureBlink(params asic.BlinkParams) error {
	return d.writeWhole(BlinkSlots, 0, params.Validate(), func() {})
}

// WriteBlinkSlots implements [asic.Blink].
func (d *Device) WriteBlinkSlots(batch []asic.Update[uint16, asic.BlinkSlot]) error {
	type update = asic.Update[uint16, asic.BlinkSlot]
	check := func(u update) error { return d.capacity.CheckBlinkSlot(u.Key) }
	return write(d, BlinkSlots, batch, check, func(u update) error {
		return store(d.blink().slots, asic.Update[uint16, asic.BlinkStatus]{Key: u.Key, Delete: u.Delete})
	})
}

// ReadBlinkSlots implements [asic.Blink].
func (d *Device) ReadBlinkSlots(slots []uint16) ([]asic.BlinkStatus, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	status := make([]asic.BlinkStatus, len(slots))
	for i, slot := range slots {
		status[i] = d.blink().slots[slot]
	}
	return status, nil
}

// BlinkTraffic implements [asic.Blink].
func (d *Device) BlinkTraffic() (map[netip.Prefix]uint64, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	traffic := d.blink().traffic
	d.blink().traffic = nil
	return traffic, nil
}

// SetBlinkTraffic gives the next call of BlinkTraffic its result.
func (d *Device) SetBlinkTraffic(traffic map[netip.Prefix]uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.blink().traffic = traffic
}

// SetBlinkStatus puts a slot in a state, as its flows would. It reports whether
// the slot exists. The event that goes with the change is for the test to Emit.
func (d *Device) SetBlinkStatus(slot uint16, status asic.BlinkStatus) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, exists := d.blink().slots[slot]
	if exists {
		d.blink().slots[slot] = status
	}
	return exists
}
