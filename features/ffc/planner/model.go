package planner

import (
	"math"
	"slices"

	"github.com/nosd-router/nosd/features/ffc"
	"github.com/nosd-router/nosd/features/ffc/internal/lp"
)

// hopPenalty is what one unit of allocation costs for each link that it
// crosses, where a unit of throughput earns 1. It is there to break ties, so
// that tunnels are short and nothing is reserved without need.
const hopPenalty = 1e-5

// model is the linear program for the flows of one priority.
type model struct {
	lp.Problem
	*planner
	priority int
	level    ffc.Protection
}

func (p *planner) newModel(priority int) *model {
	return &model{planner: p, priority: priority, level: p.plan.Level(priority)}
}

// grant holds the variables of one flow.
type grant struct {
	flow        *ffc.Flow
	rate        lp.Expr   // the paper's b
	covered     lp.Expr   // what the surviving tunnels hold, at least the rate
	allocations []lp.Expr // the paper's a
}

// grant adds a flow whose rate lies between least and most, with the
// constraint that its surviving tunnels hold that rate (Eqn. 15).
//
// A flow that can lose all of its tunnels is planned for the loss of all but
// one. Were it planned for less, its rescaling could congest protected flows.
func (m *model) grant(f *ffc.Flow, least, most float64) grant {
	g := grant{flow: f, rate: lp.Const(least / m.scale)}
	if most > least {
		g.rate.Add(1, m.Var((most-least)/m.scale))
	}
	g.covered = g.rate
	if m.plan.Limiters == ffc.Independent {
		g.covered = lp.Sum(g.rate, m.Var(lp.Unbounded))
	}
	e := exposureOf(f.Tunnels, m.level)
	if e.survivors() <= 1 && !slices.Contains(e.exposed, false) || len(f.Tunnels) == 1 {
		// Any one tunnel must hold it all, so there is nothing to choose.
		g.allocations = slices.Repeat([]lp.Expr{g.covered}, len(f.Tunnels))
	} else {
		var exposed []lp.Expr
		for i := range f.Tunnels {
			g.allocations = append(g.allocations, m.Var(lp.Unbounded))
			if e.exposed[i] {
				exposed = append(exposed, g.allocations[i])
			}
		}
		m.AtMost(lp.Sum(g.covered, m.SumOfLargest(m.encoding, e.lost, exposed)), lp.Sum(g.allocations...))
	}
	for i, t := range f.Tunnels {
		m.Minimize(hopPenalty*float64(len(t.Path)-1), g.allocations[i])
	}
	return g
}

// settle writes a solution into the flows.
func (m *model) settle(grants []grant, solution lp.Solution) {
	// Rounding removes the solver's noise, so that 7 is not 6.9999999997.
	value := func(x lp.Expr) float64 {
		units := max(0, math.Round(solution.Value(x)*1e7))
		if m.scale >= 1e7 {
			return units * (m.scale / 1e7)
		}
		return units / math.Round(1e7/m.scale)
	}
	for _, g := range grants {
		total := 0.0
		for i, allocation := range g.allocations {
			g.flow.Tunnels[i].Allocation = value(allocation)
			total += g.flow.Tunnels[i].Allocation
		}
		g.flow.Rate = min(value(g.rate), g.flow.Demand)
		if total == 0 && m.plan.Objective != ffc.Utilization {
			g.flow.Rate = 0
		} else if g.flow.Demand-g.flow.Rate < m.scale*1e-7 {
			g.flow.Rate = g.flow.Demand
		}
	}
}

// load bounds the traffic on each link from each ingress, whatever data-plane
// faults occur: the paper's â. It is indexed by link and then by ingress.
type load []map[string]*lp.Expr

func (m *model) newLoad() load {
	l := make(load, len(m.plan.Links))
	for i := range l {
		l[i] = map[string]*lp.Expr{}
	}
	return l
}

// add puts traffic on each link of a tunnel.
func (m *model) add(l load, t ffc.Tunnel, traffic lp.Expr) {
	for _, hop := range t.Hops() {
		from := l[m.links[hop]]
		if from[t.Path[0]] == nil {
			from[t.Path[0]] = &lp.Expr{}
		}
		from[t.Path[0]].Add(1, traffic)
	}
}

// counts reports whether a flow takes room from the model's priority. Lower
// priorities make do with what is left, unless they are pinned and cannot.
func (m *model) counts(f ffc.Flow) bool { return f.Priority >= m.priority || m.pinned(f.FlowID) }

// addSettled adds a flow whose weights are known, sending at the given rate.
func (m *model) addSettled(l load, f ffc.Flow, rate lp.Expr) {
	if !m.counts(f) {
		return
	}
	tunnels := m.existing(f.Tunnels)
	for i, share := range worstShares(tunnels, m.level) {
		if share > 0 {
			m.add(l, tunnels[i], rate.Times(share))
		}
	}
}

// loadOf returns the load of a stage: of the grants, and of its other flows as they are.
func (m *model) loadOf(flows []ffc.Flow, grants []grant) load {
	l := m.newLoad()
	granted := map[ffc.FlowID]bool{}
	for _, g := range grants {
		granted[g.flow.FlowID] = true
		for i, t := range g.flow.Tunnels {
			m.add(l, t, g.allocations[i])
		}
	}
	for _, f := range flows {
		if !granted[f.FlowID] {
			m.addSettled(l, f, lp.Const(f.Rate/m.scale))
		}
	}
	return l
}

