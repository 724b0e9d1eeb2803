// Package notify is the daemon's part in failure notifications. It turns the
// arbiter's verdicts on this router's core links into notifications, repeats
// and refreshes them, and tells subscribers which links of the whole core are
// down. The flooding is the data plane's; see [asic.Notifier].
package notify

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// refreshInterval lets two refreshes in a row be lost within the hold time.
const refreshInterval = time.Second

// View is what is known of the core's links. It is immutable.
type View struct {
	// Down holds, for each router that has lost links, this one included, the
	// neighbors at their other ends.
	Down map[asic.RouterID]asic.RouterSet
	// Learned is when the news that led to this view arrived.
	Learned time.Time
}

// Service speaks for this router. Its methods are safe for concurrent use.
type Service struct {
	log    *slog.Logger
	device asic.Notifier // nil if the data plane floods nothing
	ports  func() *ports.Snapshot
	timer  *time.Timer

	// avoided has its own lock, since the arbiter reports to it while
	// subscribers, under mu, may be calling the arbiter.
	avoidedMu sync.Mutex
	avoided   map[arbiter.Subject]bool

	mu             sync.Mutex
	closed         bool
	config         Config
	core           *asic.Core // as the data plane has it; nil if in doubt
	own            asic.Notification
	copies         Copies // of own
	failing        bool
	heard          map[asic.RouterID]asic.Heard
	view           View
	subscribers    []func(View)
	sent, received uint64
}

// New returns a service that is outside any core until it is configured.
func New(log *slog.Logger, device asic.Device, verdicts *arbiter.Arbiter, snapshot func() *ports.Snapshot) *Service {
	s := &Service{log: log, avoided: map[arbiter.Subject]bool{}, ports: snapshot, heard: map[asic.RouterID]asic.Heard{}}
	s.device, _ = device.(asic.Notifier)
	s.own.Sequence = bootMilliseconds()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.timer = time.AfterFunc(refreshInterval, s.Review)
	verdicts.Subscribe(s.decided)
	for _, r := range verdicts.Reroutes() {
		s.decided(arbiter.Change{Subject: r.Subject, Bad: r.Active})
	}
	return s
}

// bootMilliseconds is the floor of the sequence number. Unlike the time of day
// it never steps back, so a restarted daemon is ahead of its predecessor.
func bootMilliseconds() uint32 {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &t) // fails only for an unknown clock
	return uint32(t.Nano() / 1e6)
}

func (s *Service) decided(c arbiter.Change) {
	if c.Subject.Kind != arbiter.Port && c.Subject.Kind != arbiter.Neighbor {
		return
	}
	s.avoidedMu.Lock()
	defer s.avoidedMu.Unlock()
	if delete(s.avoided, c.Subject); c.Bad {
		s.avoided[c.Subject] = true
	}
	go s.Review()
}

// Subscribe has changed called with the view now and after each change, one
// call at a time. It may call the arbiter, but not the service.
func (s *Service) Subscribe(changed func(View)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.subscribers = append(s.subscribers, changed)
	changed(s.view)
}

// Configure puts the router in a core, or takes it out. It starts from the
// notifications that the data plane accepted while no daemon listened.
func (s *Service) Configure(config Config) error {
	if s.device == nil {
		if config.Router != 0 {
			return fmt.Errorf("/features/core: failure notifications are %w", asic.ErrUnsupported)
		}
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.config = config
	if err := s.program(); err != nil {
		return err
	}
	if config.Router == 0 {
		clear(s.heard)
	} else if held, err := s.device.Notifications(); err != nil {
		return fmt.Errorf("read notifications: %w", err)
	} else {
		for _, h := range held {
			s.keep(h)
		}
	}
	s.settle(time.Now())
	return nil
}

// Handle takes the data plane's events.
func (s *Service) Handle(event asic.Event) {
	switch e := event.(type) {
	case asic.Heard:
		s.mu.Lock()
		defer s.mu.Unlock()
		s.received++
		s.keep(e)
		s.publish(e.Arrived)
	case asic.Resync:
		s.mu.Lock()
		defer s.mu.Unlock()
		s.core = nil
		s.settle(time.Now())
	}
}

// keep records a notification, unless processors raced and a later one came first.
func (s *Service) keep(h asic.Heard) {
	last, ok := s.heard[h.Origin]
	if !ok || asic.Newer(h.Sequence, last.Sequence) || h.Arrived.Sub(last.Arrived) > asic.NotificationHold/2 {
		s.heard[h.Origin] = h
	}
}

// Close stops the refreshes, and leaves the data plane flooding.
func (s *Service) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.timer.Stop()
}

