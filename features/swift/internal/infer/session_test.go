package infer

import (
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

var epoch = time.Unix(1_500_000_000, 0)

// rig is a session with made-up prefixes, and all that it has reported.
type rig struct {
	*Session
	params  Params
	reports []Burst
	next    uint32
}

func newRig(change ...func(*Params)) *rig {
	r := &rig{params: Defaults()}
	for _, c := range change {
		c(&r.params)
	}
	r.Session = NewSession(&r.params, func(b Burst) { r.reports = append(r.reports, b) })
	r.Advance(epoch)
	return r
}

func route(n uint32) Route {
	return Route{Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(n >> 16), byte(n >> 8), byte(n)}), 24)}
}

// originate announces n new routes.
func (r *rig) originate(n int, asPath ...uint32) []Route {
	routes := make([]Route, n)
	for i := range routes {
		r.next++
		routes[i] = route(r.next)
	}
	r.announce(routes, asPath...)
	return routes
}

func (r *rig) announce(routes []Route, asPath ...uint32) {
	for _, route := range routes {
		r.Announce(route, asPath)
	}
}

func (r *rig) withdraw(routes ...[]Route) {
	for _, route := range slices.Concat(routes...) {
		r.Withdraw(route)
	}
}

func (r *rig) wait(d time.Duration) { r.Advance(r.now.Add(d)) }

// conclude infers now, whatever the count of withdrawals.
func (r *rig) conclude() []Link {
	r.params.Trigger, r.params.Certain = r.burst.evidence, 0
	r.infer()
	return r.burst.Links
}

func (r *rig) expect(t *testing.T, want ...Link) {
	t.Helper()
	if b, _ := r.Burst(); !slices.Equal(b.Links, want) {
		t.Fatalf("after %d withdrawals the links are %v, want %v", b.Withdrawals, b.Links, want)
	}
}

func shuffled(routes ...[]Route) []Route {
	all := slices.Concat(routes...)
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	return all
}

// figure1 is what AS 1 has from AS 2 in the paper's Figure 1.
func figure1() (r *rig, s6, s7, s8 []Route) {
	r = newRig()
	r.originate(1000, 2)
	r.originate(1000, 2, 5)
	return r, r.originate(1000, 2, 5, 6), r.originate(10_000, 2, 5, 6, 7), r.originate(10_000, 2, 5, 6, 8)
}

func TestThePapersExample(t *testing.T) {
	r, s6, s7, s8 := figure1()
	r.announce(s7, 2, 4, 7)
	r.withdraw(shuffled(s6, s8))
	r.expect(t, Link{5, 6})

	// Figure 4: the shares at the end of the burst.
	tally := r.tally(make([]bool, len(r.tree.links)))
	for link, want := range map[Link]struct{ ws, ps float64 }{{2, 5}: {1, 11. / 12}, {5, 6}: {1, 1}, {6, 8}: {10. / 11, 1}} {
		got := math.Exp(r.params.score(tally.byLink[r.tree.linkIDs[link]], tally.total))
		if fs := math.Pow(want.ws*want.ws*want.ws*want.ps, 0.25); math.Abs(got-fs) > 1e-9 {
			t.Errorf("the fit score of %v is %v, want %v", link, got, fs)
		}
	}
}

func TestLinksThatCannotBeToldApartAreAllReturned(t *testing.T) {
	r, s6, s7, s8 := figure1()
	r.announce(s6, 2, 4, 6)
	r.announce(s7, 2, 4, 7)
	r.withdraw(s8)
	r.expect(t, Link{5, 6}, Link{6, 8})
}

// Theorem 4.1: at the end of the burst, the failed link is among those inferred.
func TestInferenceIsSound(t *testing.T) {
	bursts := 0
	rapid.Check(t, func(t *rapid.T) {
		g := newGraph()
		size := rapid.Uint32Range(3, 40).Draw(t, "ASes")
		for as := uint32(2); as <= size; as++ {
			for i, other := range rapid.SliceOfNDistinct(rapid.Uint32Range(1, as-1), 1, 3, rapid.ID).Draw(t, "neighbors") {
				if i == 0 || rapid.Bool().Draw(t, "buys") {
					g.sell(other, as)
				} else {
					g.peer(other, as)
				}
			}
		}
		neighbor, full := rapid.Uint32Range(1, min(size, 5)).Draw(t, "neighbor"), rapid.Bool().Draw(t, "full table")
		weights := rapid.SliceOfN(rapid.IntRange(1, 5), len(g.ases), len(g.ases)).Draw(t, "prefixes")
		load := func() (*rig, [][]Route) {
			g.down = Link{}
			r, routes := newRig(func(p *Params) { p.Start, p.Stop = 1, 0 }), make([][]Route, len(g.ases))
			for i, origin := range g.ases {
				if path := g.offer(neighbor, origin, full); path != nil {
					routes[i] = r.originate(weights[i], path...)
				}
			}
			return r, routes
		}
		healthy, _ := load()
		for _, failed := range healthy.Weights(len(g.ases), 1) {
			r, routes := load()
			g.down = failed.Link
			for i, origin := range g.ases {
				if path := g.offer(neighbor, origin, full); path != nil {
					r.announce(routes[i], path...)
				} else {
					r.withdraw(routes[i])
				}
			}
			if r.burst == nil {
				continue
			}
			if bursts++; !slices.Contains(r.conclude(), failed.Link) {
				t.Fatalf("%v failed, and %v were inferred", failed.Link, r.burst.Links)
			}
		}
	})
	if bursts == 0 {
		t.Error("no failure caused a burst")
	}
}

