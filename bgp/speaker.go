// Package bgp is a BGP-4 speaker for IPv4 and IPv6 unicast.
//
// A Speaker is given its whole configuration, as often as that changes, and
// reports the ranked paths of each prefix to a Sink. It programs nothing and
// knows nothing of where its configuration comes from.
package bgp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/nosd-router/nosd/bgp/internal/rib"
	"github.com/nosd-router/nosd/bgp/internal/session"
	"github.com/nosd-router/nosd/bgp/internal/tcp"
	"github.com/nosd-router/nosd/bgp/internal/wire"
)

// ErrClosed is the error of a Speaker that has been closed.
var ErrClosed = errors.New("the BGP speaker is closed")

// Options are what a Speaker needs from its host.
type Options struct {
	// Logger defaults to slog.Default.
	Logger *slog.Logger
	// Sink may be nil.
	Sink Sink
	// Resolver may be nil, and then every next hop resolves at no cost.
	Resolver Resolver
	// Restarting says that forwarding state survived from an earlier run, so
	// that peers should keep the routes they have from it (RFC 4724).
	Restarting bool
}

// A Speaker runs BGP sessions and holds their routes. Its methods may be
// called from any goroutine.
type Speaker struct {
	options Options
	table   *rib.Table
	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	// neighbors and caches are replaced whole, so that reading never waits.
	neighbors atomic.Pointer[map[netip.Addr]neighbor]
	caches    atomic.Pointer[[]*cache]
	// progress and records wake the goroutines that act on news of them.
	progress, records chan struct{}
	restarting        atomic.Bool

	// applying orders calls of Apply and Close, and guards the rest.
	applying sync.Mutex
	plan     *plan
	listener *tcp.Listener
	started  bool
}

type neighbor struct {
	*session.Machine
	config session.Config
}

