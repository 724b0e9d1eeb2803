package tofino

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

const (
	blinkSettings = "Ingress.follow.settings"
	blinkCalendar = "Ingress.follow.calendar"
	blinkCells    = "Ingress.follow.cells"
	blinkHeaders  = "Ingress.follow.headers"
	blinkSlotRows = "Ingress.follow.slots"
	blinkIdle     = "Ingress.follow.idle"
	blinkClock    = "Ingress.follow.clock"
	blinkFlows    = "Ingress.follow.flows"
	blinkProgress = "Ingress.follow.progress"
	blinkFailed   = "Ingress.follow.failed"
	blinkTrials   = "Ingress.judge.trials"

	blinkSlots = 1<<9 - 1
	// cellChoices is the number of values of the hash that picks a flow's cell.
	cellChoices = 1 << 10
	windows     = 4
	// tick is the unit of time in the chip.
	tick = 1 << 16 * time.Nanosecond
	// The calendar divides a cycle of time into slices.
	sliceTicks  = 1 << 7
	cycleSlices = 1 << 10

	blinkInterval = 20 * time.Millisecond
)

var (
	blinkCounted = numbered("Ingress.judge.first%d.counted", windows)
	blinkTallies = numbered("Ingress.judge.tally%d.tallies", windows)
)

// blink is the part of Blink that the chip leaves to its driver: judging the
// probe, and all that has to do with seconds and minutes. The device's turns
// guard it.
type blink struct {
	d        *Device
	findings chan finding
	params   asic.BlinkParams
	slots    map[uint16]*slot
	// tagOf has the tag of the route that last named each slot.
	tagOf map[uint16]asic.TagID

	// salt changes with each reroute; see blink.p4.
	salt     uint32
	polledAt time.Time
	// moved counts the reroutes since movedSince.
	moved      int
	movedSince time.Time
	// The chip's clock showed at least ticks at ticksAt.
	ticks   uint32
	ticksAt time.Time
}

type slot struct {
	asic.BlinkSlot
	phase asic.BlinkPhase
	// bad has the groups that have failed. They keep their verdict when routing
	// puts them in another order.
	bad []asic.GroupID
	// failedAt is when the latest failure was found.
	failedAt time.Time
	// The cell that is next to lose its flow to old age, and when the last did.
	oldest int
	agedAt time.Time
}

func newBlink(d *Device) *blink {
	return &blink{d: d, findings: make(chan finding, eventBacklog), slots: map[uint16]*slot{}, tagOf: map[uint16]asic.TagID{}}
}

func (b *blink) routed(route asic.Route) {
	if route.BlinkSlot != 0 && b.tagOf[route.BlinkSlot] != route.Tag {
		b.tagOf[route.BlinkSlot] = route.Tag
		b.renderSlot(route.BlinkSlot)
	}
}

func (b *blink) retagged(tag asic.TagID) {
	for id, s := range b.slots {
		if len(s.bad) > 0 && b.tagOf[id] == tag {
			b.renderSlot(id)
		}
	}
}

// rerouted has the chip overlook the next retransmission of every flow.
func (b *blink) rerouted() {
	if len(b.slots) > 0 {
		b.salt += 1<<30 + 1
		b.renderSettings()
	}
}

func (b *blink) paths(id uint16) [pathCount]asic.GroupID { return b.d.tags.values[b.tagOf[id]].Paths }

func (b *blink) stalled(id uint16) (paths uint8) {
	for i, group := range b.paths(id) {
		if group != 0 && slices.Contains(b.slots[id].bad, group) {
			paths |= 1 << i
		}
	}
	return paths
}

// wipe ends the verdicts of an earlier daemon.
func (*blink) wipe(s *bfrt.Session) error {
	var batch []bfrt.Update
	for _, table := range append([]string{blinkFailed, blinkTrials, blinkFlows}, blinkTallies...) {
		batch = append(batch, bfrt.Update{Op: bfrt.Delete, Entry: bfrt.Entry{Table: table}})
	}
	return s.WriteAll(batch...)
}

func (b *blink) run(ctx context.Context) {
	timer := time.NewTicker(blinkInterval)
	defer timer.Stop()
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case f := <-b.findings:
			err = b.handle(f)
		case <-timer.C:
			err = b.upkeep()
		}
		if err != nil && b.d.session.Load() != nil && ctx.Err() == nil {
			b.d.log.Warn("Blink's state in the switch may be behind", "error", err)
		}
	}
}

