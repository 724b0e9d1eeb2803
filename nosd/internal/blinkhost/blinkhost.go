// Package blinkhost is the daemon's side of Blink. It gives prefixes the data
// plane's slots, serves those to the plugin that was granted them, and ends a
// reroute when the arbiter lets go of it.
package blinkhost

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/bits"
	"net/netip"
	"slices"
	"sync"

	"google.golang.org/grpc"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/plugins"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// Kind is the kind of subject of Blink's evidence.
const Kind = arbiter.Kind(plugins.KindBlinkPrefix)

// backlog is how many findings wait for the plugin before more are lost.
const backlog = 4096

// Host implements the service Blink.
type Host struct {
	pluginv1.UnimplementedBlinkServer
	device   asic.Blink
	capacity int
	fib      *fib.FIB
	log      *slog.Logger
	findings chan finding

	// changing orders changes of the watch, which call the FIB and so cannot
	// hold mu.
	changing sync.Mutex

	mu     sync.Mutex
	params asic.BlinkParams
	mode   asic.BlinkSlot
	slots  map[netip.Prefix]uint16
	// prefixes is the inverse of slots.
	prefixes map[uint16]netip.Prefix
	// lastSlot makes slots go round, so that a late event finds its slot free.
	lastSlot uint16
	// armed has the slots that exist in the data plane.
	armed map[uint16]bool
	// held has the prefixes that the arbiter avoids.
	held map[netip.Prefix]bool
	// attended tells that a plugin has asked for the watch, and still runs.
	attended bool
}

type finding struct {
	prefix netip.Prefix
	asic.BlinkEvent
}

// New takes charge of a data plane's slots, of which there are capacity.
func New(device asic.Blink, capacity int, f *fib.FIB, a *arbiter.Arbiter, log *slog.Logger) *Host {
	h := &Host{
		device: device, capacity: capacity, fib: f, log: log, findings: make(chan finding, backlog),
		armed: map[uint16]bool{}, held: map[netip.Prefix]bool{},
	}
	a.Register(Kind, h)
	f.AddObserver(h.observe)
	return h
}

// Attach serves one process of the plugin. Once that has ended the data plane
// starts no reroute, since no evidence would ever end it.
func (h *Host) Attach(_ string, server grpc.ServiceRegistrar) (detach func(), err error) {
	for len(h.findings) > 0 {
		<-h.findings
	}
	pluginv1.RegisterBlinkServer(server, h)
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.attended = false
		h.warn(h.arm())
	}, nil
}

// Revoke frees all slots.
func (h *Host) Revoke() {
	h.warn(h.watch(asic.DefaultBlinkParams(), nil, asic.BlinkSlot{}))
}

// HandleEvent takes an event of the data plane.
func (h *Host) HandleEvent(event asic.Event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch e := event.(type) {
	case asic.BlinkEvent:
		if prefix, ok := h.prefixes[e.Slot]; ok && len(h.findings) < backlog {
			h.findings <- finding{prefix, e}
		}
	case asic.Resync:
		if clear(h.armed); h.attended {
			h.warn(errors.Join(h.device.ConfigureBlink(h.params), h.arm()))
		}
	}
}

func (h *Host) warn(err error) {
	if err != nil {
		h.log.Warn("Blink's state could not be written", "error", err)
	}
}

func (h *Host) watch(params asic.BlinkParams, prefixes []netip.Prefix, mode asic.BlinkSlot) error {
	if len(prefixes) > h.capacity {
		return fmt.Errorf("%d prefixes are more than the %d that the data plane can watch", len(prefixes), h.capacity)
	}
	h.changing.Lock()
	defer h.changing.Unlock()
	if err := h.device.ConfigureBlink(params); err != nil {
		return err
	}
	slots, reused := h.assign(prefixes)
	if err := h.fib.Monitor(fib.BlinkSlot, slots); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if mode != h.mode {
		reused = slices.Collect(maps.Keys(h.armed))
	}
	h.params, h.mode, h.attended = params, mode, true
	h.slots, h.prefixes = slots, map[uint16]netip.Prefix{}
	for prefix, slot := range slots {
		h.prefixes[slot] = prefix
	}
	return h.arm(reused...)
}

