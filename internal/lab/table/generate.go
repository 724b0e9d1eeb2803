package table

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
)

// lengthShare is how many of 10,000 prefixes have one length.
type lengthShare struct{ bits, share int }

// The shares follow the common lengths of a full table of 900,000 IPv4 and
// 160,000 IPv6 prefixes.
var (
	lengths4 = []lengthShare{
		{24, 5960}, {23, 1070}, {22, 1200}, {21, 560}, {20, 480}, {19, 280},
		{18, 160}, {17, 95}, {16, 150}, {15, 23}, {14, 13}, {13, 6}, {12, 3},
	}
	lengths6 = []lengthShare{
		{48, 4900}, {47, 200}, {46, 250}, {44, 1000}, {40, 900}, {36, 500}, {33, 450}, {32, 1500}, {29, 300},
	}
)

// Generate returns two upstreams' views of a made-up Internet with that many
// IPv4 and IPv6 prefixes, at most five million of each. The views have the same
// groups in the same order, and the first always has the shorter path. The same
// arguments give the same tables.
func Generate(ipv4, ipv6 int) []Table {
	rng := rand.New(rand.NewPCG(uint64(ipv4), uint64(ipv6)))
	return withPaths(append(prefixes(rng, ipv4, lengths4, 32), prefixes(rng, ipv6, lengths6, 128)...))
}

// prefixes returns n distinct prefixes. They come in clusters, as the pieces of
// one allocation do.
func prefixes(rng *rand.Rand, n int, lengths []lengthShare, width int) []netip.Prefix {
	const clusterSize = 12
	type key struct {
		top  uint64
		bits int
	}
	all := make([]netip.Prefix, 0, n)
	seen := make(map[key]bool, n)
	for base := rng.Uint64(); len(all) < n; {
		if rng.IntN(clusterSize) == 0 {
			base = rng.Uint64()
		}
		bits := pick(rng, lengths)
		top := (base>>(64-bits) ^ rng.Uint64N(2*clusterSize)) << (64 - bits)
		if width == 128 {
			top = top&(1<<60-1) | 0x2<<60 // 2000::/4
		}
		var addr [16]byte
		binary.BigEndian.PutUint64(addr[:], top)
		a, _ := netip.AddrFromSlice(addr[:width/8])
		if p := netip.PrefixFrom(a, bits); !seen[key{top, bits}] && announceable(p) {
			seen[key{top, bits}] = true
			all = append(all, p)
		}
	}
	return all
}

func pick(rng *rand.Rand, lengths []lengthShare) int {
	left := rng.IntN(10000)
	for _, l := range lengths {
		if left -= l.share; left < 0 {
			return l.bits
		}
	}
	return lengths[0].bits
}

// withPaths gives runs of neighboring prefixes a path in each of two views. As
// in real tables, most runs are short, a few are huge, and the mean is near 7.
func withPaths(all []netip.Prefix) []Table {
	const routesPerAS, longestRun = 13, 4000
	rng := rand.New(rand.NewPCG(uint64(len(all)), 0))
	net := newInternet(rng, len(all)/routesPerAS)
	var runs [][]netip.Prefix
	for len(all) > 0 {
		n := min(int(math.Pow(1-rng.Float64(), -0.95)), longestRun, len(all))
		if other := slices.IndexFunc(all[:n], func(p netip.Prefix) bool { return p.Addr().Is4() != all[0].Addr().Is4() }); other > 0 {
			n = other
		}
		runs, all = append(runs, all[:n:n]), all[n:]
	}
	rng.Shuffle(len(runs), func(i, j int) { runs[i], runs[j] = runs[j], runs[i] })
	views := []Table{make(Table, len(runs)), make(Table, len(runs))}
	for i, run := range runs {
		origin := rng.IntN(len(net.providers))
		first, second := net.path(0, origin, rng.IntN(2)), net.path(1, origin, rng.IntN(2))
		for len(second) <= len(first) {
			second = append(second, second[len(second)-1])
		}
		views[0][i], views[1][i] = Group{first, run}, Group{second, run}
	}
	return views
}

// tierOne is the number of ASes that have no provider and all peer.
const tierOne = 12

// internet is an AS graph grown by preferential attachment.
type internet struct {
	providers [][2]int // of each AS; both the same if it has only one
}

func newInternet(rng *rand.Rand, size int) internet {
	net := internet{make([][2]int, size+4*tierOne)}
	transit := max(len(net.providers)/7, 2*tierOne)
	// An AS is in the urn once, and again for each customer.
	var urn []int
	for as := range net.providers {
		if as >= tierOne {
			main := urn[rng.IntN(len(urn))]
			net.providers[as] = [2]int{main, main}
			if rng.IntN(5) < 3 {
				net.providers[as][1] = urn[rng.IntN(len(urn))]
			}
			if as < transit {
				urn = append(urn, main)
			}
		}
		if as < transit {
			urn = append(urn, as)
		}
	}
	return net
}

// path returns a valley-free path from an upstream, which buys from one half of
// the top tier, to an origin by one of its providers.
func (net internet) path(upstream, origin, provider int) []uint32 {
	as := origin
	path := []uint32{asNumber(as)}
	for ; as >= tierOne; provider = upstream {
		as = net.providers[as][provider]
		path = append(path, asNumber(as))
	}
	if as%2 != upstream {
		path = append(path, asNumber(upstream))
	}
	slices.Reverse(path)
	return path
}

// asNumber numbers the ASes from 1,000 on, and the younger ones with four
// bytes, so as to miss AS_TRANS and the private range that the lab uses.
func asNumber(as int) uint32 {
	if as < 22_000 {
		return uint32(1000 + as)
	}
	return uint32(131_072 + as)
}
