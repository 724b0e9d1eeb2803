// Package verifier checks the guarantee of an FFC plan by simulation. It fails
// every allowed combination of links and routers, lets each ingress rescale as
// the agent would, and adds up the traffic on each link.
//
// It deliberately shares nothing with the planner but the plan's format.
package verifier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nosd-router/nosd/features/ffc"
)

const (
	// tolerance is the overload that is put down to the rounding of a plan's numbers.
	tolerance = 1e-5
	// maxScenarios is the most combinations of data-plane faults that are tried.
	maxScenarios = 5_000_000
)

// Faults is one combination of faults.
type Faults struct {
	Links   []ffc.Hop `json:"failed-links,omitempty"`
	Routers []string  `json:"failed-routers,omitempty"`
	// Stale routers have kept an earlier configuration.
	Stale []string `json:"stale-routers,omitempty"`
}

// Case is the traffic on one link under some faults.
type Case struct {
	Faults
	Link ffc.Link `json:"link"`
	// Load counts the flows of Priority and above.
	Load     float64 `json:"load"`
	Priority int     `json:"priority"`
	// Step is the update that is under way, from 1, in a plan that has steps.
	Step int `json:"step,omitempty"`
}

// Utilization is the load as a fraction of the link's capacity.
func (c *Case) Utilization() float64 { return c.Load / c.Link.Capacity }

// Overloaded reports whether the link is congested.
func (c *Case) Overloaded() bool { return c != nil && c.Utilization() > 1+tolerance }

// Cut is a protected flow that faults leave without a tunnel.
type Cut struct {
	Faults
	Flow ffc.FlowID `json:"flow"`
}

// Report is the outcome of a verification.
type Report struct {
	// Holds is true if no link was overloaded and no protected flow cut off.
	Holds bool `json:"holds"`
	// Scenarios counts the combinations of failed links and routers that were
	// simulated. In each, every link was given its worst set of stale routers.
	Scenarios int `json:"scenarios"`
	// Overloads counts the scenarios that overload a link.
	Overloads int `json:"overloads"`
	// Worst is the fullest link of any scenario.
	Worst *Case `json:"worst"`
	// Excused is the worst that stale routers do to a link which the plan
	// declares unguarded. It does not break the guarantee.
	Excused *Case `json:"excused,omitempty"`
	// Cut is the first protected flow that was cut off.
	Cut *Cut `json:"cut,omitempty"`
}

// Options vary a verification.
type Options struct {
	// Level, if set, turns the plan's level for a priority into the one to try.
	Level func(planned ffc.Protection) ffc.Protection
	// Progress, if set, is told after each scenario how many of all are done.
	Progress func(done, all int)
}

// Verify simulates every combination of faults within the plan's protection.
func Verify(ctx context.Context, plan *ffc.Plan, options Options) (*Report, error) {
	if err := plan.Validate(); err != nil {
		return nil, err
	}
	if len(plan.Links) == 0 {
		return nil, errors.New("the plan lists no links, so there is nothing to check it against")
	}
	var simulations []*simulation
	total := 0.0
	for _, priority := range priorities(plan) {
		level := plan.Level(priority)
		if options.Level != nil {
			level = options.Level(level)
		}
		if err := level.Validate(); err != nil {
			return nil, err
		}
		s := newSimulation(plan, priority, level)
		simulations = append(simulations, s)
		total += subsetCount(len(s.cables), level.Ke) * subsetCount(len(s.routers), level.Kv)
	}
	if total > maxScenarios {
		return nil, fmt.Errorf("there are %.3g combinations of faults, and at most %d can be simulated: try a lower --ke or --kv", total, maxScenarios)
	}
	report := &Report{}
	for _, s := range simulations {
		for range s.scenarios {
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
			s.examine(report)
			if options.Progress != nil {
				options.Progress(report.Scenarios, int(total))
			}
		}
	}
	report.Holds = report.Overloads == 0 && report.Cut == nil
	return report, nil
}

func priorities(plan *ffc.Plan) []int {
	var all []int
	for _, f := range plan.Flows {
		all = append(all, f.Priority)
	}
	if len(all) == 0 {
		return []int{0}
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// subsetCount returns the number of ways to choose at most k of n.
func subsetCount(n, k int) float64 {
	count, ways := 1.0, 1.0
	for i := range min(k, n) {
		ways = ways * float64(n-i) / float64(i+1)
		count += ways
	}
	return count
}

// subsets sets each choice of at most k of failed[from:] in turn, and reports
// whether visit accepted all of them.
func subsets(failed []bool, from, k int, visit func() bool) bool {
	if !visit() {
		return false
	}
	for i := from; i < len(failed) && k > 0; i++ {
		failed[i] = true
		more := subsets(failed, i+1, k-1, visit)
		failed[i] = false
		if !more {
			return false
		}
	}
	return true
}

// scenarios puts the simulation through each combination of data-plane faults.
func (s *simulation) scenarios(yield func() bool) {
	subsets(s.routerDown, 0, s.level.Kv, func() bool { return subsets(s.cableDown, 0, s.level.Ke, yield) })
}

// examine adds the present scenario to the report.
func (s *simulation) examine(report *Report) {
	s.forward()
	report.Scenarios++
	if report.Cut == nil {
		report.Cut = s.firstCut()
	}
	overloaded := false
	for update := s.first; update < len(s.stages); update++ {
		for link := range s.plan.Links {
			c := s.worstCase(link, update, true)
			if s.unguarded[link] {
				s.keepWorse(&report.Excused, c)
				c = s.worstCase(link, update, false)
			}
			s.keepWorse(&report.Worst, c)
			overloaded = overloaded || c.Overloaded()
		}
	}
	if overloaded {
		report.Overloads++
	}
}

// keepWorse prefers, of equally bad cases, the first, which has fewer faults.
func (s *simulation) keepWorse(worst **Case, c Case) {
	if *worst == nil || c.Utilization() > (*worst).Utilization()+tolerance/100 {
		kept := c
		kept.Faults = s.faults()
		kept.Stale = c.Stale
		*worst = &kept
	}
}

// worstCase returns the most that a link can carry during an update. Routers
// add to it independently, so the worst kc to be stale are the kc that add most.
// Unless guarded, only uncertain routers are anywhere but on the update's stage.
func (s *simulation) worstCase(link, update int, guarded bool) Case {
	c := Case{Link: s.plan.Links[link], Priority: s.priority}
	settled := update
	if len(s.plan.Steps) > 0 {
		c.Step = update - s.first + 1
		// Routers take a step in any order, so each may still be on the one before.
		if guarded && update == s.first {
			settled = 0
		} else if guarded {
			settled = update - 1
		}
	}
	type laggard struct {
		router string
		extra  float64
	}
	var laggards []laggard
	for router, name := range s.routers {
		usual, stale := s.mostSent(router, link, settled, update), s.mostSent(router, link, 0, update)
		if s.uncertain[router] {
			usual = stale
		}
		if c.Load += usual; guarded && stale > usual {
			laggards = append(laggards, laggard{name, stale - usual})
		}
	}
	slices.SortStableFunc(laggards, func(a, b laggard) int { return cmp.Compare(b.extra, a.extra) })
	for _, l := range laggards[:min(len(laggards), s.level.Kc)] {
		c.Load += l.extra
		c.Stale = append(c.Stale, l.router)
	}
	return c
}

// mostSent returns the most that a router puts on a link in any of the stages first to last.
func (s *simulation) mostSent(router, link, first, last int) float64 {
	most := 0.0
	for _, stage := range s.stages[first : last+1] {
		most = max(most, stage.sent[link*len(s.routers)+router])
	}
	return most
}