// staleLoad returns the load if routers keep the weights of old: the paper's β̂.
//
// The paper multiplies the old weights by the rate. A stale router also
// rescales by those weights when a link fails, so this uses their worst case;
// otherwise one fault of each kind could together overload a link.
func (m *model) staleLoad(old []ffc.Flow, grants []grant) load {
	if m.plan.Limiters == ffc.Ordered {
		return m.loadOf(old, nil)
	}
	now := map[ffc.FlowID]grant{}
	for i := range m.plan.Flows {
		now[m.plan.Flows[i].FlowID] = m.settledGrant(&m.plan.Flows[i])
	}
	for _, g := range grants {
		now[g.flow.FlowID] = g
	}
	l := m.newLoad()
	for _, f := range old {
		if m.plan.Limiters == ffc.Reliable {
			m.addSettled(l, f, now[f.FlowID].rate)
		} else if m.counts(f) {
			m.addMixed(l, f, now[f.FlowID])
			delete(now, f.FlowID)
		}
	}
	for _, f := range m.plan.Flows { // new flows beside stale ones
		if g, isNew := now[f.FlowID]; isNew && m.plan.Limiters == ffc.Independent && m.counts(f) {
			m.addMixed(l, ffc.Flow{}, g)
		}
	}
	return l
}

// settledGrant describes a flow that has already been planned.
func (m *model) settledGrant(f *ffc.Flow) grant {
	rate := lp.Const(f.Rate / m.scale)
	g := grant{flow: f, rate: rate, covered: rate}
	for _, share := range worstShares(f.Tunnels, m.level) {
		g.allocations = append(g.allocations, rate.Times(share))
	}
	return g
}

// addMixed adds the worst mix of a flow's old and new rate and weights (Eqn. 17).
// The old rate times a new weight is not linear. Its bound here is the
// allocation, plus all of the old rate that the allocations do not cover.
func (m *model) addMixed(l load, old ffc.Flow, g grant) {
	oldRate := lp.Const(old.Rate / m.scale)
	oldTunnels := m.existing(old.Tunnels)
	shares := worstShares(oldTunnels, m.level)
	higherRate, uncovered := m.Max(oldRate, g.rate), m.Max(oldRate.Minus(g.covered))
	for i, allocation := range g.allocations {
		t, bound := g.flow.Tunnels[i], lp.Sum(allocation, uncovered)
		if j := indexOfPath(oldTunnels, t.Path); j >= 0 {
			bound, shares[j] = m.Max(bound, higherRate.Times(shares[j])), 0
		}
		m.add(l, t, bound)
	}
	for j, t := range oldTunnels {
		m.add(l, t, higherRate.Times(shares[j]))
	}
}

// peak bounds the traffic on a link when every router runs any of the usual
// loads, except for the uncertain ones and kc others, which may also run any
// of the stale ones (Eqns. 14 and 16).
func (m *model) peak(link int, usual, stale []load, kc int) lp.Expr {
	var total lp.Expr
	var excesses []lp.Expr
	for _, router := range m.network.Nodes {
		sends, staleSends := sentBy(router, link, usual), sentBy(router, link, stale)
		if slices.Contains(m.plan.Uncertain, router) {
			sends, staleSends = append(sends, staleSends...), nil
		}
		normal := m.Max(sends...)
		total.Add(1, normal)
		if kc > 0 && len(staleSends) > 0 {
			excesses = append(excesses, m.Max(staleSends...).Minus(normal))
		}
	}
	return lp.Sum(total, m.SumOfLargest(m.encoding, kc, excesses))
}

func sentBy(router string, link int, loads []load) []lp.Expr {
	var sent []lp.Expr
	for _, l := range loads {
		if x := l[link][router]; x != nil {
			sent = append(sent, *x)
		}
	}
	return sent
}

func (m *model) capacity(link int) lp.Expr {
	return lp.Const(m.plan.Links[link].Capacity / m.scale)
}

// fit keeps traffic within a link's capacity. Settled flows that already
// exceed it, by rounding or by being uncertain, leave no room but are no error.
func (m *model) fit(link int, traffic lp.Expr) {
	m.AtMost(traffic, m.Max(m.capacity(link), lp.Const(traffic.Constant())))
}

// staleLoads returns staleLoad for each stage that routers may be running now.
func (m *model) staleLoads(grants []grant) []load {
	var loads []load
	for _, stage := range m.plan.Previous {
		loads = append(loads, m.staleLoad(stage.Flows, grants))
	}
	return loads
}

// unguard gives up control-plane protection on each link that the given
// constant loads overload. They are the least that can be sent, so no plan
// could protect it, and insisting would forbid the move that relieves it (§4.5).
func (m *model) unguard(usual, stale []load) {
	for i, link := range m.plan.Links {
		if m.peak(i, usual, stale, m.level.Kc).Constant() > m.capacity(i).Constant()*(1+1e-6) && !m.unguarded(i) {
			m.plan.Unguarded = append(m.plan.Unguarded, link.Hop)
		}
	}
}

func (m *model) unguarded(link int) bool {
	return slices.Contains(m.plan.Unguarded, m.plan.Links[link].Hop)
}

// protect keeps every link within its capacity while routers move from the
// loads before to the load now, and kc of them lag further behind.
func (m *model) protect(now load, before, stale []load) {
	for i := range m.plan.Links {
		if m.unguarded(i) {
			m.fit(i, m.peak(i, []load{now}, stale, 0))
		} else {
			m.fit(i, m.peak(i, append([]load{now}, before...), stale, m.level.Kc))
		}
	}
}

// previousLoads returns the load of each stage that routers may be running
// now, at its own rates.
func (m *model) previousLoads() []load {
	var loads []load
	for _, stage := range m.plan.Previous {
		loads = append(loads, m.loadOf(stage.Flows, nil))
	}
	return loads
}
