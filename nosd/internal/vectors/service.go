// Package vectors runs path-vector routing in the daemon. It seeds the data plane,
// keeps its time, and brings what it computes to the FIB and to BGP.
//
// There are two loops. The clock's answers a failure, and waits for nothing. The
// routes' talks to BGP and the FIB, which may be busy with a table.
package vectors

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/pathvector"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/nosd/internal/alarm"
	"github.com/nosd-router/nosd/nosd/internal/core"
	"github.com/nosd-router/nosd/nosd/internal/notify"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// Protocol is the FIB's name for the routes, and the name of the feature.
const Protocol = "pathvector"

// Service is the feature. Apply and Close are called from one goroutine at a time.
type Service struct {
	*core.Core
	device  asic.PathVector // nil if the data plane cannot
	changed gnmi.Signal
	// clockDue and routesDue wake the loops.
	clockDue, routesDue chan struct{}

	settings atomic.Pointer[settings]
	view     atomic.Pointer[notify.View]
	// ways is nil until BGP has been asked.
	ways     atomic.Pointer[map[asic.ExitID]pathvector.Way]
	verdicts verdicts

	// stop ends the loops, which run while the feature is on.
	stop func()
}

type settings struct {
	pathvector.Config
	neighbors map[asic.RouterID]ports.Neighbor
	exitIDs   map[netip.Prefix]asic.ExitID
}

// New returns a service that is off.
func New(c *core.Core, notifications *notify.Service) *Service {
	s := &Service{Core: c, clockDue: make(chan struct{}, 1), routesDue: make(chan struct{}, 1)}
	s.device, _ = c.Device.(asic.PathVector)
	s.settings.Store(&settings{})
	notifications.Subscribe(func(view notify.View) {
		s.view.Store(&view)
		wake(s.clockDue)
	})
	c.Ports.Subscribe(func(*ports.Snapshot) { wake(s.clockDue) })
	c.Arbiter.Subscribe(s.decided)
	c.FIB.AddObserver(s.explain)
	c.OnEvent(func(event asic.Event) {
		if _, ok := event.(asic.RoutingChanged); ok {
			wake(s.routesDue)
		}
	})
	return s
}

func wake(loop chan struct{}) {
	select {
	case loop <- struct{}{}:
	default:
	}
}

// Apply takes a configuration.
func (s *Service) Apply(_ context.Context, device *model.Device) error {
	config, err := pathvector.FromModel(device)
	if err != nil {
		return err
	}
	links, err := notify.FromModel(device)
	if err != nil {
		return err
	}
	if s.device == nil {
		if config.Router != 0 {
			return fmt.Errorf("/features/pathvector: routing in the data plane is %w", asic.ErrUnsupported)
		}
		return nil
	}
	next := &settings{Config: config, neighbors: links.Neighbors, exitIDs: map[netip.Prefix]asic.ExitID{}}
	for id, prefix := range config.Exits {
		next.exitIDs[prefix] = id
	}
	if old := s.settings.Swap(next); config.Router != old.Router || !maps.Equal(config.Exits, old.Exits) {
		s.Close()
		s.ways.Store(nil)
	}
	switch {
	case config.Router == 0:
		s.FIB.SetRoutes(Protocol, nil)
		s.Alarms.Clear(Protocol)
		return s.device.SetPathVector(asic.Seed{})
	case s.stop == nil:
		s.start(len(config.Exits) > 0)
	}
	wake(s.clockDue)
	wake(s.routesDue)
	return nil
}

func (s *Service) start(watchBGP bool) {
	ctx, cancel := context.WithCancel(context.Background())
	var loops sync.WaitGroup
	loops.Go(func() { s.loop(ctx, s.clockDue, (&clock{Service: s}).step) })
	loops.Go(func() { s.loop(ctx, s.routesDue, (&router{Service: s, seen: map[asic.RouterID]time.Time{}}).step) })
	unwatch := func() {}
	if watchBGP {
		unwatch = s.BGP.Watch(s.updated)
	}
	s.stop = func() {
		unwatch()
		cancel()
		loops.Wait()
	}
}

// Close stops the loops. The data plane goes on computing.
func (s *Service) Close() {
	if s.stop != nil {
		s.stop()
		s.stop = nil
	}
}

// loop runs step when it is woken, and at the time that step asked for.
func (s *Service) loop(ctx context.Context, due chan struct{}, step func(*settings, time.Time) time.Time) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-due:
		case <-timer.C:
		}
		if config := s.settings.Load(); config.Router != 0 {
			timer.Reset(time.Until(step(config, time.Now())))
		}
	}
}

func (s *Service) updated(updates []bgp.Update) {
	watched := s.settings.Load().exitIDs
	for _, u := range updates {
		if watched[u.Prefix] != 0 || u.Kind == bgp.PeerDown {
			wake(s.routesDue)
			return
		}
	}
}

func (s *Service) complain(err error) {
	if err == nil {
		s.Alarms.Clear(Protocol)
		return
	}
	s.Alarms.Raise(alarm.Alarm{ID: Protocol, Resource: "data-plane", Severity: alarm.Major, Text: "path-vector routing cannot reach the data plane: " + err.Error()})
}

// Sources supplies the state.
func (s *Service) Sources() []gnmi.Source {
	return []gnmi.Source{{Paths: []string{"/features/pathvector"}, Changed: &s.changed, Fill: func(device *model.Device) {
		config := s.settings.Load()
		if config.Router == 0 {
			return
		}
		var ways map[asic.ExitID]pathvector.Way
		if known := s.ways.Load(); known != nil {
			ways = *known
		}
		if routing, err := s.device.Routing(); err == nil {
			config.Report(device, routing, ways)
		}
	}}}
}
