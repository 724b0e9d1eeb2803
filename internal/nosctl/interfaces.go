package nosctl

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config/model"
)

func init() { register("show", showInterfaces) }

type interfaceRow struct {
	Name        string            `json:"name"`
	Description string            `json:"description,omitempty"`
	Admin       string            `json:"admin-status"`
	Oper        string            `json:"oper-status"`
	MTU         uint16            `json:"mtu"`
	Addresses   []string          `json:"addresses"`
	Mode        string            `json:"mode,omitempty"`
	ModeReason  string            `json:"mode-reason,omitempty"`
	InPackets   uint64            `json:"in-packets"`
	OutPackets  uint64            `json:"out-packets"`
	Drops       map[string]uint64 `json:"drops"`
}

func showInterfaces(a *app) *cobra.Command {
	return a.showCommand("interfaces", "Show the interfaces, their addresses and their counters", func(cmd *cobra.Command, d *model.Device) error {
		return reportRows(a, cmd, interfaceRows(d), "No interface is configured.", "NAME\tADMIN\tOPER\tMTU\tMODE\tADDRESSES\tIN\tOUT\tDROPS", func(r interfaceRow) []any {
			var drops []string
			for _, reason := range slices.Sorted(maps.Keys(r.Drops)) {
				drops = append(drops, fmt.Sprint(r.Drops[reason], " ", reason))
			}
			return []any{r.Name, r.Admin, r.Oper, r.MTU, r.Mode, r.Addresses, r.InPackets, r.OutPackets, drops}
		})
	}, "/interfaces")
}

// interfaceRows has a row for each interface, and one for each of its VLANs.
func interfaceRows(d *model.Device) (rows []interfaceRow) {
	for _, in := range inOrder(d.Interface) {
		parent := len(rows)
		rows = append(rows, interfaceRow{
			Name: in.GetName(), Description: in.GetDescription(), Admin: word(in.AdminStatus), Oper: word(in.OperStatus), MTU: in.GetMtu(),
			InPackets: in.GetCounters().GetInPkts(), OutPackets: in.GetCounters().GetOutPkts(), Addresses: []string{}, Drops: map[string]uint64{},
		})
		for _, sub := range inOrder(in.Subinterface) {
			if sub.Vlan == nil {
				rows[parent].addForwarding(sub)
				continue
			}
			row := interfaceRow{
				Name: sub.GetName(), Admin: word(sub.AdminStatus), Oper: word(sub.OperStatus), MTU: in.GetMtu(),
				InPackets: sub.GetCounters().GetInPkts(), OutPackets: sub.GetCounters().GetOutPkts(), Addresses: []string{}, Drops: map[string]uint64{},
			}
			row.addForwarding(sub)
			rows = append(rows, row)
		}
	}
	return rows
}

func (r *interfaceRow) addForwarding(sub *model.Interface_Subinterface) {
	forwarding := sub.GetOrCreateForwarding()
	r.Description, r.Mode, r.ModeReason = cmp.Or(r.Description, sub.GetDescription()), forwarding.GetMode(), forwarding.GetModeReason()
	for reason, drop := range forwarding.Drop {
		if drop.GetPkts() > 0 {
			r.Drops[reason] = drop.GetPkts()
		}
	}
	for _, address := range inOrder(sub.GetOrCreateIpv4().Address) {
		r.Addresses = append(r.Addresses, fmt.Sprintf("%s/%d", address.GetIp(), address.GetPrefixLength()))
	}
	for _, address := range inOrder(sub.GetOrCreateIpv6().Address) {
		r.Addresses = append(r.Addresses, fmt.Sprintf("%s/%d", address.GetIp(), address.GetPrefixLength()))
	}
}
