package bfd

import (
	"errors"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

const ms = time.Millisecond

var (
	addrA = netip.MustParseAddr("192.0.2.1")
	addrB = netip.MustParseAddr("192.0.2.2")
)

// host is a server on an in-memory transport, with a record of what it did.
type host struct {
	*Server
	t    *testing.T
	addr netip.Addr

	mu       sync.Mutex
	peer     *host // receives what this host sends, if set
	ports    map[port]*memoryPort
	senders  int
	busyPort port // cannot be opened, if it is not the zero port
	sent     []sentPacket
	events   []Event
}

type sentPacket struct {
	packet
	at time.Time
}

func newHost(t *testing.T, addr netip.Addr, sessions ...SessionConfig) *host {
	h := &host{t: t, addr: addr, ports: map[port]*memoryPort{}}
	h.Server = newServer(h, func(e Event) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.events = append(h.events, e)
	})
	t.Cleanup(h.Close)
	h.apply(sessions...)
	return h
}

// fast is a session at 3 x 50 ms.
func fast(peer netip.Addr) SessionConfig {
	return SessionConfig{Key: Key{Peer: peer}, TxInterval: 50 * ms, RxInterval: 50 * ms}
}

func (h *host) apply(sessions ...SessionConfig) {
	h.t.Helper()
	if err := h.Apply(sessions); err != nil {
		h.t.Fatal(err)
	}
	synctest.Wait()
}

func (h *host) sendTo(peer *host) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.peer = peer
}

// take returns what has been sent and reported since the last call.
func (h *host) take() (sent []sentPacket, events []Event) {
	synctest.Wait()
	h.mu.Lock()
	defer h.mu.Unlock()
	sent, events, h.sent, h.events = h.sent, h.events, nil, nil
	return sent, events
}

func (h *host) status() Status {
	synctest.Wait()
	return h.Sessions()[0]
}

func (h *host) want(s State) {
	h.t.Helper()
	if got := h.status(); got.State != s {
		h.t.Fatalf("%s is %v, want %v (last error: %v)", h.addr, got.State, s, got.LastError)
	}
}

// arrive queues a datagram, and wakes the server unless told not to.
func (h *host) arrive(on port, d datagram, wake bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if p := h.ports[on]; p != nil {
		d.arrived = time.Now()
		p.queue = append(p.queue, d)
		if wake {
			p.wake()
		}
	}
}

func (h *host) listen(p port, wake func()) (listener, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if p != (port{}) && p == h.busyPort {
		return nil, errors.New("address already in use")
	}
	h.ports[p] = &memoryPort{host: h, port: p, wake: wake}
	return h.ports[p], nil
}

func (h *host) dial(k Key) (sender, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.senders++
	return memorySender{h, k}, nil
}

type memoryPort struct {
	host  *host
	port  port
	wake  func()
	queue []datagram
}

func (p *memoryPort) receive(d *datagram) bool {
	p.host.mu.Lock()
	defer p.host.mu.Unlock()
	if len(p.queue) == 0 {
		return false
	}
	*d, p.queue = p.queue[0], p.queue[1:]
	return true
}

func (p *memoryPort) close() {
	p.host.mu.Lock()
	defer p.host.mu.Unlock()
	delete(p.host.ports, p.port)
}

type memorySender struct {
	host *host
	key  Key
}

func (s memorySender) send(b []byte) error {
	p, _, err := parsePacket(b)
	if err != nil {
		s.host.t.Errorf("sent a bad packet %x: %v", b, err)
	}
	s.host.mu.Lock()
	s.host.sent = append(s.host.sent, sentPacket{p, time.Now()})
	peer := s.host.peer
	s.host.mu.Unlock()
	if peer != nil {
		peer.arrive(s.key.port(), datagram{payload: slices.Clone(b), source: s.host.addr, ttl: maxTTL}, true)
	}
	return nil
}

func (s memorySender) ifindex() int { return map[string]int{"eth1": 1, "eth2": 2}[s.key.Interface] }

func (s memorySender) close() {
	s.host.mu.Lock()
	defer s.host.mu.Unlock()
	s.host.senders--
}

// pair connects two real servers, and gives them time to come up.
func pair(t *testing.T, toB, toA SessionConfig) (a, b *host) {
	a, b = newHost(t, addrA, toB), newHost(t, addrB, toA)
	a.sendTo(b)
	b.sendTo(a)
	time.Sleep(3 * time.Second)
	return a, b
}

// script plays the peer of a host's first session by hand.
type script struct {
	*host
	next packet
}

// scripted returns a host whose session is in the given state, with any poll
// sequence finished and nothing left to take.
func scripted(t *testing.T, c SessionConfig, state State) *script {
	s := &script{host: newHost(t, addrA, c)}
	s.next = packet{multiplier: 3, myDiscriminator: 7, yourDiscriminator: s.status().Discriminator, timers: timers{50 * ms, 50 * ms}}
	if state >= Init {
		s.say(Down, 0)
	}
	if state == Up {
		s.say(Up, 0)
		s.say(Up, flagFinal)
		s.say(Up, 0)
	}
	s.want(state)
	s.take()
	return s
}

func (s *script) datagram(state State, f flags) datagram {
	s.next.state, s.next.flags = state, f
	return datagram{payload: s.next.append(nil), source: addrB, destination: addrA, ttl: maxTTL}
}

func (s *script) say(state State, f flags) {
	s.arrive(port{}, s.datagram(state, f), true)
	synctest.Wait()
}

// chat keeps the session up for a while.
func (s *script) chat(d time.Duration, f flags) {
	for range d / (10 * ms) {
		s.say(Up, f)
		time.Sleep(10 * ms)
	}
}

// fakeTime runs a subtest on a fake clock.
func fakeTime(t *testing.T, name string, f func(*testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, f) })
}
