package nosctl

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/features/ffc"
	"github.com/nosd-router/nosd/features/ffc/verifier"
)

const verifyTimeLimit = 5 * time.Minute

func ffcVerify(a *app) *cobra.Command {
	var (
		asked     ffc.Protection
		timeLimit time.Duration
	)
	cmd := &cobra.Command{
		Use:   "verify PLAN",
		Short: "Check a plan's guarantee by simulating every fault, and name the worst case",
		Long: `verify fails each combination of links and routers that the plan's protection allows,
lets the ingresses rescale, and adds up the traffic on each link. It exits with 1 if a
link is overloaded or a protected flow is cut off. --kc, --ke and --kv try another level
than the plan's own.`,
		Args: cobra.ExactArgs(1),
	}
	protectionFlags(cmd, &asked)
	cmd.Flags().DurationVar(&timeLimit, "time-limit", verifyTimeLimit, "give up after this long")
	level := func(planned ffc.Protection) ffc.Protection {
		choose := func(flag string, asked, planned int) int {
			if cmd.Flags().Changed(flag) {
				return asked
			}
			return planned
		}
		return ffc.Protection{Kc: choose("kc", asked.Kc, planned.Kc), Ke: choose("ke", asked.Ke, planned.Ke), Kv: choose("kv", asked.Kv, planned.Kv)}
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		plan, err := ffc.ReadPlan(args[0])
		if err != nil {
			return err
		}
		report, err := verifyPlan(cmd, plan, level, timeLimit)
		if err != nil {
			return err
		}
		if err := a.report(cmd, report, func(p *page) { writeVerdict(p, plan, level(plan.Protection), report) }); err != nil || report.Holds {
			return err
		}
		return errors.New("the guarantee does not hold")
	}
	return cmd
}

func verifyPlan(cmd *cobra.Command, plan *ffc.Plan, level func(ffc.Protection) ffc.Protection, limit time.Duration) (report *verifier.Report, err error) {
	err = withProgress(cmd, limit, func(ctx context.Context, progress *ffcProgress) (err error) {
		report, err = verifier.Verify(ctx, plan, verifier.Options{Level: level, Progress: func(done, all int) {
			progress.status.Store(new(fmt.Sprintf("simulated %d of %d scenarios", done, all)))
		}})
		return err
	})
	return report, err
}

func writeVerdict(p *page, plan *ffc.Plan, level ffc.Protection, r *verifier.Report) {
	p.row("Protection (kc,ke,kv):", level)
	p.row("Scenarios:", fmt.Sprintf("%d, of which %d overload a link", r.Scenarios, r.Overloads))
	p.row("Worst case:", describeCase(r.Worst, plan))
	if r.Excused.Overloaded() {
		p.row("On an unguarded link:", describeCase(r.Excused, plan))
	}
	if r.Cut != nil {
		p.row("Cut off:", fmt.Sprintf("the flow %v, %s", r.Cut.Flow, describeFaults(r.Cut.Faults)))
	}
	if r.Holds && r.Excused.Overloaded() {
		p.line("The guarantee holds, but for stale routers on the %d links that the plan declares unguarded.", len(plan.Unguarded))
	} else if r.Holds {
		p.line("The guarantee holds.")
	}
}

func describeCase(c *verifier.Case, plan *ffc.Plan) string {
	text := fmt.Sprintf("%v carries %s of %s (%s)", c.Link.Hop, ffcAmount(c.Load, ""), ffcAmount(c.Link.Capacity, plan.Unit), ffcPercent(c.Utilization()))
	if c.Priority > 0 {
		text += fmt.Sprintf(" at priority %d and above", c.Priority)
	}
	if c.Step > 0 {
		text += fmt.Sprintf(" during step %d", c.Step)
	}
	return text + " " + describeFaults(c.Faults)
}

func describeFaults(f verifier.Faults) string {
	var faults []string
	for _, link := range f.Links {
		faults = append(faults, fmt.Sprintf("link %s - %s fails", link.Src, link.Dst))
	}
	for _, router := range f.Routers {
		faults = append(faults, "router "+router+" fails")
	}
	for _, router := range f.Stale {
		faults = append(faults, "router "+router+" is stale")
	}
	if len(faults) == 0 {
		return "with no fault"
	}
	return "when " + strings.Join(faults, " and ")
}
