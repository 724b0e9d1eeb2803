// Package upstream is a scripted eBGP neighbor. It encodes its table before the
// session starts and keeps no RIB, so it is never what a benchmark waits for.
package upstream

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nosd-router/nosd/bfd"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/lab"
)

// Config describes an upstream.
type Config struct {
	AS              uint32
	Table           table.Table
	BFD             time.Duration // the interval, with a multiplier of 3; zero for no BFD
	GracefulRestart bool
	// Hold keeps the table and End-of-RIB back until [Speaker.Release], so that
	// a load can be timed from a session that is already up.
	Hold bool
}

// Status is what an upstream has seen of its neighbor.
type Status struct {
	Established bool
	Sessions    int // how many have been established
	BFDUp       bool
	BFDFailures int
	// Announced and Withdrawn count the prefixes that the neighbor has sent in
	// this session, and EndOfRIB tells that it has sent that marker.
	Announced, Withdrawn int
	EndOfRIB             bool
	LastError            error // why the last session or attempt ended
}

// A Speaker is a running upstream. It connects to its neighbor again whenever
// the session ends, and then announces its table with all changes since.
type Speaker struct {
	port     *lab.Port
	config   Config
	encoder  encoder
	released chan struct{}

	// sending orders the table and changes to it. It is held while writing, so
	// it must be taken before mu.
	sending sync.Mutex
	encoded []byte                    // config.Table
	changed map[netip.Prefix][]uint32 // since; nil for withdrawn
	synced  net.Conn                  // the session that has had the table

	mu     sync.Mutex
	status Status
	conn   net.Conn
}

// Start runs an upstream on a port, towards the IPv4 address at the other end of
// its link. The session also carries IPv6 if the port has such an address.
func Start(port *lab.Port, c Config) *Speaker {
	l := port.Node.Lab
	s := &Speaker{
		port: port, config: c, encoder: encoder{c.AS, port.IPv4, port.IPv6},
		released: make(chan struct{}), changed: map[netip.Prefix][]uint32{},
	}
	s.encoded = s.encoder.announce(c.Table)
	if !c.Hold {
		s.Release()
	}
	if c.BFD > 0 {
		server := bfd.NewServer(bfd.Options{OnChange: s.bfdChanged, InNamespace: port.Node.Do})
		l.Defer(func() error { server.Close(); return nil })
		l.Check(server.Apply([]bfd.SessionConfig{{
			Key:        bfd.Key{Peer: port.Peer.IPv4, Local: port.IPv4},
			TxInterval: c.BFD, RxInterval: c.BFD, Multiplier: 3,
		}}))
	}
	ctx, stop := context.WithCancel(l.Context())
	var running sync.WaitGroup
	running.Go(func() { s.run(ctx) })
	l.Defer(func() error { stop(); running.Wait(); return nil })
	return s
}

func (s *Speaker) bfdChanged(e bfd.Event) {
	s.update(func(st *Status) {
		st.BFDUp = e.To == bfd.Up
		if e.Failure {
			st.BFDFailures++
		}
	})
	if e.Failure {
		s.Reset()
	}
}

func (s *Speaker) update(change func(*Status)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.status)
}

// Status returns what the upstream has seen.
func (s *Speaker) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.status
}

// AwaitUp waits for BGP, and for BFD if it is configured.
func (s *Speaker) AwaitUp() {
	s.port.Node.Lab.Await("the sessions of "+s.port.Node.Name, func() error {
		switch st := s.Status(); {
		case !st.Established:
			return errors.Join(errors.New("BGP is not established"), st.LastError)
		case s.config.BFD > 0 && !st.BFDUp:
			return errors.New("BFD is not up")
		}
		return nil
	})
}

// Release lets the table of an upstream with Config.Hold go. Call it once.
func (s *Speaker) Release() { close(s.released) }

// Reset closes the connection without a NOTIFICATION, as a restart would.
func (s *Speaker) Reset() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.conn != nil {
		_ = s.conn.Close() // It may be closed already.
	}
}

// Announce adds or replaces routes.
func (s *Speaker) Announce(t table.Table) {
	wire := s.encoder.announce(t)
	s.sending.Lock()
	defer s.sending.Unlock()
	for _, g := range t {
		path := append([]uint32{}, g.Path...) // not nil, even if empty
		for _, p := range g.Prefixes {
			s.changed[p] = path
		}
	}
	s.write(wire)
}

// Withdraw withdraws routes at once.
func (s *Speaker) Withdraw(prefixes ...netip.Prefix) {
	wire := withdraw(prefixes)
	s.sending.Lock()
	defer s.sending.Unlock()
	s.write(wire)
	for _, p := range prefixes {
		s.changed[p] = nil
	}
}

// WithdrawAt withdraws routes in order, so many a second, as news of a remote
// failure trickles in. It returns when it is done or the lab ends, and may run
// on any goroutine.
func (s *Speaker) WithdrawAt(perSecond int, prefixes []netip.Prefix) {
	const batchesPerSecond = 100
	due := time.Now()
	for batch := range slices.Chunk(prefixes, max(perSecond/batchesPerSecond, 1)) {
		select {
		case <-time.After(time.Until(due)):
		case <-s.port.Node.Lab.Context().Done():
			return
		}
		s.Withdraw(batch...)
		due = due.Add(time.Second * time.Duration(len(batch)) / time.Duration(perSecond))
	}
}

// write sends a change. Without a session, the next one's table will have it.
func (s *Speaker) write(wire []byte) {
	if s.synced != nil {
		_, _ = s.synced.Write(wire) // The reader notices a broken session.
	}
}

// sendTable starts a session's routes.
func (s *Speaker) sendTable(conn net.Conn) {
	s.sending.Lock()
	defer s.sending.Unlock()
	wire := s.encoded
	if len(s.changed) > 0 {
		wire = s.encoder.announce(s.currentTable())
	}
	s.synced = conn
	s.write(wire)
	s.write(s.encoder.endOfRIB())
}

func (s *Speaker) currentTable() (t table.Table) {
	isChanged := func(p netip.Prefix) bool { _, ok := s.changed[p]; return ok }
	for _, g := range s.config.Table {
		t = append(t, table.Group{Path: g.Path, Prefixes: slices.DeleteFunc(slices.Clone(g.Prefixes), isChanged)})
	}
	for p, path := range s.changed {
		if path != nil {
			t = append(t, table.Group{Path: path, Prefixes: []netip.Prefix{p}})
		}
	}
	return t
}
