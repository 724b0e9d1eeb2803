package nosctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/ffc"
	"github.com/nosd-router/nosd/features/ffc/rollout"
	"github.com/nosd-router/nosd/internal/client"
)

const ffcPath = "/features/ffc"

type applyFlags struct {
	routers, unit string
	unverified    bool
}

func ffcApply(a *app) *cobra.Command {
	var f applyFlags
	cmd := &cobra.Command{
		Use:   "apply PLAN --routers FILE",
		Short: "Install a plan on all its routers, in an order that keeps its guarantee",
		Long: `apply verifies a plan and installs it over gNMI: first the labels, then lower rates, new
weights and higher rates. It goes on while at most kc routers fail or exceed --timeout,
and exits with 1 if more do. Running it again is safe. The login flags apply to every router.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(a, cmd, args[0]) },
	}
	cmd.Flags().StringVar(&f.routers, "routers", "", "the YAML `file` with each router's number, address and prefixes")
	cmd.Flags().StringVar(&f.unit, "unit", "", "bps, kbps, Mbps or Gbps, for a plan that does not name its `unit`")
	cmd.Flags().BoolVar(&f.unverified, "no-verify", false, "apply the plan without checking its guarantee")
	return cmd
}

func (f *applyFlags) load(cmd *cobra.Command, path string) (*ffc.Plan, rollout.Inventory, error) {
	if f.routers == "" {
		return nil, nil, usageError("--routers is required: it says where the plan's nodes are")
	}
	plan, planErr := ffc.ReadPlan(path)
	inventory, inventoryErr := rollout.ReadInventory(f.routers)
	if err := errors.Join(planErr, inventoryErr); err != nil {
		return nil, nil, err
	}
	if unit := ffc.Unit(f.unit); unit != "" && plan.Unit != "" && unit.BitsPerSecond() != plan.Unit.BitsPerSecond() {
		return nil, nil, usageError("--unit %s: the plan is in %s", unit, plan.Unit)
	}
	if plan.Unit = cmp.Or(plan.Unit, ffc.Unit(f.unit)); f.unverified {
		return plan, inventory, nil
	}
	report, err := verifyPlan(cmd, plan, nil, verifyTimeLimit)
	if err == nil && !report.Holds {
		err = errors.New("the plan's guarantee does not hold; `nosctl ffc verify` says where")
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%w\nnothing was changed; --no-verify applies the plan all the same", err)
	}
	return plan, inventory, nil
}

func (f *applyFlags) run(a *app, cmd *cobra.Command, path string) error {
	plan, inventory, err := f.load(cmd, path)
	if err != nil {
		return err
	}
	sessions := map[string]rollout.Session{}
	for name, router := range inventory {
		c, err := a.connectTo(cmd, router.StateDir, router.Address)
		if err != nil {
			return fmt.Errorf("router %s: %w", name, err)
		}
		defer c.Close()
		sessions[name] = ffcSession{c}
	}
	progress := &ffcProgress{cmd: cmd, start: time.Now()}
	result, err := rollout.Apply(cmd.Context(), plan, inventory, rollout.Options{Sessions: sessions, Timeout: a.timeout, Progress: progress.say})
	if result == nil {
		return err
	}
	return errors.Join(a.report(cmd, result, func(p *page) { writeRollout(p, result) }), err)
}

func writeRollout(p *page, result *rollout.Result) {
	if result.Complete {
		p.line("Plan %s runs on %d of %d routers.", result.Plan, len(result.Updated), len(result.Updated)+len(result.Failed))
	}
	if len(result.Failed) > 0 {
		p.header("ROUTER\tFAILED TO\tERROR")
		for _, failure := range result.Failed {
			p.row(failure.Router, failure.Phase, failure.Error)
		}
		p.line("Apply the plan again, or name these routers with --uncertain when you make the next.")
	}
	for _, warning := range result.Warnings {
		p.line("Warning: %s.", warning)
	}
}

// ffcSession is a [rollout.Session] over gNMI.
type ffcSession struct{ client *client.Client }

func (s ffcSession) Features(ctx context.Context) (*model.Features, error) {
	path, err := client.Path("/features")
	if err != nil {
		return nil, err
	}
	reply, err := s.client.GNMI.Get(ctx, &gpb.GetRequest{Path: []*gpb.Path{path}, Type: gpb.GetRequest_CONFIG, Encoding: gpb.Encoding_JSON_IETF})
	if err != nil {
		return nil, plainError(err)
	}
	features := &model.Features{}
	for _, notification := range reply.GetNotification() {
		for _, update := range notification.GetUpdate() {
			if err := config.Unmarshal(update.GetVal().GetJsonIetfVal(), features); err != nil {
				return nil, err
			}
		}
	}
	return features, nil
}

func (s ffcSession) Replace(ctx context.Context, c *model.Features_Ffc) error {
	return plainError(s.client.Replace(ctx, ffcPath, config.Marshal(c)))
}

// plainError words a gRPC status as the command line does.
func plainError(err error) error {
	if err == nil {
		return nil
	}
	_, message := classify(err)
	return errors.New(message)
}
