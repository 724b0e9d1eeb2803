package session

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nosd-router/nosd/bgp/internal/rib"
	"github.com/nosd-router/nosd/bgp/internal/wire"
)

// A Machine is the state machine of one neighbor. Its exported methods may be
// called from any goroutine, and do nothing once it has stopped.
type Machine struct {
	// Peer is the neighbor's place in the table.
	Peer *rib.Peer

	host     Host
	events   chan func()
	failures chan struct{}
	done     chan struct{}
	workers  sync.WaitGroup

	sent, received [wire.TypeRouteRefresh + 1]atomic.Uint64
	malformed      atomic.Uint64
	limits         atomic.Pointer[[wire.Families]Limit]
	// closed is closed with the connection of the last session that ended.
	closed atomic.Pointer[chan struct{}]

	mu        sync.Mutex
	published Status
	progress  Progress
	failure   *failure

	// The rest belongs to the machine's goroutine.
	config Config
	status Status
	// opening holds the connections that are not yet established.
	opening  []*conn
	current  *conn
	routes   *rib.Session
	stopDial context.CancelFunc
	pause    time.Duration
	// barred keeps the session down after a prefix limit.
	barred, stopped bool
	// stale marks the families in which routes of an earlier session are kept.
	stale [wire.Families]bool
	// heard is set once a session has given all of the peer's table.
	heard bool
	tiers [wire.Families]tier

	retryTimer, barTimer, staleTimer, quietTimer timer
}

// A failure is news from outside that the neighbor is gone.
type failure struct {
	reason string
	// forwarding says that the peer's data plane failed, not only its BGP.
	forwarding bool
}

// Start runs a new Machine.
func Start(host Host, table *rib.Table, c Config) *Machine {
	m := &Machine{
		Peer: table.NewPeer(c.Transport.Remote.Addr(), c.Routes), host: host, config: c, pause: firstRetry,
		events: make(chan func()), failures: make(chan struct{}, 1), done: make(chan struct{}),
	}
	m.limits.Store(&c.Limits)
	m.status.Since = time.Now()
	m.workers.Go(m.run)
	return m
}

func (m *Machine) run() {
	defer close(m.done)
	m.dial()
	for m.publish(); !m.stopped; m.publish() {
		select {
		case event := <-m.events:
			event()
		case <-m.failures:
			m.handleFailure()
		}
	}
}

// post runs f in the machine's goroutine, and reports whether it will.
func (m *Machine) post(f func()) bool {
	select {
	case m.events <- f:
		return true
	case <-m.done:
		return false
	}
}

// call is post, and waits for f and for its effects to be published.
func (m *Machine) call(f func()) {
	if m.post(f) {
		m.post(func() {})
	}
}

func (m *Machine) state() State {
	if m.current != nil {
		return Established
	}
	state := Active
	if !m.mayRun() {
		state = Idle
	} else if m.stopDial != nil {
		state = Connect
	}
	for _, c := range m.opening {
		state = max(state, c.state)
	}
	return state
}

func (m *Machine) mayRun() bool { return !m.config.Disabled && !m.barred && !m.stopped }

// publish makes the effects of an event visible.
func (m *Machine) publish() {
	from := m.status.State
	m.status.State = m.state()
	m.status.PeerRestarting = m.stale != [wire.Families]bool{}
	progress := Awaited
	if m.heard || !m.mayRun() {
		progress = Complete
	} else if m.current != nil && m.current.theirs.Restarted {
		progress = AwaitsUs
	}
	m.mu.Lock()
	progressed := m.progress != progress
	m.published, m.progress = m.status, progress
	m.mu.Unlock()
	if from != m.status.State {
		m.host.Changed(Change{From: from, To: m.status.State, Status: m.status})
	}
	if progressed {
		m.host.Progressed()
	}
}

