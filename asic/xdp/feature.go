package xdp

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"

	"github.com/nosd-router/nosd/asic"
)

// A feature is an optional capability: hooks in a header of its own, and methods
// of Device in a file that adds to features. All fields but flag are optional.
type feature struct {
	// flag makes the program run the feature's hooks; see setFeature.
	flag bpfFeature
	// keep names the maps, of at most 15 characters, that a new daemon adopts.
	// If it adopts them the flag stays as it was. Otherwise the flag is cleared.
	// All other maps start empty.
	keep []string
	// drops names the feature's reasons to drop.
	drops map[uint32]asic.DropReason
	// events decodes each of its kinds of event; see decode. A nil result is
	// not delivered.
	events map[uint32]func(d *Device, record []byte) asic.Event
	// start runs before the program is attached, and may add to d.capacity. Its
	// result is what stateOf finds.
	start func(d *Device, adopted bool) (state any, err error)
	// portsChanged runs, under d.portsMu, after the set of ports has changed.
	portsChanged func(d *Device) error
}

var features []feature

func (d *Device) startFeatures(inherited map[string]*ebpf.Map) error {
	for _, f := range features {
		adopted := len(f.keep) > 0 && inherited[f.keep[0]] != nil
		if !adopted {
			d.setFeature(f.flag, false)
		}
		if f.start == nil {
			continue
		}
		state, err := f.start(d, adopted)
		if err != nil {
			return err
		}
		d.states = append(d.states, state)
	}
	return nil
}

// stateOf returns the state of the feature whose start returned a *T.
func stateOf[T any](d *Device) *T {
	for _, s := range d.states {
		if state, ok := s.(*T); ok {
			return state
		}
	}
	return nil
}

// setFeature turns a feature's hooks on or off.
func (d *Device) setFeature(flag bpfFeature, on bool) {
	if on {
		atomic.OrUint32(&d.settings.Features, uint32(flag))
	} else {
		atomic.AndUint32(&d.settings.Features, ^uint32(flag))
	}
}

// decode reads the Go twin of a C struct from the start of a record.
func decode[T any](record []byte) (value T) {
	_, _ = binary.Decode(record, binary.NativeEndian, &value) // The program wrote a whole T.
	return value
}

// decodeEvent returns the event in a record of the ring, or nil.
func (d *Device) decodeEvent(record []byte) asic.Event {
	kind := decode[uint32](record)
	for _, f := range features {
		if decoder := f.events[kind]; decoder != nil {
			return decoder(d, record)
		}
	}
	return nil
}

// now reads the clock of the program's now().
func (d *Device) now() uint64 {
	ns, _ := d.medium.clock()
	return ns
}

// timeOf converts a result of the program's now().
func (d *Device) timeOf(ns uint64) time.Time {
	now, wall := d.medium.clock()
	return wall.Add(time.Duration(ns - now))
}
