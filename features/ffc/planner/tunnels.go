package planner

import (
	"cmp"
	"math"
	"slices"

	"github.com/nosd-router/nosd/features/ffc"
)

// Layout bounds the tunnels of each flow (§4.3).
type Layout struct {
	Tunnels int // in all
	P       int // over one link
	Q       int // through one router
}

// graph lays out tunnels as a flow of least cost, one unit a tunnel. Unlike
// taking shortest paths one after another, that never blocks a later tunnel
// with an earlier one, so it finds as many as the network has.
//
// Node i is split into the vertices 2i, which links enter, and 2i+1, which
// they leave; the arc between the two limits the tunnels through the node.
type graph struct {
	names []string
	index map[string]int
	arcs  []arc   // arc i^1 undoes arc i
	out   [][]int // the arcs that leave each vertex
}

type arc struct {
	to   int
	cost float64
	used int // negative on an arc that undoes
	link bool
}

func newGraph(network *ffc.Network) *graph {
	g := &graph{names: network.Nodes, index: map[string]int{}, out: make([][]int, 2*len(network.Nodes))}
	join := func(from, to int, cost float64, link bool) {
		g.out[from], g.out[to] = append(g.out[from], len(g.arcs)), append(g.out[to], len(g.arcs)+1)
		g.arcs = append(g.arcs, arc{to: to, cost: cost, link: link}, arc{to: from, cost: cost, link: link})
	}
	highest := 1.0
	for _, l := range network.Links {
		highest = max(highest, l.Cost)
	}
	for i, name := range network.Nodes {
		g.index[name] = i
		join(2*i, 2*i+1, 0, false)
	}
	for _, l := range network.Links {
		// Whole costs keep sums exact, so rounding cannot make a negative cycle.
		join(2*g.index[l.Src]+1, 2*g.index[l.Dst], math.Ceil(cmp.Or(l.Cost, 1)/highest*1e6), true)
	}
	return g
}

// price returns the cost of one more unit on arc i, if it has room. Each
// tunnel that shares a link pays more than the last, which spreads them.
func (g *graph) price(i int, layout Layout) (cost float64, room bool) {
	a := g.arcs[i]
	if i%2 == 1 {
		return a.cost * float64(a.used*a.used*a.used), a.used < 0
	}
	limit, n := layout.Q, a.used+1
	if a.link {
		limit = layout.P
	}
	return a.cost * float64(n*n*n), n <= limit
}

// augment sends one more unit along the cheapest route, found by Bellman-Ford
// since undoing an arc has a negative cost.
func (g *graph) augment(source, sink int, layout Layout) bool {
	distance := slices.Repeat([]float64{math.Inf(1)}, len(g.out))
	via, queued := make([]int, len(g.out)), make([]bool, len(g.out))
	distance[source] = 0
	for queue := []int{source}; len(queue) > 0; queue = queue[1:] {
		v := queue[0]
		queued[v] = false
		for _, i := range g.out[v] {
			to := g.arcs[i].to
			if cost, room := g.price(i, layout); room && distance[v]+cost < distance[to] {
				distance[to], via[to] = distance[v]+cost, i
				if !queued[to] {
					queued[to], queue = true, append(queue, to)
				}
			}
		}
	}
	if math.IsInf(distance[sink], 1) {
		return false
	}
	for v := sink; v != source; v = g.arcs[via[v]^1].to {
		g.arcs[via[v]].used++
		g.arcs[via[v]^1].used--
	}
	return true
}

// takePath removes one unit from the flow and returns the nodes on its way.
func (g *graph) takePath(source, sink int) []string {
	path := []string{g.names[source/2]}
	for v := source; v != sink; {
		i := g.out[v][slices.IndexFunc(g.out[v], func(i int) bool { return g.arcs[i].used > 0 })]
		g.arcs[i].used--
		g.arcs[i^1].used++
		if v = g.arcs[i].to; g.arcs[i].link {
			path = append(path, g.names[v/2])
		}
	}
	return path
}

// disjoint returns as many distinct tunnels as the layout allows, shortest first.
func (g *graph) disjoint(src, dst string, layout Layout) []ffc.Tunnel {
	source, sink := 2*g.index[src]+1, 2*g.index[dst]
	units := 0
	for units < layout.Tunnels && g.augment(source, sink, layout) {
		units++
	}
	tunnels := []ffc.Tunnel{}
	for range units {
		if t := (ffc.Tunnel{Path: g.takePath(source, sink)}); indexOfPath(tunnels, t.Path) < 0 {
			tunnels = append(tunnels, t)
		}
	}
	slices.SortStableFunc(tunnels, func(a, b ffc.Tunnel) int { return cmp.Compare(len(a.Path), len(b.Path)) })
	return tunnels
}

func indexOfPath(tunnels []ffc.Tunnel, path []string) int {
	return slices.IndexFunc(tunnels, func(t ffc.Tunnel) bool { return slices.Equal(t.Path, path) })
}

// layOut returns the tunnels of one flow. Tunnels that share a link or a router
// fail together, so fewer tunnels that share less may survive better: of the
// layouts within the bounds, it takes the one that keeps the most.
func (g *graph) layOut(src, dst string, layout Layout, level ffc.Protection) []ffc.Tunnel {
	best := g.disjoint(src, dst, layout)
	most := exposureOf(best, level).survivors()
	for p := layout.P; p >= 1 && (p == layout.P || level.Ke > 0); p-- {
		for q := layout.Q; q >= 1 && (q == layout.Q || level.Kv > 0); q-- {
			if p == layout.P && q == layout.Q {
				continue
			}
			tunnels := g.disjoint(src, dst, Layout{layout.Tunnels, p, q})
			if survivors := exposureOf(tunnels, level).survivors(); survivors > most {
				best, most = tunnels, survivors
			}
		}
	}
	return best
}
