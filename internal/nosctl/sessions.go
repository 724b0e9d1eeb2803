package nosctl

import (
	"cmp"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/tree"
)

func init() {
	register("show", showBGP)
	register("show", showBFD)
}

const (
	neighborsPath = "/network-instances/network-instance/protocols/protocol/bgp/neighbors/neighbor"
	bfdPeersPath  = "/bfd/interfaces/interface/peers/peer"
)

type neighborRow struct {
	Address     string    `json:"address"`
	AS          uint32    `json:"peer-as"`
	Description string    `json:"description,omitempty"`
	State       string    `json:"state"`
	Since       time.Time `json:"since,omitzero"`
	Received    uint32    `json:"received"`
	Accepted    uint32    `json:"accepted"`
	Advertised  uint32    `json:"advertised"`
	LastError   string    `json:"last-error,omitempty"`
}

func neighborRows(d *model.Device) (rows []neighborRow) {
	bgp := d.EnabledProtocol(model.PolicyTypes_INSTALL_PROTOCOL_TYPE_BGP).GetBgp()
	if bgp == nil {
		return nil
	}
	for _, n := range inOrder(bgp.Neighbor) {
		row := neighborRow{
			Address: n.GetNeighborAddress(), AS: n.GetPeerAs(), Description: n.GetDescription(),
			State: word(n.SessionState), Since: timeOf(n.GetLastEstablished()), LastError: n.GetLastError(),
		}
		if !n.GetEnabled() {
			row.State = "disabled"
		}
		for _, family := range n.AfiSafi {
			row.Received += family.GetPrefixes().GetReceivedPrePolicy()
			row.Accepted += family.GetPrefixes().GetReceived()
			row.Advertised += family.GetPrefixes().GetSent()
		}
		rows = append(rows, row)
	}
	return rows
}

// note is what is most worth knowing of a neighbor: why it is down, or who it is.
func (r neighborRow) note() string {
	if r.State == "established" {
		return r.Description
	}
	return cmp.Or(r.LastError, r.Description)
}

func showBGP(a *app) *cobra.Command {
	return a.showCommand("bgp", "Show the BGP neighbors", func(cmd *cobra.Command, d *model.Device) error {
		return reportRows(a, cmd, neighborRows(d), "No BGP neighbor is configured.", "NEIGHBOR\tAS\tSTATE\tFOR\tRECEIVED\tACCEPTED\tADVERTISED\tNOTE",
			func(r neighborRow) []any {
				return []any{r.Address, r.AS, r.State, r.Since, r.Received, r.Accepted, r.Advertised, r.note()}
			})
	}, neighborsPath+"/state", neighborsPath+"/afi-safis/afi-safi/state")
}

type bfdRow struct {
	Peer          string `json:"peer"`
	Interface     string `json:"interface"`
	State         string `json:"state"`
	RemoteState   string `json:"remote-state"`
	TxInterval    uint32 `json:"tx-interval-us"`
	DetectionTime uint64 `json:"detection-time-us"`
	Failures      uint64 `json:"failures"`
	Diagnostic    string `json:"diagnostic,omitempty"`
}

func bfdRows(d *model.Device) (rows []bfdRow) {
	for _, in := range inOrder(d.GetOrCreateBfd().Interface) {
		for _, p := range in.Peer {
			row := bfdRow{
				Peer: p.GetRemoteAddress(), Interface: in.GetId(), State: word(p.SessionState), RemoteState: word(p.RemoteSessionState),
				TxInterval: p.GetTxInterval(), DetectionTime: p.GetDetectionTime(), Failures: p.GetFailureTransitions(),
			}
			if p.LocalDiagnosticCode != model.Bfd_BfdDiagnosticCode_NO_DIAGNOSTIC {
				row.Diagnostic = word(p.LocalDiagnosticCode)
			}
			rows = append(rows, row)
		}
	}
	slices.SortStableFunc(rows, func(x, y bfdRow) int { return tree.CompareText(x.Peer, y.Peer) })
	return rows
}

func showBFD(a *app) *cobra.Command {
	return a.showCommand("bfd", "Show the BFD sessions", func(cmd *cobra.Command, d *model.Device) error {
		return reportRows(a, cmd, bfdRows(d), "There is no BFD session.", "PEER\tINTERFACE\tSTATE\tREMOTE\tSENDS EVERY\tDETECTS IN\tFAILURES\tDIAGNOSTIC", func(r bfdRow) []any {
			tx, detection := time.Duration(r.TxInterval)*time.Microsecond, time.Duration(r.DetectionTime)*time.Microsecond
			return []any{r.Peer, r.Interface, r.State, r.RemoteState, tx.String(), detection.String(), r.Failures, r.Diagnostic}
		})
	}, bfdPeersPath)
}
