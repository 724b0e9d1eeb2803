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

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/ops"
)

func init() {
	register("show bgp", showBGPNeighbor)
	register("show bgp", showBGPRoute)
	register("show bgp", showBGPCaches)
}

func showBGPNeighbor(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "neighbor ADDRESS [received|advertised [PREFIX]]",
		Short: "Show a BGP neighbor, or the routes exchanged with it",
		Long: `Shows a neighbor's session. With received it lists the neighbor's routes as they
arrived, before policy, and with advertised those that it was sent, as they left.
A prefix keeps the routes within it. With --json each route takes a line.`,
		Example: `  nosctl show bgp neighbor 192.0.2.1
  nosctl show bgp neighbor 192.0.2.1 advertised 198.51.100.0/22`,
		Args: cobra.RangeArgs(1, 3),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var request ops.BGPPathsRequest
			if request.Neighbor, err = neighborAddress(args[0]); err != nil {
				return err
			}
			if len(args) == 1 {
				return a.showSession(cmd, request.Neighbor)
			}
			if request.Advertised = args[1] == "advertised"; !request.Advertised && args[1] != "received" {
				return usageError("%q is neither received nor advertised", args[1])
			}
			if len(args) == 3 {
				if request.Prefix, err = netip.ParsePrefix(args[2]); err != nil {
					return usageError("%q is not a prefix", args[2])
				}
			}
			return a.listPaths(cmd, request)
		},
	}
}

func showBGPRoute(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "route PREFIX|ADDRESS",
		Short: "Show the BGP paths of a prefix, best first, with their attributes",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var request ops.BGPPathsRequest
			if addr, err := netip.ParseAddr(args[0]); err == nil {
				request.Prefix, request.Longest = netip.PrefixFrom(addr, addr.BitLen()), true
			} else if request.Prefix, err = netip.ParsePrefix(args[0]); err != nil {
				return usageError("%q is neither an address nor a prefix", args[0])
			}
			replies, err := operate[[]bgp.PathInfo](a, cmd, ops.BGPPaths, request)
			if err != nil {
				return err
			}
			paths := slices.Concat(replies...)
			return a.report(cmd, paths, func(p *page) { writePaths(p, paths) })
		},
	}
}

func writePaths(p *page, paths []bgp.PathInfo) {
	for i, path := range paths {
		if i == 0 {
			p.line("%v", path.Prefix)
			p.header("  FROM\t" + pathHeader)
		}
		from := "redistributed"
		if path.Peer.IsValid() {
			from = path.Peer.String()
		}
		p.row(append([]any{"  " + from}, pathCells(&path, true)...)...)
	}
}

const pathHeader = "STATUS\tNEXT HOP\tPREF\tMED\tORIGIN\tAS PATH\tCOMMUNITIES"

// pathCells gives a path's own status only if ours, and not for one that was sent.
func pathCells(path *bgp.PathInfo, ours bool) []any {
	var status []string
	note := func(applies bool, word string) {
		if applies {
			status = append(status, word)
		}
	}
	note(ours && path.Best, "best")
	note(ours && path.Multipath, "multipath")
	note(path.Rejected, "rejected")
	note(path.Unresolved, "unresolved")
	note(path.Stale, "stale")
	note(path.Validity != "", "rpki-"+path.Validity)
	note(path.PathID != 0, fmt.Sprint("id=", path.PathID))
	var hop any
	if path.NextHop.IsValid() {
		hop = path.NextHop
	}
	return []any{strings.Join(status, ","), hop, optional(path.LocalPref), optional(path.MED), path.Origin, path.ASPath, strings.Join(path.Communities, " ")}
}

func optional(n *uint32) any {
	if n == nil {
		return nil
	}
	return *n
}

// listPaths prints a table of any length, a reply at a time. Each part has a
// header, since its columns are aligned only within it.
func (a *app) listPaths(cmd *cobra.Command, request ops.BGPPathsRequest) error {
	count := 0
	err := a.stream(cmd, func(ctx context.Context, c *client.Client) error {
		return client.Run(ctx, c, ops.BGPPaths, request, func(paths []bgp.PathInfo) error {
			count += len(paths)
			return a.printPaths(cmd, paths, !request.Advertised)
		})
	})
	if err != nil || a.json {
		return err
	}
	return a.reportItem(cmd, nil, func(p *page) { p.line("Routes: %d", count) })
}

func (a *app) printPaths(cmd *cobra.Command, paths []bgp.PathInfo, ours bool) error {
	if !a.json {
		return a.reportItem(cmd, nil, func(p *page) {
			p.header("PREFIX\t" + pathHeader)
			for i := range paths {
				p.row(append([]any{paths[i].Prefix}, pathCells(&paths[i], ours)...)...)
			}
			p.line("")
		})
	}
	for _, path := range paths {
		if err := a.reportItem(cmd, path, nil); err != nil {
			return err
		}
	}
	return nil
}

type sessionReport struct {
	neighborRow
	LocalAS          uint32         `json:"local-as"`
	PeerGroup        string         `json:"peer-group,omitempty"`
	RouterID         string         `json:"router-id,omitempty"`
	LocalAddress     string         `json:"local-address,omitempty"`
	HoldTime         uint16         `json:"hold-time"`
	Capabilities     []string       `json:"capabilities,omitempty"`
	Restarting       bool           `json:"restarting"`
	Sessions         uint64         `json:"sessions"`
	UpdatesReceived  uint64         `json:"updates-received"`
	UpdatesSent      uint64         `json:"updates-sent"`
	UpdatesMalformed uint32         `json:"updates-malformed"`
	Families         []familyReport `json:"families"`
}

