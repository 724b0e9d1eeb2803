package planner

import (
	"fmt"
	"testing"

	"pgregory.net/rapid"

	"github.com/nosd-router/nosd/features/ffc"
)

func TestShortestPathDoesNotBlockTheSecond(t *testing.T) {
	g := newGraph(network("s-a a-b b-t s-c c-d d-b a-e e-f f-t", nil))
	if got := g.layOut("s", "t", Defaults().Layout, ffc.Protection{Ke: 1}); len(got) != 2 {
		t.Errorf("got %v, want two tunnels", got)
	}
}

func TestLayoutSharesLessToSurviveARouter(t *testing.T) {
	// Three tunnels can cross h and two avoid it. Eqn. 15 would charge three of
	// the five to each failed router, and find the flow unprotected.
	g := newGraph(network("s-h s-a a-h s-b b-h h-t h-c c-t h-d d-t s-x x-t s-y y-t", nil))
	level := ffc.Protection{Kv: 2}
	if got := g.layOut("s", "t", Defaults().Layout, level); exposureOf(got, level).survivors() != 1 || len(got) != 3 {
		t.Errorf("got %v, want three tunnels that share no router", got)
	}
}

func TestLayoutStaysWithinItsBounds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n, _ := randomNetwork(rapid.Uint64().Draw(t, "seed"), rapid.IntRange(3, 12).Draw(t, "nodes"), 1, 1)
		layout := Layout{rapid.IntRange(1, 8).Draw(t, "tunnels"), rapid.IntRange(1, 3).Draw(t, "p"), rapid.IntRange(1, 4).Draw(t, "q")}
		f := ffc.Flow{FlowID: n.Demands[0].FlowID}
		f.Tunnels = newGraph(n).disjoint(f.Src, f.Dst, layout)
		if err := (&ffc.Plan{Limiters: ffc.Ordered, Links: n.Links, Flows: []ffc.Flow{f}}).Validate(); err != nil {
			t.Fatal(err)
		}
		uses := map[string]int{}
		for _, tunnel := range f.Tunnels {
			for i, hop := range tunnel.Hops() {
				link := fmt.Sprint(hop.Undirected())
				uses[link]++
				uses[hop.Src]++
				if uses[link] > layout.P || i > 0 && uses[hop.Src] > layout.Q {
					t.Fatalf("%v breaks %+v at %v", f.Tunnels, layout, hop)
				}
			}
		}
		if len(f.Tunnels) == 0 || len(f.Tunnels) > layout.Tunnels {
			t.Fatalf("%d tunnels", len(f.Tunnels))
		}
	})
}
