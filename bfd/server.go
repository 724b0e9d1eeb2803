package bfd

import (
	"cmp"
	"container/heap"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
)

// ErrClosed is returned by [Server.Apply] after [Server.Close].
var ErrClosed = errors.New("BFD server is closed")

// drainLimit bounds the datagrams read from a port between two runs of the
// timers, so that a flood cannot stop transmission. It exceeds what a socket
// buffer holds.
const drainLimit = 4096

// Options configure a [Server].
type Options struct {
	// OnChange is called for every change of state, in order, on a goroutine of
	// its own: it may block without harm to the sessions, and may call any
	// method but Close.
	OnChange func(Event)
	// InNamespace, if set, must run open on a thread that is in the network
	// namespace where the server's sockets belong.
	InNamespace func(open func() error) error
}

// Server runs the BFD sessions of one network namespace. It holds a port only
// while a session needs it. Its methods are safe for concurrent use.
type Server struct {
	transport transport
	events    *eventQueue
	commands  chan func()
	readable  chan struct{}
	stopped   chan struct{}

	// The rest belongs to the goroutine of run.
	listeners       map[port]listener
	byKey           map[Key]*session // by canonical key
	byPeer          map[netip.Addr][]*session
	byDiscriminator map[uint32]*session
	schedule        schedule
	discards        map[string]uint64
	incoming        datagram
	closed          bool
}

// NewServer returns a running server without sessions.
func NewServer(o Options) *Server {
	return newServer(udpTransport{inNamespace: o.InNamespace}, o.OnChange)
}

func newServer(t transport, onChange func(Event)) *Server {
	s := &Server{
		transport:       t,
		events:          newEventQueue(onChange),
		commands:        make(chan func()),
		readable:        make(chan struct{}, 1),
		stopped:         make(chan struct{}),
		listeners:       map[port]listener{},
		byKey:           map[Key]*session{},
		byPeer:          map[netip.Addr][]*session{},
		byDiscriminator: map[uint32]*session{},
		discards:        map[string]uint64{},
	}
	go s.run()
	return s
}

// Apply makes configs the whole set of sessions. A session that stays keeps
// its state, and takes new timers through a poll sequence; one that goes tells
// its peer AdminDown. After an error nothing has changed. An interface or a
// local address that is missing is no error: the session waits for it.
func (s *Server) Apply(configs []SessionConfig) error {
	want := make(map[Key]SessionConfig, len(configs))
	for _, c := range configs {
		if err := c.Validate(); err != nil {
			return err
		}
		if _, twice := want[c.canonical()]; twice {
			return fmt.Errorf("BFD session %s is given twice", c.Key)
		}
		want[c.canonical()] = c
	}
	err := ErrClosed
	s.do(func() { err = s.reconcile(want) })
	return err
}

// Sessions returns the status of every session, ordered by peer.
func (s *Server) Sessions() []Status {
	var all []Status
	s.do(func() {
		for _, session := range s.schedule {
			all = append(all, session.status())
		}
	})
	slices.SortFunc(all, func(a, b Status) int {
		return cmp.Or(a.Peer.Compare(b.Peer), strings.Compare(a.String(), b.String()))
	})
	return all
}

// Discards counts the packets that were discarded, by reason, including those
// that belong to no session.
func (s *Server) Discards() map[string]uint64 {
	var counts map[string]uint64
	s.do(func() { counts = maps.Clone(s.discards) })
	return counts
}

// Close tells every peer AdminDown, so that none takes the end of its session
// for a failure, and returns once the last event has been delivered.
func (s *Server) Close() {
	s.do(func() {
		for key := range s.byKey {
			s.remove(key)
		}
		s.closeUnusedPorts()
		s.closed = true
	})
	<-s.events.drained
}

// do runs f on the server's goroutine, unless that has stopped.
func (s *Server) do(f func()) {
	done := make(chan struct{})
	select {
	case s.commands <- func() { f(); close(done) }:
		<-done
	case <-s.stopped:
	}
}

func (s *Server) run() {
	defer s.events.close()
	defer close(s.stopped)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for !s.closed {
		select {
		case <-timer.C:
		case <-s.readable:
		case f := <-s.commands:
			f()
		}
		// Only a deadline that had passed before the ports were drained proves
		// silence, however long this goroutine is suspended in between.
		now := time.Now()
		for p, l := range s.listeners {
			s.drain(p, l)
		}
		for len(s.schedule) > 0 && !now.Before(s.schedule[0].due) {
			s.schedule[0].advance(now)
			s.reschedule(s.schedule[0])
		}
		if len(s.schedule) > 0 {
			timer.Reset(time.Until(s.schedule[0].due))
		}
	}
}

func (s *Server) reschedule(session *session) {
	session.due = session.deadline()
	heap.Fix(&s.schedule, session.heapIndex)
}

