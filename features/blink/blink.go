// Package blink is the plugin that looks after Blink. The data plane detects a
// failure, reroutes and probes the backups by itself. The plugin chooses the
// prefixes that it watches, backs each reroute with evidence, decides when to
// fall back, and tells the other detectors what it sees.
//
// Package replay runs the data plane's part on a capture.
package blink

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/plugins"
)

// daemon is the part of plugins.Host that acts on the router.
type daemon interface {
	Assert(context.Context, ...plugins.Evidence) error
	Clear(context.Context, ...plugins.Subject) error
	Lookup(context.Context, ...netip.Prefix) ([]plugins.Route, error)
	SetBackupPolicy(ctx context.Context, prefer, forbid []netip.Addr) error
	SetObservations(context.Context, []plugins.Observation) error
	SetAlarms(context.Context, []plugins.Alarm) error
	SetState(context.Context, any) error
}

// dataPlane is the part of plugins.Blink that answers calls.
type dataPlane interface {
	Watch(ctx context.Context, p asic.BlinkParams, prefixes []netip.Prefix, monitorOnly bool) error
	Read(context.Context) ([]plugins.BlinkStatus, error)
	Traffic(context.Context) (map[netip.Prefix]uint64, error)
}

// A failure silences the healthy flows of other prefixes behind it only after a
// while. So after each finding the data plane is read at this pace, for this long.
const (
	alertPace = 100 * time.Millisecond
	alertTime = 2 * time.Second
)

// plugin is all of Blink's state. One goroutine owns it.
type plugin struct {
	daemon    daemon
	dataPlane dataPlane
	// capacity is how many prefixes the data plane can watch.
	capacity int
	settings settings

	selector  selector
	incidents map[netip.Prefix]*incident
	statuses  []plugins.BlinkStatus
	// observations and alarms are what the daemon was last told.
	observations []plugins.Observation
	alarms       []plugins.Alarm

	journal   journal
	published time.Time
}

func newPlugin(d daemon, p dataPlane, capacity int) *plugin {
	return &plugin{daemon: d, dataPlane: p, capacity: capacity, incidents: map[netip.Prefix]*incident{}}
}

