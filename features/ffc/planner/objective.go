package planner

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nosd-router/nosd/features/ffc"
	"github.com/nosd-router/nosd/features/ffc/internal/lp"
)

// objectives plan the flows of one priority, on what higher ones have left (§5.1).
var objectives = map[ffc.Objective]func(ctx context.Context, p *planner, priority int) error{
	ffc.Throughput:  maximizeThroughput,
	ffc.Fairness:    maximizeFairness,
	ffc.Utilization: minimizeUtilization,
}

// bounds gives the least and the most that a flow may be granted.
type bounds func(*ffc.Flow) (least, most float64)

func maximizeThroughput(ctx context.Context, p *planner, priority int) error {
	return p.maximize(ctx, "throughput", priority, func(f *ffc.Flow) (least, most float64) { return 0, f.Demand })
}

// maximize grants the greatest sum of rates within the bounds.
func (p *planner) maximize(ctx context.Context, what string, priority int, within bounds) error {
	// With independent limiters, sending nothing is not the least load that a
	// stale router can be left with. It is only the fallback, since it gives up
	// more links than their old load alone does.
	err := p.maximizeGuarding(ctx, what, priority, within, p.plan.Limiters == ffc.Independent)
	if errors.Is(err, lp.ErrInfeasible) && p.plan.Limiters == ffc.Independent {
		return p.maximizeGuarding(ctx, what, priority, within, false)
	}
	return err
}

func (p *planner) maximizeGuarding(ctx context.Context, what string, priority int, within bounds, byOldLoad bool) error {
	m := p.newModel(priority)
	var idle, grants []grant
	for _, f := range p.open(p.plan.Flows, priority) {
		least, most := within(f)
		g := m.grant(f, least, most)
		m.Minimize(-1, g.rate)
		idle, grants = append(idle, idleGrant(f)), append(grants, g)
	}
	if m.level.Kc > 0 {
		stale := m.staleLoads(idle)
		if byOldLoad {
			stale = m.previousLoads()
		}
		m.unguard([]load{m.loadOf(p.plan.Flows, idle)}, stale)
	}
	m.protect(m.loadOf(p.plan.Flows, grants), nil, m.staleLoads(grants))
	return m.solve(ctx, what, grants)
}

// idleGrant grants a flow nothing.
func idleGrant(f *ffc.Flow) grant {
	return grant{flow: f, allocations: make([]lp.Expr, len(f.Tunnels))}
}

// maximizeFairness raises a ceiling on all rates by a factor of alpha a round.
// A flow that falls short of the ceiling keeps its rate from then on (§5.3).
func maximizeFairness(ctx context.Context, p *planner, priority int) error {
	flows := p.open(p.plan.Flows, priority)
	slack := p.scale * 1e-6 // for the solver's tolerance between rounds
	// Every link has room for this much of every flow.
	ceiling, reached := 10*p.scale/float64(max(1, len(flows))), 0.0
	rising := func(f *ffc.Flow) bool { return f.Rate >= reached-slack && f.Rate < f.Demand }
	for round := 1; slices.ContainsFunc(flows, rising); round++ {
		err := p.maximize(ctx, fmt.Sprintf("round %d of fairness", round), priority, func(f *ffc.Flow) (least, most float64) {
			if most = f.Rate; rising(f) {
				most = min(f.Demand, ceiling)
			}
			return max(0, f.Rate-slack), most
		})
		if err != nil {
			return err
		}
		reached, ceiling = ceiling, ceiling*p.options.Alpha
	}
	return nil
}

// minimizeUtilization carries all the demand and minimises u + sigma·uf, the
// utilisation of the fullest link without and with stale routers (§5.4).
func minimizeUtilization(ctx context.Context, p *planner, priority int) error {
	m := p.newModel(priority)
	var grants []grant
	weight := 1.0 // far above hopPenalty's part, however large the demand
	for _, f := range p.open(p.plan.Flows, priority) {
		grants = append(grants, m.grant(f, f.Demand, f.Demand))
		weight += f.Demand / p.scale
	}
	now, stale := []load{m.loadOf(p.plan.Flows, grants)}, m.staleLoads(grants)
	minimize := func(kc int, weight float64) {
		utilization := m.Var(lp.Unbounded)
		m.Minimize(weight, utilization)
		for i := range p.plan.Links {
			m.AtMost(m.peak(i, now, stale, kc), utilization.Times(m.capacity(i).Constant()))
		}
	}
	minimize(0, weight)
	if m.level.Kc > 0 && len(stale) > 0 {
		minimize(m.level.Kc, weight*p.options.Sigma)
	}
	return m.solve(ctx, "utilization", grants)
}
