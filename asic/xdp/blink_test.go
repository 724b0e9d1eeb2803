package xdp

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/gopacket/gopacket/layers"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
)

// Threads retransmit to 10,000 prefixes at the same time, each with flows of its
// own. Each prefix fails exactly once, and no more of them move than may.
func TestBlinkOnSeveralCores(t *testing.T) {
	const prefixes, threads, mayMove = 10_000, 2, 9_000
	o := newOffline(t)
	params := asic.DefaultBlinkParams()
	params.Threshold, params.MaxReroutes = 1, mayMove
	must(t, asictest.Wire(o, 2))
	must(t, o.ConfigureBlink(params))
	must(t, o.WriteTags([]asic.Update[asic.TagID, asic.Tag]{{Key: 1, Value: asic.Tag{Paths: [4]asic.GroupID{1, 2}}}}))
	var frames [threads][][]byte
	var slots []uint16
	for slot := uint16(1); slot <= prefixes; slot++ {
		dst := netip.AddrFrom4([4]byte{10, byte(slot >> 8), byte(slot), 0})
		must(t, o.WriteBlinkSlots([]asic.Update[uint16, asic.BlinkSlot]{{Key: slot}}))
		must(t, o.WriteRoutes([]asic.RouteUpdate{{Key: netip.PrefixFrom(dst, 24), Value: asic.Route{Tag: 1, BlinkSlot: slot}}}))
		for thread := range frames {
			frames[thread] = append(frames[thread], asictest.Packet{Dst: dst, SrcPort: uint16(1 + thread), TCP: &layers.TCP{}, Payload: 1}.Frame())
		}
		slots = append(slots, slot)
	}

	// Process takes one frame at a time, so the threads go around it.
	*o.h.state = bpfHarness{Now: o.now(), Ifindex: 1}
	var running sync.WaitGroup
	var arrived [threads]atomic.Int32
	for thread, own := range frames {
		running.Go(func() {
			defer arrived[thread].Store(prefixes)
			for i, frame := range own {
				// A short wait keeps the threads on the same prefix, if both have a core.
				arrived[thread].Store(int32(i))
				for spins := 0; spins < 200 && arrived[1-thread].Load() < int32(i); {
					spins++
				}
				for range 2 {
					if _, err := o.program().Run(&ebpf.RunOptions{Data: frame}); err != nil {
						t.Error(err)
						return
					}
				}
			}
		})
	}
	running.Wait()

	failures := map[uint16]int{}
	for must(t, o.h.drain()); len(o.events) > 0; must(t, o.h.drain()) {
		if e := (<-o.events).(asic.BlinkEvent); e.Kind == asic.BlinkFailure {
			failures[e.Slot]++
		}
	}
	all, err := o.ReadBlinkSlots(slots)
	must(t, err)
	for i, s := range all {
		if n := failures[slots[i]]; n > 1 || (n == 1) != (s.Phase == asic.BlinkProbing && s.Stalled == 1) {
			t.Fatalf("slot %d has failed %d times, and is %+v", slots[i], n, s)
		}
	}
	if len(failures) != mayMove {
		t.Errorf("%d prefixes have moved, want %d", len(failures), mayMove)
	}
}
