package planner

import (
	"context"
	"fmt"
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
	dips := func(stage ffc.Stage) bool {
		return slices.ContainsFunc(stage.Flows, func(f ffc.Flow) bool { return f.Rate < steady[f.FlowID]-p.scale*1e-5 })
	}
	unguarded := p.plan.Unguarded
	for n := 1; n < p.options.Steps && (n == 1 || slices.ContainsFunc(p.plan.Steps, dips)); n++ {
		p.plan.Steps, p.plan.Unguarded = make([]ffc.Stage, n), slices.Clone(unguarded)
		for i := range p.plan.Steps {
			for _, f := range p.plan.Flows {
				f.Tunnels = slices.Clone(f.Tunnels)
				p.plan.Steps[i].Flows = append(p.plan.Steps[i].Flows, f)
			}
		}
		for _, priority := range p.priorities() {
			if err := p.newModel(priority).solveSteps(ctx, steady); err != nil {
				return err
			}
		}
	}
	return nil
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