func TestBurstsStartAndStop(t *testing.T) {
	r := newRig()
	routes := r.originate(5000, 2, 5)
	r.withdraw(routes[:1499])
	r.wait(10 * time.Second)
	r.withdraw(routes[1499:2998])
	if len(r.reports) > 0 {
		t.Fatalf("1,499 in each of two windows made a burst: %+v", r.reports)
	}
	r.wait(9 * time.Second)
	r.withdraw(routes[2998:3008])
	if r.wait(9 * time.Second); len(r.reports) != 1 {
		t.Fatalf("with 10 left in the window: %+v", r.reports)
	}
	r.withdraw(routes[3008:3017])
	r.wait(time.Second)
	if b := r.reports[len(r.reports)-1]; !b.Ended || b.Withdrawals != 1518 || !b.Start.Equal(epoch.Add(10*time.Second)) {
		t.Errorf("with 9 left in the window: %+v", b)
	}
}

func TestABurstEndsOnANoisySessionAndWhenTheClockIsSetBack(t *testing.T) {
	r := newRig()
	routes := r.originate(20_000, 2, 5)
	r.withdraw(routes[:2000])
	for noise := range slices.Chunk(routes[2000:14_000], 20) {
		r.wait(time.Second)
		r.withdraw(noise)
	}
	if _, on := r.Burst(); on {
		t.Error("the burst outlasts MaxDuration")
	}
	r.withdraw(routes[14_000:])
	r.wait(-time.Hour)
	if _, on := r.Burst(); on {
		t.Error("the burst waits for the clock to catch up")
	}
}

func TestHistoryDelaysLargePredictions(t *testing.T) {
	for size, after := range map[int]int{9999: 2500, 10_000: 5000, 49_999: 7500, 99_999: 10_000, 100_000: 20_000} {
		r := newRig()
		r.withdraw(r.originate(size, 2, 5)[:min(size, 21_000)])
		if b, _ := r.Burst(); b.InferredAfter != after || b.Predicted != size-after {
			t.Errorf("%d routes: got %+v, want an inference after %d", size, b, after)
		}
	}
}

func TestLinksWithACommonEndpoint(t *testing.T) {
	t.Run("out of an AS", func(t *testing.T) {
		r := newRig()
		r.originate(50_000, 2, 5)
		r.originate(50_000, 2, 5, 9)
		r.withdraw(shuffled(r.originate(2000, 2, 5, 6), r.originate(2000, 2, 5, 7), r.originate(2000, 2, 5, 8)))
		r.expect(t, Link{5, 6}, Link{5, 7}, Link{5, 8})
	})
	t.Run("into an AS", func(t *testing.T) {
		r := newRig()
		r.originate(50_000, 2, 3)
		r.originate(50_000, 2, 4)
		r.withdraw(shuffled(r.originate(2000, 2, 3, 6), r.originate(2000, 2, 4, 6)))
		r.expect(t, Link{3, 6}, Link{4, 6})
	})
}

func TestBranchesThatFallFirstDoNotHideTheirTrunk(t *testing.T) {
	r := newRig()
	r.originate(3000, 2, 5)
	var branches [][]Route
	for origin := range uint32(90) {
		branches = append(branches, r.originate(100, 2, 5, 6, 100+origin))
	}
	r.withdraw(branches[:25]...)
	r.expect(t, Link{5, 6})
}

func TestALinkThatIsCrossedBothWaysIsOneLink(t *testing.T) {
	r := newRig()
	r.originate(9000, 2, 5)
	r.originate(9000, 2, 6)
	r.withdraw(r.originate(1000, 2, 5, 6), r.originate(1500, 2, 6, 5))
	r.expect(t, Link{5, 6}, Link{6, 5})
}

