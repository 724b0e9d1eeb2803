package monitor

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sort"
	"testing"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/asic/xdp"
	"github.com/nosd-router/nosd/internal/testenv"
)

// The setting of the paper's Table 3, with generated traffic for its traces.
const (
	zipfPrefixes  = 50_000
	zipfRate      = 100_000 // packets a second, all of one size
	zipfDedicated = 500
	zipfFailing   = 10_000 // failures strike the heaviest so many
	trialLength   = 30 * time.Second
)

// paperZoomer is the zooming of the paper's section 4.2: each node lives for one
// session, and hands its split worst counters to the next level.
type paperZoomer struct {
	layout Layout
	split  int
	chosen []asic.FancyPath
}

func (z *paperZoomer) zooms() []asic.FancyPath { return z.chosen }
func (z *paperZoomer) forget()                 { z.chosen = nil }

func (z *paperZoomer) observe(s *session, _ float64, _ func(asic.FancyPath) bool) map[asic.FancyPath]tally {
	if slices.ContainsFunc(z.chosen, func(p asic.FancyPath) bool { return !slices.Contains(s.zooms, p) }) {
		return nil // In the paper this is the pause between two sessions.
	}
	found := map[asic.FancyPath]tally{}
	var next []asic.FancyPath
	s.nodes(z.layout.Tree.Width, func(node asic.FancyPath, counts []count) {
		if node.Len > 0 && !slices.Contains(z.chosen, node) {
			return
		}
		var worst []int
		for i, c := range counts {
			if c.lossy() && int(node.Len) == z.layout.Tree.Depth-1 {
				found[node.Child(i)] = tally{c, s.began, s.ended}
			} else if c.lossy() && !slices.ContainsFunc(z.chosen, node.Child(i).Contains) {
				worst = append(worst, i)
			}
		}
		slices.SortStableFunc(worst, func(a, b int) int { return cmp.Compare(counts[b].lost, counts[a].lost) })
		for _, i := range worst[:min(len(worst), z.split)] {
			next = append(next, node.Child(i))
		}
	})
	z.chosen = next
	return found
}

// program is a router that runs the shipped BPF program. Traffic comes in on
// port 1, and the link is on port 2.
type program struct {
	testing.TB
	*xdp.Offline
	frames map[netip.Prefix][]byte
}

func (p *program) must(err error) {
	if err != nil {
		p.Fatal(err)
	}
}

func newProgram(t testing.TB, n byte, tree asic.FancyTree, routes []netip.Prefix) *program {
	testenv.Root(t)
	o, err := xdp.OpenOffline()
	p := &program{t, o, map[netip.Prefix][]byte{}}
	p.must(err)
	t.Cleanup(func() { p.must(o.Close()) })
	link := asictest.Port(2)
	link.MAC = endMAC(n)
	p.must(o.SetPorts([]asic.Port{asictest.Port(1), link}))
	p.must(o.SetFancyTree(tree))
	onward := asic.NextHop{Action: asic.Forward, Port: asic.PortID(3 - n), MAC: endMAC(n + 1)}
	p.must(asictest.Install(o, 1, onward, routes...))
	for i, route := range routes[:zipfDedicated] {
		p.must(o.WriteRoutes([]asic.RouteUpdate{{Key: route, Value: asic.Route{Tag: 1, FancySlot: uint16(i + 1)}}}))
	}
	return p
}

func (p *program) set(state asic.FancyPort) { p.must(p.SetFancyPort(2, state)) }

func (p *program) read(direction asic.FancyDirection, bank uint8, first int, counts []uint32) {
	p.must(p.ReadFancy(asic.FancyCounter{Port: 2, Direction: direction, Bank: bank, Index: first}, counts))
}

func (p *program) forward(prefix netip.Prefix, _ int) []byte {
	if p.frames[prefix] == nil {
		p.frames[prefix] = asictest.Packet{Dst: prefix.Addr().Next()}.Frame()
	}
	r, err := p.Process(1, p.frames[prefix])
	if p.must(err); r.Verdict != xdp.Forwarded {
		p.Fatalf("a packet for %v was not forwarded: %+v", prefix, r)
	}
	return slices.Clone(r.Frame)
}