type familyReport struct {
	Name       string   `json:"name"`
	Active     bool     `json:"active"`
	Received   uint32   `json:"received"`
	Accepted   uint32   `json:"accepted"`
	Best       uint32   `json:"best"`
	Advertised uint32   `json:"advertised"`
	Limit      uint32   `json:"limit,omitempty"`
	Import     []string `json:"import"`
	Export     []string `json:"export"`
}

func (a *app) showSession(cmd *cobra.Command, addr netip.Addr) error {
	d, err := a.read(cmd, neighborsPath)
	if err != nil {
		return err
	}
	rows := neighborRows(d)
	i := slices.IndexFunc(rows, func(r neighborRow) bool { return r.Address == addr.String() })
	if i < 0 {
		return exitError{fmt.Errorf("%v: %w", addr, bgp.ErrNoNeighbor), exitNotFound}
	}
	r := sessionOf(rows[i], d.EnabledProtocol(model.PolicyTypes_INSTALL_PROTOCOL_TYPE_BGP).GetBgp().GetNeighbor(addr.String()))
	return a.report(cmd, r, r.write)
}

func sessionOf(row neighborRow, n *model.NetworkInstance_Protocol_Bgp_Neighbor) sessionReport {
	r := sessionReport{
		neighborRow: row, LocalAS: n.GetLocalAs(), PeerGroup: n.GetPeerGroup(), RouterID: n.GetRemoteRouterId(),
		LocalAddress: n.GetTransport().GetLocalAddress(), HoldTime: n.GetTimers().GetNegotiatedHoldTime(),
		Restarting: n.GetGracefulRestart().GetPeerRestarting(), Sessions: n.GetEstablishedTransitions(),
		UpdatesReceived: n.GetMessages().GetReceived().GetUPDATE(), UpdatesSent: n.GetMessages().GetSent().GetUPDATE(),
		UpdatesMalformed: n.GetErrorHandling().GetErroneousUpdateMessages(),
	}
	for _, c := range n.SupportedCapabilities {
		r.Capabilities = append(r.Capabilities, word(c))
	}
	for _, f := range inOrder(n.AfiSafi) {
		counts, policy := f.GetPrefixes(), f.GetApplyPolicy()
		r.Families = append(r.Families, familyReport{
			Name: word(f.AfiSafiName), Active: f.GetActive(),
			Received: counts.GetReceivedPrePolicy(), Accepted: counts.GetReceived(), Best: counts.GetInstalled(), Advertised: counts.GetSent(),
			Limit:  cmp.Or(f.GetIpv4Unicast().GetPrefixLimit().GetMaxPrefixes(), f.GetIpv6Unicast().GetPrefixLimit().GetMaxPrefixes()),
			Import: slices.Concat(policy.GetImportPolicy(), []string{word(policy.GetDefaultImportPolicy())}),
			Export: slices.Concat(policy.GetExportPolicy(), []string{word(policy.GetDefaultExportPolicy())}),
		})
	}
	return r
}

func (r sessionReport) write(p *page) {
	state := r.State
	if !r.Since.IsZero() {
		state += " for " + brief(time.Since(r.Since))
	}
	if r.Restarting {
		state += ", with routes kept while it restarts"
	}
	p.line("%s, AS %d: %s", r.Address, r.AS, state)
	p.row("  Description", r.Description)
	p.row("  Peer group", r.PeerGroup)
	p.row("  Local AS", r.LocalAS)
	p.row("  Local address", r.LocalAddress)
	p.row("  Its router ID", r.RouterID)
	p.row("  Its capabilities", r.Capabilities)
	p.row("  Hold time", time.Duration(r.HoldTime)*time.Second)
	p.row("  Sessions so far", r.Sessions)
	p.row("  UPDATEs", fmt.Sprintf("%d received, %d of them malformed; %d sent", r.UpdatesReceived, r.UpdatesMalformed, r.UpdatesSent))
	p.row("  Last error", r.LastError)
	p.line("")
	p.header("  FAMILY\tACTIVE\tRECEIVED\tLIMIT\tACCEPTED\tBEST\tADVERTISED\tIMPORT\tEXPORT")
	for _, f := range r.Families {
		p.row("  "+f.Name, f.Active, f.Received, optional(model.NonZero(f.Limit)), f.Accepted, f.Best, f.Advertised, f.Import, f.Export)
	}
}

type cacheRow struct {
	Address   string `json:"address"`
	Port      uint16 `json:"port"`
	Connected bool   `json:"connected"`
	Records   uint32 `json:"records"`
	Serial    uint32 `json:"serial"`
	LastError string `json:"last-error,omitempty"`
}

func showBGPCaches(a *app) *cobra.Command {
	return a.showCommand("rpki", "Show the RPKI caches", func(cmd *cobra.Command, d *model.Device) error {
		var rows []cacheRow
		if global := d.EnabledProtocol(model.PolicyTypes_INSTALL_PROTOCOL_TYPE_BGP).GetBgp().GetGlobal(); global != nil {
			for _, c := range inOrder(global.RpkiCache) {
				rows = append(rows, cacheRow{c.GetAddress(), c.GetPort(), c.GetConnected(), c.GetRecords(), c.GetSerial(), c.GetLastError()})
			}
		}
		return reportRows(a, cmd, rows, "No RPKI cache is configured.", "CACHE\tPORT\tCONNECTED\tRECORDS\tSERIAL\tLAST ERROR",
			func(r cacheRow) []any { return []any{r.Address, r.Port, r.Connected, r.Records, r.Serial, r.LastError} })
	}, "/network-instances/network-instance/protocols/protocol/bgp/global/rpki-caches")
}
