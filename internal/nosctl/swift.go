package nosctl

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/swift/replay"
)

func init() {
	register("show", showSwift)
	group("", "swift", "Try SWIFT on recorded BGP")
	register("swift", swiftReplay)
}

type swiftReport struct {
	Enabled     bool            `json:"enabled"`
	MonitorOnly bool            `json:"monitor-only"`
	Running     bool            `json:"running"`
	Neighbors   []swiftNeighbor `json:"neighbors"`
	Bursts      []swiftBurst    `json:"bursts"`
}

type swiftNeighbor struct {
	Address string      `json:"address"`
	Phase   string      `json:"phase"`
	Routes  uint32      `json:"routes"`
	Links   []swiftLink `json:"links"`
}

type swiftLink struct {
	Name     string `json:"name"`
	Position uint8  `json:"position"`
	Prefixes uint32 `json:"prefixes"`
	Failed   bool   `json:"failed"`
}

type swiftBurst struct {
	Neighbor       string    `json:"neighbor"`
	Start          time.Time `json:"start"`
	LastWithdrawal time.Time `json:"last-withdrawal"`
	Ended          bool      `json:"ended"`
	Withdrawals    uint32    `json:"withdrawals"`
	FirstInference time.Time `json:"first-inference,omitzero"`
	Links          []string  `json:"links"`
	Predicted      uint32    `json:"predicted-withdrawals"`
}

func newSwiftReport(d *model.Device) swiftReport {
	s := d.GetOrCreateFeatures().GetOrCreateSwift()
	r := swiftReport{s.GetEnabled(), s.GetMonitorOnly(), d.GetPlugin("swift").GetRunning(), []swiftNeighbor{}, []swiftBurst{}}
	for _, n := range inOrder(s.Neighbor) {
		links := []swiftLink{}
		for _, l := range inOrder(n.Link) {
			links = append(links, swiftLink{l.GetName(), l.GetPosition(), l.GetPrefixes(), l.GetFailed()})
		}
		slices.SortStableFunc(links, func(x, y swiftLink) int { return cmp.Compare(y.Prefixes, x.Prefixes) })
		r.Neighbors = append(r.Neighbors, swiftNeighbor{n.GetAddress(), word(n.Phase), n.GetRoutes(), links})
	}
	for _, b := range inOrder(s.Burst) {
		r.Bursts = append(r.Bursts, swiftBurst{
			b.GetNeighbor(), timeOf(b.GetStart()), timeOf(b.GetLastWithdrawal()), b.GetEnded(), b.GetWithdrawals(),
			timeOf(b.GetFirstInference()), append([]string{}, b.Links...), b.GetPredictedWithdrawals(),
		})
	}
	return r
}

func showSwift(a *app) *cobra.Command {
	var links bool
	cmd := a.showCommand("swift", "Show SWIFT's neighbors and their recent bursts of withdrawals", func(cmd *cobra.Command, d *model.Device) error {
		r := newSwiftReport(d)
		return a.report(cmd, r, func(p *page) {
			switch {
			case !r.Enabled:
				p.line("SWIFT is off.")
				return
			case !r.Running:
				p.line("SWIFT is not running; see `nosctl show plugins`.")
				return
			case r.MonitorOnly:
				p.line("SWIFT only monitors: it moves no traffic.")
			}
			if links {
				r.printLinks(p)
			} else {
				r.print(p)
			}
		})
	}, "/features/swift", "/plugins")
	cmd.Flags().BoolVar(&links, "links", false, "list the AS links that can be diverted")
	return cmd
}

func (r swiftReport) print(p *page) {
	p.header("NEIGHBOR\tPHASE\tROUTES\tLINKS IN TAGS\tFAILED")
	for _, n := range r.Neighbors {
		var failed []string
		for _, l := range n.Links {
			if l.Failed {
				failed = append(failed, l.Name)
			}
		}
		p.row(n.Address, n.Phase, n.Routes, len(n.Links), firstFew(failed))
	}
	p.line("")
	if len(r.Bursts) == 0 {
		p.line("There has been no burst.")
		return
	}
	p.header("BURST FROM\tAGE\tLASTED\tWITHDRAWALS\tINFERRED IN\tLINKS")
	for _, b := range slices.Backward(r.Bursts) {
		var lasted, delay any = "goes on", nil
		if b.Ended {
			lasted = b.LastWithdrawal.Sub(b.Start)
		}
		if !b.FirstInference.IsZero() {
			delay = b.FirstInference.Sub(b.Start)
		}
		p.row(b.Neighbor, b.Start, lasted, b.Withdrawals, delay, firstFew(b.Links))
	}
}

