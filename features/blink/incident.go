package blink

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/plugins"
)

// An incident is a prefix that is held to have failed.
type incident struct {
	since  time.Time
	reason string
	// acted is true if the data plane has a verdict on the prefix. It is false if
	// the failure was only observed, or capped.
	acted, capped bool
	onPrimary     bool
	// paths is the route when the failure was seen.
	paths []plugins.Path
	// withdrawn tells that the evidence has been cleared. The verdict lasts until
	// the arbiter's hold-down is over.
	withdrawn bool
}

func (in *incident) standing() bool { return !in.withdrawn }

func subjectOf(prefix netip.Prefix) plugins.Subject {
	return plugins.Subject{Kind: plugins.KindBlinkPrefix, Prefix: prefix}
}

// found takes in what the data plane reports.
func (p *plugin) found(ctx context.Context, findings []plugins.BlinkFinding) error {
	var opened []netip.Prefix
	for _, f := range findings {
		acted := f.Kind == asic.BlinkFailure || f.Kind == asic.BlinkNoBackup
		isFailure := f.Retransmitting > 0
		old := p.incidents[f.Prefix]
		standing := old != nil && old.standing()
		if isFailure && !acted && standing {
			continue // The data plane repeats itself while nothing moves.
		}
		p.journal.add(f)
		slog.Info(describe(f), "prefix", f.Prefix)
		if !isFailure {
			continue
		}
		in := &incident{since: f.Time, reason: describe(f), acted: acted, capped: f.Kind == asic.BlinkCapped, onPrimary: f.Path == 0}
		in.onPrimary = in.onPrimary || standing && old.onPrimary
		p.incidents[f.Prefix], opened = in, append(opened, f.Prefix)
	}
	if err := inTurn(ctx, p.assert, func(ctx context.Context) error { return p.notePaths(ctx, opened) }); err != nil {
		return err
	}
	return inTurn(ctx, p.read, p.observe, p.publish)
}

func describe(f plugins.BlinkFinding) string {
	via := strings.Join(f.NextHops, ", ")
	stall := fmt.Sprintf("%d TCP flows retransmit by way of %s", f.Retransmitting, via)
	switch f.Kind {
	case asic.BlinkFailure, asic.BlinkObserved:
		return stall
	case asic.BlinkCapped:
		return stall + ", and max-reroutes prefixes have moved already"
	case asic.BlinkLoop:
		return via + " sends the traffic back"
	case asic.BlinkBlackhole:
		return "too few flows restart by way of " + via
	case asic.BlinkSettled:
		return "flows restart by way of " + via
	case asic.BlinkNoBackup:
		if f.Retransmitting > 0 {
			return stall + ", and there is no backup"
		}
		return "no backup works"
	}
	return "the data plane has ended the reroute by itself"
}

// notePaths remembers the routes of prefixes that have just failed.
func (p *plugin) notePaths(ctx context.Context, prefixes []netip.Prefix) error {
	if len(prefixes) == 0 {
		return nil
	}
	routes, err := p.daemon.Lookup(ctx, prefixes...)
	for i, route := range routes {
		p.incidents[prefixes[i]].paths = route.Paths
	}
	return err
}

// assert raises or renews the evidence of all incidents that stand.
func (p *plugin) assert(ctx context.Context) error {
	var evidence []plugins.Evidence
	for prefix, in := range p.incidents {
		if in.standing() {
			evidence = append(evidence, plugins.Evidence{
				Subject: subjectOf(prefix), Reason: in.reason, Lease: p.settings.Lease.duration(), Detected: in.since, MonitorOnly: !in.acted,
			})
		}
	}
	if len(evidence) == 0 {
		return nil
	}
	return p.daemon.Assert(ctx, evidence...)
}

// review ends the incidents that are over. It also adopts the verdicts whose
// findings went to an earlier process, or were lost.
func (p *plugin) review(ctx context.Context) error {
	statuses := make(map[netip.Prefix]plugins.BlinkStatus, len(p.statuses))
	var adopted []netip.Prefix
	for _, s := range p.statuses {
		statuses[s.Prefix] = s
		if in := p.incidents[s.Prefix]; s.Phase != asic.BlinkWatching && (in == nil || !in.acted) {
			p.incidents[s.Prefix] = &incident{since: time.Now(), reason: "TCP flows have stalled", acted: true, onPrimary: s.Stalled&1 != 0}
			adopted = append(adopted, s.Prefix)
		}
	}
	if err := p.notePaths(ctx, adopted); err != nil || len(p.incidents) == 0 {
		return err
	}
	prefixes := slices.Collect(maps.Keys(p.incidents))
	routes, err := p.daemon.Lookup(ctx, prefixes...)
	if err != nil {
		return err
	}
	var ended []plugins.Subject
	for i, prefix := range prefixes {
		in := p.incidents[prefix]
		s, watched := statuses[prefix]
		if why := p.whyOver(in, s, watched, routes[i].Paths); why != "" && in.standing() {
			slog.Info("falling back", "prefix", prefix, "reason", why)
			in.withdrawn, ended = true, append(ended, subjectOf(prefix))
		}
		if in.withdrawn && s.Phase == asic.BlinkWatching {
			delete(p.incidents, prefix)
		}
	}
	if len(ended) == 0 {
		return nil
	}
	return p.daemon.Clear(ctx, ended...)
}

// whyOver returns the reason to end an incident, or "".
func (p *plugin) whyOver(in *incident, s plugins.BlinkStatus, watched bool, paths []plugins.Path) string {
	// A prefix that is stranded may be helped by any new path. One that has moved
	// stays until its primary changes.
	was := in.paths
	if s.Phase != asic.BlinkStranded {
		was, paths = was[:min(len(was), 1)], paths[:min(len(paths), 1)]
	}
	switch {
	case !watched:
		return "the prefix is no longer watched"
	case time.Since(in.since) >= p.settings.HoldTime.duration():
		return "the hold time is over"
	case !slices.EqualFunc(was, paths, samePath):
		return "the route has changed"
	case in.acted && s.Phase == asic.BlinkWatching:
		return "the data plane has no verdict"
	case p.recovered(in, s):
		return "the flows have restarted on the primary"
	case !in.acted && (p.healthy(s) || s.Flows == 0 && time.Since(in.since) > quietTime):
		return "the flows have restarted, or gone"
	}
	return ""
}

// recovered tells that a stranded prefix works again on the path that failed. The
// data plane sees no further failure until its verdict is ended. Flows that have
// restarted on a backup must first have left the window.
func (p *plugin) recovered(in *incident, s plugins.BlinkStatus) bool {
	return s.Phase == asic.BlinkStranded && in.onPrimary && s.Path == 0 && p.healthy(s) &&
		time.Since(in.since) > p.settings.ProbeTime.duration()+p.settings.Window.duration()
}

// quietTime is how long stalled flows, which back off ever longer, may all be
// silent before a failure that moved nothing is forgotten.
const quietTime = time.Minute

func samePath(a, b plugins.Path) bool {
	return a.Peer == b.Peer && a.NextHop == b.NextHop && slices.Equal(a.ASPath, b.ASPath)
}
