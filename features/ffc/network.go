package ffc

import (
	"cmp"
	"fmt"
	"strings"
)

// Unit is the unit of capacities, demands and rates: bps, kbps, Mbps or Gbps,
// or "" when the input does not say.
type Unit string

// BitsPerSecond returns the size of the unit, or 0 if it is unknown.
func (u Unit) BitsPerSecond() float64 {
	return map[string]float64{"bps": 1, "kbps": 1e3, "mbps": 1e6, "gbps": 1e9}[strings.ToLower(string(u))]
}

func (u Unit) validate() error {
	if u != "" && u.BitsPerSecond() == 0 {
		return fmt.Errorf("unknown unit %q: want bps, kbps, Mbps or Gbps", u)
	}
	return nil
}

// Hop is one direction of the link between two nodes.
type Hop struct {
	Src string `json:"src"`
	Dst string `json:"dst"`
}

// String returns "src -> dst".
func (h Hop) String() string { return h.Src + " -> " + h.Dst }

// Undirected returns the same value for both directions of a link.
func (h Hop) Undirected() Hop { return Hop{min(h.Src, h.Dst), max(h.Src, h.Dst)} }

// Link is a Hop with its capacity.
type Link struct {
	Hop
	Capacity float64 `json:"capacity"`
	// Cost steers the layout of tunnels, like an IGP metric.
	Cost float64 `json:"-"`
}

// Demand is the traffic that one flow offers.
type Demand struct {
	FlowID
	Amount float64
}

// Network is the planner's input.
type Network struct {
	Unit    Unit
	Nodes   []string
	Links   []Link
	Demands []Demand
	// Notes say where the input was not taken literally.
	Notes []string
}

// builder collects a Network from any of the file formats, and applies the
// rules that they share.
type builder struct {
	Network
	defaultCapacity float64
	names           map[string]string // a node's name, by itself and by its GraphML id
	links           map[Hop]int
	demands         map[FlowID]int

	parallel, repeated, loops int
}

func newBuilder(defaultCapacity float64) *builder {
	return &builder{defaultCapacity: defaultCapacity, names: map[string]string{}, links: map[Hop]int{}, demands: map[FlowID]int{}}
}

func (b *builder) addNode(name string) error {
	if err := checkName(name); err != nil {
		return err
	}
	if _, ok := b.names[name]; ok {
		return fmt.Errorf("node %q is listed twice", name)
	}
	if len(b.Nodes) == maxNodes {
		return fmt.Errorf("more than %d nodes", maxNodes)
	}
	b.names[name], b.Nodes = name, append(b.Nodes, name)
	return nil
}

// addLink adds l, and its reverse unless it is directed. Parallel links become
// one, because a path names only nodes.
func (b *builder) addLink(l Link, directed bool) error {
	l.Capacity, l.Cost = cmp.Or(l.Capacity, b.defaultCapacity), cmp.Or(l.Cost, 1)
	if l.Capacity == 0 {
		return fmt.Errorf("link %q -> %q has no capacity: give it one, or set --default-capacity", l.Src, l.Dst)
	}
	if err := l.validate(); err != nil {
		return err
	}
	if i, ok := b.links[l.Hop]; ok {
		b.Links[i].Capacity += l.Capacity
		b.Links[i].Cost = min(b.Links[i].Cost, l.Cost)
		b.parallel++
	} else if len(b.Links) == maxLinks {
		return fmt.Errorf("more than %d links, counting each direction", maxLinks)
	} else {
		b.links[l.Hop], b.Links = len(b.Links), append(b.Links, l)
	}
	if directed {
		return nil
	}
	l.Src, l.Dst = l.Dst, l.Src
	return b.addLink(l, true)
}

func (b *builder) node(name string) (string, error) {
	if known, ok := b.names[name]; ok {
		return known, nil
	}
	for _, known := range b.Nodes {
		if strings.EqualFold(known, name) || strings.HasPrefix(known, name+"#") || strings.HasSuffix(known, "_"+name) {
			return "", fmt.Errorf("the topology has no node %q; did you mean %q?", name, known)
		}
	}
	return "", fmt.Errorf("the topology has no node %.130q", name)
}

func (b *builder) addDemand(d Demand) error {
	var srcErr, dstErr error
	d.Src, srcErr = b.node(d.Src)
	d.Dst, dstErr = b.node(d.Dst)
	if err := firstError(srcErr, dstErr, checkPriority(d.Priority), checkAmount("demand", d.Amount)); err != nil {
		return err
	}
	i, repeated := b.demands[d.FlowID]
	switch {
	case d.Src == d.Dst:
		b.loops++
	case repeated:
		b.Demands[i].Amount += d.Amount
		b.repeated++
	case len(b.Demands) == maxFlows:
		return fmt.Errorf("more than %d demands", maxFlows)
	default:
		b.demands[d.FlowID], b.Demands = len(b.Demands), append(b.Demands, d)
	}
	return nil
}

// useUnit makes unit, that of the demands, the unit of the network.
func (b *builder) useUnit(unit Unit) error {
	if err := unit.validate(); err != nil || unit == "" {
		return err
	}
	if from, to := b.Unit.BitsPerSecond(), unit.BitsPerSecond(); from != 0 && from != to {
		for i := range b.Links {
			b.Links[i].Capacity = b.Links[i].Capacity * from / to
		}
		b.Notes = append(b.Notes, fmt.Sprintf("capacities were converted from %s to %s, the unit of the demands", b.Unit, unit))
	}
	b.Unit = unit
	return nil
}

func (b *builder) finish() *Network {
	for _, note := range []struct {
		count int
		text  string
	}{
		{b.parallel, "parallel links (each direction counts) were merged into bundles that fail as a whole"},
		{b.repeated, "repeated demands were added to the first of their flow"},
		{b.loops, "links or demands from a node to itself were left out"},
	} {
		if note.count > 0 {
			b.Notes = append(b.Notes, fmt.Sprint(note.count, " ", note.text))
		}
	}
	return &b.Network
}