func TestPrependingIsNoLink(t *testing.T) {
	r := newRig()
	r.originate(9000, 2, 5)
	r.withdraw(r.originate(1500, 2, 2, 5, 5, 5, 6, 6), r.originate(1500, 2, 5, 6))
	r.expect(t, Link{5, 6})
}

func TestWithdrawalsThatTellOfNoLink(t *testing.T) {
	t.Run("unknown prefixes", func(t *testing.T) {
		r := newRig()
		known := r.originate(3000, 2, 5)
		r.withdraw(slices.Repeat(known[:1], 30_000))
		if b, _ := r.Burst(); b.Unknown != 29_999 || b.Inferences > 0 {
			t.Errorf("got %+v", b)
		}
	})
	t.Run("the neighbor's own prefixes, and a little noise", func(t *testing.T) {
		r := newRig()
		r.withdraw(r.originate(3000, 2, 5)[:5], r.originate(30_000, 2))
		r.expect(t)
	})
	t.Run("a few prefixes that flap", func(t *testing.T) {
		r := newRig()
		flapping := r.originate(5000, 2, 5)[:100]
		for range 300 {
			r.withdraw(flapping)
			r.announce(flapping, 2, 5)
		}
		r.expect(t)
	})
}

func TestAnEarlyInferenceIsCorrected(t *testing.T) {
	r, s6, s7, s8 := figure1()
	r.withdraw(s8[:5000])
	r.expect(t, Link{6, 8})
	r.withdraw(s6, s7[:4000])
	r.expect(t, Link{5, 6})
}

func TestARerouteWidensToASecondRegion(t *testing.T) {
	r := newRig()
	r.originate(200_000, 2, 3)
	r.originate(200_000, 2, 4)
	first, second := r.originate(30_000, 2, 3, 6), r.originate(8000, 2, 4, 7)
	r.withdraw(first)
	r.expect(t, Link{3, 6})
	r.withdraw(second[:2500])
	r.expect(t, Link{3, 6}, Link{4, 7})
}

// The session's tables agree with a plain map under any churn, pruning included.
func TestTablesFollowAnyChurn(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r, model := newRig(), map[Route][]uint32{}
		routes := rapid.Custom(func(t *rapid.T) Route {
			return Route{route(rapid.Uint32Range(1, 8).Draw(t, "prefix")).Prefix, rapid.Uint32Range(0, 1).Draw(t, "path ID")}
		})
		t.Repeat(map[string]func(*rapid.T){
			"announce": func(t *rapid.T) {
				route, path := routes.Draw(t, "route"), rapid.SliceOfNDistinct(rapid.Uint32Range(1, 6), 0, 6, rapid.ID).Draw(t, "path")
				r.pruneAt = 0
				r.Announce(route, path)
				model[route] = path
			},
			"withdraw": func(t *rapid.T) {
				route := routes.Draw(t, "route")
				r.Withdraw(route)
				delete(model, route)
			},
			"wait": func(*rapid.T) { r.wait(time.Minute) },
			"": func(t *rapid.T) {
				got, want := map[Link]int{}, map[Link]int{}
				for _, w := range r.Weights(4, 1) {
					got[w.Link] = w.Routes
				}
				for _, path := range model {
					for i := 1; i < len(path) && i <= 4; i++ {
						want[Link{path[i-1], path[i]}]++
					}
				}
				if !maps.Equal(got, want) || r.Len() != len(model) {
					t.Fatalf("%d routes weigh %v, want %d and %v", r.Len(), got, len(model), want)
				}
			},
		})
	})
}

func TestChurnDoesNotGrowTheTree(t *testing.T) {
	r := newRig()
	for as := range uint32(3 * minPruneAt) {
		r.Announce(route(as%10), []uint32{2, 3 + as})
	}
	if n := len(r.tree.hops); n > minPruneAt+2 {
		t.Errorf("10 routes keep %d hops", n)
	}
}

func TestJudge(t *testing.T) {
	var got Outcome
	r := newRig(func(p *Params) { p.MinRoutes = 5000 })
	j := NewJudge(&r.params, func(o Outcome) { got = o })
	r.Session = j.Session
	j.Advance(epoch)
	other, failing := r.originate(9000, 2, 5), r.originate(4000, 2, 5, 6)
	j.Advance(epoch.Add(time.Minute))
	for _, route := range slices.Concat(failing[:3400], other[:100]) {
		j.Withdraw(route)
	}
	j.End()
	if want := (Prediction{Positives: 1000, Correct: 900, Negatives: 9500, False: 600}); got.Inference != want {
		t.Errorf("got %+v, want %+v", got.Inference, want)
	}
	if want := (Prediction{Positives: 1000, Negatives: 9500}); got.Tagged != want {
		t.Errorf("with a link too light for the tags: got %+v, want %+v", got.Tagged, want)
	}
}