// Run is the plugin. It needs the grant "blink".
func Run(ctx context.Context, host *plugins.Host) error {
	capacity, err := host.Capacity(ctx)
	if err != nil {
		return err
	}
	findings, broken := make(chan plugins.BlinkFinding, 1024), make(chan error, 1)
	go func() {
		for f, err := range host.Blink().Findings(ctx) {
			if err != nil {
				broken <- err
				return
			}
			select {
			case findings <- f:
			case <-ctx.Done():
			}
		}
	}()
	err = newPlugin(host, host.Blink(), capacity.BlinkSlots).run(ctx, host.Events(), findings, broken)
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (p *plugin) run(ctx context.Context, events <-chan plugins.Event, findings <-chan plugins.BlinkFinding, broken <-chan error) (err error) {
	var alert <-chan time.Time
	var alertUntil time.Time
	for configured := false; err == nil; {
		select {
		case <-ctx.Done():
			return nil
		case err = <-broken:
		case e := <-events:
			if config, ok := e.(plugins.Config); ok {
				configured, err = true, p.configure(ctx, config)
			} else if configured {
				err = p.tick(ctx)
			}
		case f := <-findings:
			if !configured {
				continue
			}
			batch := []plugins.BlinkFinding{f}
			for len(findings) > 0 {
				batch = append(batch, <-findings)
			}
			err = p.found(ctx, batch)
			alert, alertUntil = time.After(alertPace), time.Now().Add(alertTime)
		case <-alert:
			if err = p.refresh(ctx); time.Now().Before(alertUntil) {
				alert = time.After(alertPace)
			}
		}
	}
	return err
}

func (p *plugin) configure(ctx context.Context, config []byte) (err error) {
	if p.settings, err = parseSettings(config); err != nil {
		return err
	}
	if n := len(p.settings.Prefixes); n > p.capacity {
		return fmt.Errorf("%d prefixes are configured, and the data plane can watch %d", n, p.capacity)
	}
	prefer, forbid := p.settings.Prefer, p.settings.Forbid
	if p.settings.MonitorOnly {
		prefer, forbid = nil, nil // They would move other detectors' traffic.
	}
	if err := p.daemon.SetBackupPolicy(ctx, prefer, forbid); err != nil {
		return err
	}
	if err := p.inherit(ctx); err != nil {
		return err
	}
	p.selector.chosen = slices.DeleteFunc(p.selector.chosen, p.configured())
	p.selector.chosen = p.selector.chosen[:min(len(p.selector.chosen), p.room())]
	if err := p.watch(ctx); err != nil {
		return err
	}
	p.published = time.Time{}
	return p.tick(ctx)
}

// inherit starts from the prefixes that the data plane watches, which an earlier
// process may have chosen. To drop them would end their reroutes.
func (p *plugin) inherit(ctx context.Context) error {
	if p.room() == 0 || len(p.selector.chosen) > 0 || len(p.statuses) > 0 {
		return nil
	}
	err := p.read(ctx)
	for _, s := range p.statuses {
		p.selector.chosen = append(p.selector.chosen, s.Prefix)
	}
	return err
}

// configured returns a test of whether the configuration names a prefix.
func (p *plugin) configured() func(netip.Prefix) bool {
	set := make(map[netip.Prefix]bool, len(p.settings.Prefixes))
	for _, prefix := range p.settings.Prefixes {
		set[prefix] = true
	}
	return func(prefix netip.Prefix) bool { return set[prefix] }
}

// room is how many prefixes may be chosen automatically.
func (p *plugin) room() int { return min(p.settings.automatic(), p.capacity-len(p.settings.Prefixes)) }

func (p *plugin) watch(ctx context.Context) error {
	return p.dataPlane.Watch(ctx, p.settings.params(), slices.Concat(p.settings.Prefixes, p.selector.chosen), p.settings.MonitorOnly)
}

func (p *plugin) tick(ctx context.Context) error {
	if err := p.choose(ctx); err != nil {
		return err
	}
	// Reading 10,000 prefixes each second would keep an idle router busy.
	if len(p.incidents) == 0 && time.Since(p.published) < time.Duration(len(p.statuses))*time.Millisecond {
		return nil
	}
	return inTurn(ctx, p.read, p.review, p.assert, p.observe, p.publish)
}

func (p *plugin) refresh(ctx context.Context) error { return inTurn(ctx, p.read, p.observe) }

func inTurn(ctx context.Context, steps ...func(context.Context) error) error {
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (p *plugin) read(ctx context.Context) (err error) {
	p.statuses, err = p.dataPlane.Read(ctx)
	return err
}

// observe tells the other detectors which prefixes have failed on their primary
// path, and on which the flows get through there.
func (p *plugin) observe(ctx context.Context) error {
	var all []plugins.Observation
	for _, s := range p.statuses {
		switch in := p.incidents[s.Prefix]; {
		case p.settings.MonitorOnly:
		case in != nil && in.standing() && in.onPrimary && in.acted:
			all = append(all, plugins.Observation{Prefix: s.Prefix, Failed: true})
		case in == nil && s.Phase == asic.BlinkWatching && s.Path == 0 && p.healthy(s):
			all = append(all, plugins.Observation{Prefix: s.Prefix})
		}
	}
	if slices.Equal(all, p.observations) {
		return nil
	}
	p.observations = all
	return p.daemon.SetObservations(ctx, all)
}

// healthy tells that enough flows advance to be believed, and few retransmit.
func (p *plugin) healthy(s plugins.BlinkStatus) bool {
	return 2*s.Progressing >= p.settings.Threshold && s.Progressing > 4*s.Retransmitting
}
