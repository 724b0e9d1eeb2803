package nosctl

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/ffc"
)

type ffcReport struct {
	Enabled     bool       `json:"enabled"`
	MonitorOnly bool       `json:"monitor-only"`
	Plan        string     `json:"plan"`
	FailedLinks []string   `json:"failed-links"`
	Rescales    uint64     `json:"rescales"`
	LastRescale uint64     `json:"last-rescale-microseconds"`
	Levels      []ffcLevel `json:"levels"`
	Flows       []ffcFlow  `json:"flows"`
	Labels      []ffcLabel `json:"labels"`
	Alarms      []alarmRow `json:"alarms"`
}

type ffcLevel struct {
	Priority uint8 `json:"priority"`
	ffc.Protection
	LinkMargin   int32 `json:"link-margin"`
	RouterMargin int32 `json:"router-margin"`
}

type ffcFlow struct {
	Name      string      `json:"name"`
	Prefixes  []string    `json:"prefixes"`
	Priority  uint8       `json:"priority"`
	Rate      *uint64     `json:"rate"`
	Protected bool        `json:"protected"`
	OverRate  uint64      `json:"over-rate-packets"`
	Tunnels   []ffcTunnel `json:"tunnels"`
}

type ffcTunnel struct {
	Label   uint32   `json:"label"`
	Path    []string `json:"path"`
	Up      bool     `json:"up"`
	Weight  uint16   `json:"weight"`
	Share   float64  `json:"share"`
	Packets uint64   `json:"packets"`
	Octets  uint64   `json:"octets"`
}

type ffcLabel struct {
	Label   uint32 `json:"label"`
	Next    string `json:"next-router,omitempty"`
	Packets uint64 `json:"packets"`
	Octets  uint64 `json:"octets"`
}

func showFFC(a *app) *cobra.Command {
	var labels bool
	cmd := a.showCommand("ffc", "Show the plan's tunnels, and how much of its protection is left", func(cmd *cobra.Command, d *model.Device) error {
		report := ffcReportOf(d)
		return a.report(cmd, report, func(p *page) { report.write(p, labels) })
	}, ffcPath, alarmsPath)
	cmd.Flags().BoolVar(&labels, "labels", false, "also list the tunnels that cross this router or end here")
	return cmd
}

func ffcReportOf(d *model.Device) ffcReport {
	m := d.GetOrCreateFeatures().GetOrCreateFfc()
	r := ffcReport{
		m.GetEnabled(), m.GetMonitorOnly(), m.GetPlan(), append([]string{}, m.FailedLinks...), m.GetRescales(), m.GetLastRescaleTime(),
		[]ffcLevel{}, []ffcFlow{}, []ffcLabel{}, []alarmRow{},
	}
	name := func(number uint8) string { return cmp.Or(m.GetRouter(number).GetName(), fmt.Sprint(number)) }
	for _, l := range inOrder(m.Level) {
		level := ffc.Protection{Kc: int(l.GetKc()), Ke: int(l.GetKe()), Kv: int(l.GetKv())}
		r.Levels = append(r.Levels, ffcLevel{l.GetPriority(), level, l.GetLinkMargin(), l.GetRouterMargin()})
	}
	for _, f := range inOrder(m.Flow) {
		flow := ffcFlow{f.GetName(), append([]string{}, f.Prefixes...), f.GetPriority(), f.Rate, f.GetProtected(), f.GetOverRatePackets(), []ffcTunnel{}}
		for _, t := range inOrder(f.Tunnel) {
			tunnel := ffcTunnel{t.GetLabel(), nil, t.GetUp(), t.GetWeight(), float64(t.GetShare()) / 10_000, t.GetPackets(), t.GetOctets()}
			for _, number := range t.Path {
				tunnel.Path = append(tunnel.Path, name(number))
			}
			flow.Tunnels = append(flow.Tunnels, tunnel)
		}
		r.Flows = append(r.Flows, flow)
	}
	for _, l := range inOrder(m.Label) {
		label := ffcLabel{Label: l.GetLabel(), Packets: l.GetPackets(), Octets: l.GetOctets()}
		if l.NextRouter != nil {
			label.Next = name(*l.NextRouter)
		}
		r.Labels = append(r.Labels, label)
	}
	for _, alarm := range alarmRows(d) {
		if strings.HasPrefix(alarm.ID, "ffc/") {
			r.Alarms = append(r.Alarms, alarm)
		}
	}
	return r
}

func (r ffcReport) write(p *page, withLabels bool) {
	if !r.Enabled {
		p.line("FFC is not enabled.")
		return
	}
	p.row("Plan:", r.Plan)
	if r.MonitorOnly {
		p.row("Mode:", "monitor-only")
	}
	for _, l := range r.Levels {
		p.row(fmt.Sprintf("Priority %d:", l.Priority), fmt.Sprintf("protection %v; margin left: links %d, routers %d", l.Protection, l.LinkMargin, l.RouterMargin))
	}
	p.row("Failed links:", r.FailedLinks)
	if r.Rescales > 0 {
		p.row("Rescales:", fmt.Sprintf("%d, the last in %s", r.Rescales, brief(time.Duration(r.LastRescale)*time.Microsecond)))
	}
	p.row("Labels switched:", len(r.Labels))
	for _, alarm := range r.Alarms {
		p.row("Alarm:", alarm.Severity+": "+alarm.Text)
	}
	if len(r.Flows) > 0 {
		p.line("")
		p.header("FLOW\tRATE\tOVER RATE\tPROTECTED\tLABEL\tSTATE\tSHARE\tPACKETS\tPATH")
	}
	for _, f := range r.Flows {
		f.write(p)
	}
	if withLabels && len(r.Labels) > 0 {
		p.line("")
		p.header("LABEL\tTO\tPACKETS\tOCTETS")
		for _, l := range r.Labels {
			p.row(l.Label, cmp.Or(l.Next, "(pop)"), l.Packets, l.Octets)
		}
	}
}

func (f ffcFlow) write(p *page) {
	rate := "unlimited"
	if f.Rate != nil {
		rate = ffcAmount(float64(*f.Rate)/1e6, "Mbps")
	}
	cells := []any{f.Name, rate, f.OverRate, map[bool]string{true: "yes", false: "no"}[f.Protected]}
	for _, t := range f.Tunnels {
		state := map[bool]string{true: "up", false: "down"}[t.Up]
		p.row(append(cells, t.Label, state, ffcPercent(t.Share), t.Packets, strings.Join(t.Path, " > "))...)
		cells = []any{" ", " ", " ", " "}
	}
}
