package planner

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os/exec"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/features/ffc"
	"github.com/nosd-router/nosd/features/ffc/verifier"
	"github.com/nosd-router/nosd/internal/testenv"
)

// network builds a network from links "a-b", all of capacity 10, and demands "a-b".
func network(links string, demands map[string]float64) *ffc.Network {
	n := &ffc.Network{}
	for _, link := range strings.Fields(links) {
		a, b, _ := strings.Cut(link, "-")
		join(n, a, b, 10)
	}
	for pair, amount := range demands {
		a, b, _ := strings.Cut(pair, "-")
		n.Demands = append(n.Demands, ffc.Demand{FlowID: ffc.FlowID{Src: a, Dst: b}, Amount: amount})
	}
	slices.SortFunc(n.Demands, func(a, b ffc.Demand) int { return strings.Compare(a.String(), b.String()) })
	return n
}

func join(n *ffc.Network, a, b string, capacity float64) {
	for _, hop := range []ffc.Hop{{Src: a, Dst: b}, {Src: b, Dst: a}} {
		if !slices.Contains(n.Nodes, hop.Src) {
			n.Nodes = append(n.Nodes, hop.Src)
		}
		if a != b && !slices.ContainsFunc(n.Links, func(l ffc.Link) bool { return l.Hop == hop }) {
			n.Links = append(n.Links, ffc.Link{Hop: hop, Capacity: capacity})
		}
	}
}

// flow builds a flow, at the sum of its allocations, from paths "a-b-c".
func flow(allocations map[string]float64) ffc.Flow {
	var f ffc.Flow
	for text, allocation := range allocations {
		path := strings.Split(text, "-")
		f.Src, f.Dst, f.Rate = path[0], path[len(path)-1], f.Rate+allocation
		f.Tunnels = append(f.Tunnels, ffc.Tunnel{Path: path, Allocation: allocation})
	}
	return f
}

func mustPlan(t testing.TB, n *ffc.Network, adjust func(*Options)) *ffc.Plan {
	t.Helper()
	options := Defaults()
	adjust(&options)
	plan, err := solve(t.Context(), n, options, "")
	if err != nil {
		t.Fatal(err)
	}
	return plan
}

func at(kc, ke, kv int) func(*Options) {
	return func(o *Options) { o.Protection = ffc.Protection{Kc: kc, Ke: ke, Kv: kv} }
}

