// Package rollout installs an FFC plan on many routers, in an order that keeps
// its guarantee while some of them fail to update.
package rollout

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/ffc"
)

// Session is a management connection to one router.
type Session interface {
	// Features reads the configuration under /features.
	Features(ctx context.Context) (*model.Features, error)
	// Replace replaces /features/ffc, wholly or not at all.
	Replace(ctx context.Context, config *model.Features_Ffc) error
}

// Options say how to reach the routers.
type Options struct {
	// Sessions has one for each router of the inventory, by name.
	Sessions map[string]Session
	// Timeout bounds each request. A router that exceeds it has failed.
	Timeout time.Duration
	// Progress, if set, is told as each phase begins.
	Progress func(string)
}

// Result says how far a rollout came.
type Result struct {
	// Plan is the name under which the routers show the plan.
	Plan string `json:"plan"`
	// Complete is false if the rollout stopped because too many routers failed.
	Complete bool `json:"complete"`
	// Updated routers run the plan.
	Updated []string `json:"updated"`
	// Failed routers may run anything from their old configuration to the plan.
	Failed   []Failure `json:"failed"`
	Warnings []string  `json:"warnings,omitempty"`
}

// Failure is a router that was given up.
type Failure struct {
	Router string `json:"router"`
	Phase  string `json:"phase"`
	Error  string `json:"error"`
}

type rollout struct {
	Options
	plan      *ffc.Plan
	inventory Inventory
	routers   map[string]*router
	result    Result
}

type router struct {
	name    string
	session Session
	config  *model.Features_Ffc // the last that it is known to have
	err     error
}

// Apply installs the plan. Each phase goes to all routers at once, and ends
// when each has answered or failed:
//
//  1. The plan's labels are added to those that are there.
//  2. For each step of the plan, rates are lowered, then weights are changed,
//     then rates are raised (§5.5).
//  3. The old labels are removed, unless a failed router may still send on them.
//
// A router that fails is left alone from then on. Apply goes on while at most
// kc have; otherwise it returns the Result so far, with an error.
func Apply(ctx context.Context, plan *ffc.Plan, inventory Inventory, options Options) (*Result, error) {
	if plan.Unit == "" && plan.Objective != ffc.Utilization {
		return nil, errors.New("the plan does not say in what unit its rates are: set --unit")
	}
	if err := plan.Validate(); err != nil {
		return nil, err
	}
	if len(plan.Links) == 0 {
		return nil, errors.New("the plan lists no links")
	}
	if err := inventory.covers(plan); err != nil {
		return nil, err
	}
	r := &rollout{Options: options, plan: plan, inventory: inventory, routers: map[string]*router{}}
	r.result = Result{Plan: stageID(plan.Flows), Updated: []string{}, Failed: []Failure{}}
	for _, node := range nodesOf(plan) {
		r.routers[node] = &router{name: node, session: options.Sessions[node]}
	}
	err := r.run(ctx)
	r.result.Complete = err == nil
	for _, router := range r.working() {
		if r.result.Complete {
			r.result.Updated = append(r.result.Updated, router.name)
		}
	}
	return &r.result, err
}

func (r *rollout) run(ctx context.Context) error {
	if err := r.survey(ctx); err != nil {
		return err
	}
	labels := r.labelsOf(r.plan.Flows)
	if err := r.update(ctx, "add labels", func(node string, c *model.Features_Ffc) {
		c.Enabled, c.Label = new(true), union(c.Label, labels[node])
	}); err != nil {
		return err
	}
	if err := r.holdBack(ctx); err != nil {
		return err
	}
	for i, stage := range append(slices.Clone(r.plan.Steps), ffc.Stage{Flows: r.plan.Flows}) {
		step := ""
		if len(r.plan.Steps) > 0 {
			step = fmt.Sprintf(" for step %d of %d", i+1, len(r.plan.Steps)+1)
		}
		if err := r.install(ctx, step, stage.Flows); err != nil {
			return err
		}
	}
	if len(r.result.Failed) > 0 {
		return nil
	}
	// A router that fails now has the plan, so it is not counted.
	r.each(ctx, "remove old labels", r.changing(func(node string, c *model.Features_Ffc) { c.Label = labels[node] }), func(router *router, _ string, err error) {
		r.result.Warnings = append(r.result.Warnings, fmt.Sprintf("%s keeps labels that are no longer used: %v", router.name, err))
	})
	return nil
}

