package rollout

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"math"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/ffc"
)

// fullWeight is the weight of the tunnel with a flow's largest allocation.
const fullWeight = 10_000

type (
	flowTable  = map[string]*model.Features_Ffc_Flow
	labelTable = map[uint32]*model.Features_Ffc_Label
)

// stageID names a stage by its content, so that a plan can tell whether the
// routers run the stage that it was made to follow.
func stageID(flows []ffc.Flow) string {
	hash := sha256.New()
	for _, f := range flows {
		hash.Write(fmt.Appendln(nil, f.FlowID, f.Rate, f.Tunnels))
	}
	return fmt.Sprintf("%x", hash.Sum(nil)[:6])
}

// labelsOf returns the labels that each node switches. Tunnels without an
// allocation are included, so that a later plan finds them established.
func (r *rollout) labelsOf(flows []ffc.Flow) map[string]labelTable {
	tables := map[string]labelTable{}
	for _, f := range flows {
		for _, t := range f.Tunnels {
			for i, node := range t.Path[1:] {
				entry := &model.Features_Ffc_Label{Label: new(t.Label)}
				if node != f.Dst {
					entry.NextRouter = new(r.inventory[t.Path[i+2]].Number)
				}
				if tables[node] == nil {
					tables[node] = labelTable{}
				}
				tables[node][t.Label] = entry
			}
		}
	}
	return tables
}

// flowsOf returns the flows that enter at a node.
func (r *rollout) flowsOf(flows []ffc.Flow, node string) flowTable {
	table := flowTable{}
	for _, f := range flows {
		if f.Src == node && len(f.Tunnels) > 0 {
			flow := r.flow(f)
			table[flow.GetName()] = flow
		}
	}
	return table
}

func (r *rollout) flow(f ffc.Flow) *model.Features_Ffc_Flow {
	flow := &model.Features_Ffc_Flow{Name: new(f.Dst), Priority: new(uint8(f.Priority)), Protected: new(f.Protected)}
	if f.Priority != 0 {
		flow.Name = new(fmt.Sprintf("%s priority %d", f.Dst, f.Priority))
	}
	if r.plan.Objective != ffc.Utilization {
		flow.Rate = new(uint64(math.Round(f.Rate * r.plan.Unit.BitsPerSecond())))
	}
	for _, prefix := range r.inventory[f.Dst].prefixesOf(f.Priority) {
		flow.Prefixes = append(flow.Prefixes, prefix.String())
	}
	largest := 0.0
	for _, t := range f.Tunnels {
		largest = max(largest, t.Allocation)
	}
	for _, t := range f.Tunnels {
		tunnel := flow.GetOrCreateTunnel(t.Label)
		if tunnel.Weight = new(uint16(0)); t.Allocation > 0 {
			*tunnel.Weight = uint16(max(1, math.Round(fullWeight*t.Allocation/largest)))
		}
		for _, node := range t.Path[1:] {
			tunnel.Path = append(tunnel.Path, r.inventory[node].Number)
		}
	}
	return flow
}

// describe puts in a router's configuration what it needs to judge its margin.
func (r *rollout) describe(config *model.Features_Ffc, flows []ffc.Flow) {
	config.Plan, config.Router, config.Level = new(stageID(flows)), nil, nil
	links := map[ffc.Hop]bool{}
	for _, l := range r.plan.Links {
		if links[l.Undirected()] {
			continue
		}
		links[l.Undirected()] = true
		for _, node := range []string{l.Src, l.Dst} {
			router := config.GetOrCreateRouter(r.inventory[node].Number)
			router.Name, router.Links = new(node), new(router.GetLinks()+1)
		}
	}
	for _, f := range flows {
		level, protection := config.GetOrCreateLevel(uint8(f.Priority)), r.plan.Level(f.Priority)
		level.Kc, level.Ke, level.Kv = new(uint8(protection.Kc)), new(uint8(protection.Ke)), new(uint8(protection.Kv))
	}
}

// atLowerRates returns those of flows that are also in other, each at the lower
// of its two rates. A flow without a rate has no limit.
func atLowerRates(flows, other flowTable) flowTable {
	lowered := flowTable{}
	for name, flow := range flows {
		if o := other[name]; o != nil {
			copied := *flow
			if o.Rate != nil && (flow.Rate == nil || *o.Rate < *flow.Rate) {
				copied.Rate = o.Rate
			}
			lowered[name] = &copied
		}
	}
	return lowered
}

// union returns the entries of both maps, those of b where both have one.
func union[K comparable, V any](a, b map[K]V) map[K]V {
	if len(b) == 0 {
		return a
	}
	both := map[K]V{}
	maps.Copy(both, a)
	maps.Copy(both, b)
	return both
}

// unprepared returns a failed router that lacks the label of one of a node's tunnels.
func (r *rollout) unprepared(node string) (string, bool) {
	for _, f := range r.plan.Flows {
		if f.Src != node {
			continue
		}
		for _, t := range f.Tunnels {
			for _, hop := range t.Path[1:] {
				if r.routers[hop].err != nil && r.routers[hop].config.GetLabel(t.Label) == nil {
					return hop, true
				}
			}
		}
	}
	return "", false
}
