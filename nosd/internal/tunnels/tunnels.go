// Package tunnels wires the FFC agent into the daemon. Each flow becomes a
// route whose next hops are its tunnels. A notification becomes evidence
// against the tunnels that it breaks, and the arbiter's marking them down is
// the rescaling.
package tunnels

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/features/ffc/agent"
	"github.com/nosd-router/nosd/nosd/internal/alarm"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/nosd/internal/notify"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// Source names the agent as a detector, and as the protocol of its routes.
const Source = "ffc"

// Options are the parts of the daemon that the agent uses.
type Options struct {
	Log     *slog.Logger
	Device  asic.Device
	Arbiter *arbiter.Arbiter
	Alarms  *alarm.Set
	// Ports returns the latest state of the ports.
	Ports func() *ports.Snapshot
	// SetRoutes takes the whole set of the agent's routes.
	SetRoutes func([]fib.Route)
	// Changed is told when the state has changed.
	Changed func()
}

// Service is the agent. Its methods are safe for concurrent use.
type Service struct {
	opts   Options
	tables tables

	// avoided has the arbiter's verdicts on tunnels, by name. It has its own
	// lock, since the arbiter reports to it while mu is held.
	avoided   sync.Map
	reviewDue atomic.Bool
	// written is when the data plane last took a tunnel out of use, or new routes.
	written atomic.Pointer[time.Time]

	mu          sync.Mutex
	closed      bool
	config      *agent.Config
	core        notify.Config
	meterIDs    map[string]asic.MeterID
	failures    agent.Failures
	accused     map[arbiter.Subject]bool // the tunnels that have our evidence against them
	routes      []fib.Route
	alarms      map[string]alarm.Alarm
	rescales    uint64
	lastRescale time.Duration
}

// New returns an agent that has no plan.
func New(opts Options) *Service {
	s := &Service{opts: opts, config: &agent.Config{}, tables: tables{ports: opts.Ports}}
	s.tables.device, _ = opts.Device.(asic.Tunnels)
	opts.Arbiter.Subscribe(func(c arbiter.Change) {
		if c.Subject.Kind != arbiter.Tunnel {
			return
		}
		if c.Bad {
			s.avoided.Store(c.Subject.Name, true)
			s.written.Store(new(time.Now()))
		} else {
			s.avoided.Delete(c.Subject.Name)
		}
		if !s.reviewDue.Swap(true) {
			go s.review()
		}
	})
	return s
}

// Configure makes config the router's part of the plan.
func (s *Service) Configure(config *agent.Config, core notify.Config) error {
	if s.tables.device == nil {
		if config.Enabled {
			return fmt.Errorf("/features/ffc: tunnels are %w", asic.ErrUnsupported)
		}
		return nil
	}
	meterIDs, err := s.tables.configure(config, core)
	if err != nil {
		return err
	}
	// A table that the old and the new entries overfill has room after the pruning.
	if err := s.tables.write(false); err != nil && !errors.Is(err, asic.ErrFull) {
		return err
	}
	s.mu.Lock()
	s.config, s.core, s.meterIDs = config, core, meterIDs
	s.accuse(time.Now())
	s.follow()
	s.mu.Unlock()
	return s.tables.write(true)
}

// FollowPorts rewrites the labels whose neighbor has a new link address.
func (s *Service) FollowPorts() {
	const id = "ffc/tables"
	if err := s.tables.write(false); err != nil {
		s.opts.Alarms.Raise(alarm.Alarm{ID: id, Resource: Source, Severity: alarm.Major, Text: err.Error()})
	} else {
		s.opts.Alarms.Clear(id)
	}
}

// Reprogram writes the labels and meters again, for a data plane that has lost them.
func (s *Service) Reprogram() {
	s.tables.distrust()
	s.FollowPorts()
}

// Rescale acts on a new view of the core's links.
func (s *Service) Rescale(view notify.View) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failures = agent.FailuresOf(view.Down)
	fresh := s.accuse(view.Learned)
	s.route()
	if written := s.written.Load(); fresh && written != nil && !written.Before(view.Learned) {
		s.rescales, s.lastRescale = s.rescales+1, written.Sub(view.Learned)
	}
	s.follow()
}

// Close leaves the data plane as it is.
func (s *Service) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
}

