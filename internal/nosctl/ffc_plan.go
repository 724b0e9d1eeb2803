package nosctl

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/features/ffc"
	"github.com/nosd-router/nosd/features/ffc/planner"
	"github.com/nosd-router/nosd/internal/atomicfile"
)

type planFlags struct {
	planner.Options
	topology, demands, previous, out string
	defaultCapacity                  float64
	protect                          []string
	timeLimit                        time.Duration
}

func ffcPlan(a *app) *cobra.Command {
	f := planFlags{Options: planner.Defaults()}
	cmd := &cobra.Command{
		Use:   "plan --topology FILE --demands FILE --out PLAN",
		Short: "Compute rates and tunnels that no faults within --kc, --ke and --kv can congest",
		Example: `  nosctl ffc plan --topology net.yaml --demands today.csv --kc 2 --ke 1 --kv 0 \
      --previous running.json --out next.json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(a, cmd) },
	}
	protectionFlags(cmd, &f.Protection)
	flags := cmd.Flags()
	flags.StringVar(&f.topology, "topology", "", "the `file` of nodes and links: YAML, REPETITA or GraphML")
	flags.StringVar(&f.demands, "demands", "", "the `file` of demands: YAML, REPETITA or CSV")
	flags.StringVar(&f.previous, "previous", "", "the `plan` that the routers run now")
	flags.StringVar(&f.out, "out", "", "the `file` to write the plan to")
	flags.Float64Var(&f.defaultCapacity, "default-capacity", 0, "the `capacity` of a link that has none, in the topology's unit")
	flags.StringArrayVar(&f.protect, "protect", nil, "give one priority its own level, as `PRIORITY=KC,KE,KV`")
	flags.StringVar((*string)(&f.Objective), "objective", string(f.Objective), "throughput, fairness or utilization")
	flags.StringVar((*string)(&f.Limiters), "limiters", string(f.Limiters), "how rate limiters take an update: ordered, reliable or independent")
	flags.IntVar(&f.Layout.Tunnels, "tunnels", f.Layout.Tunnels, "the most tunnels of a flow")
	flags.IntVar(&f.Layout.P, "per-link", f.Layout.P, "the most tunnels of a flow over one link (p)")
	flags.IntVar(&f.Layout.Q, "per-router", f.Layout.Q, "the most tunnels of a flow through one router (q)")
	flags.IntVar(&f.Steps, "steps", f.Steps, "move from --previous in up to this many steps, each safe in any order of routers")
	flags.StringArrayVar(&f.Uncertain, "uncertain", nil, "a `router` that may not have taken --previous")
	flags.Float64Var(&f.Alpha, "alpha", f.Alpha, "with fairness, the `factor` within which rates are max-min fair")
	flags.Float64Var(&f.Sigma, "sigma", f.Sigma, "with utilization, the `weight` of the utilization under stale routers")
	flags.StringVar((*string)(&f.Encoding), "encoding", string(f.Encoding), "duality or sorting-network")
	flags.StringVar(&f.Solver, "solver", "", "clp, highs or gonum (default the first that is there)")
	flags.DurationVar(&f.timeLimit, "time-limit", 5*time.Minute, "give up, and write nothing, after this long")
	return cmd
}

// load reads all the input, so that a mistake costs no solving.
func (f *planFlags) load() (network *ffc.Network, err error) {
	if f.topology == "" || f.demands == "" || f.out == "" {
		return nil, usageError("--topology, --demands and --out are required")
	}
	for _, text := range f.protect {
		var priority int
		var level ffc.Protection
		if _, err := fmt.Sscanf(text+"\n", "%d=%d,%d,%d\n", &priority, &level.Kc, &level.Ke, &level.Kv); err != nil {
			return nil, usageError("--protect %q: want PRIORITY=KC,KE,KV, as in 7=3,2,0", text)
		}
		if f.Priorities == nil {
			f.Priorities = map[int]ffc.Protection{}
		}
		f.Priorities[priority] = level
	}
	if err := checkPlanOutput(f.out, f.topology, f.demands); err != nil {
		return nil, err
	}
	if f.previous != "" {
		if f.Previous, err = ffc.ReadPlan(f.previous); err != nil {
			return nil, err
		}
	}
	return ffc.ReadNetwork(f.topology, f.demands, f.defaultCapacity)
}

func checkPlanOutput(out string, inputs ...string) error {
	if _, err := os.Stat(filepath.Dir(out)); err != nil {
		return fmt.Errorf("--out: %w", err)
	}
	existing, err := os.Stat(out)
	if err != nil {
		return nil //nolint:nilerr // There is nothing to overwrite.
	}
	if !existing.Mode().IsRegular() {
		return usageError("--out %s is not a regular file", out)
	}
	for _, path := range inputs {
		if input, err := os.Stat(path); err == nil && os.SameFile(input, existing) {
			return usageError("--out would overwrite the input %s", path)
		}
	}
	return nil
}

func (f *planFlags) run(a *app, cmd *cobra.Command) error {
	network, err := f.load()
	if err != nil {
		return err
	}
	var plan *ffc.Plan
	if err := withProgress(cmd, f.timeLimit, func(ctx context.Context, progress *ffcProgress) (err error) {
		f.Progress = progress.say
		plan, err = planner.Plan(ctx, network, f.Options)
		return err
	}); err != nil {
		return err
	}
	var encoded bytes.Buffer
	if err := plan.Encode(&encoded); err != nil {
		return err
	}
	if err := atomicfile.Write(f.out, encoded.Bytes(), 0o644); err != nil {
		return err
	}
	report := planReport{Summary: plan.Summary, Flows: len(plan.Flows), Cost: plan.Summary.Cost(), Unprotected: []ffc.FlowID{}, Notes: planNotes(network, plan)}
	for _, flow := range plan.Flows {
		if !flow.Protected {
			report.Unprotected = append(report.Unprotected, flow.FlowID)
		}
	}
	return a.report(cmd, report, func(p *page) { report.write(p, plan, f.out) })
}

type planReport struct {
	ffc.Summary
	Flows       int          `json:"flows"`
	Cost        float64      `json:"cost"`
	Unprotected []ffc.FlowID `json:"unprotected"`
	Notes       []string     `json:"notes"`
}

// planNotes lists what the operator might not expect of a plan.
func planNotes(network *ffc.Network, plan *ffc.Plan) []string {
	notes := append([]string{}, network.Notes...)
	note := func(applies bool, format string, args ...any) {
		if applies {
			notes = append(notes, fmt.Sprintf(format, args...))
		}
	}
	pathless, starved, kc := 0, 0, 0
	for _, f := range plan.Flows {
		if kc = max(kc, plan.Level(f.Priority).Kc); len(f.Tunnels) == 0 {
			pathless++
		} else if f.Rate == 0 && f.Demand > 0 {
			starved++
		}
	}
	note(pathless > 0, "%d flows have no tunnel, and are left to ordinary routing", pathless)
	note(starved > 0, "%d flows get a rate of 0, and their traffic will be dropped; --objective fairness avoids that", starved)
	note(kc > 0 && len(plan.Previous) == 0, "without --previous the routers are taken to carry nothing yet, so kc costs nothing")
	note(len(plan.Unguarded) > 0, "stale routers can overload these links whatever the plan, so kc does not cover them: %v", plan.Unguarded)
	note(plan.Objective == ffc.Utilization, "rates are not limited, so only `nosctl ffc verify` tells whether faults overload a link")
	return notes
}

func (r planReport) write(p *page, plan *ffc.Plan, file string) {
	if len(r.Unprotected) > 0 {
		p.line("Unprotected flows, which lack enough disjoint paths:")
		bySource := map[string][]string{}
		for _, id := range r.Unprotected {
			bySource[id.Src] = append(bySource[id.Src], strings.TrimPrefix(id.String(), id.Src+" -> "))
		}
		for _, src := range slices.Sorted(maps.Keys(bySource)) {
			p.line("  %s -> %s", src, strings.Join(bySource[src], ", "))
		}
		p.line("")
	}
	p.row("Plan:", file)
	p.row("Protection (kc,ke,kv):", plan.Protection)
	for _, priority := range slices.Sorted(maps.Keys(plan.Priorities)) {
		p.row(fmt.Sprintf("  of priority %d:", priority), plan.Priorities[priority])
	}
	p.row("Flows:", fmt.Sprintf("%d, of which %d unprotected", r.Flows, r.UnprotectedFlows))
	p.row("Demand:", ffcAmount(r.Demand, plan.Unit))
	p.row("Throughput:", ffcAmount(r.Throughput, plan.Unit))
	p.row("Without protection:", ffcAmount(r.PlainThroughput, plan.Unit))
	p.row("Cost of protection:", ffcPercent(r.Cost)+" of throughput")
	p.row("Fullest link:", fmt.Sprintf("%s (%s without protection)", ffcPercent(r.Utilization), ffcPercent(r.PlainUtilization)))
	for i, step := range plan.Steps {
		carried := 0.0
		for _, f := range step.Flows {
			carried += f.Rate
		}
		p.row(fmt.Sprintf("After step %d of %d:", i+1, len(plan.Steps)+1), ffcAmount(carried, plan.Unit))
	}
	for _, note := range r.Notes {
		p.line("Note: %s.", note)
	}
}
