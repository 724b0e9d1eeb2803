// Package table makes the routing tables that the lab's upstreams announce:
// generated ones, and real ones read from files. No table from here overlaps
// the lab's own addresses, and no packet goes to any of their prefixes.
package table

import (
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/lab"
)

// A Group is prefixes of one address family that share an AS path.
type Group struct {
	Path     []uint32 // nearest first, without the upstream's own AS
	Prefixes []netip.Prefix
}

// A Table is what one upstream announces, in order. Its methods return new
// tables, which share prefixes with the old.
type Table []Group

// Len returns the number of routes.
func (t Table) Len() int {
	n := 0
	for _, g := range t {
		n += len(g.Prefixes)
	}
	return n
}

// Prefixes returns every prefix, in order.
func (t Table) Prefixes() []netip.Prefix {
	all := make([]netip.Prefix, 0, t.Len())
	for _, g := range t {
		all = append(all, g.Prefixes...)
	}
	return all
}

// Via puts ASes in front of every path.
func (t Table) Via(ases ...uint32) Table {
	via := make(Table, len(t))
	for i, g := range t {
		via[i] = Group{slices.Concat(ases, g.Path), g.Prefixes}
	}
	return via
}

// Spread inserts groups at even distances, the last one at the end. Probes to
// them then sample every stage of a router's work on the table.
func (t Table) Spread(groups ...Group) Table {
	spread := make(Table, 0, len(t)+len(groups))
	from := 0
	for i, g := range groups {
		to := len(t) * (i + 1) / len(groups)
		spread = append(append(spread, t[from:to]...), g)
		from = to
	}
	return append(spread, t[from:]...)
}

// Each makes a group of each prefix, all with the same path.
func Each(prefixes []netip.Prefix, path ...uint32) Table {
	t := make(Table, len(prefixes))
	for i := range prefixes {
		t[i] = Group{path, prefixes[i : i+1 : i+1]}
	}
	return t
}

// Sites returns n of the lab's own /24s, at most 65,000, to probe. The first is
// 10.1.0.0/24; the rest lie low, midway and high in the address space, because
// some routers work through a table in address order.
func Sites(n int) []netip.Prefix {
	const perBlock = 512 // the size of the smallest block
	blocks := [][2]int{{10, 1}, {172, 16}, {198, 18}}
	sites := make([]netip.Prefix, n)
	for i := range sites {
		block, k := blocks[i%len(blocks)], i/len(blocks)
		if k >= perBlock {
			block, k = blocks[0], i-perBlock*(len(blocks)-1)
		}
		sites[i] = netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(block[0]), byte(block[1] + k>>8), byte(k)}), 24)
	}
	return sites
}

// reserved is what a table must stay clear of: the lab's addresses, and those
// that routers refuse.
var reserved = append(lab.Ranges(), lab.Prefixes(
	"0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3", "::/3", "4000::/2", "8000::/1",
)...)

func announceable(p netip.Prefix) bool { return !slices.ContainsFunc(reserved, p.Overlaps) }
