// Package arbiter owns the failure state of the data plane. Detectors hand it
// evidence, and it decides what traffic avoids.
//
// A subject is avoided while any detector holds it to be bad, and for a
// hold-down afterwards that doubles each time it fails again. Evidence that is
// not renewed expires, so a dead detector strands no traffic. The arbiter
// touches no routing table: a decision costs the same with a million prefixes
// as with one.
package arbiter

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"
)

const (
	// MaxSubjects bounds the subjects of leased evidence, and so the memory that
	// a plugin can claim.
	MaxSubjects = 1 << 16
	// retryInterval paces the attempts at a decision that the data plane refused.
	retryInterval = 50 * time.Millisecond
)

// Settings are the operator's choices.
type Settings struct {
	// HoldDown is how long a subject stays avoided after its first failure has
	// cleared. It doubles with each failure, up to MaxHoldDown. A subject that
	// stays good for twice MaxHoldDown starts afresh.
	HoldDown, MaxHoldDown time.Duration
}

// DefaultSettings hold until Configure is called.
var DefaultSettings = Settings{HoldDown: time.Second, MaxHoldDown: time.Minute}

// Arbiter decides. Its methods are safe for concurrent use.
type Arbiter struct {
	journal journal

	mu        sync.Mutex
	settings  Settings
	actuators map[Kind]Actuator
	listeners []func(Change)
	dockets   map[Subject]*docket
	timer     *time.Timer
	wakeAt    time.Time
	closed    bool
}

// New returns an arbiter that logs each of its events.
func New(log *slog.Logger) *Arbiter {
	return &Arbiter{
		journal:   journal{log: log},
		settings:  DefaultSettings,
		actuators: map[Kind]Actuator{},
		dockets:   map[Subject]*docket{},
	}
}

// Configure changes the settings for hold-downs that start from now on.
func (a *Arbiter) Configure(s Settings) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.settings = s
}

// Register names the actuator for a kind of subject.
func (a *Arbiter) Register(kind Kind, actuator Actuator) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.actuators[kind] = actuator
}

// Subscribe has listen called with each decision as soon as it is programmed.
// It must be quick, and must not call the arbiter.
func (a *Arbiter) Subscribe(listen func(Change)) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.listeners = append(a.listeners, listen)
}

// Watch has changed called whenever Reroutes or Events has something new. It
// must be quick, and must not call the arbiter.
func (a *Arbiter) Watch(changed func()) { a.journal.watch(changed) }

// Assert raises or renews evidence. What follows from it is in the data plane
// when Assert returns, unless the data plane refused; then the arbiter keeps
// trying. An error means that none of the evidence was taken.
func (a *Arbiter) Assert(evidence ...Evidence) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.admit(evidence); err != nil {
		return err
	}
	now := time.Now()
	touched := make([]*docket, len(evidence))
	var fresh []Evidence
	for i, e := range evidence {
		d := a.dockets[e.Subject]
		if d == nil {
			d = &docket{subject: e.Subject}
			a.dockets[e.Subject] = d
		}
		if e.Detected.IsZero() {
			e.Detected = now
		}
		// Evidence that causes a reroute is recorded as that reroute.
		if causes := !e.MonitorOnly && !d.avoid; d.file(e, now) && !causes {
			fresh = append(fresh, e)
		}
		d.judge(now, a.settings)
		touched[i] = d
	}
	a.settle(touched, now)
	for _, e := range fresh {
		a.journal.add(Event{Action: Observed, Source: e.Source, Subject: e.Subject, Reason: e.Reason, Detected: e.Detected})
	}
	return nil
}

func (a *Arbiter) admit(evidence []Evidence) error {
	room := MaxSubjects - len(a.dockets)
	for _, e := range evidence {
		if a.actuators[e.Subject.Kind] == nil {
			return fmt.Errorf("evidence from %s: unknown kind of subject %q", e.Source, e.Subject.Kind)
		}
		if e.Lease < 0 {
			return fmt.Errorf("evidence from %s against %v: negative lease", e.Source, e.Subject)
		}
		if e.Lease > 0 && a.dockets[e.Subject] == nil {
			if room--; room < 0 {
				return fmt.Errorf("evidence from %s: more than %d subjects", e.Source, MaxSubjects)
			}
		}
	}
	return nil
}

// Clear withdraws a source's evidence against the subjects, where it has any.
func (a *Arbiter) Clear(source string, subjects ...Subject) {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := time.Now()
	var touched []*docket
	for _, s := range subjects {
		if d := a.dockets[s]; d != nil && d.withdraw(source, "evidence withdrawn") {
			d.judge(now, a.settings)
			touched = append(touched, d)
		}
	}
	a.settle(touched, now)
	if len(touched) > 0 {
		a.journal.notify()
	}
}

