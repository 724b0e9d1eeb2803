package infer

import "slices"

// graph is an AS graph that routes by the rules of Gao and Rexford: customers
// before peers before providers, then the shortest path, then the lowest AS.
type graph struct {
	ases  []uint32
	nodes map[uint32]*node
	// down is a link that has failed, in both directions.
	down Link

	search int
	// above holds the ASes that have the current origin in their customer cone.
	above []*node
}

type node struct {
	as        uint32
	providers []*node
	peers     map[*node]bool
	// The AS's route, which holds during one search. With none, length is 0.
	search, length int
	next           *node
}

func newGraph() *graph { return &graph{nodes: map[uint32]*node{}} }

func (g *graph) node(as uint32) *node {
	if g.nodes[as] == nil {
		g.ases, g.nodes[as] = append(g.ases, as), &node{as: as, peers: map[*node]bool{}}
	}
	return g.nodes[as]
}

func (g *graph) sell(provider, customer uint32) {
	p, c := g.node(provider), g.node(customer)
	c.providers = append(c.providers, p)
}

func (g *graph) peer(a, b uint32) {
	x, y := g.node(a), g.node(b)
	x.peers[y], y.peers[x] = true, true
}

// visit reports whether this search is at n for the first time.
func (g *graph) visit(n *node) bool {
	first := n.search != g.search
	if first {
		n.search, n.length, n.next = g.search, 0, nil
	}
	return first
}

// consider has n route through next, if that is better than what it has.
func (g *graph) consider(n, next *node) {
	if next.length == 0 || g.down == (Link{n.as, next.as}) || g.down == (Link{next.as, n.as}) {
		return
	}
	if n.length == 0 || next.length+1 < n.length || next.length+1 == n.length && next.as < n.next.as {
		n.length, n.next = next.length+1, next
	}
}

// climb starts a search by giving routes to all the ASes above the origin.
func (g *graph) climb(origin *node) {
	g.search++
	g.visit(origin)
	origin.length, g.above = 1, append(g.above[:0], origin)
	for i := 0; i < len(g.above); i++ {
		for _, provider := range g.above[i].providers {
			g.visit(provider)
			had := provider.length
			if g.consider(provider, g.above[i]); had == 0 && provider.length > 0 {
				g.above = append(g.above, provider)
			} else if provider.length == 0 {
				provider.search = 0 // It may yet route through a peer or a provider.
			}
		}
	}
}

func (g *graph) resolve(n *node) {
	if !g.visit(n) {
		return
	}
	for _, other := range g.above {
		if n.peers[other] {
			g.consider(n, other)
		}
	}
	if n.length == 0 {
		for _, provider := range n.providers {
			g.resolve(provider)
			g.consider(n, provider)
		}
	}
}

// offer returns the path to origin that an AS gives a customer (full) or a peer.
func (g *graph) offer(as, origin uint32, full bool) (path []uint32) {
	n := g.nodes[as]
	if g.climb(g.nodes[origin]); full {
		g.resolve(n)
	}
	for ; n != nil && n.search == g.search && n.length > 0; n = n.next {
		path = append(path, n.as)
	}
	return path
}

func hasLink(path []uint32, l Link) bool {
	i := slices.Index(path, l.From)
	return i >= 0 && i+1 < len(path) && path[i+1] == l.To
}
