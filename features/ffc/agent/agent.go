// Package agent is the reasoning of FFC on one router: which tunnels a set of
// failed links breaks, which then carry each flow, and how much of the plan's
// protection is left. The daemon wires it to the data plane.
package agent

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/features/ffc"
)

// Config is one router's part of a plan.
type Config struct {
	Enabled, MonitorOnly bool
	Routers              map[asic.RouterID]Router
	Levels               map[uint8]ffc.Protection // by priority
	Flows                []Flow
	Labels               map[uint32]Label
}

// Router is what the plan says of any router of the core.
type Router struct {
	Name  string
	Links int
}

// Flow is traffic that enters its tunnels at this router.
type Flow struct {
	Name     string
	Prefixes []netip.Prefix
	Meter    asic.Meter
	Tunnels  []Tunnel
}

// Tunnel is one path of a flow.
type Tunnel struct {
	// Name is unique on the router.
	Name  string
	Label uint32
	// Path starts with this router.
	Path   []asic.RouterID
	Weight uint16
}

// Label is what to do with a tunnel that arrives: pop it, unless Next is set.
type Label struct {
	Next asic.RouterID
	Out  uint32
}

// Link joins two routers, the lower number first.
type Link [2]asic.RouterID

func linkOf(a, b asic.RouterID) Link { return Link{min(a, b), max(a, b)} }

// Failures is a set of links that are down.
type Failures map[Link]bool

// FailuresOf returns the links that either end reports down. A link that fails
// in one direction is given up in both, as the plan assumes.
func FailuresOf(down map[asic.RouterID]asic.RouterSet) Failures {
	failures := Failures{}
	for origin, neighbors := range down {
		for _, neighbor := range neighbors.List() {
			failures[linkOf(origin, neighbor)] = true
		}
	}
	return failures
}

// Break returns the first failed link of the tunnel, if it has one.
func (t Tunnel) Break(failures Failures) (Link, bool) {
	for i := 1; i < len(t.Path); i++ {
		if link := linkOf(t.Path[i-1], t.Path[i]); failures[link] {
			return link, true
		}
	}
	return Link{}, false
}

// Group returns the tunnels over which the data plane is to split the flow.
//
// While any tunnel with a weight lives, the group is all those with a weight,
// dead or not. The data plane skips the dead ones, so rescaling is one small
// write, and moves no packet of a healthy tunnel. Beyond the plan's protection
// the group is the tunnels without a weight, evenly; with none alive it is
// empty, and the flow is left to routing.
func (f Flow) Group(down func(Tunnel) bool) []Tunnel {
	var planned, spare []Tunnel
	for _, t := range f.Tunnels {
		if t.Weight > 0 {
			planned = append(planned, t)
		} else {
			t.Weight = 1
			spare = append(spare, t)
		}
	}
	for _, group := range [][]Tunnel{planned, spare} {
		if slices.ContainsFunc(group, func(t Tunnel) bool { return !down(t) }) {
			return group
		}
	}
	return nil
}

// Shares returns the fraction of the flow that each live tunnel carries, by label.
func (f Flow) Shares(down func(Tunnel) bool) map[uint32]float64 {
	live, total := slices.DeleteFunc(f.Group(down), down), 0.0
	for _, t := range live {
		total += float64(t.Weight)
	}
	shares := map[uint32]float64{}
	for _, t := range live {
		shares[t.Label] = float64(t.Weight) / total
	}
	return shares
}

// Standing compares the faults with a protection level.
type Standing int

// The standings, from the best.
const (
	Within   Standing = iota // one more fault of the kinds that have occurred is covered
	Reached                  // the next such fault may congest
	Exceeded                 // the guarantee is void
)

// Margin is what faults leave of a protection level.
type Margin struct {
	// Links and Routers are how many more may fail. Links is negative beyond the level.
	Links, Routers int
	Standing       Standing
}

// Margin charges the failures to a level. No router can tell that another has
// failed, only that its links have. So one that has lost every link counts
// against kv while that lasts, and its links then do not count against ke.
func (c *Config) Margin(level ffc.Protection, failures Failures) Margin {
	lost := map[asic.RouterID]int{}
	for link := range failures {
		lost[link[0]]++
		lost[link[1]]++
	}
	isolated := slices.DeleteFunc(slices.Sorted(maps.Keys(lost)), func(r asic.RouterID) bool {
		return c.Routers[r].Links == 0 || lost[r] < c.Routers[r].Links
	})
	slices.SortStableFunc(isolated, func(a, b asic.RouterID) int { return cmp.Compare(lost[b], lost[a]) })
	failed := isolated[:min(len(isolated), level.Kv)]

	m := Margin{Links: level.Ke, Routers: level.Kv - len(failed)}
	for link := range failures {
		if !slices.Contains(failed, link[0]) && !slices.Contains(failed, link[1]) {
			m.Links--
		}
	}
	switch {
	case m.Links < 0:
		m.Standing = Exceeded
	case m.Links == 0 && level.Ke > 0, m.Routers == 0 && level.Kv > 0:
		m.Standing = Reached
	}
	return m
}

// LinkName names a link for operators.
func (c *Config) LinkName(link Link) string {
	name := func(r asic.RouterID) string { return cmp.Or(c.Routers[r].Name, fmt.Sprint(r)) }
	return name(link[0]) + " - " + name(link[1])
}

// LinkNames names the failed links, in order.
func (c *Config) LinkNames(failures Failures) []string {
	var names []string
	for link := range failures {
		names = append(names, c.LinkName(link))
	}
	slices.Sort(names)
	return names
}
