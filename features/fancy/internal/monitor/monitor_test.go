package monitor

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nosd-router/nosd/asic"
)

// sites returns n prefixes, IPv4 and IPv6 in turn.
func sites(n int) []netip.Prefix {
	all := make([]netip.Prefix, n)
	for i := range all {
		all[i] = netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i)}), 24)
		if i%2 == 1 {
			all[i] = netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, 4: byte(i >> 8), 5: byte(i)}), 48)
		}
	}
	return all
}

// busy returns a link that has settled, with n prefixes at 100 packets a second
// each, of which the first five are dedicated.
func busy(t testing.TB, seed uint64, layout Layout, n int) *sim {
	s := newSim(t, seed, layout)
	s.route(sites(n), 5)
	for i := range n {
		s.flow(i, func() time.Duration { return 10 * ms })
	}
	s.run(300*ms + time.Duration(s.rand.Int64N(int64(200*ms))))
	return s
}

func standard(t testing.TB, seed uint64) *sim { return busy(t, seed, mustSize(t, 5, 0, 3, 2), 20) }

func (s *sim) harm(loss float64, prefixes ...netip.Prefix) {
	s.loss = func(a netip.Addr) float64 {
		if slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) }) {
			return loss
		}
		return 0
	}
}

func (s *sim) loseControl(share float64) {
	s.control = func() []time.Duration {
		if s.rand.Float64() < share {
			return nil
		}
		return []time.Duration{s.delay}
	}
}

func (s *sim) awaitFindings(n int, within time.Duration) time.Duration {
	s.Helper()
	took := s.until(within, func() bool { return len(s.a.detector.findings) == n })
	if got := s.a.Findings(); len(got) != n {
		s.Fatalf("after %v there are %d findings, want %d: %+v", within, len(got), n, got)
	}
	return took
}

func (s *sim) wantQuiet(state NeighborState) {
	s.Helper()
	if got := s.a.Status(); len(s.found) > 0 || got.Lost > 0 || got.Neighbor != state || s.a.marking != (state == Counting) {
		s.Fatalf("want no loss and a neighbor that is %s, got %+v and %+v", state, got, s.found)
	}
}

func TestOneHarmedPrefix(t *testing.T) {
	for _, tc := range []struct {
		route   int
		loss    float64
		control float64
		within  time.Duration
	}{
		{0, 1, 0, 150 * ms}, {10, 1, 0, time.Second}, {11, 0.1, 0, 2 * time.Second},
		{1, 1, 0.2, 150 * ms}, {11, 1, 0.2, time.Second}, {10, 0.1, 0.2, 2 * time.Second},
		{2, 0.01, 0, 20 * time.Second}, {12, 0.01, 0, 30 * time.Second},
	} {
		t.Run(fmt.Sprintf("%+v", tc), func(t *testing.T) {
			for seed := range uint64(3) {
				s := standard(t, seed)
				s.loseControl(tc.control)
				s.run(time.Second)
				s.harm(tc.loss, s.routes[tc.route])
				began := s.now
				s.awaitFindings(1, tc.within)
				s.run(time.Second)
				f := s.found[0]
				if len(s.found) != 1 || f.Prefixes[0] != s.routes[tc.route] || (f.Scope == ScopePrefix) != (tc.route < 5) {
					t.Errorf("found %+v", s.found)
				}
				if f.Lost < minLost || f.LastLoss.Before(began) || f.FirstLoss.Before(began.Add(-time.Second)) || f.Detected.Before(f.LastLoss) {
					t.Errorf("harmed at %v, and the evidence is %+v", began, f)
				}
			}
		})
	}
}

func TestAnyShapeFindsEveryHarmedPrefix(t *testing.T) {
	for _, shape := range [][3]int{{200, 1, 1}, {64, 2, 1}, {16, 3, 1}, {16, 4, 3}, {8, 6, 2}, {4, 8, 1}} {
		t.Run(fmt.Sprint(shape), func(t *testing.T) {
			s := busy(t, 1, mustSize(t, 5, shape[0], shape[1], shape[2]), 40)
			harmed := s.routes[10:13]
			s.harm(0.5, harmed...)
			s.awaitFindings(len(harmed), 10*time.Second)
			for _, p := range harmed {
				if s.a.detector.ofPath(s.layout.Tree.Path(p)) == nil {
					t.Errorf("%v is not among %+v", p, s.found)
				}
			}
		})
	}
}

