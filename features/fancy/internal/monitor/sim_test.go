package monitor

import (
	"container/heap"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/nosd-router/nosd/asic"
)

const ms = time.Millisecond

var roomy = asic.FancyCapacity{Counters: asic.MaxFancyCounters, Depth: asic.MaxFancyDepth, Zooms: 128}

// sim is two monitors on a virtual clock. Traffic goes from a to b.
type sim struct {
	testing.TB
	rand, probeLuck *rand.Rand
	now             time.Time
	queue           events
	layout          Layout
	a, b            *end

	delay time.Duration
	// control decides the delays of the copies of a control message.
	control func() []time.Duration
	// loss gives the share of a destination's packets that the link drops.
	loss func(netip.Addr) float64
	// cut drops everything, pings too.
	cut bool
	// pingsFiltered drops only those.
	pingsFiltered bool

	slots  []netip.Prefix
	routes []netip.Prefix
	// reroute keeps the traffic of findings off the link.
	reroute bool
	// found is every finding so far, and diverted has the prefixes of those that last.
	found    []Finding
	diverted map[netip.Prefix]bool
	revision uint64
	behind   map[asic.FancyPath][]netip.Prefix
}

// counters is what a simulation needs of a data plane.
type counters interface {
	set(asic.FancyPort)
	read(direction asic.FancyDirection, bank uint8, first int, counts []uint32)
	// forward routes a packet for the prefix out of the port, and returns its frame.
	forward(prefix netip.Prefix, slot int) []byte
	arrive(frame []byte)
}

type end struct {
	*Monitor
	*sim
	counters
	settings Settings
	peer     *end
	stopped  bool // its plugin takes no turn
	wakeAt   time.Time
	drops    [2]uint32
	marking  bool
	frames   int
}

type event struct {
	at  time.Time
	seq int
	do  func()
}

type events struct {
	items []event
	seq   int
}

func (q *events) Len() int      { return len(q.items) }
func (q *events) Swap(i, j int) { q.items[i], q.items[j] = q.items[j], q.items[i] }
func (q *events) Push(x any)    { q.items = append(q.items, x.(event)) }

func (q *events) Less(i, j int) bool {
	a, b := &q.items[i], &q.items[j]
	return a.at.Before(b.at) || a.at.Equal(b.at) && a.seq < b.seq
}

func (q *events) Pop() any {
	last := q.items[len(q.items)-1]
	q.items = q.items[:len(q.items)-1]
	return last
}

func mustSize(t testing.TB, dedicated, width, depth, split int) Layout {
	layout, err := Size(20<<10, dedicated, width, depth, split, roomy)
	if err != nil {
		t.Fatal(err)
	}
	return layout
}

// newSim starts both monitors, on the given data planes or on ones in memory.
func newSim(t testing.TB, seed uint64, layout Layout, planes ...counters) *sim {
	s := &sim{
		TB: t, rand: rand.New(rand.NewPCG(seed, 1)), probeLuck: rand.New(rand.NewPCG(seed, 2)),
		now: time.Unix(1e9, 0), layout: layout, delay: 10 * ms, reroute: true,
		loss: func(netip.Addr) float64 { return 0 }, behind: map[asic.FancyPath][]netip.Prefix{},
	}
	s.control = func() []time.Duration { return []time.Duration{s.delay} }
	planes = append(planes, newMemory(layout), newMemory(layout))
	s.a, s.b = s.newEnd(1, planes[0]), s.newEnd(2, planes[1])
	s.a.peer, s.b.peer = s.b, s.a
	s.a.boot()
	s.b.boot()
	return s
}

func endMAC(n byte) asic.MAC { return asic.MAC{2, 0, 0, 0, 0, n} }

func (s *sim) newEnd(n byte, c counters) *end {
	return &end{sim: s, counters: c, settings: Settings{
		Up: true, MAC: endMAC(n), MTU: 1500, Addresses: []netip.Addr{netip.AddrFrom4([4]byte{192, 0, 2, n})},
		SlotInterval: 50 * ms, TreeInterval: 200 * ms, Threshold: 1e-4, RecoveryTime: 5 * time.Second,
	}}
}

func (s *sim) after(d time.Duration, do func()) {
	s.queue.seq++
	heap.Push(&s.queue, event{s.now.Add(d), s.queue.seq, do})
}

// until runs for d, or until done, and returns how long that took.
func (s *sim) until(d time.Duration, done func() bool) time.Duration {
	began := s.now
	for s.queue.Len() > 0 && !s.queue.items[0].at.After(began.Add(d)) {
		e := heap.Pop(&s.queue).(event)
		s.now = e.at
		if e.do(); done() {
			return s.now.Sub(began)
		}
	}
	s.now = began.Add(d)
	return d
}

func (s *sim) run(d time.Duration) { s.until(d, func() bool { return false }) }

func (s *sim) route(prefixes []netip.Prefix, dedicated int) {
	s.routes, s.slots = prefixes, prefixes[:dedicated]
	for _, p := range prefixes[dedicated:] {
		path := s.layout.Tree.Path(p)
		s.behind[path] = append(s.behind[path], p)
	}
	s.a.Dedicate(s.slots, s.now)
}