// Status returns a snapshot. It never waits for the machine.
func (m *Machine) Status() Status {
	m.mu.Lock()
	s := m.published
	m.mu.Unlock()
	for t := range s.Sent {
		s.Sent[t], s.Received[t] = m.sent[t].Load(), m.received[t].Load()
	}
	s.Malformed = m.malformed.Load()
	return s
}

// Progress says how far the neighbor is with its first table.
func (m *Machine) Progress() Progress {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.progress
}

// Accept takes over a connection that the peer opened.
func (m *Machine) Accept(nc net.Conn) {
	if !m.post(func() { m.adopt(nc, false) }) {
		_ = nc.Close()
	}
}

// Configure changes the configuration, in place unless its Identity differs.
func (m *Machine) Configure(c Config) {
	m.call(func() {
		old := m.config
		m.config = c
		m.limits.Store(&c.Limits)
		switch {
		case c.Disabled && !old.Disabled:
			m.halt(wire.AdminShutdown.Saying(c.ShutdownMessage))
		case c.Identity != old.Identity:
			m.halt(wire.ConfigChanged.With(nil))
		}
		m.Peer.Configure(c.Routes)
		if c.Identity != old.Identity || c.Disabled != old.Disabled || c.Passive != old.Passive || m.barred && c.Limits != old.Limits {
			m.startOver()
		}
		if m.current != nil {
			m.setKeepalive(m.current)
			m.checkCounts()
		}
	})
}

// Reset ends the session with a message for the peer, lifts the effect of a
// prefix limit, and connects again.
func (m *Machine) Reset(message string) {
	m.call(func() {
		m.halt(wire.AdminReset.Saying(message))
		m.startOver()
	})
}

// Refresh asks the peer for its routes again, if it can, and sends it ours.
// It reports whether there is a session.
func (m *Machine) Refresh(in, out bool) (established bool) {
	m.call(func() {
		c := m.current
		if established = c != nil; !established {
			return
		}
		if in {
			m.Peer.Refilter()
		}
		for f := range wire.Families {
			if out {
				m.routes.Refresh(f)
			}
			if in && c.theirs.RouteRefresh && m.status.Families[f].Active {
				m.workers.Go(func() { c.write(wire.TypeRouteRefresh, 1, wire.RouteRefresh(f)) })
			}
		}
	})
	return established
}

// Fail ends the session because the neighbor is unreachable. Unless forwarding
// is known to have failed, that may be a graceful restart. It does not block.
func (m *Machine) Fail(reason string, forwarding bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failure = &failure{reason, forwarding || m.failure != nil && m.failure.forwarding}
	select {
	case m.failures <- struct{}{}:
	default:
	}
}

// Stop ends the session with a NOTIFICATION, and returns once the peer's routes
// are unusable. If graceful, a peer that will keep our routes is told nothing.
func (m *Machine) Stop(n *wire.Notification, graceful bool) {
	m.call(func() {
		m.stopped = true
		if c := m.current; graceful && c != nil && restartable(&c.ours, c.theirs) != [wire.Families]bool{} {
			m.drop(c, errRestarting)
		}
		m.halt(n)
	})
}

// Settle returns once the peer has taken the NOTIFICATION that ended its last
// session, which is given a second.
func (m *Machine) Settle() {
	if closed := m.closed.Load(); closed != nil {
		<-*closed
	}
}

// Wait returns when a stopped Machine has closed its connections.
func (m *Machine) Wait() { m.workers.Wait() }

// A timer runs a function in the machine's goroutine. Once it has been stopped
// or set again, an earlier expiry has no effect even if it is on its way.
type timer struct{ pending *time.Timer }

func (t *timer) stop() {
	if t.pending != nil {
		t.pending.Stop()
		t.pending = nil
	}
}

func (m *Machine) after(t *timer, d time.Duration, f func()) {
	t.stop()
	var this *time.Timer
	this = time.AfterFunc(d, func() {
		m.post(func() {
			if t.pending == this {
				t.pending = nil
				f()
			}
		})
	})
	t.pending = this
}
