package nosctl

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config/model"
)

func init() { register("show", showFancy) }

// fancyPrefixesShown is how many of a report's prefixes fit in a row of text.
const fancyPrefixesShown = 3

type fancyView struct {
	Width             uint16      `json:"tree-width"`
	Depth             uint8       `json:"tree-depth"`
	Split             uint8       `json:"tree-split"`
	MemoryUsed        uint32      `json:"memory-used"`
	DedicatedPrefixes []string    `json:"dedicated-prefixes"`
	HeaviestPrefixes  []string    `json:"heaviest-prefixes"`
	Interfaces        []fancyPort `json:"interfaces"`
}

type fancyPort struct {
	Name string `json:"name"`
	// NeighborState is "none", "counting", "silent" or "unreachable".
	NeighborState   string        `json:"neighbor-state"`
	NeighborAddress string        `json:"neighbor-address,omitempty"`
	NeighborMAC     string        `json:"neighbor-mac,omitempty"`
	RoundTrip       uint32        `json:"round-trip-us,omitempty"`
	MonitorOnly     bool          `json:"monitor-only"`
	Error           string        `json:"error,omitempty"`
	Sessions        uint64        `json:"sessions"`
	Retransmissions uint64        `json:"retransmissions"`
	Sent            uint64        `json:"sent-packets"`
	Lost            uint64        `json:"lost-packets"`
	Excused         uint64        `json:"excused-packets"`
	Reports         []fancyReport `json:"reports"`
}

type fancyReport struct {
	// Scope is "prefix", "hash-path", "uniform-loss" or "link-failure".
	Scope      string    `json:"scope"`
	HashPath   string    `json:"hash-path,omitempty"`
	Prefixes   []string  `json:"prefixes"`
	Sent       uint64    `json:"sent-packets"`
	Lost       uint64    `json:"lost-packets"`
	LossRate   float64   `json:"loss-percent"`
	SentProbes uint64    `json:"sent-probes"`
	LostProbes uint64    `json:"lost-probes"`
	FirstLoss  time.Time `json:"first-loss"`
	Detected   time.Time `json:"detected"`
	LastLoss   time.Time `json:"last-loss"`
	Cleared    time.Time `json:"cleared,omitzero"`
}

func fancyViewOf(f *model.Features_Fancy) fancyView {
	v := fancyView{
		f.GetTreeWidth(), f.GetDepth(), f.GetSplit(), f.GetMemoryUsed(),
		append([]string{}, f.DedicatedPrefixes...), append([]string{}, f.HeaviestPrefixes...), []fancyPort{},
	}
	for _, i := range inOrder(f.Interface) {
		if !i.GetEnabled() {
			continue
		}
		c := i.GetCounters()
		port := fancyPort{
			i.GetName(), word(i.NeighborState), i.GetNeighborAddress(), i.GetNeighborMac(), i.GetRoundTrip(), i.GetMonitorOnly(), i.GetError(),
			c.GetSessions(), c.GetRetransmissions(), c.GetSentPackets(), c.GetLostPackets(), c.GetExcusedPackets(), []fancyReport{},
		}
		if port.NeighborState == "" {
			port.NeighborState, port.Error = "none", "the plugin is not running"
		}
		for _, r := range inOrder(i.Report) {
			port.Reports = append(port.Reports, fancyReport{
				word(r.Scope), r.GetHashPath(), append([]string{}, r.Prefixes...), r.GetSentPackets(), r.GetLostPackets(), r.GetLossRate(),
				r.GetSentProbes(), r.GetLostProbes(), timeOf(r.GetFirstLoss()), timeOf(r.GetDetected()), timeOf(r.GetLastLoss()), timeOf(r.GetCleared()),
			})
		}
		v.Interfaces = append(v.Interfaces, port)
	}
	return v
}

func showFancy(a *app) *cobra.Command {
	return a.showCommand("fancy", "Show the links that FANcY watches, and what they lose", func(cmd *cobra.Command, d *model.Device) error {
		v := fancyViewOf(d.GetOrCreateFeatures().GetOrCreateFancy())
		return a.report(cmd, v, v.print)
	}, "/features/fancy")
}

func (v fancyView) print(p *page) {
	if len(v.Interfaces) == 0 {
		p.line("FANcY is enabled on no interface.")
		return
	}
	p.line("Tree of width %d, depth %d and split %d; %d dedicated counters; %d bytes a port",
		v.Width, v.Depth, v.Split, len(v.DedicatedPrefixes)+len(v.HeaviestPrefixes), v.MemoryUsed)
	p.line("")
	p.header("INTERFACE\tSTATE\tNEIGHBOR\tROUND TRIP\tSENT\tLOST\tEXCUSED")
	for _, i := range v.Interfaces {
		var roundTrip any
		if i.RoundTrip > 0 {
			roundTrip = time.Duration(i.RoundTrip) * time.Microsecond
		}
		p.row(i.Name, i.state(), i.NeighborAddress, roundTrip, i.Sent, i.Lost, i.Excused)
	}
	headed := false
	for _, i := range v.Interfaces {
		for _, r := range i.Reports {
			if !headed {
				p.line("")
				p.header("INTERFACE\tENTRY\tPREFIXES\tLOSS\tPACKETS LOST\tFIRST LOSS\tDETECTED\tSTATE")
				headed = true
			}
			p.row(i.Name, strings.TrimSpace(r.Scope+" "+r.HashPath), r.prefixes(), r.loss(), fmt.Sprint(r.Lost, " of ", r.Sent),
				r.FirstLoss.Format(time.StampMilli), r.Detected.Format(time.StampMilli), r.state())
		}
	}
}

func (i fancyPort) state() string {
	state := i.NeighborState
	if i.Error != "" {
		state = i.Error
	} else if state == "none" {
		state = "no FANcY neighbor"
	}
	if i.MonitorOnly {
		state += " (monitor only)"
	}
	return state
}

func (r fancyReport) prefixes() []string {
	if more := len(r.Prefixes) - fancyPrefixesShown; more > 0 {
		return append(r.Prefixes[:fancyPrefixesShown:fancyPrefixesShown], fmt.Sprintf("%d more", more))
	}
	return r.Prefixes
}

func (r fancyReport) loss() string {
	if r.Sent == 0 {
		return ""
	}
	return fmt.Sprintf("%.3g%%", r.LossRate)
}

func (r fancyReport) state() string {
	if !r.Cleared.IsZero() {
		return "cleared " + r.Cleared.Format(time.StampMilli)
	}
	return fmt.Sprintf("standing; %d of %d probes lost", r.LostProbes, r.SentProbes)
}
