package planner

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/nosd-router/nosd/features/ffc"
)

// planSteps finds the fewest intermediate stages through which every flow keeps
// the lesser of its old and new rates (§5.2). If the allowed number is too few,
// as it is on full links, rates dip in between, by as little as they can.
func (p *planner) planSteps(ctx context.Context) error {
	if p.options.Steps == 1 {
		return nil
	}
	steady := map[ffc.FlowID]float64{}
	for _, f := range p.options.Previous.Flows {
		steady[f.FlowID] = f.Rate
	}
	for _, f := range p.plan.Flows {
		steady[f.FlowID] = min(steady[f.FlowID], f.Rate)
	}
	target, best, leastDip := *p.plan, *p.plan, math.Inf(1)
	noise := p.scale * 1e-5 * float64(len(target.Flows))
	for n := 1; n < p.options.Steps && leastDip > noise; n++ {
		p.plan.Steps, p.plan.Unguarded = copies(target.Flows, n), slices.Clone(target.Unguarded)
		for _, priority := range p.priorities() {
			if err := p.newModel(priority).solveSteps(ctx, steady); err != nil {
				return err
			}
		}
		dip := totalDip(p.plan.Steps, steady)
		if dip > leastDip-noise {
			break // more steps do not help
		}
		best, leastDip = *p.plan, dip
	}
	*p.plan = best
	return nil
}

func copies(flows []ffc.Flow, n int) []ffc.Stage {
	stages := make([]ffc.Stage, n)
	for i := range stages {
		for _, f := range flows {
			f.Tunnels = slices.Clone(f.Tunnels)
			stages[i].Flows = append(stages[i].Flows, f)
		}
	}
	return stages
}

// totalDip adds up by how much the stages fall short of the steady rates.
func totalDip(stages []ffc.Stage, steady map[ffc.FlowID]float64) (dip float64) {
	for _, stage := range stages {
		for _, f := range stage.Flows {
			dip += max(0, steady[f.FlowID]-f.Rate)
		}
	}
	return dip
}

func (m *model) solveSteps(ctx context.Context, steady map[ffc.FlowID]float64) error {
	var all []grant
	var idleChain, chain []load
	for _, step := range m.plan.Steps {
		var idle, grants []grant
		for _, f := range m.open(step.Flows, m.priority) {
			g := m.grant(f, 0, steady[f.FlowID])
			m.Minimize(-1, g.rate)
			idle, grants = append(idle, idleGrant(f)), append(grants, g)
		}
		idleChain, chain = append(idleChain, m.loadOf(step.Flows, idle)), append(chain, m.loadOf(step.Flows, grants))
		all = append(all, grants...)
	}
	m.eachUpdate(idleChain, func(now load, before, stale []load) { m.unguard(append([]load{now}, before...), stale) })
	m.eachUpdate(chain, m.protect)
	return m.solve(ctx, fmt.Sprintf("an update in %d steps", len(chain)+1), all)
}

// eachUpdate visits the updates that lead through the steps to the plan. During
// one, each router runs its load or the one before, and a router that has
// failed at any time runs any earlier load.
func (m *model) eachUpdate(steps []load, visit func(now load, before, stale []load)) {
	before := m.previousLoads()
	stale := before
	for _, now := range append(steps, m.loadOf(m.plan.Flows, nil)) {
		visit(now, before, stale)
		before, stale = []load{now}, append(stale, now)
	}
}
