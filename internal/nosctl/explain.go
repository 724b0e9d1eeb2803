package nosctl

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/ops"
)

func init() {
	register("", explain)
	register("show", showRoute)
}

func explain(a *app) *cobra.Command {
	return &cobra.Command{
		Use:     "explain ADDRESS",
		Short:   "Tell where a packet goes now, its backups, and which evidence moved it",
		Example: "  nosctl explain 198.51.100.7",
		Args:    cobra.ExactArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return a.explain(cmd, args[0], true) },
	}
}

func showRoute(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "route [PREFIX]",
		Short: "Show the route that covers a prefix or an address, or every route",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return a.stream(cmd, func(ctx context.Context, c *client.Client) error { return a.listRoutes(ctx, cmd, c) })
			}
			return a.explain(cmd, args[0], false)
		},
	}
}

func (a *app) explain(cmd *cobra.Command, destination string, inWords bool) error {
	prefix, err := netip.ParsePrefix(destination)
	if addr, addrErr := netip.ParseAddr(destination); addrErr == nil {
		prefix = netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen())
	} else if err != nil {
		return usageError("%q is neither an address nor a prefix", destination)
	}
	return a.call(cmd, func(ctx context.Context, c *client.Client) error {
		return client.Run(ctx, c, ops.Explain, ops.ExplainRequest{Prefix: prefix.Masked()}, func(e ops.Explanation) error {
			return a.report(cmd, e, func(p *page) {
				if inWords {
					p.line("%s %s.", destination, verdict(e))
					p.line("")
				}
				if writeRoute(p, e); inWords {
					writeEvidence(p, e)
				}
			})
		})
	})
}

func verdict(e ops.Explanation) string {
	if e.Stale {
		return "follows a route from before the daemon restarted"
	}
	for _, path := range e.Paths {
		var names []string
		down := false
		for _, hop := range path.NextHops {
			if hop.Forwarding {
				names, down = append(names, hop.Name), hop.Down
			}
		}
		if down {
			return fmt.Sprintf("stays on its %s path, which is down, for want of a good backup", path.Role)
		} else if len(names) > 0 {
			return fmt.Sprintf("takes its %s path: %s", path.Role, strings.Join(names, ", "))
		}
	}
	return "is dropped, since its route has no next hop"
}

func writeRoute(p *page, e ops.Explanation) {
	switch {
	case e.Stale:
		p.line("%s (stale)", e.Prefix)
		return
	case !e.Installed:
		p.line("%s (%s; the data plane does not have it yet)", e.Prefix, e.Protocol)
	default:
		p.line("%s (%s)", e.Prefix, e.Protocol)
	}
	p.header("  PATH\tNEXT HOP\tWEIGHT\tSTATE")
	passed := true
	for _, path := range e.Paths {
		for _, hop := range path.NextHops {
			state := "ready"
			switch {
			case hop.Down:
				state = "down"
			case hop.Forwarding:
				state = "forwarding"
			case passed:
				state = "avoided"
			}
			p.row("  "+path.Role, hop.Name, hop.Weight, state)
		}
		passed = passed && !path.Active
	}
	for _, link := range e.Links {
		if link.Diverted {
			p.line("  The AS link %d-%d, on the primary path, is diverted.", link.From, link.To)
		}
	}
}

func writeEvidence(p *page, e ops.Explanation) {
	if p.line(""); len(e.Evidence) == 0 {
		p.line("There is no evidence against these paths.")
	} else {
		writeClaims(p, e.Evidence)
	}
	if len(e.Related) > 0 {
		p.line("")
		p.line("This moved traffic to the same next hop. The route may have had a path that way.")
		writeClaims(p, e.Related)
	}
}

func writeClaims(p *page, claims []ops.Evidence) {
	p.header("EVIDENCE AGAINST\tSOURCE\tAGE\tREASON")
	for _, claim := range claims {
		if !claim.HeldUntil.IsZero() {
			claim.Reason += "; recovered, and held down for another " + brief(time.Until(claim.HeldUntil))
		}
		p.row(claim.Subject, claim.Source, claim.Detected, claim.Reason)
	}
}

const aftsPath = "/network-instances/network-instance/afts/"

type routeRow struct {
	Prefix   string   `json:"prefix"`
	Protocol string   `json:"protocol"`
	NextHops []string `json:"next-hops"`
	Backups  []string `json:"backups"`
	// Rerouted is set while the traffic is on a backup.
	Rerouted bool `json:"rerouted"`
	// Stale is set for a route of which only the data plane knows, from before a restart.
	Stale bool `json:"stale,omitempty"`
}

// listRoutes prints the routes as they arrive, in no particular order, since a
// full table is too large to gather.
func (a *app) listRoutes(ctx context.Context, cmd *cobra.Command, c *client.Client) error {
	device, err := c.Read(ctx, aftsPath+"next-hop-groups", aftsPath+"next-hops")
	if err != nil {
		return err
	}
	groups := device.DefaultInstance().GetAfts()
	return c.Scan(ctx, func(d *model.Device) error {
		for _, row := range routeRows(d.DefaultInstance().GetAfts(), groups) {
			if err := a.reportItem(cmd, row, row.write); err != nil {
				return err
			}
		}
		return nil
	}, aftsPath+"ipv4-unicast", aftsPath+"ipv6-unicast")
}

func (r routeRow) write(p *page) {
	if r.Stale {
		p.line("%-19s stale", r.Prefix)
		return
	}
	text := strings.Join(r.NextHops, ", ")
	if r.Rerouted {
		text += "; rerouted"
	}
	if len(r.Backups) > 0 {
		text += "; backup " + strings.Join(r.Backups, ", ")
	}
	p.line("%-19s %-18s %s", r.Prefix, r.Protocol, text)
}

func routeRows(entries, groups *model.NetworkInstance_Afts) (rows []routeRow) {
	if entries == nil {
		return nil
	}
	add := func(prefix string, protocol model.E_PolicyTypes_INSTALL_PROTOCOL_TYPE, id uint64) {
		group := groups.GetNextHopGroup(id)
		backup := groups.GetNextHopGroup(group.GetBackupNextHopGroup())
		rows = append(rows, routeRow{prefix, word(protocol), hopNames(groups, group), hopNames(groups, backup), group.GetBackupActive(), id == 0 && protocol == 0})
	}
	for _, e := range inOrder(entries.Ipv4Entry) {
		add(e.GetPrefix(), e.OriginProtocol, e.GetNextHopGroup())
	}
	for _, e := range inOrder(entries.Ipv6Entry) {
		add(e.GetPrefix(), e.OriginProtocol, e.GetNextHopGroup())
	}
	return rows
}

func hopNames(afts *model.NetworkInstance_Afts, group *model.NetworkInstance_Afts_NextHopGroup) []string {
	names := []string{}
	if group != nil {
		for _, member := range inOrder(group.NextHop) {
			names = append(names, afts.GetNextHop(member.GetIndex()).GetName())
		}
	}
	return names
}
