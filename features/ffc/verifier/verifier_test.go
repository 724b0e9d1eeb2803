package verifier

import (
	"fmt"
	"math"
	"math/bits"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nosd-router/nosd/features/ffc"
)

var nodes = []string{"a", "b", "c", "d"}

func mesh() []ffc.Link {
	var links []ffc.Link
	for _, src := range nodes {
		for _, dst := range nodes {
			if src != dst {
				links = append(links, ffc.Link{Hop: ffc.Hop{Src: src, Dst: dst}, Capacity: 10})
			}
		}
	}
	return links
}

func flow(rate float64, paths string, allocations ...float64) ffc.Flow {
	f := ffc.Flow{Rate: rate, Protected: true}
	for i, text := range strings.Fields(paths) {
		path := strings.Split(text, "")
		f.Src, f.Dst, f.Tunnels = path[0], path[len(path)-1], append(f.Tunnels, ffc.Tunnel{Path: path, Allocation: allocations[i]})
	}
	return f
}

func TestNamesTheWorstCase(t *testing.T) {
	plan := &ffc.Plan{
		Limiters: ffc.Ordered, Links: mesh(), Protection: ffc.Protection{Kc: 1, Ke: 1},
		Flows:    []ffc.Flow{flow(8, "bd bad", 1, 1), flow(1, "cd", 1)},
		Previous: []ffc.Stage{{Flows: []ffc.Flow{flow(5, "cad", 1)}}},
	}
	r, err := Verify(t.Context(), plan, Options{})
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprint(r.Holds, r.Scenarios, r.Overloads, r.Worst.Link.Hop, r.Worst.Load, r.Worst.Links, r.Worst.Stale, r.Cut.Flow, r.Cut.Links)
	if want := "false 7 1 a -> d 13 [b -> d] [c] c -> d [c -> d]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestRefusesTooManyScenarios(t *testing.T) {
	plan := &ffc.Plan{Limiters: ffc.Ordered, Protection: ffc.Protection{Ke: 5}}
	for i := range 100 {
		plan.Links = append(plan.Links, ffc.Link{Hop: ffc.Hop{Src: "hub", Dst: fmt.Sprint(i)}, Capacity: 1})
	}
	if _, err := Verify(t.Context(), plan, Options{}); err == nil || !strings.Contains(err.Error(), "combinations") {
		t.Errorf("got %v", err)
	}
}

// bruteForce tries every set of faults, stale routers included, one by one.
func bruteForce(plan *ffc.Plan) (worst float64) {
	cables := slices.DeleteFunc(mesh(), func(l ffc.Link) bool { return l.Hop != l.Undirected() })
	for mask := range 1 << (len(cables) + 2*len(nodes)) {
		count := func(mask int) int { return bits.OnesCount(uint(mask)) }
		if count(mask&0xf) > plan.Protection.Kc || count(mask&0xf0) > plan.Protection.Kv || count(mask>>8) > plan.Protection.Ke {
			continue
		}
		stale, failed, cut := pick(nodes, mask), pick(nodes, mask>>4), pick(cables, mask>>8)
		dead := func(t ffc.Tunnel) bool {
			return slices.ContainsFunc(t.Path, func(n string) bool { return slices.Contains(failed, n) }) ||
				slices.ContainsFunc(t.Hops(), func(h ffc.Hop) bool { return slices.Contains(cut, ffc.Link{Hop: h.Undirected(), Capacity: 10}) })
		}
		load := map[ffc.Hop]float64{}
		for i, f := range plan.Flows {
			if slices.Contains(stale, f.Src) {
				f = plan.Previous[0].Flows[i]
			}
			live, total := slices.DeleteFunc(slices.Clone(f.Tunnels), dead), 0.0
			for _, t := range live {
				total += t.Allocation
			}
			for _, t := range live {
				for _, hop := range t.Hops() {
					load[hop] += f.Rate * t.Allocation / total
					worst = max(worst, load[hop])
				}
			}
		}
	}
	return worst
}

func pick[T any](all []T, mask int) (picked []T) {
	for i, x := range all {
		if mask>>i&1 == 1 {
			picked = append(picked, x)
		}
	}
	return picked
}

func TestAgreesWithBruteForce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		amount := func() float64 { return float64(rapid.IntRange(1, 9).Draw(t, "amount")) }
		faults := func() int { return rapid.IntRange(0, 2).Draw(t, "faults") }
		draw := func() (flows []ffc.Flow) {
			for _, paths := range []string{"ad abd acd", "bd bad bcd", "cd cad cbd", "ab acb adb"} {
				flows = append(flows, flow(amount(), paths, amount(), amount(), amount()))
			}
			return flows
		}
		plan := &ffc.Plan{
			Limiters: ffc.Ordered, Links: mesh(), Protection: ffc.Protection{Kc: faults(), Ke: faults(), Kv: faults()},
			Flows: draw(), Previous: []ffc.Stage{{Flows: draw()}},
		}
		r, err := Verify(t.Context(), plan, Options{})
		if want := bruteForce(plan); err != nil || math.Abs(r.Worst.Load-want) > 1e-5 {
			t.Fatalf("got %+v, %v; want a worst load of %v", r.Worst, err, want)
		}
	})
}