// verify simulates the plan at the given level, or else at its own.
func verify(t testing.TB, plan *ffc.Plan, level ...ffc.Protection) *verifier.Report {
	t.Helper()
	report, err := verifier.Verify(t.Context(), plan, verifier.Options{Level: func(own ffc.Protection) ffc.Protection { return append(level, own)[0] }})
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func mustHold(t testing.TB, plan *ffc.Plan) {
	t.Helper()
	if r := verify(t, plan); !r.Holds {
		t.Fatalf("the guarantee %v is broken: worst %+v, cut %+v", plan.Protection, r.Worst, r.Cut)
	}
}

func find(plan *ffc.Plan, src, dst string) ffc.Flow {
	return plan.Flows[slices.IndexFunc(plan.Flows, func(f ffc.Flow) bool { return f.Src == src && f.Dst == dst })]
}

func near(a, b float64) bool { return math.Abs(a-b) <= 1e-5*max(1, a, b) }

// figure3 is the network of §3.1 with its new flow, and what it ran before.
func figure3() (*ffc.Network, *ffc.Plan) {
	n := network("s1-s2 s1-s3 s1-s4 s2-s4 s3-s4", map[string]float64{"s1-s2": 10, "s1-s3": 10, "s2-s4": 10, "s3-s4": 10, "s1-s4": 10})
	return n, &ffc.Plan{Flows: []ffc.Flow{
		flow(map[string]float64{"s1-s2": 10}), flow(map[string]float64{"s2-s4": 7, "s2-s1-s4": 3}),
		flow(map[string]float64{"s1-s3": 10}), flow(map[string]float64{"s3-s4": 7, "s3-s1-s4": 3}),
	}}
}

func TestPaperExample(t *testing.T) {
	n, before := figure3()
	for _, solver := range []string{"gonum", "clp"} {
		t.Run(solver, func(t *testing.T) {
			if solver == "clp" {
				testenv.Program(t, "clp", "coinor-clp")
			}
			for encoding := range encodings {
				for _, limiters := range []ffc.Limiters{ffc.Ordered, ffc.Reliable, ffc.Independent} {
					for kc, want := range []float64{10, 7, 4} {
						plan := mustPlan(t, n, func(o *Options) {
							o.Protection.Kc, o.Previous, o.Solver, o.Encoding, o.Limiters = kc, before, solver, encoding, limiters
						})
						if got := find(plan, "s1", "s4").Rate; got != want || plan.Summary.Throughput != 40+want {
							t.Errorf("%s, %s, kc=%d: the new flow gets %v of %v in all, want %v", encoding, limiters, kc, got, plan.Summary.Throughput, want)
						}
						mustHold(t, plan)
						if kc < 2 && verify(t, plan, ffc.Protection{Kc: kc + 1}).Holds {
							t.Errorf("the plan for kc=%d survives one more stale router", kc)
						}
					}
				}
			}
		})
	}
}

// randomNetwork is a ring with chords and one spur, loaded to beyond its capacity.
func randomNetwork(seed uint64, nodes, flows, priorities int) (before, after *ffc.Network) {
	random := rand.New(rand.NewPCG(seed, 0))
	name := func(i int) string { return fmt.Sprint("n", i%nodes) }
	n := ffc.Network{}
	for i := range nodes {
		join(&n, name(i), name(i+1), float64(10+random.IntN(30)))
		join(&n, name(i), name(random.IntN(nodes)), float64(10+random.IntN(30)))
	}
	join(&n, "spur", name(0), 20)
	withDemands := func(n ffc.Network) *ffc.Network {
		for len(n.Demands) < flows {
			id := ffc.FlowID{Src: n.Nodes[random.IntN(nodes+1)], Dst: n.Nodes[random.IntN(nodes+1)], Priority: len(n.Demands) % priorities}
			if id.Src != id.Dst && !slices.ContainsFunc(n.Demands, func(d ffc.Demand) bool { return d.FlowID == id }) {
				n.Demands = append(n.Demands, ffc.Demand{FlowID: id, Amount: 1 + 20*random.Float64()})
			}
		}
		return &n
	}
	return withDemands(n), withDemands(n)
}

func TestRandomNetworks(t *testing.T) {
	testenv.Program(t, "clp", "coinor-clp")
	levels := []ffc.Protection{{Ke: 1}, {Kc: 2}, {Kc: 2, Ke: 1}, {Kc: 1, Ke: 2}, {Kv: 1}, {Kc: 3, Ke: 1, Kv: 1}}
	for seed := range uint64(36) {
		before, after := randomNetwork(seed, 8, 30, 1)
		level := levels[seed%6]
		options := func(o *Options) {
			o.Protection, o.Limiters = level, []ffc.Limiters{ffc.Ordered, ffc.Reliable, ffc.Independent}[seed/6%3]
			o.Layout.P += int(seed / 18)
		}
		previous := mustPlan(t, before, options)
		var throughputs []float64
		for encoding := range encodings {
			plan := mustPlan(t, after, func(o *Options) { options(o); o.Previous, o.Encoding = previous, encoding })
			mustHold(t, plan)
			if plan.Limiters != ffc.Independent && len(plan.Unguarded) > 0 {
				t.Errorf("seed %d: %v are unguarded, though the previous plan was sound", seed, plan.Unguarded)
			}
			throughputs = append(throughputs, plan.Summary.Throughput)
		}
		if !near(throughputs[0], throughputs[1]) || throughputs[0] == 0 {
			t.Errorf("seed %d: the encodings reach %v", seed, throughputs)
		}
		plain := mustPlan(t, after, func(o *Options) { o.Previous = previous })
		mustHold(t, plain)
		if r := verify(t, plain, level); !r.Worst.Overloaded() {
			t.Errorf("seed %d: %v overloads nothing in the plain plan", seed, level)
		}
	}
}

func TestEveryOptionKeepsTheGuarantee(t *testing.T) {
	testenv.Program(t, "clp", "coinor-clp")
	for name, adjust := range map[string]func(*Options){
		"priorities":  func(o *Options) { o.Priorities = map[int]ffc.Protection{0: {}, 2: {Kc: 2, Ke: 2}} },
		"fairness":    func(o *Options) { o.Objective, o.Alpha = ffc.Fairness, 4 },
		"steps":       func(o *Options) { o.Steps = 3 },
		"uncertain":   func(o *Options) { o.Uncertain = []string{"n1", "n2"} },
		"independent": func(o *Options) { o.Limiters = ffc.Independent },
		"reliable":    func(o *Options) { o.Limiters = ffc.Reliable },
	} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(3) {
				before, after := randomNetwork(seed, 6, 18, 3)
				previous := mustPlan(t, before, at(0, 1, 0))
				mustHold(t, mustPlan(t, after, func(o *Options) { at(1, 1, 0)(o); o.Previous = previous; adjust(o) }))
			}
		})
	}
}