func (p *program) arrive(frame []byte) {
	_, err := p.Process(2, frame)
	p.must(err)
}

// zipf is two such routers, and prefixes whose rates fall as one over their rank.
type zipf struct {
	testing.TB
	layout Layout
	routes []netip.Prefix
	rates  []float64
	behind map[asic.FancyPath][]netip.Prefix
	a, b   *program
}

func newZipf(t testing.TB) *zipf {
	z := &zipf{TB: t, layout: mustSize(t, zipfDedicated, 0, 3, 2), behind: map[asic.FancyPath][]netip.Prefix{}}
	var harmonic float64
	for rank := range zipfPrefixes {
		harmonic += 1 / float64(rank+1)
	}
	for rank, p := range sites(zipfPrefixes) {
		z.routes, z.rates = append(z.routes, p), append(z.rates, zipfRate/harmonic/float64(rank+1))
		if path := z.layout.Tree.Path(p); rank >= zipfDedicated {
			z.behind[path] = append(z.behind[path], p)
		}
	}
	z.a, z.b = newProgram(t, 1, z.layout.Tree, z.routes), newProgram(t, 2, z.layout.Tree, z.routes)
	return z
}

// trial sends Poisson traffic for some ranks, harms others among them at a random
// time, and returns how long each took to be found, and how many healthy
// prefixes were flagged.
func (z *zipf) trial(seed uint64, paper bool, loss float64, sending, harmed []int) (took map[int]time.Duration, falsely int) {
	s := newSim(z, seed, z.layout, z.a, z.b)
	s.routes, s.slots, s.behind = z.routes, z.routes[:zipfDedicated], z.behind
	s.a.Dedicate(s.slots, s.now)
	if paper {
		s.a.detector.zoomer = &paperZoomer{layout: z.layout, split: 2}
	}
	var total float64
	cumulative := make([]float64, len(sending))
	for i, rank := range sending {
		total += z.rates[rank]
		cumulative[i] = total
	}
	var next func()
	next = func() {
		s.send(sending[sort.SearchFloat64s(cumulative, total*s.rand.Float64())])
		s.after(time.Duration(s.rand.ExpFloat64()/total*float64(time.Second)), next)
	}
	next()
	s.run(100*ms + time.Duration(s.rand.Int64N(int64(200*ms))))

	ranks := map[netip.Prefix]int{}
	for _, rank := range harmed {
		ranks[z.routes[rank]] = rank
	}
	s.loss = func(to netip.Addr) float64 {
		site, _ := to.Prefix(map[bool]int{true: 24, false: 48}[to.Is4()])
		if _, hit := ranks[site]; hit {
			return loss
		}
		return 0
	}
	began, seen := s.now, 0
	took = map[int]time.Duration{}
	s.until(trialLength, func() bool {
		for ; seen < len(s.found); seen++ {
			for _, p := range s.found[seen].Prefixes {
				if rank, hit := ranks[p]; !hit {
					falsely++
				} else if _, already := took[rank]; !already {
					took[rank] = s.now.Sub(began)
				}
			}
		}
		return len(took) == len(harmed)
	})
	return took, falsely
}

// score weighs the outcomes of failures.
type score struct {
	bytes, prefixes, dedicated, tree, seconds, falsely mean
}

type mean struct{ sum, weight float64 }

func (m *mean) add(value, weight float64) { m.sum, m.weight = m.sum+value*weight, m.weight+weight }
func (m mean) value() float64             { return m.sum / max(m.weight, math.SmallestNonzeroFloat64) }

// add records the failure of a rank, which stands for so many prefixes and packets.
func (c *score) add(rank int, took map[int]time.Duration, prefixes, packets float64) {
	percent := 0.0
	if after, found := took[rank]; found {
		percent = 100
		c.seconds.add(after.Seconds(), prefixes)
	}
	c.bytes.add(percent, packets)
	c.prefixes.add(percent, prefixes)
	if rank < zipfDedicated {
		c.dedicated.add(percent, prefixes)
	} else {
		c.tree.add(percent, prefixes)
	}
}