func (s *Service) review() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reviewDue.Store(false)
	s.follow()
}

// follow brings the routes and the alarms in line with the verdicts.
func (s *Service) follow() {
	s.route()
	s.warn()
	s.opts.Changed()
}

func (s *Service) down(t agent.Tunnel) bool {
	_, avoided := s.avoided.Load(t.Name)
	return avoided
}

// accuse gives the arbiter evidence against exactly the tunnels that are broken,
// and reports whether any of that is new.
func (s *Service) accuse(detected time.Time) (fresh bool) {
	var evidence []arbiter.Evidence
	accused := map[arbiter.Subject]bool{}
	for _, f := range s.config.Flows {
		for _, t := range f.Tunnels {
			if link, broken := t.Break(s.failures); broken {
				subject := arbiter.Subject{Kind: arbiter.Tunnel, Name: t.Name}
				accused[subject], fresh = true, fresh || !s.accused[subject]
				evidence = append(evidence, arbiter.Evidence{
					Source: Source, Subject: subject, Reason: "link " + s.config.LinkName(link) + " is down",
					Detected: detected, MonitorOnly: s.config.MonitorOnly,
				})
			}
		}
	}
	if err := s.opts.Arbiter.Assert(evidence...); err != nil {
		s.opts.Log.Error("cannot rescale", "error", err)
	}
	maps.DeleteFunc(s.accused, func(subject arbiter.Subject, _ bool) bool { return accused[subject] })
	s.opts.Arbiter.Clear(Source, slices.Collect(maps.Keys(s.accused))...)
	s.accused = accused
	return fresh
}

// route updates the FIB, which faults within the plan's protection never require.
func (s *Service) route() {
	var routes []fib.Route
	for _, f := range s.config.Flows {
		var vias []fib.Via
		for _, t := range f.Group(s.down) {
			neighbor := s.core.Neighbors[t.Path[1]]
			vias = append(vias, fib.Via{Addr: neighbor.Addr, Port: neighbor.Port, Label: t.Label, Tunnel: t.Name, Weight: t.Weight})
		}
		for _, prefix := range f.Prefixes {
			if len(vias) > 0 {
				// Distance 0 and metric 1 yield only to the router's own subnets.
				routes = append(routes, fib.Route{Prefix: prefix, Metric: 1, Vias: vias, Meter: s.meterIDs[f.Name], Exclusive: true})
			}
		}
	}
	if !s.closed && !reflect.DeepEqual(routes, s.routes) {
		s.routes = routes
		s.opts.SetRoutes(routes)
		s.written.Store(new(time.Now()))
	}
}

// warn raises an alarm for each level that faults have reached or passed, and
// one for the flows that have no tunnel left.
func (s *Service) warn() {
	alarms := map[string]alarm.Alarm{}
	raise := func(id string, severity alarm.Severity, text string) {
		alarms[id] = alarm.Alarm{ID: id, Resource: Source, Severity: severity, Text: text}
	}
	links := strings.Join(s.config.LinkNames(s.failures), ", ")
	for priority, level := range s.config.Levels {
		id, subject := fmt.Sprint("ffc/protection/", priority), fmt.Sprintf("the protection %v of priority %d", level, priority)
		switch s.config.Margin(level, s.failures).Standing {
		case agent.Reached:
			raise(id, alarm.Major, fmt.Sprintf("faults have reached %s, and one more may congest the network; down: %s", subject, links))
		case agent.Exceeded:
			raise(id, alarm.Critical, fmt.Sprintf("faults have passed %s, and the network may be congested; down: %s", subject, links))
		case agent.Within:
		}
	}
	var cut []string
	for _, f := range s.config.Flows {
		if len(f.Tunnels) > 0 && len(f.Group(s.down)) == 0 {
			cut = append(cut, f.Name)
		}
	}
	if len(cut) > 0 {
		raise("ffc/cut-off", alarm.Major, "flows have no tunnel left, and follow ordinary routing: "+strings.Join(cut, ", "))
	}
	for id := range s.alarms {
		if _, stands := alarms[id]; !stands {
			s.opts.Alarms.Clear(id)
		}
	}
	for id, a := range alarms {
		if a != s.alarms[id] {
			s.opts.Alarms.Raise(a)
		}
	}
	s.alarms = alarms
}
