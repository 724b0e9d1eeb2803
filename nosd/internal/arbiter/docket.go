package arbiter

import (
	"cmp"
	"slices"
	"time"
)

// docket is all that the arbiter knows of one subject.
type docket struct {
	subject Subject
	claims  []claim
	// released says who dropped the last claim, and how.
	released struct{ source, reason string }

	// avoid is the verdict, and active what the data plane was last told. While
	// unsure, the data plane may hold either.
	avoid, active, unsure bool
	verdict               Event

	flaps     int
	heldUntil time.Time
	// forgetAt is set while the subject is good after a failure.
	forgetAt time.Time
}

type claim struct {
	Evidence
	expires time.Time
}

// file takes evidence, and tells whether it is new rather than a renewal.
func (d *docket) file(e Evidence, now time.Time) bool {
	c := claim{Evidence: e}
	if e.Lease > 0 {
		c.expires = now.Add(e.Lease)
	}
	i, found := slices.BinarySearchFunc(d.claims, e.Source, func(c claim, source string) int {
		return cmp.Compare(c.Source, source)
	})
	if !found {
		d.claims = slices.Insert(d.claims, i, c)
		return true
	}
	if c.MonitorOnly && !d.claims[i].MonitorOnly {
		d.released.source, d.released.reason = c.Source, "now monitor-only"
	}
	c.Detected = d.claims[i].Detected
	d.claims[i] = c
	return false
}

func (d *docket) withdraw(source, reason string) bool {
	return d.drop(reason, func(c claim) bool { return c.Source == source })
}

func (d *docket) expire(now time.Time) bool {
	return d.drop("lease expired", func(c claim) bool { return !c.expires.IsZero() && !now.Before(c.expires) })
}

func (d *docket) drop(reason string, match func(claim) bool) bool {
	before := len(d.claims)
	d.claims = slices.DeleteFunc(d.claims, func(c claim) bool {
		if match(c) && !c.MonitorOnly {
			d.released.source, d.released.reason = c.Source, reason
		}
		return match(c)
	})
	return len(d.claims) < before
}

// judge brings the verdict up to date with the claims and the clock.
func (d *docket) judge(now time.Time, s Settings) {
	i := slices.IndexFunc(d.claims, func(c claim) bool { return !c.MonitorOnly })
	if i >= 0 {
		d.convict(d.claims[i].Evidence, now)
		return
	}
	if !d.avoid {
		return
	}
	if d.heldUntil.IsZero() {
		d.heldUntil = now.Add(s.holdDown(d.flaps))
	}
	if !now.Before(d.heldUntil) {
		d.avoid, d.heldUntil, d.forgetAt = false, time.Time{}, now.Add(2*s.MaxHoldDown)
		d.verdict = Event{Action: Restored, Source: d.released.source, Subject: d.subject, Reason: d.released.reason, Detected: now}
	}
}

func (d *docket) convict(e Evidence, now time.Time) {
	switch {
	case !d.heldUntil.IsZero(), now.Before(d.forgetAt):
		d.flaps++
	case !d.avoid:
		d.flaps = 0
	}
	d.heldUntil, d.forgetAt = time.Time{}, time.Time{}
	if !d.avoid {
		d.avoid = true
		d.verdict = Event{Action: Rerouted, Source: e.Source, Subject: d.subject, Reason: e.Reason, Detected: e.Detected}
	}
}

func (s Settings) holdDown(flaps int) time.Duration {
	hold := s.HoldDown
	for ; flaps > 0 && hold > 0 && hold < s.MaxHoldDown; flaps-- {
		hold *= 2
	}
	return min(hold, s.MaxHoldDown)
}

func (d *docket) unsettled() bool { return d.unsure || d.active != d.avoid }

func (d *docket) forgotten(now time.Time) bool {
	return len(d.claims) == 0 && !d.avoid && !d.unsettled() && !now.Before(d.forgetAt)
}

// deadline is when time alone next changes the docket, or zero for never.
func (d *docket) deadline(now time.Time) time.Time {
	var first time.Time
	consider := func(t time.Time) {
		if !t.IsZero() && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	if d.unsettled() {
		consider(now.Add(retryInterval))
	}
	consider(d.heldUntil)
	for _, c := range d.claims {
		consider(c.expires)
	}
	if len(d.claims) == 0 && !d.avoid && !d.unsettled() {
		consider(now.Add(max(0, d.forgetAt.Sub(now))))
	}
	return first
}

func (d *docket) report() Reroute {
	r := Reroute{Subject: d.subject, Active: d.active, Flaps: d.flaps, HeldUntil: d.heldUntil}
	if d.active && d.avoid {
		r.Cause = d.verdict
	}
	for _, c := range d.claims {
		r.Evidence = append(r.Evidence, c.Evidence)
	}
	return r
}