// survey reads what each router runs, and changes nothing.
func (r *rollout) survey(ctx context.Context) error {
	err := r.phase(ctx, "read configurations", func(ctx context.Context, router *router) error {
		features, err := router.session.Features(ctx)
		if err != nil {
			return err
		}
		if got, want := features.GetCore().GetRouter(), r.inventory[router.name].Number; got != want {
			return fmt.Errorf("its number in /features/core is %d, and %d in the routers file", got, want)
		}
		router.config = features.GetOrCreateFfc()
		return nil
	})
	expected := []string{"", r.result.Plan}
	var previousLabels map[string]labelTable
	if len(r.plan.Previous) > 0 {
		expected[0], previousLabels = stageID(r.plan.Previous[0].Flows), r.labelsOf(r.plan.Previous[0].Flows)
	}
	var astray []string
	for _, node := range nodesOf(r.plan) {
		if router := r.routers[node]; router.err != nil {
			router.config = &model.Features_Ffc{Label: previousLabels[node]}
		} else if !slices.Contains(expected, router.config.GetPlan()) && !slices.Contains(r.plan.Uncertain, node) {
			astray = append(astray, node)
		}
	}
	if len(astray) > 0 {
		r.result.Warnings = append(r.result.Warnings, fmt.Sprintf("%v were not on the plan's --previous, so the update itself was not protected", astray))
	}
	return err
}

// holdBack gives up each ingress that would send into a tunnel which a failed
// router cannot switch. Staying on its old plan is a fault that kc covers.
func (r *rollout) holdBack(ctx context.Context) error {
	for _, router := range r.working() {
		if missing, ok := r.unprepared(router.name); ok {
			r.fail(router, "add labels", fmt.Errorf("held back, because %s has not got the labels of its tunnels", missing))
		}
	}
	return r.mayGoOn(ctx)
}

func (r *rollout) install(ctx context.Context, step string, flows []ffc.Flow) error {
	for _, phase := range []struct {
		name   string
		change func(node string, c *model.Features_Ffc)
	}{
		{"lower rates", func(node string, c *model.Features_Ffc) {
			c.Flow = union(c.Flow, atLowerRates(c.Flow, r.flowsOf(flows, node)))
		}},
		{"change weights", func(node string, c *model.Features_Ffc) { c.Flow = atLowerRates(r.flowsOf(flows, node), c.Flow) }},
		{"raise rates", func(node string, c *model.Features_Ffc) {
			c.Flow = r.flowsOf(flows, node)
			r.describe(c, flows)
		}},
	} {
		if err := r.update(ctx, phase.name+step, phase.change); err != nil {
			return err
		}
	}
	return nil
}

type task func(ctx context.Context, router *router) error

// changing returns the task of giving a router the result of change, which may
// replace the fields of the configuration but not edit what they point to.
func (r *rollout) changing(change func(node string, c *model.Features_Ffc)) task {
	return func(ctx context.Context, router *router) error {
		next := *router.config
		change(router.name, &next)
		if reflect.DeepEqual(router.config, &next) {
			return nil
		}
		if err := router.session.Replace(ctx, &next); err != nil {
			return err
		}
		router.config = &next
		return nil
	}
}

func (r *rollout) update(ctx context.Context, phase string, change func(node string, c *model.Features_Ffc)) error {
	return r.phase(ctx, phase, r.changing(change))
}

func (r *rollout) phase(ctx context.Context, name string, do task) error {
	r.each(ctx, name, do, r.fail)
	return r.mayGoOn(ctx)
}

// each runs a task on all working routers at once, and then reports the failures in order.
func (r *rollout) each(ctx context.Context, phase string, do task, failed func(router *router, phase string, err error)) {
	routers := r.working()
	if r.Progress != nil {
		r.Progress(fmt.Sprintf("%s on %d routers", phase, len(routers)))
	}
	ctx, cancel := context.WithTimeout(ctx, r.Timeout)
	defer cancel()
	errs := make([]error, len(routers))
	var wg sync.WaitGroup
	for i, router := range routers {
		wg.Go(func() { errs[i] = do(ctx, router) })
	}
	wg.Wait()
	for i, err := range errs {
		if err != nil {
			failed(routers[i], phase, err)
		}
	}
}

func (r *rollout) working() []*router {
	var working []*router
	for _, name := range slices.Sorted(maps.Keys(r.routers)) {
		if r.routers[name].err == nil {
			working = append(working, r.routers[name])
		}
	}
	return working
}

func (r *rollout) fail(router *router, phase string, err error) {
	router.err = err
	r.result.Failed = append(r.result.Failed, Failure{router.name, phase, err.Error()})
}

// mayGoOn counts the failures against the lowest kc of any priority that has
// one. Routers that the plan holds to be uncertain are already allowed for.
func (r *rollout) mayGoOn(ctx context.Context) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	kc := 0
	for _, f := range r.plan.Flows {
		if own := r.plan.Level(f.Priority).Kc; own > 0 && (kc == 0 || own < kc) {
			kc = own
		}
	}
	counted := slices.DeleteFunc(slices.Clone(r.result.Failed), func(f Failure) bool { return slices.Contains(r.plan.Uncertain, f.Router) })
	if len(counted) > kc {
		return fmt.Errorf("stopped after %q: %d of the routers failed, and the plan allows kc = %d", counted[len(counted)-1].Phase, len(counted), kc)
	}
	return nil
}
