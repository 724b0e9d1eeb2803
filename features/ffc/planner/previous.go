package planner

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/nosd-router/nosd/features/ffc"
)

// adoptPrevious records what the routers may be running. An uncertain router
// gets no third configuration: its flows are pinned to the previous plan, and
// it may be on any stage that led up to that plan (§5.6).
func (p *planner) adoptPrevious() error {
	previous := p.options.Previous
	if previous == nil {
		return nil
	}
	if was, is := previous.Unit.BitsPerSecond(), p.plan.Unit.BitsPerSecond(); was != 0 && is != 0 && was != is {
		return fmt.Errorf("the previous plan is in %s and the network in %s", previous.Unit, p.plan.Unit)
	}
	for _, router := range p.plan.Uncertain {
		if !slices.Contains(p.network.Nodes, router) {
			return fmt.Errorf("the topology has no node %q, which is listed as uncertain", router)
		}
	}
	if len(previous.Flows) > 0 && !slices.ContainsFunc(previous.Flows, func(f ffc.Flow) bool { return len(p.existing(f.Tunnels)) > 0 }) {
		return errors.New("no tunnel of the previous plan fits this topology: is it the plan of another network?")
	}
	p.plan.Previous = []ffc.Stage{{Flows: previous.Flows}}
	for _, stage := range slices.Concat(previous.Previous, previous.Steps) {
		if flows := p.pinnedOf(stage.Flows); len(flows) > 0 {
			p.plan.Previous = append(p.plan.Previous, ffc.Stage{Flows: flows})
		}
	}
	for _, f := range p.pinnedOf(previous.Flows) {
		if f.Tunnels = p.existing(f.Tunnels); len(f.Tunnels) == 0 {
			f.Rate = 0
		}
		p.plan.Flows = append(p.plan.Flows, f)
	}
	return nil
}

func (p *planner) pinned(flow ffc.FlowID) bool { return slices.Contains(p.plan.Uncertain, flow.Src) }

func (p *planner) pinnedOf(flows []ffc.Flow) []ffc.Flow {
	return slices.DeleteFunc(slices.Clone(flows), func(f ffc.Flow) bool { return !p.pinned(f.FlowID) })
}

// existing returns a copy of the tunnels whose links are all in the topology.
// A router has already rescaled away from the others.
func (p *planner) existing(tunnels []ffc.Tunnel) []ffc.Tunnel {
	return slices.DeleteFunc(slices.Clone(tunnels), func(t ffc.Tunnel) bool {
		return slices.ContainsFunc(t.Hops(), func(hop ffc.Hop) bool {
			_, ok := p.links[hop]
			return !ok
		})
	})
}

// assignLabels gives each tunnel one label for its whole length. A tunnel keeps
// the label that it had, so a router that misses an update still switches it.
// A new tunnel gets one that no router can be using, by a hash, so that even
// plans made apart seldom give one label two meanings.
func (p *planner) assignLabels() error {
	const labels = ffc.MaxLabel + 1 - ffc.MinLabel
	keyOf := func(f ffc.Flow, t ffc.Tunnel) string { return fmt.Sprintf("%d %q", f.Priority, t.Path) }
	had, taken := map[string]uint32{}, map[uint32]bool{}
	if previous := p.options.Previous; previous != nil {
		for _, stage := range append(slices.Clone(previous.Previous), ffc.Stage{Flows: previous.Flows}) {
			for _, f := range stage.Flows {
				for _, t := range f.Tunnels {
					had[keyOf(f, t)], taken[t.Label] = t.Label, true
				}
			}
		}
	}
	for _, f := range p.plan.Flows {
		for i, t := range f.Tunnels {
			if len(taken) >= labels {
				return errors.New("this plan and the previous have more tunnels than there are MPLS labels")
			}
			key := keyOf(f, t)
			for n := crc32.ChecksumIEEE([]byte(key)); had[key] == 0; n++ {
				if label := ffc.MinLabel + n%labels; !taken[label] {
					had[key], taken[label] = label, true
				}
			}
			f.Tunnels[i].Label = had[key]
		}
	}
	return nil
}