// assign gives each prefix its old slot, or else the next free one. It also
// returns the slots that have a new prefix.
func (h *Host) assign(prefixes []netip.Prefix) (slots map[netip.Prefix]uint16, fresh []uint16) {
	slots = map[netip.Prefix]uint16{}
	taken := map[uint16]bool{}
	for _, prefix := range prefixes {
		if slot := h.slots[prefix]; slot != 0 {
			slots[prefix], taken[slot] = slot, true
		}
	}
	for _, prefix := range prefixes {
		for slots[prefix] == 0 {
			if h.lastSlot = h.lastSlot%uint16(h.capacity) + 1; !taken[h.lastSlot] {
				slots[prefix], taken[h.lastSlot], fresh = h.lastSlot, true, append(fresh, h.lastSlot)
			}
		}
	}
	return slots, fresh
}

// arm makes the data plane have the slots that are wanted: all while a plugin
// attends, and else those whose reroutes the arbiter still holds. The slots in
// restart begin afresh. The caller holds h.mu.
func (h *Host) arm(restart ...uint16) error {
	var batch []asic.Update[uint16, asic.BlinkSlot]
	wanted := func(slot uint16) bool {
		prefix, ok := h.prefixes[slot]
		return ok && (h.attended || h.held[prefix])
	}
	for slot := range h.armed {
		if !wanted(slot) {
			batch = append(batch, asic.Update[uint16, asic.BlinkSlot]{Key: slot, Delete: true})
		}
	}
	for _, slot := range restart {
		if wanted(slot) {
			delete(h.armed, slot)
		}
	}
	for slot := range h.prefixes {
		if wanted(slot) && !h.armed[slot] {
			batch = append(batch, asic.Update[uint16, asic.BlinkSlot]{Key: slot, Value: h.mode})
		}
	}
	if len(batch) == 0 {
		return nil
	}
	if err := h.device.WriteBlinkSlots(batch); err != nil {
		// Any of them may exist, in any state. The next call writes them all again.
		for _, u := range batch {
			h.armed[u.Key] = false
		}
		return err
	}
	for _, u := range batch {
		if h.armed[u.Key] = true; u.Delete {
			delete(h.armed, u.Key)
		}
	}
	return nil
}

// Steer implements [arbiter.Actuator]. The data plane has made each reroute by
// itself, so only its end is a write.
func (h *Host) Steer(changes []arbiter.Change) ([]arbiter.Effect, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	effects := make([]arbiter.Effect, len(changes))
	var ended []uint16
	for i, c := range changes {
		prefix := c.Subject.Prefix
		slot, watched := h.slots[prefix]
		if delete(h.held, prefix); c.Bad {
			h.held[prefix] = true
		} else if watched {
			ended, effects[i].Writes = append(ended, slot), 1
		}
		stalled := h.stalled(slot)
		effects[i].Survey = func() arbiter.Traffic { return h.survey(prefix, stalled, c.Bad) }
	}
	return effects, h.arm(ended...)
}

// stalled reads a slot's verdict from the data plane.
func (h *Host) stalled(slot uint16) uint8 {
	if slot == 0 {
		return 0
	}
	status, err := h.device.ReadBlinkSlots([]uint16{slot})
	if err != nil {
		return 0
	}
	return status[0].Stalled
}

// survey tells between which next hops a verdict has moved a prefix.
func (h *Host) survey(prefix netip.Prefix, stalled uint8, bad bool) (t arbiter.Traffic) {
	e, _ := h.fib.Get(prefix)
	if stalled == 0 {
		if bad {
			t.Unprotected = 1
		}
		return t
	}
	left, taken := bits.TrailingZeros8(stalled), e.Choice.Path
	if !bad {
		left = bits.TrailingZeros8(^stalled)
	}
	if left != taken {
		t = arbiter.Traffic{Prefixes: 1, From: nextHops(e, left), To: nextHops(e, taken)}
	}
	return t
}

// observe is the [fib.Observer].
func (h *Host) observe(e *fib.Entry, c *asic.Conditions) []arbiter.Subject {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.held[e.Prefix] {
		return nil
	}
	c.Stalled = h.stalled(e.Route.BlinkSlot)
	return []arbiter.Subject{{Kind: Kind, Prefix: e.Prefix}}
}

// nextHops names those of one of an entry's paths.
func nextHops(e fib.Entry, path int) (names []string) {
	if path < len(e.Groups) {
		for _, hop := range e.Groups[path].NextHops {
			names = append(names, hop.Name)
		}
	}
	return names
}
