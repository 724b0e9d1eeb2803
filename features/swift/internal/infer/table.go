package infer

import (
	"cmp"
	"fmt"
	"iter"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/internal/prefixmap"
)

// Link joins two ASes of a path. From is the one nearer to this router.
type Link struct{ From, To uint32 }

func (l Link) String() string { return fmt.Sprintf("%d-%d", l.From, l.To) }

func (l Link) compare(m Link) int {
	return cmp.Or(cmp.Compare(l.From, m.From), cmp.Compare(l.To, m.To))
}

// Union returns all the links, sorted, each once.
func Union(sets ...[]Link) []Link {
	links := slices.Concat(sets...)
	slices.SortFunc(links, Link.compare)
	return slices.Compact(links)
}

// Route names one route of a session. PathID is zero without ADD-PATH.
type Route struct {
	Prefix netip.Prefix
	PathID uint32
}

// path is an AS path, as the index of its last hop in a tree. Zero is the
// empty path.
type path uint32

// maxPaths is what routeMap can tell apart. A path that would be one more is
// cut short where it leaves the tree.
const maxPaths = 1 << 24

// hop is a path, told as a shorter path and one more link.
type hop struct {
	parent path
	link   uint32 // index in tree.links
	routes int32  // how many have exactly this path
	// position is that of the link, from 1. The first hop, from this router to
	// the first AS, has position 0 and a link whose From is 0.
	position uint16
}

// tree holds AS paths by their common beginnings. An update touches one
// counter, and the load of every link follows from one pass over the hops,
// since a parent always comes before its children.
type tree struct {
	hops     []hop
	children map[uint64]path // by parent and AS
	links    []Link
	linkIDs  map[Link]uint32
	twoWay   [][2]uint32 // the links that are known in both directions
}

func newTree() tree {
	return tree{hops: []hop{{}}, links: []Link{{}}, children: map[uint64]path{}, linkIDs: map[Link]uint32{}}
}

// intern adds a path, dropping prepending.
func (t *tree) intern(asPath []uint32) path {
	var p path
	for i, as := range asPath {
		if i == 0 || as != asPath[i-1] {
			p = t.extend(p, as)
		}
	}
	return p
}

func (t *tree) extend(parent path, as uint32) path {
	key := uint64(parent)<<32 | uint64(as)
	if child, ok := t.children[key]; ok {
		return child
	}
	if len(t.hops) == maxPaths {
		return parent
	}
	h := hop{parent: parent}
	if parent != 0 {
		link := Link{t.links[t.hops[parent].link].To, as}
		if h.link = t.linkIDs[link]; h.link == 0 {
			h.link, t.linkIDs[link] = uint32(len(t.links)), uint32(len(t.links))
			t.links = append(t.links, link)
			if back := t.linkIDs[Link{link.To, link.From}]; back != 0 {
				t.twoWay = append(t.twoWay, [2]uint32{h.link, back})
			}
		}
		h.position = t.hops[parent].position + 1
	} else {
		h.link = uint32(len(t.links))
		t.links = append(t.links, Link{To: as})
	}
	child := path(len(t.hops))
	t.hops, t.children[key] = append(t.hops, h), child
	return child
}

// crosses reports whether one of the first depth links of p is among links,
// which are sorted.
func (t *tree) crosses(p path, links []Link, depth int) bool {
	for h := t.hops[p]; h.position > 0; h = t.hops[h.parent] {
		if t.among(h, links, depth) {
			return true
		}
	}
	return false
}

func (t *tree) among(h hop, links []Link, depth int) bool {
	_, found := slices.BinarySearchFunc(links, t.links[h.link], Link.compare)
	return found && int(h.position) <= depth
}

// behind returns, for each hop, the routes whose paths begin with it.
func (t *tree) behind() []int32 {
	n := make([]int32, len(t.hops))
	for i := len(t.hops) - 1; i > 0; i-- {
		n[i] += t.hops[i].routes
		n[t.hops[i].parent] += n[i]
	}
	return n
}

// pruned returns a tree of only the paths in use, and their new names.
func (t *tree) pruned() (tree, []path) {
	fresh, renamed := newTree(), make([]path, len(t.hops))
	for i, n := range t.behind() {
		if h := t.hops[i]; i > 0 && n > 0 {
			renamed[i] = fresh.extend(renamed[h.parent], t.links[h.link].To)
			fresh.hops[renamed[i]].routes = h.routes
		}
	}
	fresh.hops[0].routes = t.hops[0].routes
	return fresh, renamed
}

// routeMap maps routes to paths. The zero routeMap is empty.
type routeMap struct {
	// plain spends three bytes on a path, which makes an IPv4 slot eight.
	plain prefixmap.Map[[3]byte]
	added map[Route]path // routes with a PathID
}

func pack(p path) [3]byte   { return [3]byte{byte(p), byte(p >> 8), byte(p >> 16)} }
func unpack(b [3]byte) path { return path(b[0]) | path(b[1])<<8 | path(b[2])<<16 }

func (m *routeMap) len() int { return m.plain.Len() + len(m.added) }

func (m *routeMap) get(r Route) (path, bool) {
	if r.PathID != 0 {
		p, ok := m.added[r]
		return p, ok
	}
	b, ok := m.plain.Get(r.Prefix)
	return unpack(b), ok
}

func (m *routeMap) swap(r Route, p path) (old path, existed bool) {
	if r.PathID != 0 {
		if m.added == nil {
			m.added = map[Route]path{}
		}
		old, existed = m.added[r]
		m.added[r] = p
		return old, existed
	}
	b, existed := m.plain.Entry(r.Prefix)
	old, *b = unpack(*b), pack(p)
	return old, existed
}

func (m *routeMap) remove(r Route) (old path, existed bool) {
	if r.PathID != 0 {
		old, existed = m.added[r]
		delete(m.added, r)
		return old, existed
	}
	b, existed := m.plain.Delete(r.Prefix)
	return unpack(b), existed
}

func (m *routeMap) all() iter.Seq2[Route, path] {
	return func(yield func(Route, path) bool) {
		for prefix, b := range m.plain.All() {
			if !yield(Route{Prefix: prefix}, unpack(b)) {
				return
			}
		}
		for r, p := range m.added {
			if !yield(r, p) {
				return
			}
		}
	}
}
