package planner

import (
	"slices"

	"github.com/nosd-router/nosd/features/ffc"
)

// exposure says what data-plane faults can do to the tunnels of one flow.
type exposure struct {
	exposed []bool // whether each tunnel can fail at all
	lost    int    // how many can fail together: ke·p + kv·q of §4.4.1
}

func exposureOf(tunnels []ffc.Tunnel, level ffc.Protection) exposure {
	var e exposure
	overLink, throughNode := map[ffc.Hop]int{}, map[string]int{}
	p, q, exposed := 0, 0, 0
	for _, t := range tunnels {
		for i, hop := range t.Hops() {
			overLink[hop.Undirected()]++
			p = max(p, overLink[hop.Undirected()])
			if i > 0 { // no plan protects a flow from the failure of its own ends
				throughNode[hop.Src]++
				q = max(q, throughNode[hop.Src])
			}
		}
		canFail := level.Ke > 0 || level.Kv > 0 && len(t.Path) > 2
		if e.exposed = append(e.exposed, canFail); canFail {
			exposed++
		}
	}
	e.lost = min(level.Ke*p+level.Kv*q, exposed)
	return e
}

// survivors is the paper's τ, the fewest tunnels that faults leave.
func (e exposure) survivors() int { return len(e.exposed) - e.lost }

// worstShares returns, for each tunnel of a flow whose weights are known, the
// largest fraction of the flow that rescaling can put on it.
func worstShares(tunnels []ffc.Tunnel, level ffc.Protection) []float64 {
	e := exposureOf(tunnels, level)
	shares := make([]float64, len(tunnels))
	for i, t := range tunnels {
		remaining := t.Allocation
		var others []float64
		for j, other := range tunnels {
			if j != i && e.exposed[j] {
				others = append(others, other.Allocation)
			} else if j != i {
				remaining += other.Allocation
			}
		}
		slices.Sort(others)
		for _, allocation := range others[:max(0, len(others)-e.lost)] {
			remaining += allocation
		}
		if remaining > 0 {
			shares[i] = t.Allocation / remaining
		} else { // only tunnels without an allocation may be left, and they share evenly
			shares[i] = 1 / float64(max(1, e.survivors()))
		}
	}
	return shares
}
