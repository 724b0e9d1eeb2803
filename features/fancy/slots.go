package fancy

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
)

const (
	// retained is the share of a prefix's weight that outlasts one sample.
	retained = 0.9
	// minWeight is that of a prefix which is worth a slot, and forgotten that of
	// one which is not worth remembering.
	minWeight = 2
	forgotten = 0.25
	// incumbency is how many times heavier a prefix must be to take another's slot.
	incumbency = 2
)

// heavyHitters weighs prefixes by how often recent samples of the traffic hit them.
type heavyHitters map[netip.Prefix]float64

func (h heavyHitters) age() {
	for p := range h {
		if h[p] *= retained; h[p] < forgotten {
			delete(h, p)
		}
	}
}

// choose returns the n heaviest prefixes that are not configured. Those that are
// pinned keep a slot if they hold one, and get none if they do not.
func (h heavyHitters) choose(n int, configured, holders []netip.Prefix, pinned map[netip.Prefix]bool) []netip.Prefix {
	weights := maps.Clone(h)
	maps.DeleteFunc(weights, func(p netip.Prefix, w float64) bool { return w < minWeight || pinned[p] })
	var chosen []netip.Prefix
	for _, p := range holders {
		switch {
		case !p.IsValid() || slices.Contains(configured, p):
		case pinned[p]:
			chosen = append(chosen, p)
		default:
			weights[p] = incumbency * h[p]
		}
	}
	for _, p := range configured {
		delete(weights, p)
	}
	chosen = append(chosen, slices.SortedFunc(maps.Keys(weights), func(a, b netip.Prefix) int {
		return cmp.Or(cmp.Compare(weights[b], weights[a]), a.Compare(b))
	})...)
	return chosen[:min(n, len(chosen))]
}

// assign gives each wanted prefix one of the first len(wanted) slots: where
// possible, the one that it has.
func assign(slots, wanted []netip.Prefix) []netip.Prefix {
	waiting := make(map[netip.Prefix]bool, len(wanted))
	for _, p := range wanted {
		waiting[p] = true
	}
	next := make([]netip.Prefix, len(wanted))
	for i, p := range slots[:min(len(slots), len(next))] {
		if waiting[p] {
			next[i], waiting[p] = p, false
		}
	}
	free := 0
	for _, p := range wanted {
		for waiting[p] && next[free].IsValid() {
			free++
		}
		if waiting[p] {
			next[free] = p
		}
	}
	return next
}