func (r swiftReport) printLinks(p *page) {
	p.header("NEIGHBOR\tLINK\tPOSITION\tPREFIXES\tSTATE")
	for _, n := range r.Neighbors {
		for _, l := range n.Links {
			state := "ok"
			if l.Failed {
				state = "failed"
			}
			p.row(n.Address, l.Name, l.Position, l.Prefixes, state)
		}
	}
}

// firstFew keeps a list of links to the width of a column.
func firstFew(links []string) string {
	const most = 4
	if len(links) <= most {
		return strings.Join(links, " ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(links[:most], " "), len(links)-most)
}

func swiftReplay(a *app) *cobra.Command {
	var peers []string
	var configFile string
	cmd := &cobra.Command{
		Use:   "replay FILE...",
		Short: "Show what SWIFT would have done on an archive of BGP updates",
		Long: `Show what SWIFT would have done on an archive of BGP updates. It needs no daemon
and no privileges. The files are MRT or the text of bgpdump -m, compressed or not,
in order of time. Unless the updates begin with whole tables, give a RIB dump first.

CPR is the share of the withdrawals after the first inference that had been
foreseen. FPR is the share of the other routes that were taken for failed.
TAGGED is the CPR of only those links that fit in the tags, which is what a
router would have moved.`,
		Example: "  nosctl swift replay rib.20260101.0000.bz2 updates.20260101.*.bz2 --peer 192.0.2.1",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, files []string) error {
			o := replay.Options{Warn: func(text string) { cmd.PrintErrln("nosctl: warning: " + printable(text)) }}
			for _, text := range peers {
				peer, err := netip.ParseAddr(text)
				if err != nil {
					return usageError("--peer %q is not an IP address", text)
				}
				o.Peers = append(o.Peers, peer)
			}
			if configFile != "" {
				device, err := config.Load(configFile)
				if err != nil {
					return err
				}
				o.Config = config.Feature(device, "swift")
			}
			return a.replaySwift(cmd, files, o)
		},
	}
	cmd.Flags().StringSliceVar(&peers, "peer", nil, "replay only the peer with this `address`; may be repeated")
	cmd.Flags().StringVar(&configFile, "config", "", "take SWIFT's parameters from this configuration `file`")
	return cmd
}

// replayColumns has fixed widths, since each burst is printed as it ends.
const replayColumns = "%-19s  %-15s  %7s  %11v  %14v  %6s  %7s  %6s  %s"

func (a *app) replaySwift(cmd *cobra.Command, files []string, o replay.Options) error {
	ctx, stop := context.WithCancelCause(cmd.Context())
	defer stop(nil)
	bursts, inferred := 0, 0
	summary, err := replay.Run(ctx, files, o, func(b replay.Burst) {
		bursts, inferred = bursts+1, inferred+min(b.Inferences, 1)
		if err := a.reportItem(cmd, b, func(p *page) {
			if bursts == 1 {
				p.line(replayColumns, "START (UTC)", "PEER", "LASTED", "WITHDRAWALS", "INFERRED AFTER", "CPR", "FPR", "TAGGED", "LINKS")
			}
			printReplayed(p, b)
		}); err != nil {
			stop(err)
		}
	})
	if err = cmp.Or(context.Cause(ctx), err); err != nil || a.json {
		return err
	}
	return a.reportItem(cmd, nil, func(p *page) {
		p.line("Peers: %d. Announcements: %d. Withdrawals: %d. Bursts: %d, of which %d led to an inference.",
			summary.Peers, summary.Announcements, summary.Withdrawals, bursts, inferred)
	})
}

func printReplayed(p *page, b replay.Burst) {
	start, lasted := time.Unix(b.Start, 0).UTC().Format(time.DateTime), fmt.Sprintf("%.0fs", b.Duration)
	if b.Inferences == 0 {
		p.line(replayColumns, start, b.Peer, lasted, b.Withdrawals, "-", "-", "-", "-", "-")
		return
	}
	var links []string
	for _, l := range b.Links {
		links = append(links, fmt.Sprintf("%d-%d", l[0], l[1]))
	}
	p.line(replayColumns, start, b.Peer, lasted, b.Withdrawals, b.InferredAfter,
		fmt.Sprintf("%.1f%%", 100*b.CPR), fmt.Sprintf("%.2f%%", 100*b.FPR), fmt.Sprintf("%.1f%%", 100*b.TaggedCPR), firstFew(links))
}
