package tofino

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

const (
	firstRetry = 50 * time.Millisecond
	lastRetry  = 2 * time.Second
	// pollInterval is that of the look at the ports, which makes up for a lost
	// notification and finds out a server that has vanished without a word.
	pollInterval = time.Second
)

// bulkTables are written under [Device.bulk], each before those that refer to it.
var bulkTables = []string{tags, routes4, routes6}

func (d *Device) dial(ctx context.Context) (*bfrt.Session, error) {
	s, err := bfrt.Dial(ctx, bfrt.Options{
		Address: d.opts.Address, Device: d.opts.Device, ClientID: d.opts.ClientID,
		Accept: d.accept, OnDigest: d.blink.deliver, OnPort: d.panel.setLink,
	})
	if err != nil {
		return nil, fmt.Errorf("BF Runtime at %s: %w", d.opts.Address, err)
	}
	return s, nil
}

// accept also insists that a switch which comes back has the sizes that the
// core was told of.
func (d *Device) accept(s *bfrt.Schema) error {
	if err := acceptProgram(s); err != nil {
		return err
	}
	if d.schema != nil && capacityOf(s) != d.capacity {
		return errors.New("its tables have changed size; restart nosd")
	}
	return nil
}

// supervise keeps the device in touch with the switch, until it is closed.
func (d *Device) supervise(ctx context.Context, s *bfrt.Session) {
	for s != nil {
		d.watch(s)
		d.session.Store(nil)
		cause := s.Err()
		s.Close()
		s = d.reconnect(ctx, cause)
	}
}

func (d *Device) watch(s *bfrt.Session) {
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()
	for {
		select {
		case <-s.Done():
			return
		case <-poll.C:
			if err := d.panel.poll(s); err != nil && s.Err() == nil {
				d.log.Warn("cannot read the state of the ports", "error", err)
			}
		}
	}
}

// reconnect returns nil once ctx has ended.
func (d *Device) reconnect(ctx context.Context, cause error) *bfrt.Session {
	var reported string
	for pause := firstRetry; ctx.Err() == nil; pause = min(2*pause, lastRetry) {
		if cause.Error() != reported {
			reported = cause.Error()
			d.log.Error("lost the switch; retrying", "error", cause)
			d.announce(ctx, asic.Trouble{ID: troubleOffline, Text: "the switch is out of reach: " + reported})
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pause):
		}
		var s *bfrt.Session
		if s, cause = d.dial(ctx); cause != nil {
			continue
		}
		if cause = d.reconcile(s); cause == nil {
			d.announce(ctx, asic.Trouble{ID: troubleOffline})
			d.announce(ctx, asic.Resync{})
			return s
		}
		d.session.Store(nil)
		s.Close()
	}
	return nil
}

// reconcile makes the switch hold what the mirror does. It writes only what
// differs, so a switch that has kept its tables forwards throughout. Reroutes
// are possible again before the routes have been read.
func (d *Device) reconcile(s *bfrt.Session) error {
	d.bulk.Lock()
	defer d.bulk.Unlock()
	writes, err := d.reconcileSmall(s)
	if err != nil {
		return err
	}
	for _, table := range bulkTables {
		batch, err := d.differences(s, table)
		if err != nil {
			return err
		}
		for chunk := range slices.Chunk(batch, chunkSize) {
			if err := d.repairBulk(s, chunk); err != nil {
				return err
			}
		}
		writes += len(batch)
	}
	// The links of a switch that has started cold come up last, when it can forward.
	if err := errors.Join(s.WatchPorts(), d.panel.restore(s)); err != nil {
		return err
	}
	d.log.Info("the switch's tables are reconciled", "writes", writes)
	return nil
}

func (d *Device) reconcileSmall(s *bfrt.Session) (writes int, err error) {
	defer d.turns.take(routine)()
	for _, name := range slices.Sorted(maps.Keys(d.schema.Tables)) {
		t := d.schema.Tables[name]
		written := t.IsMatch() && !slices.Contains(t.Attributes, "ConstTable") && len(t.Key) > 0 || len(d.rows.tables[name]) > 0
		if !written || slices.Contains(bulkTables, name) {
			continue
		}
		batch, err := d.differences(s, name)
		if err == nil {
			err = s.WriteAll(batch...)
		}
		if err != nil {
			return 0, fmt.Errorf("reconcile %s: %w", name, err)
		}
		writes += len(batch)
	}
	if err := d.writeFloodGroup(s); err != nil {
		return 0, err
	}
	d.session.Store(s)
	return writes, nil
}

// differences returns the updates that bring a table in line with the mirror.
// The caller keeps others from writing that table. Meters are always written,
// since the chip rounds what it is given.
func (d *Device) differences(s *bfrt.Session, table string) ([]bfrt.Update, error) {
	var entries []bfrt.Entry
	if s.Schema.Tables[table].IsMatch() {
		var err error
		if entries, err = s.Read(table, bfrt.Cached); err != nil {
			return nil, err
		}
	}
	var puts, deletes []bfrt.Update
	wanted, held := d.rows.tables[table], make(map[bfrt.Tuple]bfrt.Call, len(entries))
	for _, e := range entries {
		held[e.Key] = e.Call
		if _, ok := wanted[e.Key]; !ok {
			deletes = append(deletes, bfrt.Update{Op: bfrt.Delete, Entry: bfrt.Entry{Table: table, Key: e.Key}})
		}
	}
	for key, call := range wanted {
		if u, needed := update(place{table, key}, held[key], call); needed {
			puts = append(puts, u)
		}
	}
	if len(wanted)+len(deletes) > s.Schema.Tables[table].Size {
		return append(deletes, puts...), nil
	}
	return append(puts, deletes...), nil
}

// repairBulk forgets a row that no longer fits. The core then writes it again,
// hears that the table is full, and decides what to leave out.
func (d *Device) repairBulk(s *bfrt.Session, batch []bfrt.Update) error {
	defer d.turns.take(routine)()
	outcomes, err := s.Write(batch)
	for i, outcome := range outcomes {
		if outcome == nil {
			continue
		}
		u := batch[i]
		if outcome = refusal(u.Table, outcome); u.Op != bfrt.Insert || !errors.Is(outcome, asic.ErrFull) {
			return outcome
		}
		d.rows.store(place{u.Table, u.Key}, bfrt.Call{})
	}
	return err
}