// flow sends a route's packets for ever, with gaps from gap.
func (s *sim) flow(route int, gap func() time.Duration) {
	var next func()
	next = func() {
		s.send(route)
		s.after(gap(), next)
	}
	s.after(time.Duration(s.rand.Float64()*float64(gap())), next)
}

func (s *sim) send(route int) {
	prefix, slot := s.routes[route], 0
	if route < len(s.slots) {
		slot = route + 1
	}
	// Every packet draws its luck, so that what is found cannot change the traffic.
	if luck := s.rand.Float64(); !s.diverted[prefix] {
		s.carry(s.a.forward(prefix, slot), prefix.Addr(), s.b, luck)
	}
}

func (s *sim) carry(frame []byte, to netip.Addr, far *end, luck float64) {
	if !s.cut && luck >= s.loss(to) {
		s.after(s.delay, func() { far.arrive(frame) })
	}
}

// review does the plugin's and the arbiter's part.
func (s *sim) review() {
	if s.a.Revision() == s.revision {
		return
	}
	s.revision, s.diverted = s.a.Revision(), map[netip.Prefix]bool{}
	for _, f := range s.a.Findings() {
		var behind []netip.Prefix
		if f.Scope == ScopePath {
			behind = s.behind[f.Paths[0]]
		} else if f.Scope != ScopePrefix {
			behind = s.routes
		}
		s.a.Name(f.ID, behind)
		if f.Detected.Equal(s.now) {
			f.Prefixes = slices.Concat(f.Prefixes, behind)
			s.found = append(s.found, f)
		}
	}
	for _, f := range s.a.Findings() {
		for _, p := range f.Prefixes {
			s.diverted[p] = s.reroute
		}
	}
}

// boot starts the end's plugin afresh.
func (e *end) boot() {
	e.stopped = false
	e.Monitor = New(e, e.layout, roomy.Counters, e.settings)
	e.Dedicate(e.slots, e.now)
	e.step(func() error { return nil })
}

func (e *end) step(act func() error) {
	if e.stopped {
		return
	}
	if err := act(); err != nil {
		e.Fatal(err)
	}
	next, err := e.Advance(e.now)
	if err != nil {
		e.Fatal(err)
	}
	if e == e.a {
		e.review()
	}
	if e.wakeAt.After(e.now) && !next.Before(e.wakeAt) {
		return
	}
	e.wakeAt = next
	e.after(max(next.Sub(e.now), 0), func() {
		if e.wakeAt.Equal(next) {
			e.step(func() error { return nil })
		}
	})
}

func (e *end) Set(state asic.FancyPort) {
	e.marking = state.Send.Token != 0
	e.set(state)
}

func (e *end) Read(direction asic.FancyDirection, bank uint8, first int, counts []uint32) (uint32, error) {
	if len(counts) > 0 {
		e.read(direction, bank, first, counts)
	}
	return e.drops[direction], nil
}

func (e *end) Send(frames ...[]byte) {
	for _, frame := range frames {
		e.frames++
		if frame[6] == asic.FancyMarkPrefix {
			to, _ := netip.AddrFromSlice(map[byte][]byte{4: frame[30:34], 6: frame[38:54]}[frame[14]>>4])
			e.carry(frame, to, e.peer, e.probeLuck.Float64())
			continue
		}
		for _, delay := range e.control() {
			if !e.cut {
				e.after(delay, func() { e.peer.step(func() error { return e.peer.Receive(frame, e.now) }) })
			}
		}
	}
}

func (e *end) Ping(netip.Addr) {
	answered, asker := !e.cut && !e.pingsFiltered, e.Monitor
	e.after(300*ms, func() {
		if e.Monitor == asker {
			e.step(func() error { return e.Pinged(answered, e.now) })
		}
	})
}

// memory is the counters of a port, as the HAL defines them. They start near
// the point where they wrap.
type memory struct {
	tree   asic.FancyTree
	state  asic.FancyPort
	counts [2][2][]uint32
}

func newMemory(l Layout) *memory {
	m := &memory{tree: l.Tree}
	for i := range 4 {
		m.counts[i/2][i%2] = slices.Repeat([]uint32{1<<32 - 50}, l.Counters())
	}
	return m
}

func (m *memory) set(state asic.FancyPort) { m.state = state }

func (m *memory) read(direction asic.FancyDirection, bank uint8, first int, counts []uint32) {
	copy(counts, m.counts[direction][bank][first:])
}

func (m *memory) forward(prefix netip.Prefix, slot int) []byte {
	frame := make([]byte, 12)
	if m.state.Send.Token != 0 {
		mark := asic.FancyMark{Token: m.state.Send.Token, Bank: m.state.SlotBank, Counter: uint16(slot - 1)}
		if slot == 0 {
			mark.Bank, mark.Counter = m.state.TreeBank, uint16(m.tree.Counter(m.tree.Path(prefix), m.state.Zooms))
		}
		m.counts[asic.FancySent][mark.Bank][mark.Counter]++
		*(*asic.MAC)(frame[6:]) = mark.MAC()
	}
	return frame
}

func (m *memory) arrive(frame []byte) {
	if ours := (asic.FancyMark{Token: m.state.Receive.Token}).MAC(); [4]byte(frame[6:]) == [4]byte(ours[:]) {
		m.counts[asic.FancyReceived][frame[10]>>6&1][int(frame[10]&0x3f)<<8|int(frame[11])]++
	}
}
