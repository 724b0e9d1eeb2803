package blink_test

import (
	"container/heap"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/nosd-router/nosd/asic/asictest"
)

// network simulates TCP senders whose packets pass a router and then a link that
// can lose them. The senders have SACK with RACK's loss detection, Reno's window
// and Linux's timers; half of them send tail loss probes.
type network struct {
	r      *rand.Rand
	now    time.Duration
	agenda agenda
	// loss is the share of segments that the link loses.
	loss float64
	// router sees the headers of each frame, and its length.
	router func(headers []byte, length int)
	flows  uint32
	data   []byte
	fin    []byte
}

const segmentSize = 1000

var destination = netip.MustParseAddr("10.1.0.1")

func newNetwork(seed uint64, router func([]byte, int)) *network {
	return &network{
		r: rand.New(rand.NewPCG(seed, 6)), router: router,
		data: asictest.Packet{Dst: destination, TCP: &layers.TCP{ACK: true}, Payload: segmentSize}.Frame(),
		fin:  asictest.Packet{Dst: destination, TCP: &layers.TCP{ACK: true, FIN: true}}.Frame(),
	}
}

type appointment struct {
	at time.Duration
	do func()
}

type agenda []appointment

func (a agenda) Len() int           { return len(a) }
func (a agenda) Less(i, j int) bool { return a[i].at < a[j].at }
func (a agenda) Swap(i, j int)      { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(x any)        { *a = append(*a, x.(appointment)) }
func (a *agenda) Pop() (x any) {
	x, *a = (*a)[len(*a)-1], (*a)[:len(*a)-1]
	return x
}

func (n *network) after(d time.Duration, do func()) { heap.Push(&n.agenda, appointment{n.now + d, do}) }

// run goes on for a time, or until stop is true.
func (n *network) run(d time.Duration, stop *bool) {
	end := n.now + d
	for !*stop && len(n.agenda) > 0 && n.agenda[0].at <= end {
		next := heap.Pop(&n.agenda).(appointment)
		n.now = next.at
		next.do()
	}
	if !*stop {
		n.now = end
	}
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

func (n *network) uniform(low, high float64) float64 { return low + (high-low)*n.r.Float64() }

func (n *network) logUniform(low, high float64) float64 {
	return math.Exp(n.uniform(math.Log(low), math.Log(high)))
}

// steady is the traffic of the Blink paper's §6.2: 900 slow flows, and then 100
// fast ones.
func (n *network) steady() {
	for i := range 1000 {
		rate, start := n.uniform(0.2, 1), n.r.Float64()
		if i >= 900 {
			rate, start = n.uniform(2.5, 20), 1+n.r.Float64()
		}
		n.after(seconds(start), func() { n.open().writeFor(time.Hour, rate, 1) })
	}
}

// churning starts 100 to 500 flows a second, as in the paper's §6.1. Four in five
// send up to ten segments at once and close within a second. The others last
// from 1 to 20 s, and write up to four segments from 1 to 20 times a second.
func (n *network) churning() {
	rate := n.uniform(100, 500)
	var arrive func()
	arrive = func() {
		n.after(seconds(n.r.ExpFloat64()/rate), arrive)
		if n.r.IntN(5) > 0 {
			n.open().writeFor(0, 1/n.uniform(0.1, 1), 1+n.r.IntN(10))
		} else {
			n.open().writeFor(seconds(n.logUniform(1, 20)), n.logUniform(1, 20), 1+n.r.IntN(4))
		}
	}
	arrive()
}

// sender is one connection. Its sequence numbers count segments.
type sender struct {
	*network
	ports, firstSeq uint32
	rtt             time.Duration
	probes          bool

	segments          []segment
	unacked, next     int
	window, threshold float64
	// recovery is the end of the window in which the last loss was seen.
	recovery       int
	backoff, timer int
	probed, closed bool
}

type segment struct {
	sentAt      time.Duration
	acked, lost bool
}

func (n *network) open() *sender {
	n.flows++
	return &sender{
		network: n, ports: n.flows, firstSeq: n.r.Uint32(), rtt: seconds(n.uniform(0.010, 0.300)),
		probes: n.r.IntN(2) == 0, window: 10, threshold: math.Inf(1),
	}
}

// writeFor writes some segments at a rate, with a little jitter, and then closes.
func (s *sender) writeFor(d time.Duration, rate float64, segments int) {
	s.segments = append(s.segments, make([]segment, segments)...)
	s.pump()
	gap := seconds(s.uniform(0.9, 1.1) / rate)
	s.after(gap, func() {
		if gap < d {
			s.writeFor(d-gap, rate, segments)
		} else {
			s.closed = true
			s.pump()
		}
	})
}

func (s *sender) emit(frame []byte, index int) {
	const tcp = 14 + 20
	binary.BigEndian.PutUint32(frame[tcp:], s.ports)
	binary.BigEndian.PutUint32(frame[tcp+4:], s.firstSeq+uint32(index*segmentSize))
	s.router(frame[:tcp+20], len(frame))
}

func (s *sender) send(index int) {
	s.emit(s.data, index)
	sentAt := s.now
	s.segments[index].sentAt, s.segments[index].lost, s.next = sentAt, false, max(s.next, index+1)
	if s.r.Float64() >= s.loss {
		// The segments of a burst arrive in order.
		s.after(s.rtt+time.Duration(index), func() { s.acknowledge(index, sentAt) })
	}
}

func (s *sender) inFlight() (n int) {
	for _, seg := range s.segments[s.unacked:s.next] {
		if !seg.acked && !seg.lost {
			n++
		}
	}
	return n
}

// pump sends what the window allows, lost segments first.
func (s *sender) pump() {
	flying, idle := s.inFlight(), s.unacked == s.next
	sent := false
	for i := s.unacked; i < len(s.segments) && float64(flying) < s.window; i++ {
		if i >= s.next || s.segments[i].lost {
			s.send(i)
			flying, sent = flying+1, true
		}
	}
	if sent && (idle || s.mayProbe()) {
		s.arm()
	}
	if s.closed && s.unacked == len(s.segments) {
		s.emit(s.fin, s.next)
		s.closed = false
	}
}

func (s *sender) acknowledge(index int, sentAt time.Duration) {
	if s.segments[index].acked {
		return
	}
	s.segments[index] = segment{acked: true}
	for i := s.unacked; i < s.next; i++ {
		seg := &s.segments[i]
		if seg.acked || seg.sentAt > sentAt || seg.sentAt == sentAt && i > index {
			continue
		}
		if seg.lost = true; i >= s.recovery {
			s.threshold, s.recovery = max(s.window/2, 2), s.next
			s.window = s.threshold
		}
	}
	if s.window < s.threshold {
		s.window++
	} else {
		s.window += 1 / s.window
	}
	for s.unacked < s.next && s.segments[s.unacked].acked {
		s.unacked++
	}
	s.backoff, s.probed = 0, false
	s.arm()
	s.pump()
}

func (s *sender) mayProbe() bool {
	return s.probes && !s.probed && s.backoff == 0 && s.unacked >= s.recovery
}

// arm restarts the timer, for a tail loss probe or for a timeout.
func (s *sender) arm() {
	const minRTO = 200 * time.Millisecond
	s.timer++
	if s.unacked == s.next {
		return
	}
	timer, delay, probe := s.timer, (s.rtt+minRTO)<<s.backoff, s.mayProbe()
	if probe && s.inFlight() > 1 {
		delay = min(delay, 2*s.rtt)
	}
	s.after(delay, func() {
		if timer == s.timer {
			s.expire(probe)
		}
	})
}

func (s *sender) expire(probe bool) {
	if s.probed = true; probe {
		s.send(min(s.next, len(s.segments)-1))
	} else {
		for i := s.unacked; i < s.next; i++ {
			s.segments[i].lost = !s.segments[i].acked
		}
		s.threshold, s.window, s.recovery, s.backoff = max(s.window/2, 2), 1, s.next, s.backoff+1
		s.pump()
	}
	s.arm()
}