// blinkHeaderRows give the length of the IP and TCP headers, negated.
func blinkHeaderRows() (rows []row) {
	const shortest, longest, ipv6 = 5, 15, 10 // in words
	for tcp := uint64(shortest); tcp <= longest; tcp++ {
		rows = append(rows, entry(blinkHeaders, bfrt.Of(0, 0, 0, tcp, 0), "strip", 1<<16-4*(ipv6+tcp)))
		for ip := uint64(shortest); ip <= longest; ip++ {
			rows = append(rows, entry(blinkHeaders, bfrt.Of(1, ip, 0xf, tcp, 0), "strip", 1<<16-4*(ip+tcp)))
		}
	}
	return rows
}

// ConfigureBlink implements [asic.Blink].
func (d *Device) ConfigureBlink(params asic.BlinkParams) error {
	if err := params.Validate(); err != nil {
		return err
	}
	if shortest, longest := windows*sliceTicks*tick, cycleSlices*sliceTicks*tick; params.Window < shortest || params.Window > longest {
		return fmt.Errorf("%w: Blink's window is %v, and on this chip must be from %v to %v", asic.ErrInvalid, params.Window, shortest, longest)
	}
	defer d.turns.take(routine)()
	d.blink.params = params
	rows := append(calendarRows(params.Window), setting(blinkIdle, "", uint64(params.IdleTimeout/tick)))
	for hash := range uint64(cellChoices) {
		cell := hash % uint64(params.Cells)
		rows = append(rows, entry(blinkCells, bfrt.Of(hash), "place", cell, cell%probeLanes+1))
	}
	d.rows.own(owner{kindBlink, 0}, rows...)
	d.blink.renderSettings()
	d.blink.renderSlots()
	return d.flush()
}

func (b *blink) renderSettings() {
	b.d.rows.set(owner{}, entry(blinkSettings, bfrt.Of(1), "tune", uint64(b.params.Threshold-1), uint64(b.params.LoopDuplicates), uint64(b.salt)))
}

// calendarRows cut the cycle into the fewest equal windows that are no longer
// than length. Each series of windows starts a quarter of one after the last.
func calendarRows(length time.Duration) (rows []row) {
	longest := int(length / tick / sliceTicks)
	steps := windows * ((cycleSlices + longest - 1) / longest)
	startOf := func(step int) int { return (step+steps)*cycleSlices/steps - cycleSlices }
	for step := range steps {
		for slice := startOf(step); slice < startOf(step+1); slice++ {
			minus := make([]uint64, windows)
			for back := range windows {
				minus[(step+windows-back)%windows] = uint64(uint32((startOf(step-back) - slice) * sliceTicks))
			}
			rows = append(rows, entry(blinkCalendar, bfrt.Of(uint64(slice)), "rewind", minus...))
		}
	}
	return rows
}

// WriteBlinkSlots implements [asic.Blink].
func (d *Device) WriteBlinkSlots(batch []asic.Update[uint16, asic.BlinkSlot]) error {
	var failures asic.BatchError
	for i, u := range batch {
		if err := d.capacity.CheckBlinkSlot(u.Key); err != nil {
			failures.Add(i, err)
		} else if err := d.blink.write(u); err != nil {
			return err
		}
	}
	return failures.OrNil()
}

func (b *blink) write(u asic.Update[uint16, asic.BlinkSlot]) error {
	defer b.d.turns.take(routine)()
	if b.params.Cells == 0 {
		return fmt.Errorf("%w: Blink has not been configured", asic.ErrInvalid)
	}
	used := b.slots[u.Key] != nil
	if b.slots[u.Key] = (&slot{BlinkSlot: u.Value, agedAt: b.d.now()}); u.Delete {
		delete(b.slots, u.Key)
	}
	b.renderSlot(u.Key)
	if used {
		b.d.rows.reset(blinkFailed, uint64(u.Key), 0)
		b.resetCells(u.Key, blinkFlows, 0, 0)
		b.resetCells(u.Key, blinkProgress, 0, 0)
		b.restartWatch(u.Key)
	}
	return b.d.flush()
}

func firstCell(id uint16) uint64 { return uint64(id) * asic.BlinkCells }

func (b *blink) resetCells(id uint16, table string, values ...uint64) {
	for cell := range uint64(asic.BlinkCells) {
		b.d.rows.reset(table, firstCell(id)+cell, values...)
	}
}

