package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/bgp/internal/rib"
	"github.com/nosd-router/nosd/bgp/internal/tcp"
	"github.com/nosd-router/nosd/bgp/internal/wire"
)

// Everything in this file runs in the machine's goroutine.

var (
	errRestarting    = errors.New("this router is restarting")
	errPeerRestarted = errors.New("the peer opened a new connection")
	errSuperseded    = errors.New("the peer opened another connection")
)

// startOver forgets past failures and connects at once.
func (m *Machine) startOver() {
	m.barred, m.pause = false, firstRetry
	m.barTimer.stop()
	m.cancelDial()
	m.dial()
}

func (m *Machine) wantsToDial() bool {
	return m.mayRun() && !m.config.Passive && m.current == nil && m.stopDial == nil &&
		!slices.ContainsFunc(m.opening, func(c *conn) bool { return c.outbound })
}

func (m *Machine) dial() {
	if !m.wantsToDial() {
		return
	}
	m.retryTimer.stop()
	ctx, cancel := context.WithCancel(context.Background())
	m.stopDial = cancel
	options, limit := m.config.Transport, m.config.ConnectRetry
	m.workers.Go(func() {
		attempt, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		nc, err := m.host.Dial(attempt, options)
		if !m.post(func() { m.dialed(ctx, nc, err) }) && err == nil {
			_ = nc.Close()
		}
	})
}

func (m *Machine) dialed(attempt context.Context, nc net.Conn, err error) {
	if attempt.Err() != nil {
		if err == nil {
			_ = nc.Close()
		}
		return
	}
	if m.cancelDial(); err == nil {
		m.adopt(nc, true)
		return
	}
	// Why a session ended says more than that the peer is still away.
	if m.status.LastError == "" {
		m.status.LastError = err.Error()
	}
	m.host.Log.Debug("cannot connect", "error", err)
	m.retryLater()
}

func (m *Machine) cancelDial() {
	if m.stopDial != nil {
		m.stopDial()
		m.stopDial = nil
	}
}

func (m *Machine) retryLater() {
	if m.wantsToDial() && m.retryTimer.pending == nil {
		m.pause = min(m.pause, m.config.ConnectRetry)
		m.after(&m.retryTimer, jitter(m.pause), m.dial)
		m.pause *= 2
	}
}

