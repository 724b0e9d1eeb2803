package nosctl

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config/model"
)

func init() { register("show", showPathVector) }

type pathVectorReport struct {
	Enabled bool            `json:"enabled"`
	Router  uint8           `json:"router,omitempty"`
	Paths   []pathVectorRow `json:"paths"`
	Exits   []exitRow       `json:"exits"`
}

type pathVectorRow struct {
	Router    uint8    `json:"router"`
	Reachable bool     `json:"reachable"`
	Cost      uint32   `json:"cost,omitempty"`
	Path      []int    `json:"path,omitempty"`
	Prefixes  []string `json:"prefixes,omitempty"`
}

type exitRow struct {
	Prefix        string `json:"prefix"`
	Router        uint8  `json:"router,omitempty"`
	Relationship  string `json:"relationship,omitempty"`
	ASPathLength  uint8  `json:"as-path-length,omitempty"`
	BGPRouter     uint8  `json:"bgp-router,omitempty"`
	LocalNeighbor string `json:"local-neighbor,omitempty"`
}

func showPathVector(a *app) *cobra.Command {
	return a.showCommand("pathvector", "Show the paths and exits that the data plane has computed", func(cmd *cobra.Command, d *model.Device) error {
		r := pathVectorOf(d)
		return a.report(cmd, r, r.print)
	}, "/features/pathvector", "/features/core/state")
}

func pathVectorOf(d *model.Device) pathVectorReport {
	state := d.GetFeatures().GetPathvector()
	r := pathVectorReport{Enabled: state.GetEnabled(), Paths: []pathVectorRow{}, Exits: []exitRow{}}
	if !r.Enabled {
		return r
	}
	r.Router = d.GetFeatures().GetCore().GetRouter()
	for _, router := range inOrder(state.Router) {
		row := pathVectorRow{Router: router.GetNumber(), Reachable: router.GetReachable(), Cost: router.GetPathCost(), Prefixes: router.Prefixes}
		for _, hop := range router.Path {
			row.Path = append(row.Path, int(hop))
		}
		if row.Router != r.Router {
			r.Paths = append(r.Paths, row)
		}
	}
	for _, exit := range inOrder(state.Exit) {
		r.Exits = append(r.Exits, exitRow{
			exit.GetPrefix(), exit.GetRouter(), word(exit.Relationship), exit.GetAsPathLength(), exit.GetBgpRouter(), exit.GetLocalNeighbor(),
		})
	}
	return r
}

func (r pathVectorReport) print(p *page) {
	if !r.Enabled {
		p.line("Path-vector routing is off.")
		return
	}
	set := func(n uint32) string { return strings.TrimPrefix(fmt.Sprint(n), "0") }
	p.line("This is router %d.", r.Router)
	p.line("")
	p.header("ROUTER\tCOST\tPATH\tPREFIXES")
	for _, row := range r.Paths {
		path := "unreachable"
		if row.Reachable {
			path = strings.Trim(fmt.Sprint(row.Path), "[]")
		}
		p.row(row.Router, set(row.Cost), path, row.Prefixes)
	}
	if len(r.Exits) > 0 {
		p.line("")
		p.header("PREFIX\tEXIT\tTO A\tAS PATH\tBGP'S EXIT\tOFFERED HERE")
	}
	for _, e := range r.Exits {
		p.row(e.Prefix, set(uint32(e.Router)), e.Relationship, set(uint32(e.ASPathLength)), set(uint32(e.BGPRouter)), e.LocalNeighbor)
	}
}
