package fib

import (
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
)

// move is what a change of failure state did to the prefixes of some tags.
type move struct {
	// hops and links are the changed entries that the tags refer to.
	hops  []asic.NextHopID
	links []asic.LinkID
	arbiter.Traffic
}

// moves compares stage 2 before and after a write, tag by tag.
func (s *steering) moves(before, written asic.Steering) []move {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Most tags differ only in links that are not diverted.
	loads := map[asic.Tag]int{}
	for _, tag := range s.tags {
		plain, kept := asic.Tag{Paths: tag.Paths}, 0
		for _, link := range tag.Links {
			if link.ID != 0 && (before.Diverted[link.ID] || s.failures.Diverted[link.ID]) {
				plain.Links[kept] = link
				kept++
			}
		}
		if n := int(tag.prefixes.Load()); n > 0 {
			loads[plain] += n
		}
	}
	group := func(id asic.GroupID) asic.Group { return s.groups[id] }
	var moves []move
	for tag, prefixes := range loads {
		m := s.touched(tag, written)
		if len(m.hops)+len(m.links) == 0 {
			continue
		}
		from := asic.Resolve(tag, asic.Conditions{Group: group, Failures: before})
		to := asic.Resolve(tag, asic.Conditions{Group: group, Failures: s.failures})
		switch {
		case from.Good && !to.Good:
			m.Unprotected = prefixes
		case !slices.Equal(from.Members, to.Members):
			m.Prefixes, m.From, m.To = prefixes, s.names(from.Members), s.names(to.Members)
		default:
			continue
		}
		moves = append(moves, m)
	}
	return moves
}

func (s *steering) touched(tag asic.Tag, written asic.Steering) move {
	var m move
	for _, path := range tag.Paths {
		for _, member := range s.groups[path].Members {
			if _, ok := written.Down[member.NextHop]; ok {
				m.hops = append(m.hops, member.NextHop)
			}
		}
	}
	for _, link := range tag.Links {
		if _, ok := written.Diverted[link.ID]; ok {
			m.links = append(m.links, link.ID)
		}
	}
	return m
}

func (s *steering) names(members []asic.Member) []string {
	names := make([]string, len(members))
	for i, m := range members {
		names[i] = s.hops[m.NextHop].String()
	}
	return names
}

// sum adds up the moves in which one subject's share of a write had a part.
func sum(moves []move, own asic.Steering) arbiter.Traffic {
	var total arbiter.Traffic
	for _, m := range moves {
		if hasAny(own.Down, m.hops) || hasAny(own.Diverted, m.links) {
			total.Prefixes += m.Prefixes
			total.Unprotected += m.Unprotected
			total.From, total.To = append(total.From, m.From...), append(total.To, m.To...)
		}
	}
	slices.Sort(total.From)
	slices.Sort(total.To)
	total.From, total.To = slices.Compact(total.From), slices.Compact(total.To)
	return total
}

func hasAny[K comparable](set map[K]bool, keys []K) bool {
	return slices.ContainsFunc(keys, func(k K) bool { _, ok := set[k]; return ok })
}
