package fib

import (
	"cmp"
	"math"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
)

// Ranks of BGP neighbors as backups. One that the policy does not name has zero.
const (
	rankFirst     = math.MinInt32
	rankForbidden = 1
)

// planner holds the policy, and space that plan reuses from route to route.
type planner struct {
	ranks      map[netip.Addr]int
	candidates []candidate
	links      []plannedLink
}

// candidate is a path that could be a backup.
type candidate struct {
	*Path
	group *groupObject
	rank  int
	// overlap is the number of ASes shared with the primary, where that matters.
	overlap int
	// inPrimary marks a member of a multipath primary. It is of use only as a
	// detour around a link that another member crosses.
	inPrimary bool
	// index is the candidate's place in the tag, or chosen before that is known.
	index uint8
}

const chosen = 0xff

type plannedLink struct {
	Link
	id asic.LinkID
}

// plan works out a route's tag. With disjoint, backups that share fewer ASes
// with the primary come first: Blink cannot tell where a path has failed.
func (f *FIB) plan(route *Learned, disjoint bool) asic.Tag {
	primary := route.Paths[:min(max(route.Equal, 1), len(route.Paths))]
	var group *groupObject
	if len(primary) == 1 {
		group = f.gatewayGroup(primary[0].NextHop)
	} else {
		group = f.multipathGroup(primary)
	}
	var tag asic.Tag
	if group == nil {
		return tag
	}
	tag.Paths[0] = group.id
	if len(route.Paths) == 1 || !group.value.forwards() {
		return tag
	}

	p := &f.planner
	f.gatherCandidates(route, len(primary), group, disjoint)
	p.links = p.links[:0]
	for i := range primary {
		f.gatherLinks(&primary[i])
	}
	p.choose(&group.value)

	backups := 0
	for i := range p.candidates {
		if c := &p.candidates[i]; c.index == chosen {
			backups++
			c.index, tag.Paths[backups] = uint8(backups), c.group.id
			if backups == 1 {
				f.gatherLinks(c.Path)
			}
		}
	}
	if backups > 0 {
		for i, link := range p.links {
			tag.Links[i] = p.describe(link, primary)
		}
	}
	return tag
}

// gatherCandidates lists the possible backups, one for each next hop, best first.
func (f *FIB) gatherCandidates(route *Learned, equal int, primary *groupObject, disjoint bool) {
	p := &f.planner
	p.candidates = p.candidates[:0]
	for i := range route.Paths {
		c := candidate{Path: &route.Paths[i], inPrimary: i < equal}
		if c.rank = p.ranks[c.Peer]; c.rank == rankForbidden || i == 0 && equal == 1 {
			continue
		}
		c.group = f.gatewayGroup(c.NextHop)
		if c.group == nil || c.group == primary || !c.group.value.forwards() ||
			slices.ContainsFunc(p.candidates, func(other candidate) bool { return other.group == c.group }) {
			continue
		}
		for _, as := range c.AS {
			if disjoint && slices.Contains(route.Paths[0].AS, as) {
				c.overlap++
			}
		}
		p.candidates = append(p.candidates, c)
	}
	if disjoint || len(p.ranks) > 0 {
		slices.SortStableFunc(p.candidates, func(a, b candidate) int {
			return cmp.Or(cmp.Compare(a.rank, b.rank), cmp.Compare(a.overlap, b.overlap))
		})
	}
}

// gatherLinks adds the encoded links near the head of a path.
func (f *FIB) gatherLinks(path *Path) {
	p := &f.planner
	if len(f.links.byKey) == 0 {
		return
	}
	for i := 1; i < len(path.AS) && i <= asic.LinkDepth && len(p.links) < f.capacity.LinksPerTag; i++ {
		link := Link{Peer: path.Peer, From: path.AS[i-1], To: path.AS[i]}
		if o := f.links.byKey[link]; o != nil && bool(o.value) && !slices.Contains(p.links, plannedLink{link, o.id}) {
			p.links = append(p.links, plannedLink{link, o.id})
		}
	}
}

// choose fills the tag's few places: the best candidate, one that survives the
// failure of the primary's port, a detour for each link, and then the next best.
func (p *planner) choose(primary *group) {
	room := asic.MaxBackups
	take := func(c *candidate) {
		if c != nil && c.index != chosen && room > 0 {
			c.index = chosen
			room--
		}
	}
	take(p.first(func(c *candidate) bool { return !c.inPrimary }))
	if len(p.candidates) > asic.MaxBackups {
		take(p.first(func(c *candidate) bool { return !c.group.value.sharesPort(primary) }))
	}
	for _, link := range p.links {
		take(p.detour(link.Link, false))
	}
	for i := range p.candidates {
		if c := &p.candidates[i]; !c.inPrimary {
			take(c)
		}
	}
}

func (p *planner) first(match func(*candidate) bool) *candidate {
	for i := range p.candidates {
		if c := &p.candidates[i]; match(c) {
			return c
		}
	}
	return nil
}

// detour finds the best candidate that avoids both ends of a link, since either
// AS may be what failed, or else the best that avoids the link itself.
func (p *planner) detour(link Link, inTag bool) *candidate {
	eligible := func(c *candidate) bool { return !inTag || c.index != 0 }
	if c := p.first(func(c *candidate) bool {
		return eligible(c) && !slices.Contains(c.AS, link.From) && !slices.Contains(c.AS, link.To)
	}); c != nil {
		return c
	}
	return p.first(func(c *candidate) bool { return eligible(c) && !crosses(c.AS, link) })
}

func (p *planner) describe(link plannedLink, primary []Path) asic.TagLink {
	described := asic.TagLink{ID: link.id}
	for _, c := range p.candidates {
		if c.index != 0 && crosses(c.AS, link.Link) {
			described.Crossed |= 1 << c.index
		}
	}
	if slices.ContainsFunc(primary, func(path Path) bool { return crosses(path.AS, link.Link) }) {
		described.Crossed |= 1
		if c := p.detour(link.Link, true); c != nil {
			described.Detour = c.index
		}
	}
	return described
}

// crosses tells whether a path uses a link, in either direction.
func crosses(path []uint32, link Link) bool {
	for i := 1; i < len(path); i++ {
		if a, b := path[i-1], path[i]; a == link.From && b == link.To || a == link.To && b == link.From {
			return true
		}
	}
	return false
}