// The paper's zooming needs a loss in three sessions running.
func TestRarePacketsAreEnough(t *testing.T) {
	s := newSim(t, 1, mustSize(t, 0, 0, 3, 2))
	s.route(sites(1), 0)
	s.flow(0, func() time.Duration { return 15 * time.Second })
	s.harm(1, s.routes...)
	s.awaitFindings(1, 61*time.Second)
}

func TestEveryPacketIsCounted(t *testing.T) {
	s := newSim(t, 1, mustSize(t, 5, 0, 3, 2))
	s.route(sites(10), 5)
	s.loseControl(0.05)
	s.run(time.Second)
	for i := range 5000 {
		s.send(i % 10)
		s.run(ms)
	}
	s.run(time.Second)
	if got := s.a.Status(); got.Sent != 5000 || got.Retransmissions == 0 {
		t.Errorf("sent 5000 packets, and the status is %+v", got)
	}
}

func TestUniformLossIsABadLink(t *testing.T) {
	for _, loss := range []float64{1, 0.1, 0.01} {
		s := busy(t, 1, mustSize(t, 5, 0, 3, 2), 100)
		s.loss = func(netip.Addr) float64 { return loss }
		s.until(3*time.Second, func() bool { return s.a.detector.link() != nil })
		if f := s.a.Findings(); len(f) != 1 || f[0].Scope != ScopeLink {
			t.Fatalf("at a loss of %v, found %+v", loss, f)
		}
		s.run(10 * time.Second)
		if f := s.a.Findings(); len(f) != 1 || f[0].ID != s.found[len(s.found)-1].ID || f[0].ProbesLost == 0 {
			t.Fatalf("while the loss lasts, found %+v", f)
		}
		s.harm(0)
		s.awaitFindings(0, 10*time.Second)
	}
}

func TestManyHarmedPrefixesAreNotABadLink(t *testing.T) {
	s := busy(t, 1, mustSize(t, 5, 0, 3, 2), 60)
	s.harm(1, s.routes[:35]...)
	s.awaitFindings(35, 10*time.Second)
	if f := s.a.detector.link(); f != nil {
		t.Errorf("found %+v", f)
	}
}

func TestLossThatHasNoBackupHidesNoOther(t *testing.T) {
	s := busy(t, 1, mustSize(t, 5, 0, 3, 2), 60)
	s.reroute = false
	s.harm(1, s.routes[10:25]...)
	s.awaitFindings(15, 10*time.Second)
	s.run(10 * time.Second)
	harmed := s.loss
	s.loss = func(a netip.Addr) float64 {
		return max(harmed(a), map[bool]float64{true: 0.05}[s.routes[40].Contains(a)])
	}
	s.awaitFindings(16, 5*time.Second)
}

func TestThreshold(t *testing.T) {
	for _, route := range []int{0, 6} {
		s := busy(t, 1, mustSize(t, 5, 0, 3, 2), 7)
		s.a.settings.Threshold = 0.05
		s.a.Configure(s.a.settings)
		s.harm(0.02, s.routes[route])
		s.run(time.Minute)
		if len(s.found) > 0 || s.a.Status().Lost == 0 {
			t.Errorf("2%% of loss with a threshold of 5%%: %+v, %+v", s.found, s.a.Status())
		}
		s.harm(0.5, s.routes[route])
		s.awaitFindings(1, 3*time.Second)
	}
}

func TestRecoveryNeedsProof(t *testing.T) {
	for _, route := range []int{0, 5} {
		s := busy(t, 1, mustSize(t, 5, 0, 3, 2), 7)
		s.harm(1, s.routes[route])
		s.awaitFindings(1, time.Second)
		s.run(5 * time.Second)
		if rate := s.a.Findings()[0].LossRate; rate != 1 {
			t.Errorf("every packet is lost, and the rate is %v", rate)
		}
		s.harm(0.02, s.routes[route]) // Better is not clean.
		s.run(20 * time.Second)
		s.harm(0)
		s.b.stopped = true // Nor is it proved while nobody counts.
		s.run(20 * time.Second)
		if f := s.a.Findings(); len(s.found) != 1 || len(f) != 1 || f[0].ProbesLost == 0 {
			t.Fatalf("found %+v, and %+v is left", s.found, f)
		}
		s.b.boot()
		s.awaitFindings(0, 10*time.Second)
	}
}

