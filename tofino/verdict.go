package tofino

import (
	"errors"
	"math/bits"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// What a digest of Blink's says; see blink.p4.
const (
	foundFailure = iota + 1
	foundUnarmed
	foundLoop

	// restarted marks, beside a cell's path, a flow whose last segment was new data.
	restarted = 0x80
)

type finding struct {
	slot uint16
	kind uint64
	path int
}

// deliver takes a digest. If one about a failure is lost, poll finds it.
func (b *blink) deliver(_ string, values bfrt.Tuple) {
	n := numbers{values}
	f := finding{slot: uint16(n.next() / asic.BlinkCells), kind: n.next(), path: bits.TrailingZeros64(n.next())}
	select {
	case b.findings <- f:
	default:
	}
}

// decide runs f with the turn, writes what it has rendered, and then raises the
// events that it has returned.
func (b *blink) decide(f func(now time.Time) ([]asic.BlinkEvent, error)) error {
	defer b.d.turns.take(urgent)()
	now := b.d.now()
	events, err := f(now)
	if len(b.d.rows.journal) > 0 {
		err = errors.Join(err, b.d.flush())
	}
	for _, e := range events {
		e.At = now
		b.d.raise(e)
	}
	return err
}

func (b *blink) handle(f finding) error {
	return b.decide(func(now time.Time) (events []asic.BlinkEvent, err error) {
		switch s := b.slots[f.slot]; {
		case s == nil || f.path >= pathCount:
		case f.kind != foundLoop:
			events = b.fail(f, s, now)
		case s.phase == asic.BlinkProbing && !b.isBad(f.slot, f.path):
			events, err = b.breakLoop(f, s)
		}
		if f.kind == foundFailure { // The slot's row has the verdict now, in all pipes.
			b.d.rows.reset(blinkFailed, uint64(f.slot), 0)
		}
		return events, err
	})
}

func (b *blink) event(id uint16, kind asic.BlinkEventKind, path int) asic.BlinkEvent {
	return asic.BlinkEvent{Slot: id, Kind: kind, Path: path, Stalled: b.stalled(id)}
}

func (b *blink) isBad(id uint16, path int) bool { return b.stalled(id)&(1<<path) != 0 }

func (b *blink) condemn(id uint16, path int) {
	b.slots[id].bad = append(b.slots[id].bad, b.paths(id)[path])
}

func (b *blink) fail(f finding, s *slot, now time.Time) []asic.BlinkEvent {
	kind := asic.BlinkFailure
	switch {
	case !s.watching() || b.isBad(f.slot, f.path):
		return nil
	case b.mayMove(s):
		s.phase = asic.BlinkProbing
		b.condemn(f.slot, f.path)
	case now.Sub(s.failedAt) < b.params.Window: // Each further flow reports it again.
		return nil
	case s.MonitorOnly:
		kind = asic.BlinkObserved
	default:
		kind = asic.BlinkCapped
	}
	s.failedAt = now
	events := []asic.BlinkEvent{b.event(f.slot, kind, f.path)}
	events[0].Retransmitting = b.params.Threshold
	if kind != asic.BlinkFailure {
		return events
	}
	if b.moved++; b.moved == 1 {
		b.movedSince = now
	}
	events = append(events, b.giveUpIfStuck(f.slot, s)...)
	if b.moved == b.params.MaxReroutes {
		b.renderSlots()
	}
	return events
}

// candidate returns the first backup that is up and has not failed, or zero.
func (b *blink) candidate(id uint16) int {
	up := func(m asic.Member) bool { return !b.d.down[m.NextHop] }
	for path, group := range b.paths(id) {
		if path > 0 && !b.isBad(id, path) && slices.ContainsFunc(b.d.groups.values[group].Members, up) {
			return path
		}
	}
	return 0
}

// giveUpIfStuck renders a slot that probes, and ends the probe if nothing is left
// to try.
func (b *blink) giveUpIfStuck(id uint16, s *slot) []asic.BlinkEvent {
	defer b.renderSlot(id)
	if b.candidate(id) != 0 {
		return nil
	}
	s.phase = asic.BlinkStranded
	return []asic.BlinkEvent{b.event(id, asic.BlinkNoBackup, 0)}
}

// breakLoop lets the flows that have looped start afresh on the other backups.
func (b *blink) breakLoop(f finding, s *slot) ([]asic.BlinkEvent, error) {
	b.condemn(f.slot, f.path)
	events := append([]asic.BlinkEvent{b.event(f.slot, asic.BlinkLoop, f.path)}, b.giveUpIfStuck(f.slot, s)...)
	if err := b.d.flush(); err != nil {
		return events, err
	}
	trials, err := b.d.readCells(blinkTrials, bfrt.Hardware, firstCell(f.slot), asic.BlinkCells)
	for i, pipes := range trials {
		for _, trial := range pipes {
			if trial[1]&(1<<f.path) != 0 {
				b.d.rows.reset(blinkTrials, firstCell(f.slot)+uint64(i), 0, 0)
			}
		}
	}
	return events, err
}

// settle ends a probe. A backup is a blackhole if fewer than half of the flows
// that have tried it have sent new data.
func (b *blink) settle(id uint16, s *slot) (events []asic.BlinkEvent, err error) {
	trials, err := b.d.readCells(blinkTrials, bfrt.Hardware, firstCell(id), asic.BlinkCells)
	if err != nil {
		return nil, err
	}
	for path := 1; path < pathCount; path++ {
		var tried, passed int
		for _, pipes := range trials {
			for _, trial := range pipes {
				if trial[1]&(1<<path) != 0 {
					tried, passed = tried+1, passed+int(trial[1]/restarted)
				}
			}
		}
		if 2*passed < tried && !b.isBad(id, path) {
			b.condemn(id, path)
			events = append(events, b.event(id, asic.BlinkBlackhole, path))
		}
	}
	if path := b.candidate(id); path != 0 {
		s.phase = asic.BlinkRerouted
		events = append(events, b.event(id, asic.BlinkSettled, path))
	}
	events = append(events, b.giveUpIfStuck(id, s)...)
	b.restartWatch(id)
	return events, nil
}

// upkeep does what has come due.
func (b *blink) upkeep() error {
	var pollDue bool
	err := b.decide(func(now time.Time) (events []asic.BlinkEvent, err error) {
		if len(b.slots) == 0 {
			return nil, nil
		}
		if pollDue = now.Sub(b.polledAt) >= pollInterval; pollDue {
			b.polledAt = now
		}
		if b.moved > 0 && now.Sub(b.movedSince) >= b.params.ReroutePeriod {
			b.moved = 0
			b.renderSlots()
		}
		for id, s := range b.slots {
			b.evictOldest(id, s, now)
			more, failed := b.age(id, s, now.Sub(s.failedAt))
			events, err = append(events, more...), errors.Join(err, failed)
		}
		return events, err
	})
	if err != nil || !pollDue {
		return err
	}
	return b.poll()
}

// evictOldest empties a slot's cells in turn, each once in the greatest age of a flow.
func (b *blink) evictOldest(id uint16, s *slot, now time.Time) {
	step := b.params.MaxFlowAge / time.Duration(b.params.Cells)
	due := int(now.Sub(s.agedAt) / step)
	s.agedAt = s.agedAt.Add(time.Duration(due) * step)
	for range min(due, b.params.Cells) {
		s.oldest = (s.oldest + 1) % b.params.Cells
		b.d.rows.reset(blinkFlows, firstCell(id)+uint64(s.oldest), 0, 0)
	}
}

func (b *blink) age(id uint16, s *slot, sinceFailure time.Duration) ([]asic.BlinkEvent, error) {
	switch {
	case s.phase == asic.BlinkProbing && sinceFailure >= b.params.ProbeTime:
		return b.settle(id, s)
	case s.phase != asic.BlinkWatching && sinceFailure >= b.params.HoldTime:
		s.phase, s.bad = asic.BlinkWatching, nil
		b.renderSlot(id)
		b.restartWatch(id)
		return []asic.BlinkEvent{b.event(id, asic.BlinkExpired, 0)}, nil
	}
	return nil, nil
}

// poll finds the failures on which the chip has acted, and whose digests are lost.
func (b *blink) poll() error {
	s, err := b.d.online()
	if err != nil {
		return err
	}
	_, errClock := b.readClock()
	errSync := s.Sync(blinkFailed)
	cells, err := b.d.readCells(blinkFailed, bfrt.Cached, 0, blinkSlots+1)
	for id, pipes := range cells {
		for _, failed := range pipes {
			if failed[0] != 0 {
				err = errors.Join(err, b.handle(finding{uint16(id), foundFailure, bits.TrailingZeros64(failed[0])}))
			}
		}
	}
	return errors.Join(errClock, errSync, err)
}