func (s *Server) drain(p port, l listener) {
	for range drainLimit {
		if !l.receive(&s.incoming) {
			return
		}
		if err := s.deliver(p, &s.incoming); err != nil {
			s.discards[err.Error()]++
		}
	}
	signal(s.readable)
}

func (s *Server) deliver(on port, d *datagram) error {
	p, payload, err := parsePacket(d.payload)
	if err != nil {
		return err
	}
	d.payload = payload
	session := s.byDiscriminator[p.yourDiscriminator]
	if p.yourDiscriminator == 0 {
		session = s.match(on, d)
	}
	if session == nil || session.config.canonical().port() != on {
		return errNoSession
	}
	defer s.reschedule(session)
	return session.receive(&p, d, time.Now())
}

// match finds the session for a packet whose sender does not know our
// discriminator yet. A session that names the address or the interface wins
// over one that leaves it open.
func (s *Server) match(on port, d *datagram) *session {
	var best *session
	bestScore := -1
	for _, session := range s.byPeer[d.source] {
		k, score := session.config.canonical(), 0
		if k.Interface != "" {
			score += 2
		}
		if k.Local.IsValid() {
			score++
		}
		fits := k.port() == on && (!k.Local.IsValid() || k.Local == d.destination) &&
			(k.Interface == "" || session.sender.ifindex() == d.ifindex)
		if fits && score > bestScore {
			best, bestScore = session, score
		}
	}
	return best
}

// reconcile opens all that the new sessions need before it touches any old one.
func (s *Server) reconcile(want map[Key]SessionConfig) error {
	defer s.closeUnusedPorts()
	opened := map[Key]sender{}
	for key := range want {
		if s.byKey[key] != nil {
			continue
		}
		out, err := s.open(key)
		if err != nil {
			for _, out := range opened {
				out.close()
			}
			return fmt.Errorf("BFD session %s: %w", key, err)
		}
		opened[key] = out
	}
	for key, session := range s.byKey {
		if c, stays := want[key]; stays {
			session.configure(c)
			s.reschedule(session)
		} else {
			s.remove(key)
		}
	}
	for key, out := range opened {
		s.add(want[key], out)
	}
	return nil
}

func (s *Server) open(k Key) (sender, error) {
	if s.listeners[k.port()] == nil {
		l, err := s.transport.listen(k.port(), func() { signal(s.readable) })
		if err != nil {
			return nil, err
		}
		s.listeners[k.port()] = l
	}
	return s.transport.dial(k)
}

func (s *Server) add(c SessionConfig, out sender) {
	var discriminator uint32
	for discriminator == 0 || s.byDiscriminator[discriminator] != nil {
		discriminator = rand.Uint32()
	}
	key := c.canonical()
	session := newSession(c, discriminator, out, s.events.push, time.Now())
	s.byKey[key], s.byDiscriminator[discriminator] = session, session
	s.byPeer[key.Peer] = append(s.byPeer[key.Peer], session)
	heap.Push(&s.schedule, session)
}

func (s *Server) remove(key Key) {
	gone := s.byKey[key]
	gone.end(time.Now())
	heap.Remove(&s.schedule, gone.heapIndex)
	delete(s.byKey, key)
	delete(s.byDiscriminator, gone.discriminator)
	s.byPeer[key.Peer] = slices.DeleteFunc(s.byPeer[key.Peer], func(x *session) bool { return x == gone })
	if len(s.byPeer[key.Peer]) == 0 {
		delete(s.byPeer, key.Peer)
	}
}

func (s *Server) closeUnusedPorts() {
	used := map[port]bool{}
	for key := range s.byKey {
		used[key.port()] = true
	}
	for p, l := range s.listeners {
		if !used[p] {
			l.close()
			delete(s.listeners, p)
		}
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// eventQueue carries events to the client without ever making a session wait.
type eventQueue struct {
	mu      sync.Mutex
	pending []Event
	ready   chan struct{}
	drained chan struct{}
}

func newEventQueue(deliver func(Event)) *eventQueue {
	q := &eventQueue{ready: make(chan struct{}, 1), drained: make(chan struct{})}
	if deliver == nil {
		deliver = func(Event) {}
	}
	go func() {
		defer close(q.drained)
		for range q.ready {
			for _, e := range q.take() {
				deliver(e)
			}
		}
	}()
	return q
}

func (q *eventQueue) push(e Event) {
	q.mu.Lock()
	q.pending = append(q.pending, e)
	q.mu.Unlock()
	signal(q.ready)
}

func (q *eventQueue) take() []Event {
	q.mu.Lock()
	defer q.mu.Unlock()
	events := q.pending
	q.pending = nil
	return events
}

func (q *eventQueue) close() { close(q.ready) }