func TestProbesFollowRealTraffic(t *testing.T) {
	s := busy(t, 1, mustSize(t, 5, 0, 3, 2), 7)
	only := s.routes[1].Addr() // one address of a /48
	s.harm(1, netip.PrefixFrom(only, 128))
	s.awaitFindings(1, time.Second)
	s.a.Witness([]netip.Addr{s.routes[2].Addr(), only})
	s.run(20 * time.Second)
	if len(s.found) != 1 {
		t.Errorf("the traffic went back: %+v", s.found)
	}
}

func TestPlainRouterIsNeverSentAMark(t *testing.T) {
	s := newSim(t, 1, mustSize(t, 0, 0, 3, 2))
	s.b.stopped, s.cut = true, true
	s.until(time.Minute, func() bool { return s.a.marking })
	s.wantQuiet(NoNeighbor)
	if s.a.frames > 70 {
		t.Errorf("the search took %d frames in a minute", s.a.frames)
	}
}

func TestIdleLinkRestsAndLosesNoTime(t *testing.T) {
	s := newSim(t, 1, mustSize(t, 5, 0, 3, 2))
	s.route(sites(5), 5)
	s.run(10*time.Second + 300*ms)
	if got := s.a.Status().Sessions; got > 25 {
		t.Errorf("%d sessions in ten seconds without traffic", got)
	}
	s.harm(1, s.routes[0])
	s.flow(0, func() time.Duration { return 10 * ms })
	s.awaitFindings(1, 150*ms)
}

func TestStoppedPluginIsNotADeadLink(t *testing.T) {
	s := standard(t, 1)
	s.b.stopped = true
	s.run(3 * time.Second)
	s.wantQuiet(Silent)
	s.b.stopped = false
	s.run(2 * time.Second)
	s.wantQuiet(Counting)
}

func TestSilenceCountsOnlyOnceAPingWasAnswered(t *testing.T) {
	s := newSim(t, 1, mustSize(t, 0, 0, 3, 2))
	s.pingsFiltered = true
	s.run(time.Second)
	s.b.stopped = true
	s.run(5 * time.Second)
	s.wantQuiet(Silent)

	s.b.stopped = false
	s.run(3 * time.Second)
	s.pingsFiltered = false
	s.run(time.Minute)
	s.cut = true
	s.awaitFindings(1, 3*time.Second)
}

func TestLinkFailureEndsWhenAPlainRouterIsPluggedIn(t *testing.T) {
	s := newSim(t, 1, mustSize(t, 0, 0, 3, 2))
	s.run(time.Second)
	s.cut, s.b.stopped = true, true
	s.awaitFindings(1, 3*time.Second)
	for _, s.a.settings.Up = range []bool{false, true} {
		s.a.Configure(s.a.settings)
		s.run(2 * time.Second)
	}
	s.cut = false
	s.awaitFindings(0, 10*time.Second)
}

func TestLinkFailure(t *testing.T) {
	for _, neighborReturns := range []bool{true, false} {
		s := newSim(t, 1, mustSize(t, 0, 0, 3, 2))
		s.run(time.Second)
		s.cut = true
		s.awaitFindings(1, 3*time.Second)
		if got := s.a.Status(); s.found[0].Scope != ScopeUnreachable || got.Retransmissions != maxTries-1 || got.Neighbor != Unreachable {
			t.Fatalf("found %+v with status %+v", s.found, got)
		}
		s.run(20 * time.Second)
		s.cut, s.b.stopped = false, !neighborReturns
		if took := s.awaitFindings(0, 10*time.Second); took < 4*time.Second {
			t.Errorf("the link was trusted after only %v", took)
		}
	}
}

func TestOwnDropsAreNotLinkLoss(t *testing.T) {
	for direction, name := range []string{"egress", "ingress"} {
		s := busy(t, 1, mustSize(t, 5, 0, 3, 2), 20)
		congested := []*end{s.a, s.b}[direction]
		s.loss = func(netip.Addr) float64 {
			if s.rand.IntN(5) > 0 {
				return 0
			}
			congested.drops[direction]++
			return 1
		}
		s.run(5 * time.Second)
		s.wantQuiet(Counting)
		if s.a.Status().Excused == 0 {
			t.Errorf("%s: nothing was excused", name)
		}
	}
}

