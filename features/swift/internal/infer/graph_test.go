package infer

import (
	"cmp"
	"slices"
)

// graph is an AS graph that routes by the rules of Gao and Rexford: customers
// before peers before providers, then the shortest path, then the lowest AS.
type graph struct {
	ases      []uint32
	providers map[uint32][]uint32
	peers     map[Link]bool
	// down is a link that has failed, in both directions.
	down Link
}

func newGraph() *graph { return &graph{providers: map[uint32][]uint32{}, peers: map[Link]bool{}} }

func (g *graph) add(ases ...uint32) {
	for _, as := range ases {
		if _, known := g.providers[as]; !known {
			g.ases, g.providers[as] = append(g.ases, as), nil
		}
	}
}

func (g *graph) sell(provider, customer uint32) {
	g.add(provider, customer)
	g.providers[customer] = append(g.providers[customer], provider)
}

func (g *graph) peer(a, b uint32) {
	g.add(a, b)
	g.peers[Link{a, b}], g.peers[Link{b, a}] = true, true
}

func (g *graph) up(a, b uint32) bool { return g.down != Link{a, b} && g.down != Link{b, a} }

func shorter(a, b []uint32) []uint32 {
	if a == nil || b != nil && cmp.Or(cmp.Compare(len(b), len(a)), slices.Compare(b, a)) < 0 {
		return b
	}
	return a
}

func via(as uint32, path []uint32) []uint32 {
	if path == nil {
		return nil
	}
	return append([]uint32{as}, path...)
}

// downhill returns the path to origin of each AS that has it in its customer cone.
func (g *graph) downhill(origin uint32) map[uint32][]uint32 {
	paths := map[uint32][]uint32{origin: {origin}}
	for queue := []uint32{origin}; len(queue) > 0; queue = queue[1:] {
		customer := queue[0]
		for _, provider := range g.providers[customer] {
			known, seen := paths[provider]
			if !g.up(provider, customer) || seen && len(known) <= len(paths[customer]) {
				continue
			}
			if paths[provider] = shorter(known, via(provider, paths[customer])); !seen {
				queue = append(queue, provider)
			}
		}
	}
	return paths
}

// offer returns the path to origin that an AS gives a customer (full) or a peer.
func (g *graph) offer(as, origin uint32, full bool) []uint32 {
	downhill := g.downhill(origin)
	if !full {
		return downhill[as]
	}
	chosen := map[uint32][]uint32{}
	var best func(uint32) []uint32
	best = func(as uint32) []uint32 {
		if path, ok := downhill[as]; ok {
			return path
		}
		if path, ok := chosen[as]; ok {
			return path
		}
		chosen[as] = nil // in case providers form a cycle
		var next []uint32
		for other, path := range downhill {
			if g.peers[Link{as, other}] && g.up(as, other) {
				next = shorter(next, path)
			}
		}
		if next == nil {
			for _, provider := range g.providers[as] {
				if g.up(as, provider) {
					next = shorter(next, best(provider))
				}
			}
		}
		chosen[as] = via(as, next)
		return chosen[as]
	}
	return best(as)
}

func hasLink(path []uint32, l Link) bool {
	i := slices.Index(path, l.From)
	return i >= 0 && i+1 < len(path) && path[i+1] == l.To
}