// Review looks at the links again. It is for the caller when the ports have changed.
func (s *Service) Review() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.settle(time.Now())
}

// settle does whatever is due. The others are told before the subscribers,
// since they have further to go.
func (s *Service) settle(now time.Time) {
	// Until the first Configure, the core is that of the previous daemon.
	if s.closed || s.device == nil || s.config.Neighbors == nil {
		return
	}
	err := s.program()
	if down := s.lostLinks(); down != s.own.Down || s.own.Origin != s.config.Router {
		s.own.Origin, s.own.Down = s.config.Router, down
		s.copies.Restart(now)
	}
	if s.config.Router != 0 {
		if s.copies.Due(now, refreshInterval) {
			err = errors.Join(err, s.send())
			if err != nil && !s.failing {
				s.log.Warn("cannot send failure notifications", "error", err)
			}
			s.failing = err != nil
		}
		s.timer.Reset(time.Until(s.copies.Next()))
	}
	maps.DeleteFunc(s.heard, func(_ asic.RouterID, h asic.Heard) bool { return now.Sub(h.Arrived) > asic.NotificationHold })
	s.publish(now)
}

func (s *Service) program() error {
	core := asic.Core{Router: s.config.Router, Neighbors: map[asic.PortID]asic.RouterID{}}
	for router, n := range s.config.Neighbors {
		if port, ok := s.ports().Port(n.Port); ok && port.ID != 0 && port.IfIndex != 0 {
			core.Neighbors[port.ID] = router
		}
	}
	if s.core != nil && s.core.Router == core.Router && maps.Equal(s.core.Neighbors, core.Neighbors) {
		return nil
	}
	s.core = nil
	if err := s.device.SetCore(core); err != nil {
		return fmt.Errorf("set the core ports: %w", err)
	}
	s.core = &core
	return nil
}

func (s *Service) lostLinks() (down asic.RouterSet) {
	s.avoidedMu.Lock()
	defer s.avoidedMu.Unlock()
	for router, n := range s.config.Neighbors {
		port, _ := s.ports().Port(n.Port)
		if !port.Up || slices.ContainsFunc(subjectsOf(n), func(subject arbiter.Subject) bool { return s.avoided[subject] }) {
			down.Add(router)
		}
	}
	return down
}

// send gives each copy a number of its own. Copies of one number would end at
// the first router, and protect only the first link from loss.
func (s *Service) send() error {
	s.own.Sequence++
	if floor := bootMilliseconds(); asic.Newer(floor, s.own.Sequence) {
		s.own.Sequence = floor
	}
	s.sent++
	return s.device.Notify(s.own)
}

func (s *Service) publish(learned time.Time) {
	down := map[asic.RouterID]asic.RouterSet{s.own.Origin: s.own.Down}
	for origin, h := range s.heard {
		if origin != s.own.Origin {
			down[origin] = h.Down
		}
	}
	maps.DeleteFunc(down, func(_ asic.RouterID, set asic.RouterSet) bool { return set == asic.RouterSet{} })
	if maps.Equal(down, s.view.Down) {
		return
	}
	s.view = View{down, learned}
	for _, changed := range s.subscribers {
		changed(s.view)
	}
}

// Fill reports the state under /features/core.
func (s *Service) Fill(d *model.Device) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.config.Router == 0 {
		return
	}
	core := d.GetOrCreateFeatures().GetOrCreateCore()
	core.NotificationsSent, core.NotificationsReceived = new(s.sent), new(s.received)
	for router := range s.config.Neighbors {
		core.GetOrCreateNeighbor(uint8(router)).Up = new(!s.own.Down.Has(router))
	}
	for origin, h := range s.heard {
		state := core.GetOrCreateOrigin(uint8(origin))
		state.Sequence = new(h.Sequence)
		for _, router := range h.Down.List() {
			state.Down = append(state.Down, uint8(router))
		}
	}
}
