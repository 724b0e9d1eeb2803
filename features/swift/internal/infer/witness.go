package infer

import (
	"cmp"
	"slices"
)

// failedPerHealthy is how many failed prefixes it takes to outweigh one that
// still gets through a link. A veto would be too strict: a detector misses some
// prefixes, and is slower on others.
const failedPerHealthy = 3

// Witness is what the data plane has seen of one prefix.
type Witness struct {
	// ASPath is that of the prefix's primary route, without prepending.
	ASPath []uint32
	Failed bool
}

// testimony is what the witnesses say about one link.
type testimony struct {
	Weight
	origins         map[uint32]bool // of the failed prefixes
	failed, healthy int
}

// Blame returns the encoded links that the data plane shows to have failed,
// sorted. A link fits if prefixes of several origins fail behind it and few get
// through: one origin that fails says more about itself than about any link.
// Of the links that fit, those that explain the most origins are taken, and
// among them the one that moves the fewest routes.
func (s *Session) Blame(witnesses []Witness) []Link {
	var links []Link
	for witnesses = slices.Clone(witnesses); ; {
		var fits []testimony
		for _, w := range s.encoding.links {
			if t := s.hear(witnesses, w); len(t.origins) >= s.params.MinOrigins && t.failed >= failedPerHealthy*t.healthy {
				fits = append(fits, t)
			}
		}
		if len(fits) == 0 {
			return Union(links)
		}
		best := slices.MinFunc(fits, func(a, b testimony) int {
			return cmp.Or(cmp.Compare(len(b.origins), len(a.origins)), cmp.Compare(a.Routes, b.Routes), cmp.Compare(b.Position, a.Position))
		})
		links = append(links, best.Link)
		witnesses = slices.DeleteFunc(witnesses, func(w Witness) bool { return s.passes(w, best.Link) })
	}
}

func (s *Session) hear(witnesses []Witness, link Weight) testimony {
	t := testimony{Weight: link, origins: map[uint32]bool{}}
	for _, w := range witnesses {
		switch {
		case !s.passes(w, link.Link):
		case w.Failed:
			t.failed++
			t.origins[w.ASPath[len(w.ASPath)-1]] = true
		default:
			t.healthy++
		}
	}
	return t
}

// passes reports whether diverting the link would move the witness.
func (s *Session) passes(w Witness, l Link) bool {
	for i := 1; i < len(w.ASPath) && i <= s.params.Depth; i++ {
		if (Link{w.ASPath[i-1], w.ASPath[i]}) == l {
			return true
		}
	}
	return false
}
