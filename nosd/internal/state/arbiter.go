package state

import (
	"strings"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
)

func (e *Exporter) fillReroutes(d *model.Device) {
	for _, reroute := range e.core.Arbiter.Reroutes() {
		cause := causeOf(reroute)
		r := d.GetOrCreateArbiter().GetOrCreateReroute(reroute.Subject.String())
		r.Kind, r.Active, r.Flaps, r.HeldUntil = new(string(reroute.Subject.Kind)), &reroute.Active, new(uint32(reroute.Flaps)), model.Time(reroute.HeldUntil)
		r.Source, r.Reason, r.Detected, r.Programmed = &cause.Source, &cause.Reason, model.Time(cause.Detected), model.Time(cause.Programmed)
		r.Prefixes, r.UnprotectedPrefixes, r.Writes = new(uint64(cause.Prefixes)), new(uint64(cause.Unprotected)), new(uint32(cause.Writes))
		r.From, r.To = cause.From, cause.To
		for _, evidence := range reroute.Evidence {
			claim := r.GetOrCreateClaim(evidence.Source)
			claim.Reason, claim.Detected, claim.MonitorOnly = &evidence.Reason, model.Time(evidence.Detected), &evidence.MonitorOnly
		}
	}
}

// causeOf returns the event that moved the traffic or, if none did, as much of
// one as the first evidence gives.
func causeOf(r arbiter.Reroute) arbiter.Event {
	if r.Cause.Source != "" || len(r.Evidence) == 0 {
		return r.Cause
	}
	first := r.Evidence[0]
	return arbiter.Event{Source: first.Source, Reason: first.Reason, Detected: first.Detected}
}

func (e *Exporter) fillEvents(d *model.Device) {
	for _, event := range e.core.Arbiter.Events() {
		d.GetOrCreateArbiter().GetOrCreateEventMap()[event.ID] = &model.Arbiter_Event{
			Id: &event.ID, Action: actionOf(event.Action), Subject: new(event.Subject.String()), Kind: new(string(event.Subject.Kind)),
			Source: &event.Source, Reason: &event.Reason, Detected: model.Time(event.Detected), Programmed: model.Time(event.Programmed),
			Prefixes: new(uint64(event.Prefixes)), UnprotectedPrefixes: new(uint64(event.Unprotected)), Writes: new(uint32(event.Writes)),
			From: event.From, To: event.To,
		}
	}
}

func (e *Exporter) fillTotals(d *model.Device) {
	for total, events := range e.core.Arbiter.Totals() {
		d.GetOrCreateArbiter().GetOrCreateTotal(total.Source, actionOf(total.Action)).Events = &events
	}
}

func actionOf(action arbiter.Action) model.E_Nosd_ArbiterAction {
	return named[model.E_Nosd_ArbiterAction](strings.ToUpper(string(action)))
}
