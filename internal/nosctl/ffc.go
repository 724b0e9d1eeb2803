package nosctl

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/features/ffc"
)

func init() {
	group("", "ffc", "Plan, verify and apply tunnels that cannot congest under faults")
	register("ffc", ffcPlan)
	register("ffc", ffcVerify)
	register("ffc", ffcApply)
	register("show", showFFC)
}

// ffcProgress tells on standard error how long work is getting on, so that
// standard output holds only its result.
type ffcProgress struct {
	cmd   *cobra.Command
	start time.Time
	// status is what the heartbeat says.
	status atomic.Pointer[string]
}

// withProgress runs work within a time limit, with a heartbeat every few seconds.
func withProgress(cmd *cobra.Command, limit time.Duration, work func(context.Context, *ffcProgress) error) error {
	if limit <= 0 {
		return usageError("--time-limit must be above 0")
	}
	ctx, cancel := context.WithTimeoutCause(cmd.Context(), limit, fmt.Errorf("the time limit of %v is over; raise --time-limit", limit))
	defer cancel()
	p := &ffcProgress{cmd: cmd, start: time.Now()}
	p.status.Store(new("still working"))
	done := make(chan error, 1)
	go func() { done <- work(ctx, p) }()
	for heartbeat := time.Tick(3 * time.Second); ; {
		select {
		case err := <-done:
			return err
		case <-heartbeat:
			p.say(*p.status.Load())
		}
	}
}

func (p *ffcProgress) say(text string) {
	p.cmd.PrintErrf("[%5.1fs] %s\n", time.Since(p.start).Seconds(), printable(text))
}

// ffcAmount gives an amount of traffic to seven digits, with its unit if that is known.
func ffcAmount(amount float64, unit ffc.Unit) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(amount, 'g', 7, 64), 64) // It parses what it formats.
	text := strconv.FormatFloat(rounded, 'f', -1, 64)
	if unit == "" {
		return text
	}
	return text + " " + string(unit)
}

func ffcPercent(fraction float64) string { return fmt.Sprintf("%.1f%%", 100*fraction) }

// protectionFlags adds --kc, --ke and --kv.
func protectionFlags(cmd *cobra.Command, level *ffc.Protection) {
	cmd.Flags().IntVar(&level.Kc, "kc", 0, "how many routers may fail to take the update")
	cmd.Flags().IntVar(&level.Ke, "ke", 0, "how many links may fail")
	cmd.Flags().IntVar(&level.Kv, "kv", 0, "how many routers may fail")
}
