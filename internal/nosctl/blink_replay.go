package nosctl

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/features/blink/replay"
	"github.com/nosd-router/nosd/internal/input"
)

func init() {
	group("", "blink", "Try Blink on a capture")
	register("blink", blinkReplay)
}

// OpenOffline opens the data plane that captures are replayed through. The main
// package sets it, since only that names a back end.
var OpenOffline = func() (replay.DataPlane, error) { return nil, errors.New("a replay needs Linux") }

// replayRows is how many prefixes the text shows, besides those with enough flows.
const replayRows = 10

type replayView struct {
	Start     time.Time       `json:"start,omitzero"`
	Seconds   float64         `json:"seconds"`
	Packets   int             `json:"packets"`
	TCP       int             `json:"tcp-packets"`
	Copies    int             `json:"copied-packets"`
	Unwatched int             `json:"unwatched-packets"`
	Truncated bool            `json:"truncated"`
	Threshold int             `json:"threshold"`
	Prefixes  []replayPrefix  `json:"prefixes"`
	Failures  []replayFailure `json:"failures"`
}

type replayPrefix struct {
	Prefix           netip.Prefix `json:"prefix"`
	Packets          int          `json:"packets"`
	PeakFlows        int          `json:"peak-flows"`
	ProtectedSeconds float64      `json:"protected-seconds"`
}

type replayFailure struct {
	Time           time.Time    `json:"time"`
	Prefix         netip.Prefix `json:"prefix"`
	Retransmitting int          `json:"retransmitting-flows"`
}

func blinkReplay(a *app) *cobra.Command {
	opts := replay.Options{Params: asic.DefaultBlinkParams()}
	var prefixes []string
	cmd := &cobra.Command{
		Use:   "replay FILE",
		Short: "Show which prefixes of a capture Blink could protect, and when it would have fired",
		Long: `Runs a capture through nosd's BPF program, on the capture's clock. It needs root
to load the program, but no daemon, and it sends nothing.

The file is pcap or pcapng, and may be compressed or cut to headers.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			for _, text := range prefixes {
				prefix, err := netip.ParsePrefix(text)
				if err != nil {
					return usageError("--prefix: %q is not a prefix", text)
				}
				opts.Prefixes = append(opts.Prefixes, prefix)
			}
			if !cmd.Flags().Changed("threshold") {
				opts.Params.Threshold = (opts.Params.Cells + 1) / 2
			}
			if err := opts.Validate(); err != nil {
				return usageError("%w", err)
			}
			report, err := replayFile(cmd, args[0], opts)
			if err != nil {
				return err
			}
			v := replayViewOf(report, opts.Params.Threshold)
			return a.report(cmd, v, v.print)
		},
	}
	flags, p := cmd.Flags(), &opts.Params
	flags.StringSliceVar(&prefixes, "prefix", nil, "watch only these `prefixes`")
	flags.IntVar(&opts.IPv4Length, "ipv4-length", 24, "without --prefix, the `length` of the IPv4 prefixes")
	flags.IntVar(&opts.IPv6Length, "ipv6-length", 48, "without --prefix, the `length` of the IPv6 prefixes")
	flags.IntVar(&p.Cells, "cells", p.Cells, "how many `flows` to follow for each prefix")
	flags.IntVar(&p.Threshold, "threshold", 0, "how many of those `flows` must retransmit (default half)")
	flags.DurationVar(&p.Window, "window", p.Window, "the `time` over which retransmissions are counted")
	flags.DurationVar(&p.IdleTimeout, "idle-timeout", p.IdleTimeout, "the `time` after which a silent flow is replaced")
	flags.DurationVar(&p.MaxFlowAge, "max-flow-age", p.MaxFlowAge, "the `time` after which any flow is replaced")
	return cmd
}

func replayFile(cmd *cobra.Command, path string, opts replay.Options) (_ *replay.Report, err error) {
	file, err := input.Open(path, input.MaxArchive)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	dp, err := OpenOffline()
	if err != nil {
		return nil, err
	}
	report, err := replay.Run(cmd.Context(), dp, file.Reader, opts)
	if err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return report, errors.Join(err, dp.Close())
}

func replayViewOf(r *replay.Report, threshold int) replayView {
	v := replayView{
		r.Start.UTC(), r.End.Sub(r.Start).Seconds(), r.Packets, r.TCP, r.Copies, r.Unwatched, r.Truncated, threshold, []replayPrefix{}, []replayFailure{},
	}
	for _, p := range r.Prefixes {
		v.Prefixes = append(v.Prefixes, replayPrefix{p.Prefix, p.Packets, p.PeakFlows, p.Protected.Seconds()})
	}
	for _, f := range r.Failures {
		v.Failures = append(v.Failures, replayFailure{f.Time.UTC(), f.Prefix, f.Retransmitting})
	}
	return v
}

func (v replayView) print(p *page) {
	protected := 0
	for protected < len(v.Prefixes) && v.Prefixes[protected].PeakFlows >= v.Threshold {
		protected++
	}
	p.line("%d packets in %.1f s; %d of TCP, to %d prefixes.", v.Packets, v.Seconds, v.TCP, len(v.Prefixes))
	if v.Truncated {
		p.line("The file ends in the middle of a packet.")
	}
	if v.Copies > 0 {
		p.line("Packets left out because they were captured twice: %d.", v.Copies)
	}
	if v.Unwatched > 0 {
		p.line("Packets left out because too many prefixes were active: %d. Use --prefix.", v.Unwatched)
	}
	p.line("Prefixes with the %d flows that Blink needs: %d.", v.Threshold, protected)
	shown := v.Prefixes[:min(len(v.Prefixes), protected+replayRows)]
	if len(shown) > 0 {
		p.line("")
		p.header("PREFIX\tPACKETS\tPEAK FLOWS\tPROTECTED")
	}
	for _, w := range shown {
		p.row(w.Prefix, w.Packets, w.PeakFlows, fmt.Sprintf("%.0f%% of the time", 100*w.ProtectedSeconds/max(v.Seconds, 1e-9)))
	}
	if more := len(v.Prefixes) - len(shown); more > 0 {
		p.line("%d more have fewer flows; --json lists them.", more)
	}
	p.line("")
	if len(v.Failures) == 0 {
		p.line("Blink would not have fired.")
		return
	}
	p.header("BLINK FIRES AT\tAFTER\tPREFIX\tRETRANSMITTING FLOWS")
	for _, f := range v.Failures {
		p.row(f.Time.Format("2006-01-02 15:04:05.000 MST"), fmt.Sprintf("%.3f s", f.Time.Sub(v.Start).Seconds()), f.Prefix, f.Retransmitting)
	}
}
