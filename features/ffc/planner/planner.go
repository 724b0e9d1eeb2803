// Package planner computes FFC plans: it lays out tunnels, and solves linear
// programs for the rate of each flow and the allocation of each tunnel.
package planner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/nosd-router/nosd/features/ffc"
	"github.com/nosd-router/nosd/features/ffc/internal/lp"
)

// Encoding is a way to write "the sum of the k largest" as linear constraints.
// All reach the same optimum.
type Encoding string

// The encodings.
const (
	Duality        Encoding = "duality"         // smaller and faster
	SortingNetwork Encoding = "sorting-network" // the paper's (§4.4.2)
)

var encodings = map[Encoding]lp.Encoding{Duality: lp.Duality, SortingNetwork: lp.SortingNetwork}

// Options say what to plan. Start from [Defaults].
type Options struct {
	Protection ffc.Protection
	// Priorities gives some priorities a level of their own. None may be
	// protected more than a higher one (§5.1).
	Priorities map[int]ffc.Protection
	Objective  ffc.Objective
	Limiters   ffc.Limiters
	Layout     Layout

	// Previous is what the routers run now. Without it, kc has nothing to protect from.
	Previous *ffc.Plan
	// Uncertain lists the routers that may not have taken Previous (§5.6).
	Uncertain []string
	// Steps, if above 1, is the most updates that the move from Previous may
	// take, each safe in whatever order the routers take it (§5.2).
	Steps int

	// Alpha is the factor within which rates are max-min fair (§5.3).
	Alpha float64
	// Sigma weighs utilisation with stale routers against that without (§5.4).
	Sigma float64

	Encoding Encoding
	// Solver is clp, highs or gonum; "" takes the first that is there.
	Solver string
	// Progress, if set, is told as each part of the work begins.
	Progress func(string)
}

// Defaults returns the options of an unprotected plan for the most throughput,
// on the paper's six (1,3)-disjoint tunnels.
func Defaults() Options {
	return Options{
		Objective: ffc.Throughput, Limiters: ffc.Ordered, Layout: Layout{Tunnels: 6, P: 1, Q: 3},
		Steps: 1, Alpha: 2, Sigma: 0.5, Encoding: Duality,
	}
}

func (o Options) validate() error {
	switch {
	case objectives[o.Objective] == nil:
		return fmt.Errorf("unknown objective %q: want throughput, fairness or utilization", o.Objective)
	case encodings[o.Encoding] == nil:
		return fmt.Errorf("unknown encoding %q: want duality or sorting-network", o.Encoding)
	case min(o.Layout.Tunnels, o.Layout.P, o.Layout.Q) < 1 || max(o.Layout.Tunnels, o.Layout.P, o.Layout.Q) > ffc.MaxTunnels:
		return fmt.Errorf("tunnels, p and q must be from 1 to %d", ffc.MaxTunnels)
	case o.Steps < 1 || o.Steps > ffc.MaxSteps:
		return fmt.Errorf("steps must be from 1 to %d", ffc.MaxSteps)
	case !(o.Alpha >= 1.05 && o.Alpha <= 100 && o.Sigma > 0 && o.Sigma <= 100):
		return errors.New("alpha must be from 1.05 to 100, and sigma above 0 and at most 100")
	case o.Previous == nil && (o.Steps > 1 || len(o.Uncertain) > 0):
		return errors.New("steps and uncertain routers need the previous plan")
	case o.Steps > 1 && (o.Limiters != ffc.Ordered || o.Objective == ffc.Utilization):
		return errors.New("an update in steps needs ordered limiters, and an objective that limits rates")
	}
	return nil
}

// planner holds one plan in the making.
type planner struct {
	options  Options
	network  *ffc.Network
	plan     *ffc.Plan
	links    map[ffc.Hop]int // by index in plan.Links
	encoding lp.Encoding
	solver   lp.Solver
	// scale is the amount that is 1 in the linear programs. A solver's
	// tolerances are absolute, so it is set by the smallest link.
	scale float64
}

// Plan makes a plan, and then the plain plan, to say what protection costs.
// It gives up when ctx ends.
func Plan(ctx context.Context, network *ffc.Network, options Options) (*ffc.Plan, error) {
	plan, err := solve(ctx, network, options, "")
	if err != nil {
		return nil, err
	}
	plain := plan
	if options.Protection != (ffc.Protection{}) || len(options.Priorities) > 0 || len(options.Uncertain) > 0 {
		options.Protection, options.Priorities = ffc.Protection{}, nil
		options.Previous, options.Uncertain, options.Steps = nil, nil, 1
		if plain, err = solve(ctx, network, options, "for comparison, "); err != nil {
			return nil, err
		}
	}
	plan.Summary.PlainThroughput, plan.Summary.PlainUtilization = plain.Summary.Throughput, plain.Summary.Utilization
	return plan, nil
}

func solve(ctx context.Context, network *ffc.Network, options Options, purpose string) (*ffc.Plan, error) {
	p, err := newPlanner(network, options)
	if err != nil {
		return nil, err
	}
	p.options.Progress = func(text string) {
		if options.Progress != nil {
			options.Progress(purpose + text)
		}
	}
	if err := p.layOutFlows(ctx); err != nil {
		return nil, err
	}
	for _, priority := range p.priorities() {
		if err := objectives[options.Objective](ctx, p, priority); err != nil {
			return nil, err
		}
	}
	if err := p.planSteps(ctx); err != nil {
		return nil, err
	}
	p.summarize()
	return p.plan, nil
}