// oneByOne fails one prefix from each of some strata, whose bounds grow
// geometrically. Only the prefixes that share its counter in the root send:
// the others lose nothing, and never meet it in a counter.
func (z *zipf) oneByOne(paper bool, loss float64, strata int) (c score) {
	pick := rand.New(rand.NewPCG(1, 1))
	for first, i := 0, 1; first < zipfFailing; i++ {
		end := max(first+1, int(math.Round(math.Pow(zipfFailing, float64(i)/float64(strata)))))
		if first < zipfDedicated {
			end = min(end, zipfDedicated)
		}
		end = min(end, first+2*zipfFailing/strata, zipfFailing)
		rank := first + pick.IntN(end-first)
		sending := []int{rank}
		for other, root := zipfDedicated, z.layout.Tree.Path(z.routes[rank]).Index[0]; rank >= zipfDedicated && other < zipfPrefixes; other++ {
			if other != rank && z.layout.Tree.Path(z.routes[other]).Index[0] == root {
				sending = append(sending, other)
			}
		}
		var packets float64
		for _, rate := range z.rates[first:end] {
			packets += rate
		}
		took, falsely := z.trial(uint64(i), paper, loss, sending, []int{rank})
		c.add(rank, took, float64(end-first), packets)
		c.falsely.add(float64(falsely), float64(end-first))
		first = end
	}
	return c
}

// atOnce fails 100 prefixes together, with all the traffic running.
func (z *zipf) atOnce(paper bool, loss float64) (c score) {
	harmed := rand.New(rand.NewPCG(1, 2)).Perm(zipfFailing)[:100]
	all := make([]int, zipfPrefixes)
	for i := range all {
		all[i] = i
	}
	took, falsely := z.trial(1, paper, loss, all, harmed)
	for _, rank := range harmed {
		c.add(rank, took, 1, z.rates[rank])
	}
	c.falsely.add(float64(falsely), 1)
	return c
}

// BenchmarkAccuracy repeats the paper's Table 3. Its figures depend on no clock.
func BenchmarkAccuracy(b *testing.B) {
	z := newZipf(b)
	run := func(failures string, loss float64, measure func(paper bool) score) {
		for _, zooming := range []string{"paper", "nosd"} {
			b.Run(fmt.Sprintf("%s/%v%%/%s", failures, 100*loss, zooming), func(b *testing.B) {
				var c score
				for b.Loop() {
					c = measure(zooming == "paper")
				}
				for unit, m := range map[string]mean{
					"%bytes": c.bytes, "%prefixes": c.prefixes, "%dedicated": c.dedicated, "%tree": c.tree, "s": c.seconds, "false": c.falsely,
				} {
					b.ReportMetric(m.value(), unit)
				}
			})
		}
	}
	for _, loss := range []float64{1, 0.75, 0.5, 0.1, 0.01, 0.001} {
		run("one", loss, func(paper bool) score { return z.oneByOne(paper, loss, 150) })
	}
	run("hundred", 1, func(paper bool) score { return z.atOnce(paper, 1) })
}

func TestProgramFindsWhatThePapersZoomingMisses(t *testing.T) {
	z := newZipf(t)
	for _, tc := range []struct {
		rank  int
		loss  float64
		paper bool
	}{{7, 0.01, true}, {600, 1, true}, {601, 1, true}, {600, 0.03, false}} {
		for paper, want := range map[bool]bool{true: tc.paper, false: true} {
			if took, _ := z.trial(1, paper, tc.loss, []int{tc.rank, tc.rank + 2}, []int{tc.rank}); (len(took) == 1) != want {
				t.Errorf("rank %d at a loss of %v, with the paper's zooming %v: found %v", tc.rank, tc.loss, paper, took)
			}
		}
	}
}