func TestSolversAgree(t *testing.T) {
	for _, solver := range []string{"clp", "highs"} {
		t.Run(solver, func(t *testing.T) {
			if solver == "clp" {
				testenv.Program(t, "clp", "coinor-clp")
			} else if _, err := exec.LookPath(solver); err != nil {
				t.Skip("highs is not on the PATH, and Debian 12 has no package of it")
			}
			for seed := range uint64(8) {
				before, after := randomNetwork(seed, 5, 6, 1)
				previous := mustPlan(t, before, at(0, 1, 0))
				var plans []*ffc.Plan
				for _, solver := range []string{"gonum", solver} {
					plans = append(plans, mustPlan(t, after, func(o *Options) { at(2, 1, 0)(o); o.Previous, o.Solver = previous, solver }))
					mustHold(t, plans[len(plans)-1])
				}
				if a, b := plans[0].Summary.Throughput, plans[1].Summary.Throughput; !near(a, b) {
					t.Errorf("seed %d: gonum reaches %v and %s %v", seed, a, solver, b)
				}
			}
		})
	}
}

func TestFlowWithOnePathIsCarriedUnprotected(t *testing.T) {
	n := network("a-b b-c c-a c-spur x-y", map[string]float64{"a-b": 4, "a-spur": 3, "a-x": 1})
	options := Defaults()
	options.Protection.Ke = 1
	plan, err := Plan(t.Context(), n, options)
	if err != nil {
		t.Fatal(err)
	}
	for dst, want := range map[string]string{"b": "4 true", "spur": "3 false", "x": "0 false"} {
		if f := find(plan, "a", dst); fmt.Sprint(f.Rate, f.Protected) != want {
			t.Errorf("to %s: rate and protected are %v %v, want %s", dst, f.Rate, f.Protected, want)
		}
	}
	if s := plan.Summary; s.UnprotectedFlows != 2 || s.PlainThroughput != 7 || s.Cost() != 0 {
		t.Errorf("summary: %+v", s)
	}
}

func TestLowPriorityUsesTheRoomKeptForHigh(t *testing.T) {
	n := network("a-b b-c c-a", map[string]float64{"a-b": 30})
	n.Demands = append(n.Demands, ffc.Demand{FlowID: ffc.FlowID{Src: "a", Dst: "b", Priority: 5}, Amount: 30})
	plan := mustPlan(t, n, func(o *Options) { o.Priorities = map[int]ffc.Protection{5: {Ke: 1}} })
	if low, high := plan.Flows[0].Rate, plan.Flows[1].Rate; low != 10 || high != 10 {
		t.Errorf("low gets %v and high %v, want 10 each", low, high)
	}
	mustHold(t, plan)
}

func TestFairnessDoesNotStarveTheLongFlow(t *testing.T) {
	n := network("a-b b-c", map[string]float64{"a-b": 10, "b-c": 10, "a-c": 10})
	if got := find(mustPlan(t, n, at(0, 0, 0)), "a", "c").Rate; got != 0 {
		t.Errorf("for throughput the long flow gets %v, want 0", got)
	}
	const alpha = 1.1
	for _, f := range mustPlan(t, n, func(o *Options) { o.Objective, o.Alpha = ffc.Fairness, alpha }).Flows {
		if f.Rate < 5/alpha || f.Rate > 5*alpha {
			t.Errorf("%v gets %v, want 5 within a factor of %v", f.FlowID, f.Rate, alpha)
		}
	}
}

func TestLeastUtilization(t *testing.T) {
	n := network("s-t s-a a-t s-b b-t", map[string]float64{"s-t": 12})
	for ke, want := range []float64{0.4, 0.6, 1.2} {
		plan := mustPlan(t, n, func(o *Options) { o.Objective, o.Protection.Ke = ffc.Utilization, ke })
		if got := verify(t, plan).Worst.Utilization(); !near(got, want) || plan.Summary.Throughput != 12 {
			t.Errorf("ke=%d: carries %v at a worst utilisation of %v, want 12 at %v", ke, plan.Summary.Throughput, got, want)
		}
	}
}

// Two flows of 8 swap sides. Each step can move only what the spare 2 allows.
func TestStepsSwapFlowsWithoutCongestion(t *testing.T) {
	n := network("a-x a-y b-x b-y x-t y-t", map[string]float64{"a-t": 8, "b-t": 8})
	for i, l := range n.Links {
		if l.Dst != "t" {
			n.Links[i].Capacity = 100
		}
	}
	crossed := &ffc.Plan{Flows: []ffc.Flow{flow(map[string]float64{"a-y-t": 8}), flow(map[string]float64{"b-x-t": 8})}}
	for steps, wantDip := range map[int]bool{2: true, 8: false} {
		p, err := newPlanner(n, func() Options {
			o := Defaults()
			o.Previous, o.Steps, o.Progress = crossed, steps, func(string) {}
			return o
		}())
		if err != nil {
			t.Fatal(err)
		}
		p.plan.Flows = []ffc.Flow{flow(map[string]float64{"a-x-t": 8, "a-y-t": 0}), flow(map[string]float64{"b-y-t": 8, "b-x-t": 0})}
		p.plan.Flows[0].Demand, p.plan.Flows[1].Demand = 8, 8
		if err := p.planSteps(t.Context()); err != nil {
			t.Fatal(err)
		}
		mustHold(t, p.plan)
		carried := p.plan.Steps[0].Flows[0].Rate + p.plan.Steps[0].Flows[1].Rate
		if dipped := !near(carried, 16); dipped != wantDip || len(p.plan.Steps) != min(steps-1, 3) {
			t.Errorf("in at most %d steps: %d stages between, the first carrying %v", steps, len(p.plan.Steps), carried)
		}
		p.plan.Steps = []ffc.Stage{{Flows: p.plan.Flows}}
		if verify(t, p.plan).Holds {
			t.Error("swapping in one step verifies")
		}
	}
}