// No fate of the control messages, and no restart, may make a healthy link
// lose a packet.
func TestHealthyLinkThroughChaos(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		s := busy(t, rapid.Uint64().Draw(r, "seed"), mustSize(t, 5, 8, 3, 2), 7)
		s.a.settings.MTU, s.b.settings.MTU = 80, 80 // Reports come in parts after a restart.
		calm := s.control
		s.control = func() (delays []time.Duration) {
			for range s.rand.IntN(3) {
				// From overtaking the traffic by almost the whole window, to seconds late.
				delays = append(delays, s.delay-9*ms+time.Duration(s.rand.ExpFloat64()*float64(int64(ms)<<(s.rand.IntN(3)*5))))
			}
			return delays
		}
		for _, action := range rapid.SliceOfN(rapid.IntRange(0, 5), 1, 5).Draw(r, "actions") {
			e := []*end{s.a, s.b}[action%2]
			if action < 4 {
				e.stopped = true
				if action < 2 { // Its daemon turns the port off.
					e.Set(asic.FancyPort{})
				}
				s.run(time.Duration(rapid.IntRange(0, 700).Draw(r, "pause")) * ms)
				if e.stopped = false; action < 2 {
					e.boot()
				}
				e.step(func() error { return nil })
			}
			s.run(500 * ms)
			if got := s.a.Status(); got.Lost > 0 || len(s.found) > 0 {
				r.Fatalf("status %+v, findings %+v", got, s.found)
			}
		}
		s.control = calm
		if s.until(15*time.Second, func() bool { return s.a.Status().Neighbor == Counting }); s.a.Status().Neighbor != Counting {
			r.Fatalf("counting did not resume: %+v", s.a.Status())
		}
	})
}

func TestSecondRouterCannotTakeTheCounters(t *testing.T) {
	s := standard(t, 1)
	intruder := message{kind: start, source: asic.MAC{2, 9}, destination: broadcast, token: 9, count: 100}
	before := s.b.port.state.Receive
	if err := s.b.Receive(intruder.frame(), s.now); err != nil || s.b.port.state.Receive != before {
		t.Errorf("the port now counts for %+v (%v)", s.b.port.state.Receive, err)
	}
}

func TestSize(t *testing.T) {
	for _, tc := range []struct {
		memory, dedicated, width, depth, split int
		want                                   string
	}{
		{20 << 10, 0, 0, 3, 2, "width 180, 6 zooms, 20416 bytes"},
		{20 << 10, 500, 0, 3, 2, "width 107, 6 zooms, 20432 bytes"},
		{20 << 10, 0, 0, 8, 1, "width 158, 7 zooms"},
		{1 << 20, 0, 0, 8, 1, "width 256, 7 zooms"},
		{20 << 10, 1300, 0, 3, 2, "1300 dedicated prefixes and a tree of width 2, depth 3 and split 2 need 21472 bytes a port, and the memory budget is 20480"},
		{1 << 20, 0, 3000, 3, 2, "the data plane has 262144"},
		{20 << 10, 0, 0, 6, 4, "more than the 129 nodes"},
		{20 << 10, 0, 0, 9, 1, "depth from 1 to 8"},
		{1 << 20, 0, 300, 8, 1, "exceed 64 bits"},
	} {
		l, err := Size(tc.memory, tc.dedicated, tc.width, tc.depth, tc.split, roomy)
		got := fmt.Sprintf("width %d, %d zooms, %d bytes", l.Tree.Width, l.Zooms, l.Bytes())
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, tc.want) {
			t.Errorf("got %q, want %q", got, tc.want)
		}
	}
}

func FuzzReceive(f *testing.F) {
	for kind := start; kind <= report; kind++ {
		m := message{kind: kind, destination: broadcast, token: 1, count: 1}
		if kind == report {
			m.counts = []uint32{7}
		}
		f.Add(m.frame(), true)
	}
	layout := mustSize(f, 5, 4, 3, 2)
	f.Fuzz(func(t *testing.T, frame []byte, fromNeighbor bool) {
		s := busy(t, 1, layout, 6)
		s.a.counters, s.b.counters = newMemory(Layout{Tree: asic.FancyTree{Width: roomy.Counters, Depth: 1}}), newMemory(layout)
		s.until(time.Second, func() bool { return s.a.upstream.tree.stop != nil })
		m, ok := parseMessage(frame)
		if ok {
			if again, _ := parseMessage(m.frame()); fmt.Sprint(again) != fmt.Sprint(m) {
				t.Fatalf("%+v comes back as %+v", m, again)
			}
		}
		if u := s.a.upstream; ok && fromNeighbor { // as no mutation would guess
			m.source, m.token, m.epoch, m.sequence = s.b.settings.MAC, u.token, u.epoch, u.tree.stop.sequence
			frame = m.frame()
		}
		s.a.step(func() error { return s.a.Receive(frame, s.now) })
	})
}
