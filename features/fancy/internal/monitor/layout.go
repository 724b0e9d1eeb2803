package monitor

import (
	"fmt"

	"github.com/nosd-router/nosd/asic"
)

const (
	// counterBytes is what one counter costs a port: 32 bits in each of two
	// banks, in each of two directions.
	counterBytes = 16
	// probeCounters is how many findings can be probed in one session.
	probeCounters = 16
	// slotStep rounds the number of slots up, so that a small edit to the list
	// of prefixes leaves the tree, and so its flags, as they are.
	slotStep = 16
	// minWidth is that of the narrowest tree.
	minWidth = 2
)

// Layout divides a bank of counters: first the dedicated slots, then the
// counters for probes, then the tree.
type Layout struct {
	Slots int
	Tree  asic.FancyTree
	// Zooms is the number of nodes below the root.
	Zooms int
}

// Counters is the size of a bank.
func (l Layout) Counters() int { return l.Tree.Base + (1+l.Zooms)*l.Tree.Width }

// Bytes is the memory that a port uses.
func (l Layout) Bytes() int { return l.Counters() * counterBytes }

// Size gives the tree what the dedicated prefixes leave of a port's memory, in
// bytes. A width of zero asks for the widest tree that fits.
func Size(memory, dedicated, width, depth, split int, c asic.FancyCapacity) (Layout, error) {
	if depth < 1 || depth > c.Depth || split < 1 {
		return Layout{}, fmt.Errorf("a tree needs a depth from 1 to %d and a split of 1 or more, not %d and %d", c.Depth, depth, split)
	}
	l := Layout{Slots: (dedicated + slotStep - 1) / slotStep * slotStep}
	for level, nodes := 1, 1; level < depth; level++ {
		nodes *= split
		if l.Zooms += nodes; l.Zooms > c.Zooms {
			return Layout{}, fmt.Errorf("a tree of depth %d and split %d has more than the %d nodes that the data plane can hold", depth, split, c.Zooms+1)
		}
	}
	l.Tree = asic.FancyTree{Base: l.Slots + probeCounters, Width: width, Depth: depth}
	if width == 0 {
		room := (min(memory/counterBytes, c.Counters) - l.Tree.Base) / (1 + l.Zooms)
		l.Tree.Width = max(min(room, 1<<min(64/depth, 16)), minWidth)
	}
	for _, limit := range []struct {
		name  string
		bytes int
	}{{"the memory budget is", memory}, {"the data plane has", c.Counters * counterBytes}} {
		if l.Bytes() > limit.bytes {
			return Layout{}, fmt.Errorf("%d dedicated prefixes and a tree of width %d, depth %d and split %d need %d bytes a port, and %s %d",
				dedicated, l.Tree.Width, depth, split, l.Bytes(), limit.name, limit.bytes)
		}
	}
	return l, l.Tree.Validate(c)
}
