package fib

import (
	"errors"
	"fmt"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/nosd/internal/alarm"
)

const (
	// upkeepDelay lets a burst of changes pass before its litter is collected.
	// While trouble lasts, the delay doubles up to maxUpkeepDelay.
	upkeepDelay    = 100 * time.Millisecond
	maxUpkeepDelay = 5 * time.Second

	alarmWrite = "fib/write-failed"
	alarmFull  = "fib/full/"
)

// upkeep is the work that can wait: collecting, retrying and making room.
type upkeep struct {
	timer   *time.Timer
	armed   bool
	stopped bool
	backoff time.Duration
	// urgent says that a special route is waiting for room.
	urgent bool
	// failure is the latest write error since the upkeep last began.
	failure error
	// degraded names the tables for which a shortage has been reported.
	degraded map[string]bool
}

func (u *upkeep) stop() {
	if u.stopped = true; u.timer != nil {
		u.timer.Stop()
	}
}

// flush writes what has changed, each entry before anything that refers to it.
func (f *FIB) flush() {
	if f.upkeep.stopped {
		return
	}
	f.note(f.steering.sync())
	f.note(f.writeGroups())
	f.note(f.writeTags())
	f.note(f.writeRoutes())
	if f.neighborsStale {
		f.neighborsStale = false
		f.opts.NeedNeighbors(f.neighbors())
	}
	f.schedule()
}

func (f *FIB) note(err error) {
	if err != nil {
		f.upkeep.failure = err
	}
}

func (f *FIB) troubled() bool {
	return f.upkeep.failure != nil || f.families[0].behind+f.families[1].behind > 0 ||
		f.tags.short || f.groups.short || f.nextHops.short || len(f.upkeep.degraded) > 0
}

func (f *FIB) schedule() {
	u := &f.upkeep
	litter := len(f.tags.unused)+len(f.groups.unused)+len(f.nextHops.unused)+len(f.links.unused) > 0
	if u.armed && !u.urgent || !litter && !f.troubled() {
		return
	}
	delay := max(upkeepDelay, u.backoff)
	if u.urgent {
		delay = 0
	}
	if u.armed, u.urgent = true, false; u.timer == nil {
		u.timer = time.AfterFunc(delay, f.maintain)
	} else {
		u.timer.Reset(delay)
	}
}

func (f *FIB) maintain() {
	f.mu.Lock()
	defer f.mu.Unlock()
	u := &f.upkeep
	if u.stopped {
		return
	}
	u.failure = nil
	f.catchUp()
	f.flush()
	f.note(f.collectGarbage())
	f.recoverFromShortage()
	f.report()
	if f.troubled() {
		u.backoff = min(2*max(u.backoff, upkeepDelay), maxUpkeepDelay)
	} else {
		u.backoff = 0
	}
	u.armed = false
	f.schedule()
}

// collectGarbage deletes what nothing refers to, each entry after all that did.
func (f *FIB) collectGarbage() error {
	if f.families[0].unknown+f.families[1].unknown > 0 {
		return nil // nobody knows which tags those routes have
	}
	tags, err := collect(f.tags, f.opts.Device.WriteTags)
	for _, o := range tags {
		f.eachPart(o.key, f.groups.release, f.links.release)
		f.steering.removeTag(o.id)
	}
	if err != nil {
		return err
	}
	for id := range f.links.unused {
		f.steering.removeLink(id)
		f.links.remove(f.links.byID[id])
	}
	groups, err := collect(f.groups, f.opts.Device.WriteGroups)
	for _, g := range groups {
		f.releaseMembers(g)
		f.steering.removeGroup(g.id)
		f.neighborsStale = true
	}
	if err != nil || len(f.groups.pending()) > 0 {
		return err // a group in the data plane may still have its old members
	}
	hops, err := collect(f.nextHops, f.opts.Device.WriteNextHops)
	for _, o := range hops {
		f.steering.removeHop(o.id)
	}
	f.flush()
	return err
}

// recoverFromShortage has every tag worked out again, once the tables that ran
// short have room. Each attempt costs a walk of the BGP table, so it waits for
// room that is worth it.
func (f *FIB) recoverFromShortage() {
	u := &f.upkeep
	retry := false
	check := func(name string, short *bool, count, capacity int) {
		switch {
		case *short:
			if *short = false; u.degraded == nil {
				u.degraded = map[string]bool{}
			}
			u.degraded[name] = true
			f.opts.Alarms.Raise(alarm.Alarm{ID: alarmFull + name, Resource: name, Severity: alarm.Major,
				Text: fmt.Sprintf("the data plane has room for only %d %s; some routes lack backups or are not installed", capacity, name)})
		case u.degraded[name] && count <= capacity*3/4:
			delete(u.degraded, name)
			f.opts.Alarms.Clear(alarmFull + name)
			retry = true
		}
	}
	check(f.tags.name, &f.tags.short, f.tags.count, f.tags.capacity)
	check(f.groups.name, &f.groups.short, f.groups.count, f.groups.capacity)
	check(f.nextHops.name, &f.nextHops.short, f.nextHops.count, f.nextHops.capacity)
	if retry {
		f.reselect(f.resolver.Load().topology)
		f.opts.Relearn()
	}
}

func (f *FIB) report() {
	for i := range f.families {
		fam := &f.families[i]
		if fam.behind == 0 || time.Now().After(fam.limitEnds) {
			fam.limit = fam.capacity
		}
		if fam.full = fam.full && fam.behind > 0; !fam.full {
			f.opts.Alarms.Clear(alarmFull + fam.name)
			continue
		}
		f.opts.Alarms.Raise(alarm.Alarm{ID: alarmFull + fam.name, Resource: fam.name, Severity: alarm.Major,
			Text: fmt.Sprintf("the data plane is full with %d %s; %d more follow their covering routes", fam.installed, fam.name, fam.behind)})
	}
	err := f.upkeep.failure
	if err == nil {
		f.opts.Alarms.Clear(alarmWrite)
		return
	}
	severity := alarm.Critical
	if errors.Is(err, asic.ErrFull) {
		severity = alarm.Major
	}
	f.opts.Alarms.Raise(alarm.Alarm{ID: alarmWrite, Resource: "data-plane", Severity: severity,
		Text: "the data plane refuses writes, which are being retried: " + err.Error()})
}

// Sync tries at once to write all that the data plane lacks, and returns the
// error if it refuses. Want of room is not an error; it raises an alarm.
func (f *FIB) Sync() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.upkeep.failure == nil {
		return nil
	}
	f.upkeep.failure = nil
	f.catchUp()
	f.flush()
	if errors.Is(f.upkeep.failure, asic.ErrFull) {
		return nil
	}
	return f.upkeep.failure
}
