package blink

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/plugins"
)

// recentFindings is how much of the past the state shows.
const recentFindings = 64

// journal has the most recent findings, oldest first, and counts all.
type journal struct {
	recent   []plugins.BlinkFinding
	total    int
	failures int
	byKind   [asic.BlinkExpired + 1]int
}

func (j *journal) add(f plugins.BlinkFinding) {
	j.recent = append(j.recent[max(0, len(j.recent)+1-recentFindings):], f)
	j.total++
	j.byKind[f.Kind]++
	if f.Retransmitting > 0 {
		j.failures++
	}
}

// The enumerations of config/yang/nosd-blink.yang.
var (
	phaseNames = map[asic.BlinkPhase]string{
		asic.BlinkWatching: "WATCHING", asic.BlinkProbing: "PROBING", asic.BlinkRerouted: "REROUTED", asic.BlinkStranded: "STRANDED",
	}
	kindNames = map[asic.BlinkEventKind]string{
		asic.BlinkFailure: "FAILURE", asic.BlinkObserved: "OBSERVED", asic.BlinkCapped: "CAPPED", asic.BlinkLoop: "LOOP",
		asic.BlinkBlackhole: "BLACKHOLE", asic.BlinkSettled: "SETTLED", asic.BlinkNoBackup: "NO_BACKUP", asic.BlinkExpired: "EXPIRED",
	}
)

// object is a node of that tree, as RFC 7951 JSON.
type object = map[string]any

func (p *plugin) publish(ctx context.Context) error {
	p.published = time.Now()
	if alarms := p.currentAlarms(); !slices.Equal(alarms, p.alarms) {
		p.alarms = alarms
		if err := p.daemon.SetAlarms(ctx, alarms); err != nil {
			return err
		}
	}
	return p.daemon.SetState(ctx, p.state())
}

func (p *plugin) state() object {
	timeticks := func(t time.Time) string { return strconv.FormatInt(t.UnixNano(), 10) }
	watched, findings, configured := []object{}, []object{}, p.configured()
	for _, s := range p.statuses {
		state := object{
			"prefix": s.Prefix, "automatic": !configured(s.Prefix), "phase": phaseNames[s.Phase], "flows": s.Flows,
			"retransmitting-flows": s.Retransmitting, "backups": s.Backups, "next-hops": append([]string{}, s.NextHops...),
		}
		if in := p.incidents[s.Prefix]; in != nil && in.standing() {
			state["failed-at"] = timeticks(in.since)
		}
		watched = append(watched, object{"prefix": s.Prefix, "state": state})
	}
	j := &p.journal
	for i, f := range j.recent {
		id := j.total - len(j.recent) + i + 1
		findings = append(findings, object{"id": id, "state": object{
			"id": id, "time": timeticks(f.Time), "prefix": f.Prefix, "kind": kindNames[f.Kind],
			"next-hops": append([]string{}, f.NextHops...), "retransmitting-flows": f.Retransmitting,
		}})
	}
	return object{
		"state": object{"counters": object{
			"failures": strconv.Itoa(j.failures), "reroutes": strconv.Itoa(j.byKind[asic.BlinkFailure]), "capped": strconv.Itoa(j.byKind[asic.BlinkCapped]),
			"loops": strconv.Itoa(j.byKind[asic.BlinkLoop]), "blackholes": strconv.Itoa(j.byKind[asic.BlinkBlackhole]),
		}},
		"watched-prefixes": object{"watched-prefix": watched},
		"findings":         object{"finding": findings},
	}
}

// currentAlarms has one alarm for each reason why failed prefixes have not moved,
// and one if none can be chosen.
func (p *plugin) currentAlarms() (alarms []plugins.Alarm) {
	var stranded, capped []string
	for _, s := range p.statuses {
		switch in := p.incidents[s.Prefix]; {
		case in == nil || !in.standing():
		case in.capped:
			capped = append(capped, s.Prefix.String())
		case s.Phase == asic.BlinkStranded && !p.healthy(s):
			stranded = append(stranded, s.Prefix.String())
		}
	}
	raise := func(id string, prefixes []string, why string) {
		if len(prefixes) == 0 {
			return
		}
		which := prefixes[0]
		if len(prefixes) > 1 {
			which += fmt.Sprintf(" and %d more", len(prefixes)-1)
		}
		alarms = append(alarms, plugins.Alarm{ID: id, Resource: prefixes[0], Severity: plugins.Major, Text: "TCP flows to " + which + " have stalled, " + why})
	}
	raise("no-backup", stranded, "and no backup works")
	raise("capped", capped, "and max-reroutes keeps them in place: the failure is wide, or the retransmissions are forged")
	if err := p.selector.blind; err != nil && p.room() > 0 {
		alarms = append(alarms, plugins.Alarm{
			ID: "automatic", Resource: "data-plane", Severity: plugins.Minor,
			Text: "Blink cannot choose prefixes by their traffic; list them, and set automatic-prefixes to 0: " + err.Error(),
		})
	}
	return alarms
}