// adopt sends an OPEN on a new connection.
func (m *Machine) adopt(nc net.Conn, outbound bool) {
	if !m.mayRun() {
		_ = nc.Close()
		return
	}
	if i := slices.IndexFunc(m.opening, func(c *conn) bool { return c.outbound == outbound }); i >= 0 {
		m.drop(m.opening[i], errSuperseded)
	}
	c := &conn{
		Conn: nc, machine: m, outbound: outbound, ours: m.offer(), state: OpenSent,
		turn: make(chan struct{}, 1), confirmed: make(chan struct{}), admitted: make(chan *rib.Session, 1),
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	m.opening = append(m.opening, c)
	m.workers.Go(c.read)
}

func (m *Machine) offer() wire.Open {
	c := &m.config
	o := wire.Open{
		AS: c.LocalAS, HoldTime: c.HoldTime, ID: c.RouterID, FourByteAS: true, RouteRefresh: true, Families: c.Families,
		GracefulRestart: c.GracefulRestart, Restarted: m.host.Restarting(), RestartTime: c.RestartTime,
	}
	// Forwarding is intact after a warm restart, even for a peer that returns late,
	// and whenever it was only the last session that ended.
	for f := range o.Families {
		o.Families[f].Forwarding = m.host.Warm || m.status.Transitions > 0
	}
	return o
}

func (m *Machine) checkOpen(ours, theirs *wire.Open) error {
	switch {
	case theirs.AS != m.config.PeerAS:
		return wire.BadPeerAS.Because("the peer is AS %d, not %d", theirs.AS, m.config.PeerAS)
	case theirs.AS == ours.AS && theirs.ID == ours.ID:
		return wire.BadIdentifier.Because("the peer has our router ID, %v", theirs.ID)
	case shared(ours, theirs) == [wire.Families]bool{}:
		return wire.UnsupportedFeature.Because("no address family in common")
	}
	return nil
}

func shared(ours, theirs *wire.Open) (families [wire.Families]bool) {
	for f := range families {
		families[f] = ours.Families[f].Enabled && theirs.Families[f].Enabled
	}
	return families
}

// receiveOpen moves a connection to OpenConfirm, if it survives any collision.
func (m *Machine) receiveOpen(c *conn, theirs *wire.Open) {
	if err := m.checkOpen(&c.ours, theirs); err != nil {
		m.drop(c, err)
		return
	}
	if old := m.current; old != nil {
		// With graceful restart, a new OPEN is how we learn of one (RFC 4724, section 5).
		if restartable(old.theirs, &old.ours) == [wire.Families]bool{} {
			m.drop(c, wire.Collision.With(nil))
			return
		}
		m.drop(old, errPeerRestarted)
		m.publish()
	}
	if len(m.opening) == 2 {
		// The connection from the higher identifier stays (RFC 4271, section 6.8; RFC 6286).
		keepOutbound := cmp.Or(c.ours.ID.Compare(theirs.ID), cmp.Compare(c.ours.AS, theirs.AS)) > 0
		loser := m.opening[slices.IndexFunc(m.opening, func(c *conn) bool { return c.outbound != keepOutbound })]
		if m.drop(loser, wire.Collision.With(nil)); loser == c {
			return
		}
	}
	c.state, c.theirs = OpenConfirm, theirs
	m.setKeepalive(c)
	m.workers.Go(c.keepAlive)
}

func (m *Machine) setKeepalive(c *conn) {
	third := c.holdTime(c.theirs) / 3
	c.keepalive.Store(int64(min(cmp.Or(m.config.Keepalive, third), third)))
}

// establish follows the peer's first KEEPALIVE.
func (m *Machine) establish(c *conn) {
	m.opening = slices.DeleteFunc(m.opening, func(other *conn) bool { return other == c })
	m.current, c.state = c, Established
	m.cancelDial()
	m.retryTimer.stop()
	m.dropOpening(wire.Collision.With(nil))

	s := &m.status
	s.Since, s.Transitions, s.Open, s.HoldTime = time.Now(), s.Transitions+1, *c.theirs, c.holdTime(c.theirs)
	s.Local, s.Remote = tcp.Ends(c)
	link := m.link(c)
	for f := range wire.Families {
		s.Families[f], m.tiers[f] = FamilyStatus{Active: link.Families[f]}, below
		if link.Families[f] && !link.Self[f].IsValid() {
			m.host.Log.Warn("the interface has no address to give as next hop; policy must set one", "family", f)
		}
	}
	m.resumeStale(c)
	routes := m.Peer.Open(link)
	m.routes = routes
	c.admitted <- routes
	m.workers.Go(func() { c.advertise(routes) })
	// FRR sends End-of-RIB only if both sides have the capability.
	if !m.heard && (!c.theirs.GracefulRestart || !c.ours.GracefulRestart) {
		m.awaitQuiet()
	}
	m.host.Log.Info("session is up", "router-id", c.theirs.ID, "hold-time", s.HoldTime)
}

func (m *Machine) link(c *conn) rib.Link {
	at := tcp.Locate(m.status.Local.Addr(), m.status.Remote.Addr())
	if c.ours.AS == c.theirs.AS || !m.config.Transport.SingleHop() {
		at.Subnets = nil
	}
	return rib.Link{
		Internal: c.ours.AS == c.theirs.AS, LocalAS: c.ours.AS, RouterID: c.theirs.ID,
		Families: shared(&c.ours, c.theirs), Out: wire.Negotiate(&c.ours, c.theirs),
		GracefulRestart: restartable(&c.ours, c.theirs) != [wire.Families]bool{},
		Self:            [...]netip.Addr{at.IPv4, at.IPv6}, LinkLocal: at.LinkLocal, Zone: at.Name, Subnets: at.Subnets,
	}
}

// awaitQuiet takes a pause in the peer's UPDATEs for the end of its table.
func (m *Machine) awaitQuiet() {
	before := m.received[wire.TypeUpdate].Load()
	m.after(&m.quietTimer, quietTime, func() {
		if m.heard = m.heard || m.received[wire.TypeUpdate].Load() == before; !m.heard {
			m.awaitQuiet()
		}
	})
}

func (m *Machine) endOfRIB(f wire.Family) {
	m.status.Families[f].EndOfRIB, m.stale[f] = m.status.Families[f].Active, false
	if !slices.ContainsFunc(m.status.Families[:], func(s FamilyStatus) bool { return s.Active && !s.EndOfRIB }) {
		m.heard = true
	}
}

// drop closes a connection. A cause that is a *wire.Notification is sent.
func (m *Machine) drop(c *conn, cause error) {
	n, notify := errors.AsType[*wire.Notification](cause)
	received, notified := errors.AsType[peerError](cause)
	c.cancel()
	closed := make(chan struct{})
	m.workers.Go(func() { c.close(n); close(closed) })
	reason := cause.Error()
	if notify {
		reason = fmt.Sprintf("sent %v", n)
	}
	if c == m.current {
		m.closed.Store(&closed)
		m.endSession(reason, !notify && !notified)
	} else {
		m.opening = slices.DeleteFunc(m.opening, func(other *conn) bool { return other == c })
		code := wire.Collision
		if notify || notified {
			code = cmp.Or(n, received.cause).Code
		}
		m.noteAttempt(reason, code != wire.Collision)
	}
	m.retryLater()
}

// noteAttempt records why a connection never became a session, if one of the
// two sides found fault with the other or there is nothing better to show.
func (m *Machine) noteAttempt(reason string, refused bool) {
	if m.current != nil || reason == m.status.LastError {
		return
	}
	if refused {
		m.host.Log.Warn("session was refused", "reason", reason)
	}
	if refused || m.status.Transitions == 0 && len(m.opening) == 0 {
		m.status.LastError = reason
	}
}

func (m *Machine) endSession(reason string, graceful bool) {
	c, s := m.current, &m.status
	var keep [wire.Families]bool
	if graceful {
		keep = restartable(c.theirs, &c.ours)
	}
	m.routes.Close(keep)
	m.current, m.routes = nil, nil
	m.keepStale(keep, c.theirs.RestartTime)
	m.quietTimer.stop()
	if time.Since(s.Since) >= stableAfter {
		m.pause = firstRetry
	}
	*s = Status{State: s.State, Since: time.Now(), Transitions: s.Transitions, LastError: reason}
	m.host.Log.Warn("session is down", "reason", reason, "routes-kept", keep != [wire.Families]bool{})
}

func (m *Machine) dropOpening(cause error) {
	for len(m.opening) > 0 {
		m.drop(m.opening[0], cause)
	}
}

// halt ends everything that is under way.
func (m *Machine) halt(n *wire.Notification) {
	if m.current != nil {
		m.drop(m.current, n)
	}
	m.dropOpening(n)
	m.dropStale()
	m.cancelDial()
	m.retryTimer.stop()
	m.barTimer.stop()
}

func (m *Machine) handleFailure() {
	m.mu.Lock()
	f := m.failure
	m.failure = nil
	m.mu.Unlock()
	if f == nil {
		return
	}
	if c := m.current; c != nil {
		if f.forwarding || restartable(c.theirs, &c.ours) == [wire.Families]bool{} {
			m.drop(c, wire.BFDDown.Because("%s", f.reason))
		} else {
			m.drop(c, errors.New(f.reason))
		}
	}
	if f.forwarding {
		m.dropStale()
	}
}