// restartWatch forgets a slot's retransmissions and its probe.
func (b *blink) restartWatch(id uint16) {
	b.resetCells(id, blinkTrials, 0, 0)
	for i := range windows {
		// No window has an odd number.
		b.resetCells(id, blinkCounted[i], 1)
		b.d.rows.reset(blinkTallies[i], uint64(id), 1, 0)
	}
}

func (b *blink) renderSlots() {
	for id := range b.slots {
		b.renderSlot(id)
	}
}

func (b *blink) renderSlot(id uint16) {
	var rows []row
	if s := b.slots[id]; s != nil {
		rows = append(rows, entry(blinkSlotRows, bfrt.Of(uint64(id)), "watch", uint64(b.stalled(id)), bit(s.phase == asic.BlinkProbing), bit(b.mayMove(s))))
	}
	b.d.rows.own(owner{kindSlot, uint64(id)}, rows...)
}

func (s *slot) watching() bool { return s.phase == asic.BlinkWatching || s.phase == asic.BlinkRerouted }

func (b *blink) mayMove(s *slot) bool {
	return s.watching() && !s.MonitorOnly && b.moved < b.params.MaxReroutes
}

// ReadBlinkSlots implements [asic.Blink]. A flow counts as retransmitting if its
// last segment was a repeat.
func (d *Device) ReadBlinkSlots(ids []uint16) ([]asic.BlinkStatus, error) {
	status, exists := make([]asic.BlinkStatus, len(ids)), make([]bool, len(ids))
	release := d.turns.take(routine)
	params := d.blink.params
	for i, id := range ids {
		if s := d.blink.slots[id]; s != nil {
			status[i], exists[i] = asic.BlinkStatus{Phase: s.phase, Stalled: d.blink.stalled(id)}, true
		}
	}
	release()
	s, err := d.online()
	if err != nil {
		return nil, err
	}
	// For a few slots it is cheaper to read their cells than to copy all.
	const few = 4
	from := bfrt.Hardware
	if len(ids) > few {
		from, err = bfrt.Cached, errors.Join(s.Sync(blinkFlows), s.Sync(blinkProgress))
	}
	now, errClock := d.blink.readClock()
	err = errors.Join(err, errClock)
	for i, id := range ids {
		if exists[i] && err == nil {
			err = d.countFlows(&status[i], id, from, params, now)
		}
	}
	return status, err
}

func (d *Device) countFlows(status *asic.BlinkStatus, id uint16, from bfrt.Source, p asic.BlinkParams, now uint32) error {
	flows, errFlows := d.readCells(blinkFlows, from, firstCell(id), p.Cells)
	progress, errProgress := d.readCells(blinkProgress, from, firstCell(id), p.Cells)
	if err := errors.Join(errFlows, errProgress); err != nil {
		return err
	}
	for i, pipes := range flows {
		// Each pipe follows its own flows. The one that was seen last stands for the cell.
		age, repeats := p.IdleTimeout+1, uint64(0)
		for pipe, flow := range pipes {
			if since := time.Duration(max(0, int32(now-uint32(flow[1])))) * tick; flow != (cell{}) && since < age {
				age, repeats = since, progress[i][pipe][1]
			}
		}
		if age > p.IdleTimeout {
			continue
		}
		status.Flows++
		if age <= p.Window && repeats > 0 {
			status.Retransmitting++
		} else if age <= p.Window {
			status.Progressing++
		}
	}
	return nil
}

// readClock returns the chip's time. Its register has that of the last packet,
// so on a quiet switch the host's clock carries on from there.
func (b *blink) readClock() (uint32, error) {
	cells, err := b.d.readCells(blinkClock, bfrt.Hardware, 0, 1)
	if err != nil {
		return 0, err
	}
	defer b.d.turns.take(routine)()
	var latest uint32
	for _, c := range cells[0] {
		if seen := uint32(c[0]); seen != 0 && (latest == 0 || asic.Newer(seen, latest)) {
			latest = seen
		}
	}
	now := b.d.now()
	if latest != b.ticks || b.ticksAt.IsZero() {
		b.ticks, b.ticksAt = latest, now
	}
	return b.ticks + uint32(now.Sub(b.ticksAt)/tick), nil
}

// BlinkTraffic implements [asic.Blink].
func (*Device) BlinkTraffic() (map[netip.Prefix]uint64, error) {
	return nil, fmt.Errorf("sampling is %w", asic.ErrUnsupported)
}
