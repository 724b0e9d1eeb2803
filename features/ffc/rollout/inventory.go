package rollout

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/features/ffc"
	"github.com/nosd-router/nosd/features/ffc/internal/strictyaml"
	"github.com/nosd-router/nosd/internal/input"
)

// Inventory ties the nodes of a plan, by name, to real routers.
type Inventory map[string]Router

// Router is how to reach one router, and what leaves the network there.
type Router struct {
	// Number is the router's in /features/core.
	Number uint8 `yaml:"number"`
	// Address is that of its gNMI server; StateDir stands in for a local daemon.
	Address  string `yaml:"address"`
	StateDir string `yaml:"state-dir"`
	// Prefixes are the destinations of the flows that end here, but for those
	// of a priority that PriorityPrefixes lists.
	Prefixes         []netip.Prefix         `yaml:"prefixes"`
	PriorityPrefixes map[int][]netip.Prefix `yaml:"priority-prefixes"`
}

func (r Router) prefixesOf(priority int) []netip.Prefix {
	if prefixes, ok := r.PriorityPrefixes[priority]; ok {
		return prefixes
	}
	return r.Prefixes
}

// ReadInventory reads a YAML file that holds an Inventory under "routers".
func ReadInventory(path string) (Inventory, error) {
	text, err := input.ReadText(path, input.MaxDocument)
	if err != nil {
		return nil, err
	}
	inventory, err := parseInventory(string(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return inventory, nil
}

func parseInventory(text string) (Inventory, error) {
	var file struct {
		Routers Inventory `yaml:"routers"`
	}
	if err := strictyaml.Decode(text, &file, "routers: {NAME: {number, address or state-dir, prefixes}}"); err != nil {
		return nil, err
	}
	if len(file.Routers) == 0 {
		return nil, errors.New("there are no routers")
	}
	numbered := map[uint8]string{}
	for _, name := range slices.Sorted(maps.Keys(file.Routers)) {
		r := file.Routers[name]
		switch other, taken := numbered[r.Number]; {
		case r.Number == 0:
			return nil, fmt.Errorf("router %q needs its number, from 1 to 255", name)
		case taken:
			return nil, fmt.Errorf("routers %q and %q both have the number %d", other, name, r.Number)
		case (r.Address == "") == (r.StateDir == ""):
			return nil, fmt.Errorf("router %q needs either an address or a state-dir", name)
		}
		numbered[r.Number] = name
		for _, prefix := range slices.Concat(append(slices.Collect(maps.Values(r.PriorityPrefixes)), r.Prefixes)...) {
			if !prefix.IsValid() || prefix != prefix.Masked() {
				return nil, fmt.Errorf("router %q: %v is empty or has bits set past its length", name, prefix)
			}
		}
	}
	return file.Routers, nil
}

// covers checks that the plan can be put on these routers.
func (inventory Inventory) covers(plan *ffc.Plan) error {
	for _, node := range nodesOf(plan) {
		if _, ok := inventory[node]; !ok {
			return fmt.Errorf("the routers file lacks the plan's node %q", node)
		}
	}
	type destination struct {
		src    string
		prefix netip.Prefix
	}
	owners := map[destination]ffc.FlowID{}
	for _, f := range plan.Flows {
		if len(f.Tunnels) == 0 {
			continue
		}
		if slices.ContainsFunc(f.Tunnels, func(t ffc.Tunnel) bool { return t.Label == 0 }) {
			return fmt.Errorf("a tunnel of %v has no label", f.FlowID)
		}
		prefixes := inventory[f.Dst].prefixesOf(f.Priority)
		if len(prefixes) == 0 {
			return fmt.Errorf("the routers file gives %q no prefixes for the flow %v", f.Dst, f.FlowID)
		}
		for _, prefix := range prefixes {
			if owner, taken := owners[destination{f.Src, prefix}]; taken {
				return fmt.Errorf("%v would belong to both %v and %v", prefix, owner, f.FlowID)
			}
			owners[destination{f.Src, prefix}] = f.FlowID
		}
	}
	return nil
}

func nodesOf(plan *ffc.Plan) []string {
	var nodes []string
	for _, l := range plan.Links {
		nodes = append(nodes, l.Src, l.Dst)
	}
	slices.Sort(nodes)
	return slices.Compact(nodes)
}
