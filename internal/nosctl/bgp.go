package nosctl

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/internal/atomicfile"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/ops"
)

func init() {
	group("", "clear", "Reset sessions")
	register("clear", clearBGP)
	group("", "dump", "Write tables to files")
	register("dump", dumpBGP)
}

func neighborAddress(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil {
		return addr, usageError("%q is not the address of a neighbor", text)
	}
	return addr, nil
}

func clearBGP(a *app) *cobra.Command {
	var request ops.BGPClearRequest
	cmd := &cobra.Command{
		Use:   "bgp ADDRESS|all",
		Short: "Reset a BGP session, or exchange its routes again",
		Long: `Ends the session, drops its routes and connects again. That also brings back a
neighbor that is down for its prefix limit.

With --in or --out the session stays up. Neither is needed after a change of policy.`,
		Example: `  nosctl clear bgp 192.0.2.1 --message "ticket 4711"
  nosctl clear bgp all --in`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if request.All = args[0] == "all"; !request.All {
				if request.Neighbor, err = neighborAddress(args[0]); err != nil {
					return err
				}
			}
			cleared, err := operate[netip.Addr](a, cmd, ops.BGPClear, request)
			if err != nil {
				return err
			}
			return a.report(cmd, append([]netip.Addr{}, cleared...), func(p *page) { writeCleared(p, request, cleared) })
		},
	}
	cmd.Flags().BoolVar(&request.In, "in", false, "only ask the neighbor for its routes again")
	cmd.Flags().BoolVar(&request.Out, "out", false, "only send it ours again")
	cmd.Flags().StringVar(&request.Message, "message", "", "the `text` that tells its operator why")
	cmd.MarkFlagsMutuallyExclusive("message", "in")
	cmd.MarkFlagsMutuallyExclusive("message", "out")
	return cmd
}

func writeCleared(p *page, request ops.BGPClearRequest, cleared []netip.Addr) {
	verb := "Reset"
	if request.In || request.Out {
		verb = "Refreshed"
	}
	for _, addr := range cleared {
		p.line("%s %v.", verb, addr)
	}
	if len(cleared) == 0 {
		p.line("There is no session to act on.")
	}
}

func dumpBGP(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "bgp FILE",
		Short: "Write the routes of all BGP neighbors as MRT",
		Long: `Writes every neighbor's routes as they arrived, before policy, in the format
TABLE_DUMP_V2. A name that ends in .gz is compressed, and - is the standard output.
A file is replaced only once the dump is complete.`,
		Example: `  nosctl dump bgp rib.mrt.gz
  nosctl dump bgp - | bgpdump -m -`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == "-" {
				return a.fetchDump(cmd, cmd.OutOrStdout())
			}
			return a.saveDump(cmd, args[0])
		},
	}
}

func (a *app) fetchDump(cmd *cobra.Command, w io.Writer) error {
	return a.stream(cmd, func(ctx context.Context, c *client.Client) error {
		return client.Run(ctx, c, ops.BGPDump, struct{}{}, func(piece []byte) error {
			_, err := w.Write(piece)
			return err
		})
	})
}

func (a *app) saveDump(cmd *cobra.Command, file string) (err error) {
	var dump bytes.Buffer
	if strings.HasSuffix(file, ".gz") {
		packed := gzip.NewWriter(&dump)
		err = cmp.Or(a.fetchDump(cmd, packed), packed.Close())
	} else {
		err = a.fetchDump(cmd, &dump)
	}
	if err != nil {
		return err
	}
	if err := atomicfile.Write(file, dump.Bytes(), 0o644); err != nil {
		return fmt.Errorf("write the dump: %w", err)
	}
	return a.report(cmd, map[string]any{"file": file, "bytes": dump.Len()}, func(p *page) {
		p.line("Wrote %d bytes to %s.", dump.Len(), file)
	})
}