func TestUncertainRouterIsPinnedAndReservedFor(t *testing.T) {
	n, before := figure3()
	previous := mustPlan(t, n, func(o *Options) { o.Previous = before })
	plan := mustPlan(t, n, func(o *Options) { o.Previous, o.Uncertain = previous, []string{"s2"} })
	if got, want := find(plan, "s2", "s4"), find(previous, "s2", "s4"); !reflect.DeepEqual(got, want) {
		t.Errorf("s2 is given %+v, want %+v again", got, want)
	}
	if got := find(plan, "s1", "s4").Rate; got != 7 {
		t.Errorf("the new flow gets %v, want 7 beside the 3 that s2 may still send", got)
	}
	mustHold(t, plan)
}

func TestOverloadedLinkIsLeftUnguarded(t *testing.T) {
	n := network("a-x b-x c-x x-t a-t b-t c-t", map[string]float64{"a-t": 7, "b-t": 7, "c-t": 7})
	jammed := &ffc.Plan{Flows: []ffc.Flow{flow(map[string]float64{"a-x-t": 7}), flow(map[string]float64{"b-x-t": 7}), flow(map[string]float64{"c-x-t": 7})}}
	plan := mustPlan(t, n, func(o *Options) { o.Previous, o.Protection.Kc = jammed, 2 })
	if r := verify(t, plan); !r.Holds || r.Excused.Load != 14 || fmt.Sprint(plan.Unguarded) != "[x -> t]" || plan.Summary.Throughput != 21 {
		t.Errorf("unguarded %v, throughput %v, report %+v", plan.Unguarded, plan.Summary.Throughput, r)
	}
}

func TestTunnelsKeepTheirLabels(t *testing.T) {
	before, after := randomNetwork(1, 4, 8, 1)
	previous := mustPlan(t, before, at(0, 1, 0))
	owners, kept := map[uint32]string{}, 0
	for _, plan := range []*ffc.Plan{previous, mustPlan(t, after, func(o *Options) { o.Previous = previous })} {
		for _, f := range plan.Flows {
			for _, tunnel := range f.Tunnels {
				if owner, ok := owners[tunnel.Label]; ok && owner != fmt.Sprint(tunnel.Path) {
					t.Errorf("label %d moves from %s to %v", tunnel.Label, owner, tunnel.Path)
				} else if ok {
					kept++
				}
				owners[tunnel.Label] = fmt.Sprint(tunnel.Path)
			}
		}
	}
	if kept == 0 {
		t.Error("no tunnel kept its label")
	}
}

func TestRefusals(t *testing.T) {
	n, _ := randomNetwork(1, 20, 300, 2)
	for want, adjust := range map[string]func(*Options){
		"install CLP":           func(o *Options) { o.Solver, o.Protection.Ke = "gonum", 1 },
		"unknown solver":        func(o *Options) { o.Solver = "cplex" },
		"protected more than":   func(o *Options) { o.Priorities = map[int]ffc.Protection{0: {Ke: 1}} },
		"need the previous":     func(o *Options) { o.Steps = 2 },
		"must be from 0 to 255": func(o *Options) { o.Protection.Ke = -1 },
		"another network":       func(o *Options) { _, o.Previous = figure3() },
	} {
		options := Defaults()
		adjust(&options)
		if _, err := Plan(t.Context(), n, options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestGivesUpWhenTimeRunsOut(t *testing.T) {
	testenv.Program(t, "clp", "coinor-clp")
	n, _ := figure3()
	late := errors.New("late")
	ctx, cancel := context.WithCancelCause(t.Context())
	options := Defaults()
	options.Progress = func(text string) {
		if strings.HasPrefix(text, "solving") {
			cancel(late)
		}
	}
	if _, err := Plan(ctx, n, options); !errors.Is(err, late) {
		t.Errorf("got %v, want %v", err, late)
	}
}
