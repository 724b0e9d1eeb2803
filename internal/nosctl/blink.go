package nosctl

import (
	"cmp"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config/model"
)

func init() { register("show", showBlink) }

type blinkView struct {
	Enabled     bool           `json:"enabled"`
	MonitorOnly bool           `json:"monitor-only"`
	Failures    uint64         `json:"failures"`
	Reroutes    uint64         `json:"reroutes"`
	Capped      uint64         `json:"capped"`
	Prefixes    []blinkPrefix  `json:"prefixes"`
	Findings    []blinkFinding `json:"findings"`
}

type blinkPrefix struct {
	Prefix    string `json:"prefix"`
	Automatic bool   `json:"automatic"`
	// Phase is "watching", "probing", "rerouted" or "stranded".
	Phase string `json:"phase"`
	// Protected tells that there are enough flows, and a backup.
	Protected      bool      `json:"protected"`
	Flows          uint8     `json:"flows"`
	Retransmitting uint8     `json:"retransmitting-flows"`
	Backups        uint8     `json:"backups"`
	NextHops       []string  `json:"next-hops"`
	FailedAt       time.Time `json:"failed-at,omitzero"`
}

type blinkFinding struct {
	Time           time.Time `json:"time"`
	Prefix         string    `json:"prefix"`
	Kind           string    `json:"kind"`
	NextHops       []string  `json:"next-hops"`
	Retransmitting uint8     `json:"retransmitting-flows,omitempty"`
}

func blinkViewOf(b *model.Features_Blink) blinkView {
	c := b.GetCounters()
	v := blinkView{b.GetEnabled(), b.GetMonitorOnly(), c.GetFailures(), c.GetReroutes(), c.GetCapped(), []blinkPrefix{}, []blinkFinding{}}
	threshold := cmp.Or(b.GetThreshold(), (b.GetCells()+1)/2)
	for _, w := range inOrder(b.WatchedPrefix) {
		v.Prefixes = append(v.Prefixes, blinkPrefix{
			w.GetPrefix(), w.GetAutomatic(), word(w.Phase), w.GetFlows() >= threshold && w.GetBackups() > 0,
			w.GetFlows(), w.GetRetransmittingFlows(), w.GetBackups(), append([]string{}, w.NextHops...), timeOf(w.GetFailedAt()),
		})
	}
	for _, f := range inOrder(b.Finding) {
		v.Findings = append(v.Findings, blinkFinding{timeOf(f.GetTime()), f.GetPrefix(), word(f.Kind), append([]string{}, f.NextHops...), f.GetRetransmittingFlows()})
	}
	return v
}

func showBlink(a *app) *cobra.Command {
	return a.showCommand("blink", "Show the prefixes that Blink watches, and what it has found", func(cmd *cobra.Command, d *model.Device) error {
		v := blinkViewOf(d.GetOrCreateFeatures().GetOrCreateBlink())
		return a.report(cmd, v, v.print)
	}, "/features/blink")
}

func (v blinkView) print(p *page) {
	if !v.Enabled {
		p.line("Blink is not enabled.")
		return
	}
	mode := ""
	if v.MonitorOnly {
		mode = " (monitor only)"
	}
	p.line("Watched prefixes: %d%s. Failures: %d. Reroutes: %d. Capped: %d.", len(v.Prefixes), mode, v.Failures, v.Reroutes, v.Capped)
	if len(v.Prefixes) > 0 {
		p.line("")
		p.header("PREFIX\tSTATE\tFLOWS\tRETRANSMITTING\tBACKUPS\tFAILED\tNEXT HOPS")
	}
	for _, w := range v.Prefixes {
		p.row(w.Prefix, w.state(), w.Flows, w.Retransmitting, w.Backups, w.FailedAt, w.NextHops)
	}
	if len(v.Findings) > 0 {
		p.line("")
		p.header("TIME\tPREFIX\tFINDING\tNEXT HOPS")
	}
	for _, f := range v.Findings {
		kind := f.Kind
		if f.Retransmitting > 0 {
			kind += fmt.Sprintf(" (%d flows)", f.Retransmitting)
		}
		p.row(f.Time.Format(time.StampMilli), f.Prefix, kind, f.NextHops)
	}
}

func (w blinkPrefix) state() string {
	switch {
	case w.Phase != "watching":
		return w.Phase
	case !w.FailedAt.IsZero():
		return "failed, not moved"
	case w.Backups == 0:
		return "no backup"
	case !w.Protected:
		return "too few flows"
	}
	return "protected"
}
