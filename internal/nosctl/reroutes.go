package nosctl

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config/model"
)

func init() {
	register("show", showReroutes)
	register("show", showEvents)
}

const eventsPath = "/arbiter/events"

// decision is what a reroute and an event have in common.
type decision struct {
	Subject     string    `json:"subject"`
	Source      string    `json:"source"`
	Reason      string    `json:"reason"`
	Prefixes    uint64    `json:"prefixes"`
	Unprotected uint64    `json:"unprotected-prefixes"`
	From        []string  `json:"from"`
	To          []string  `json:"to"`
	Writes      uint32    `json:"writes"`
	Detected    time.Time `json:"detected,omitzero"`
	Programmed  time.Time `json:"programmed,omitzero"`
}

type modelDecision interface {
	GetSubject() string
	GetSource() string
	GetReason() string
	GetPrefixes() uint64
	GetUnprotectedPrefixes() uint64
	GetFrom() []string
	GetTo() []string
	GetWrites() uint32
	GetDetected() uint64
	GetProgrammed() uint64
}

func decisionOf(m modelDecision) decision {
	return decision{
		m.GetSubject(), m.GetSource(), m.GetReason(), m.GetPrefixes(), m.GetUnprotectedPrefixes(),
		append([]string{}, m.GetFrom()...), append([]string{}, m.GetTo()...), m.GetWrites(), timeOf(m.GetDetected()), timeOf(m.GetProgrammed()),
	}
}

// effect says in words what moved.
func (d decision) effect() string {
	if d.Programmed.IsZero() {
		return ""
	}
	text := fmt.Sprintf("%d prefixes", d.Prefixes)
	if d.Prefixes == 1 {
		text = "1 prefix"
	}
	if len(d.To) > 0 {
		text += " to " + strings.Join(d.To, ", ")
	}
	if !d.Detected.IsZero() {
		text += " in " + brief(d.Programmed.Sub(d.Detected))
	}
	if d.Unprotected > 0 {
		text += fmt.Sprintf("; %d had no backup", d.Unprotected)
	}
	return text
}

type rerouteRow struct {
	decision
	// State is "active", "held-down", or "observed" while nothing has moved.
	State     string    `json:"state"`
	Flaps     uint32    `json:"flaps"`
	HeldUntil time.Time `json:"held-until,omitzero"`
}

func showReroutes(a *app) *cobra.Command {
	return a.showCommand("reroutes", "Show what traffic is avoiding, and why", func(cmd *cobra.Command, d *model.Device) error {
		var rows []rerouteRow
		for _, r := range inOrder(d.GetOrCreateArbiter().Reroute) {
			row := rerouteRow{decisionOf(r), "observed", r.GetFlaps(), timeOf(r.GetHeldUntil())}
			if r.HeldUntil != nil {
				row.State = "held-down"
			} else if r.GetActive() {
				row.State = "active"
			}
			rows = append(rows, row)
		}
		return reportRows(a, cmd, rows, "No traffic is rerouted.", "SUBJECT\tSTATE\tAGE\tSOURCE\tREASON\tMOVED",
			func(r rerouteRow) []any { return []any{r.Subject, r.State, r.Detected, r.Source, r.Reason, r.effect()} })
	}, "/arbiter/reroutes")
}

type eventRow struct {
	ID     uint64 `json:"id"`
	Action string `json:"action"`
	decision
}

func eventRows(d *model.Device) (rows []eventRow) {
	for _, e := range inOrder(d.GetOrCreateArbiter().Event) {
		rows = append(rows, eventRow{e.GetId(), word(e.Action), decisionOf(e)})
	}
	return rows
}

func showEvents(a *app) *cobra.Command {
	return a.showCommand("events", "Show the arbiter's recent decisions", func(cmd *cobra.Command, d *model.Device) error {
		return reportRows(a, cmd, eventRows(d), "The arbiter has decided nothing yet.", "TIME\tACTION\tSUBJECT\tSOURCE\tREASON\tMOVED", func(r eventRow) []any {
			return []any{r.Detected.Format(time.StampMilli), r.Action, r.Subject, r.Source, r.Reason, r.effect()}
		})
	}, eventsPath)
}