// New returns a Speaker that does nothing until it is given a Config.
func New(o Options) *Speaker {
	o.Logger = cmp.Or(o.Logger, slog.Default())
	if o.Sink == nil {
		o.Sink = noSink{}
	}
	resolve := func(netip.Addr) (uint32, bool) { return 0, true }
	if o.Resolver != nil {
		resolve = o.Resolver.Resolve
	}
	s := &Speaker{
		options: o, table: rib.New(resolve, o.Restarting), plan: new(plan),
		progress: make(chan struct{}, 1), records: make(chan struct{}, 1),
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.neighbors.Store(new(map[netip.Addr]neighbor))
	s.caches.Store(new([]*cache))
	s.restarting.Store(o.Restarting)
	s.workers.Go(func() { s.table.Maintain(s.ctx) })
	s.workers.Go(func() { s.table.Feed(s.ctx, &feeder{sink: o.Sink}) })
	s.workers.Go(s.mergeRecords)
	return s
}

// Apply makes c the configuration, resetting only the sessions that must be.
// After an error nothing has changed. The Speaker keeps parts of c, so the
// caller must not change what c refers to.
func (s *Speaker) Apply(c Config) error {
	s.applying.Lock()
	defer s.applying.Unlock()
	if s.ctx.Err() != nil {
		return ErrClosed
	}
	p, err := c.plan(s.plan)
	if err != nil {
		return err
	}
	listener, err := s.listenerFor(p)
	if err != nil {
		return err
	}
	s.table.Configure(p.table, p.clusters)
	for protocol, chains := range p.local {
		s.table.Redistribute(protocol, chains)
	}
	s.applyCaches(c.Caches)
	s.applyNeighbors(p)
	s.swapListener(listener)
	if s.plan = p; !s.started {
		s.started = true
		s.workers.Go(func() { s.converge(p, cmp.Or(c.SelectionDeferral, defaultDeferral)) })
	}
	signal(s.progress)
	return nil
}

// listenerFor returns a listener, old or new, with the plan's port and keys.
func (s *Speaker) listenerFor(p *plan) (l *tcp.Listener, err error) {
	if p.port == 0 {
		return nil, nil
	}
	if l = s.listener; p.port != s.plan.port {
		if l, err = tcp.Listen(p.port); err != nil {
			return nil, fmt.Errorf("listen for BGP: %w", err)
		}
	}
	passwords := map[netip.Addr]string{}
	for addr, n := range p.neighbors {
		if n.Transport.Password != "" {
			passwords[addr] = n.Transport.Password
		}
	}
	if err := l.SetPasswords(passwords); err != nil {
		if l != s.listener {
			l.Close()
		}
		return nil, err
	}
	return l, nil
}

func (s *Speaker) swapListener(l *tcp.Listener) {
	if l == s.listener {
		return
	}
	if s.listener != nil {
		s.listener.Close()
	}
	if s.listener = l; l != nil {
		l.Serve(s.accept)
	}
}

func (s *Speaker) accept(conn *net.TCPConn) {
	_, remote := tcp.Ends(conn)
	n, err := s.neighbor(remote.Addr())
	if err == nil {
		err = n.config.Transport.Adopt(conn)
	}
	if err != nil {
		s.options.Logger.Debug("refused a BGP connection", "from", remote, "error", err)
		_ = conn.Close()
		return
	}
	n.Accept(conn)
}

func (s *Speaker) neighbor(addr netip.Addr) (neighbor, error) {
	n, ok := (*s.neighbors.Load())[addr]
	if !ok {
		return n, fmt.Errorf("%v: %w", addr, ErrNoNeighbor)
	}
	return n, nil
}

// ErrNoNeighbor is the error for an address that is not a neighbor's.
var ErrNoNeighbor = errors.New("no such BGP neighbor")

func (s *Speaker) applyNeighbors(p *plan) {
	old, all := *s.neighbors.Load(), map[netip.Addr]neighbor{}
	for addr, n := range old {
		if _, kept := p.neighbors[addr]; kept {
			continue
		}
		farewell := wire.Deconfigured.With(nil)
		if n.config.ShutdownMessage != "" {
			farewell = wire.AdminShutdown.Saying(n.config.ShutdownMessage)
		}
		n.Stop(farewell, false)
		s.workers.Go(n.Wait)
	}
	for addr, c := range p.neighbors {
		n, existed := old[addr]
		if !existed {
			n.Machine = session.Start(s.hostFor(addr), s.table, c)
		} else if n.config != c {
			n.Configure(c)
		}
		all[addr] = neighbor{n.Machine, c}
	}
	s.neighbors.Store(&all)
	// The caller may remove BFD next. If the peer saw that first, it would end
	// the session itself and never read our shutdown message.
	for _, n := range old {
		n.Settle()
	}
}

func (s *Speaker) hostFor(addr netip.Addr) session.Host {
	return session.Host{
		Log:        s.options.Logger.With("neighbor", addr),
		Dial:       func(ctx context.Context, o tcp.Options) (net.Conn, error) { return o.Dial(ctx) },
		Warm:       s.options.Restarting,
		Restarting: s.restarting.Load,
		Progressed: func() { signal(s.progress) },
		Changed: func(c session.Change) {
			e := PeerEvent{Peer: addr, From: State(c.From), To: State(c.To)}
			if e.From == Established {
				e.Reason, e.Restarting = c.Status.LastError, c.Status.PeerRestarting
			}
			if s.ctx.Err() == nil {
				s.options.Sink.PeerChanged(e)
			}
		},
	}
}

// Close ends all sessions; the Sink hears nothing of it. If graceful, peers
// that negotiated graceful restart get no NOTIFICATION and keep our routes.
func (s *Speaker) Close(graceful bool) {
	s.applying.Lock()
	defer s.applying.Unlock()
	// The table stops first, or each session that ends would have its routes
	// withdrawn from the data plane and from the peers that are left.
	s.stop()
	s.table.Freeze()
	s.swapListener(nil)
	for _, n := range *s.neighbors.Load() {
		n.Stop(wire.AdminShutdown.Saying(n.config.ShutdownMessage), graceful)
		s.workers.Go(n.Wait)
	}
	s.workers.Wait()
}

// PeerFailed ends a session because BFD or the link went down. Routes are kept
// for a graceful restart unless controlPlaneIndependent. It does not block.
func (s *Speaker) PeerFailed(peer netip.Addr, reason string, controlPlaneIndependent bool) {
	if n, err := s.neighbor(peer); err == nil {
		n.Fail(reason, controlPlaneIndependent)
	}
}

// Reset ends a neighbor's session, with a message for its operator (RFC 9003),
// and starts another. It also lifts the effect of a prefix limit.
func (s *Speaker) Reset(peer netip.Addr, message string) error {
	n, err := s.neighbor(peer)
	if err = cmp.Or(err, checkMessage(message)); err == nil {
		n.Reset(message)
	}
	return err
}

// ErrNotEstablished is the error for what needs a session that is down.
var ErrNotEstablished = errors.New("the session is not established")

// Refresh keeps a neighbor's session. With in, it runs import policy again and
// asks the peer for its routes (RFC 2918); with out, it sends ours again.
func (s *Speaker) Refresh(peer netip.Addr, in, out bool) error {
	n, err := s.neighbor(peer)
	if err == nil && !n.Refresh(in, out) {
		err = fmt.Errorf("%v: %w", peer, ErrNotEstablished)
	}
	return err
}

// signal wakes the reader of a channel of capacity one, without blocking.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