// Reprogram writes every decision in force again, for a data plane that has
// lost them.
func (a *Arbiter) Reprogram() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, d := range a.dockets {
		d.unsure = d.unsure || d.active
	}
	a.review()
}

// Reroutes lists the subjects that have evidence against them or are held down.
func (a *Arbiter) Reroutes() []Reroute {
	a.mu.Lock()
	var list []Reroute
	for _, d := range a.dockets {
		if d.active || len(d.claims) > 0 {
			list = append(list, d.report())
		}
	}
	a.mu.Unlock()
	slices.SortFunc(list, func(x, y Reroute) int { return cmp.Compare(x.Subject.String(), y.Subject.String()) })
	return list
}

// Events returns the most recent events, oldest first.
func (a *Arbiter) Events() []Event { return a.journal.recent() }

// Totals counts all the events since the start, by source and action.
func (a *Arbiter) Totals() map[Total]uint64 { return a.journal.counts() }

// Close stops the arbiter, and leaves the data plane as it is.
func (a *Arbiter) Close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closed = true
	if a.timer != nil {
		a.timer.Stop()
	}
}

// review lets time act on every subject: leases and hold-downs end, refused
// decisions are tried again, and old failures are forgotten.
func (a *Arbiter) review() {
	now := time.Now()
	var kept []*docket
	expired := false
	for subject, d := range a.dockets {
		expired = d.expire(now) || expired
		if d.judge(now, a.settings); d.forgotten(now) {
			delete(a.dockets, subject)
		} else {
			kept = append(kept, d)
		}
	}
	a.settle(kept, now)
	if expired {
		a.journal.notify()
	}
}

// settle programs the dockets whose verdict the data plane does not have yet,
// and sees to it that the arbiter wakes when one of them next needs it.
func (a *Arbiter) settle(dockets []*docket, now time.Time) {
	if a.closed {
		return
	}
	due := map[Kind][]*docket{}
	seen := map[*docket]bool{}
	for _, d := range dockets {
		if d.unsettled() && !seen[d] {
			seen[d] = true
			due[d.subject.Kind] = append(due[d.subject.Kind], d)
		}
	}
	for kind, batch := range due {
		a.program(a.actuators[kind], batch)
	}
	for _, d := range dockets {
		a.wake(d.deadline(now))
	}
}

func (a *Arbiter) program(actuator Actuator, batch []*docket) {
	changes := make([]Change, len(batch))
	for i, d := range batch {
		changes[i] = Change{Subject: d.subject, Bad: d.avoid, Source: d.verdict.Source}
	}
	effects, err := actuator.Steer(changes)
	if err != nil {
		for _, d := range batch {
			if !d.unsure {
				a.journal.add(Event{Action: Failed, Source: d.verdict.Source, Subject: d.subject, Reason: err.Error(), Detected: d.verdict.Detected})
			}
			d.unsure = true
		}
		return
	}
	programmed := time.Now()
	for i, d := range batch {
		if d.active != d.avoid {
			for _, listen := range a.listeners {
				listen(changes[i])
			}
		}
	}
	for i, d := range batch {
		repeat := d.active == d.avoid
		if d.active, d.unsure = d.avoid, false; repeat {
			continue
		}
		d.verdict.Programmed = programmed
		if i < len(effects) {
			d.verdict.Writes = effects[i].Writes
			if traffic := effects[i].Traffic; traffic != nil {
				d.verdict.Traffic = traffic()
			}
		}
		d.verdict = a.journal.add(d.verdict)
		if i < len(effects) && effects[i].Survey != nil {
			go a.survey(d, d.verdict.ID, effects[i].Survey)
		}
	}
}

func (a *Arbiter) survey(d *docket, event uint64, survey func() Traffic) {
	traffic := survey()
	a.mu.Lock()
	defer a.mu.Unlock()
	if d.verdict.ID == event {
		d.verdict.Traffic = traffic
	}
	a.journal.amend(event, traffic)
}

func (a *Arbiter) wake(at time.Time) {
	if at.IsZero() || !a.wakeAt.IsZero() && !at.Before(a.wakeAt) {
		return
	}
	a.wakeAt = at
	if a.timer != nil {
		a.timer.Reset(time.Until(at))
		return
	}
	a.timer = time.AfterFunc(time.Until(at), func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.wakeAt = time.Time{}
		a.review()
	})
}