func newPlanner(network *ffc.Network, options Options) (*planner, error) {
	if err := options.validate(); err != nil {
		return nil, err
	}
	solver, err := lp.Find(options.Solver)
	if err != nil {
		return nil, err
	}
	p := &planner{
		options: options, network: network, links: map[ffc.Hop]int{}, encoding: encodings[options.Encoding], solver: solver,
		plan: &ffc.Plan{
			Version: ffc.PlanVersion, Unit: network.Unit, Objective: options.Objective, Limiters: options.Limiters,
			Protection: options.Protection, Priorities: options.Priorities, Links: network.Links, Uncertain: options.Uncertain,
		},
	}
	if options.Objective == ffc.Utilization {
		p.plan.Limiters = ffc.Reliable // with no limiter, a stale router sends the new demand
	}
	if err := p.plan.Validate(); err != nil {
		return nil, err
	}
	smallest := math.Inf(1)
	for i, l := range network.Links {
		p.links[l.Hop], smallest = i, min(smallest, l.Capacity)
	}
	p.scale = math.Pow10(int(math.Floor(math.Log10(smallest))) - 1)
	return p, cmp.Or(p.checkLevels(), p.adoptPrevious())
}

// priorities returns those of the demands, highest first.
func (p *planner) priorities() []int {
	present := map[int]bool{}
	for _, d := range p.network.Demands {
		present[d.Priority] = true
	}
	priorities := slices.Sorted(maps.Keys(present))
	slices.Reverse(priorities)
	return priorities
}

func (p *planner) checkLevels() error {
	priorities := p.priorities()
	for i := 1; i < len(priorities); i++ {
		if high, low := p.plan.Level(priorities[i-1]), p.plan.Level(priorities[i]); low.Kc > high.Kc || low.Ke > high.Ke || low.Kv > high.Kv {
			return fmt.Errorf("priority %d at %v is protected more than the higher priority %d at %v", priorities[i], low, priorities[i-1], high)
		}
	}
	for priority := range p.plan.Priorities {
		if !slices.Contains(priorities, priority) {
			return fmt.Errorf("priority %d has a protection level, but no demand has that priority", priority)
		}
	}
	return nil
}

// layOutFlows gives each demand its tunnels, with nothing allocated yet.
func (p *planner) layOutFlows(ctx context.Context) error {
	p.options.Progress(fmt.Sprintf("laying out tunnels for %d flows", len(p.network.Demands)))
	g := newGraph(p.network)
	for _, d := range p.network.Demands {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if !p.pinned(d.FlowID) {
			tunnels := g.layOut(d.Src, d.Dst, p.options.Layout, p.plan.Level(d.Priority))
			p.plan.Flows = append(p.plan.Flows, ffc.Flow{FlowID: d.FlowID, Demand: d.Amount, Tunnels: tunnels})
		} else if !slices.ContainsFunc(p.options.Previous.Flows, func(f ffc.Flow) bool { return f.FlowID == d.FlowID }) {
			// A new flow waits, with nothing, until its router is certain again.
			p.plan.Flows = append(p.plan.Flows, ffc.Flow{FlowID: d.FlowID, Demand: d.Amount, Tunnels: []ffc.Tunnel{}})
		}
	}
	for i, f := range p.plan.Flows {
		p.plan.Flows[i].Protected = exposureOf(f.Tunnels, p.plan.Level(f.Priority)).survivors() > 0
	}
	return p.assignLabels()
}

// open returns those of flows that are to be planned at the given priority.
func (p *planner) open(flows []ffc.Flow, priority int) []*ffc.Flow {
	var open []*ffc.Flow
	for i, f := range flows {
		if f.Priority == priority && len(f.Tunnels) > 0 && !p.pinned(f.FlowID) {
			open = append(open, &flows[i])
		}
	}
	return open
}

// solve finds the model's optimum and writes it into the grants' flows.
func (m *model) solve(ctx context.Context, what string, grants []grant) error {
	rows, columns := m.Size()
	if len(m.priorities()) > 1 {
		what += fmt.Sprintf(" of priority %d", m.priority)
	}
	m.options.Progress(fmt.Sprintf("solving for %s at %v with %s: %d constraints, %d variables", what, m.level, m.solver.Name, rows, columns))
	solution, err := m.solver.Solve(ctx, &m.Problem)
	if err != nil {
		return fmt.Errorf("solving for %s: %w", what, err)
	}
	m.settle(grants, solution)
	return nil
}

func (p *planner) summarize() {
	s := &p.plan.Summary
	traffic := make([]float64, len(p.plan.Links))
	for _, f := range p.plan.Flows {
		s.Demand += f.Demand
		s.Throughput += f.Rate
		if !f.Protected {
			s.UnprotectedFlows++
		}
		for i, share := range worstShares(f.Tunnels, ffc.Protection{}) {
			for _, hop := range f.Tunnels[i].Hops() {
				traffic[p.links[hop]] += share * f.Rate
			}
		}
	}
	for i, l := range p.plan.Links {
		s.Utilization = max(s.Utilization, traffic[i]/l.Capacity)
	}
}
