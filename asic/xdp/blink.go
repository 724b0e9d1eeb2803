package xdp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/nosd-router/nosd/asic"
)

var _ asic.Blink = (*Device)(nil)

func init() {
	features = append(features, feature{
		flag:   bpfFeatureFEATURE_BLINK,
		events: map[uint32]func(*Device, []byte) asic.Event{uint32(bpfBlinkEventKindEVENT_BLINK): decodeBlinkEvent},
		start: func(d *Device, _ bool) (any, error) {
			d.capacity.BlinkSlots = int(d.objects.Maps[bpfMapBlinkSlots].MaxEntries()) - 1
			return &blinkState{slots: map[uint16]bool{}}, nil
		},
	})
}

type blinkState struct {
	mu     sync.Mutex
	params bpfBlinkParams
	slots  map[uint16]bool
}

func decodeBlinkEvent(d *Device, record []byte) asic.Event {
	e := decode[bpfBlinkEvent](record)
	return asic.BlinkEvent{
		Slot: e.Slot, Kind: asic.BlinkEventKind(e.Finding), At: d.timeOf(e.At),
		Path: int(e.Path), Stalled: uint8(e.Stalled), Retransmitting: int(e.Retransmitting),
	}
}

// withBlink calls f under Blink's lock. The hook runs while it has work to do.
func (d *Device) withBlink(f func(*blinkState) error) error {
	b := stateOf[blinkState](d)
	return d.locked(&b.mu, func() error {
		defer func() { d.setFeature(bpfFeatureFEATURE_BLINK, len(b.slots) > 0 || b.params.SampleOneIn > 0) }()
		return f(b)
	})
}

// ConfigureBlink implements [asic.Blink].
func (d *Device) ConfigureBlink(p asic.BlinkParams) error {
	if err := p.Validate(); err != nil {
		return err
	}
	ms := func(d time.Duration) uint32 { return uint32(d.Milliseconds()) }
	return d.withBlink(func(b *blinkState) error {
		b.params = bpfBlinkParams{
			Cells: uint32(p.Cells), Threshold: uint32(p.Threshold), Bin: ms(p.Window / asic.BlinkBins),
			IdleTimeout: ms(p.IdleTimeout), MaxFlowAge: ms(p.MaxFlowAge), ProbeTime: ms(p.ProbeTime), HoldTime: ms(p.HoldTime),
			LoopDuplicates: uint32(p.LoopDuplicates), MaxReroutes: uint32(p.MaxReroutes), ReroutePeriod: ms(p.ReroutePeriod),
			SampleOneIn: uint32(p.SampleOneIn),
		}
		store(&table[bpfBlinkParams](d, bpfMapBlinkParams)[0], b.params)
		return nil
	})
}

// WriteBlinkSlots implements [asic.Blink].
func (d *Device) WriteBlinkSlots(batch []asic.Update[uint16, asic.BlinkSlot]) error {
	slots := d.objects.Maps[bpfMapBlinkSlots]
	return d.withBlink(func(b *blinkState) error {
		if b.params.Cells == 0 {
			return fmt.Errorf("%w: Blink has not been configured", asic.ErrInvalid)
		}
		var failed asic.BatchError
		for i, u := range batch {
			err := d.capacity.CheckBlinkSlot(u.Key)
			switch {
			case err != nil:
			case !u.Delete:
				if err = slots.Put(uint32(u.Key), &bpfBlinkSlot{MonitorOnly: u.Value.MonitorOnly}); err == nil {
					b.slots[u.Key] = true
				}
			case b.slots[u.Key]:
				if err = slots.Delete(uint32(u.Key)); err == nil {
					delete(b.slots, u.Key)
				}
			}
			failed.Add(i, err)
		}
		return failed.OrNil()
	})
}

// ReadBlinkSlots implements [asic.Blink].
func (d *Device) ReadBlinkSlots(ids []uint16) ([]asic.BlinkStatus, error) {
	all := make([]asic.BlinkStatus, len(ids))
	return all, d.withBlink(func(b *blinkState) error {
		var slot bpfBlinkSlot
		raw := unsafe.Pointer(&slot) // The library would decode the padding by reflection.
		for i, id := range ids {
			if !b.slots[id] {
				continue
			}
			if err := d.objects.Maps[bpfMapBlinkSlots].Lookup(uint32(id), raw); err != nil {
				return fmt.Errorf("reading Blink's slot %d: %w", id, err)
			}
			all[i] = slot.status(b.params, uint32(d.now()/uint64(time.Millisecond)))
		}
		return nil
	})
}

func (s *bpfBlinkSlot) status(p bpfBlinkParams, now uint32) asic.BlinkStatus {
	// These are the fields of union blink_verdict.
	status := asic.BlinkStatus{Phase: asic.BlinkPhase(s.Verdict >> 32), Stalled: uint8(s.Verdict >> 40)}
	window := p.Bin * asic.BlinkBins
	for _, cell := range s.Cells {
		if cell.Flow == 0 || now-cell.SeenAt > p.IdleTimeout {
			continue
		}
		status.Flows++
		if cell.RetransmittedOn != 0 && now-cell.RetransmittedAt < window {
			status.Retransmitting++
		} else if cell.Advancing && now-cell.SeenAt < window {
			status.Progressing++
		}
	}
	return status
}

// BlinkTraffic implements [asic.Blink].
func (d *Device) BlinkTraffic() (map[netip.Prefix]uint64, error) {
	counts, traffic := d.objects.Maps[bpfMapBlinkTraffic], map[netip.Prefix]uint64{}
	return traffic, d.withBlink(func(*blinkState) error {
		routes, segments := make([]bpfBlinkRoute, 1024), make([]uint64, 1024)
		for cursor := new(ebpf.MapBatchCursor); ; {
			n, err := counts.BatchLookupAndDelete(cursor, routes, segments, nil)
			for i, route := range routes[:n] {
				traffic[route.prefix()] += segments[i]
			}
			if errors.Is(err, ebpf.ErrKeyNotExist) {
				return nil
			}
			if err != nil {
				return fmt.Errorf("reading Blink's samples: %w", err)
			}
		}
	})
}

func (r bpfBlinkRoute) prefix() netip.Prefix {
	var bytes []byte
	for _, word := range r.Address {
		bytes = binary.NativeEndian.AppendUint32(bytes, word)
	}
	if r.Family == 0 {
		bytes = bytes[:4]
	}
	addr, _ := netip.AddrFromSlice(bytes)
	return netip.PrefixFrom(addr, int(r.Length))
}
