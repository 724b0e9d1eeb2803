package infer

import (
	"cmp"
	"math/bits"
	"slices"
	"time"
)

// Each change of the encoding has the daemon go over its whole table, so
// changes are made when they are worth it.
const (
	// incumbency favors the links that are encoded, so that two of about the
	// same weight do not take turns.
	incumbency = 1.25
	// reviewInterval is the longest that a changing table goes unreviewed.
	reviewInterval = 30 * time.Second
	// A table is calm while fewer than one route in calmShare changes between
	// two calls of Review.
	calmShare = 100
)

// Weight is a link, and the routes that cross it within reach of the tags.
type Weight struct {
	Link
	Routes int
	// Position is where most of them have it, from 1.
	Position int
}

type encoding struct {
	links    []Weight // heaviest first
	reviewed time.Time
	// churn counts changes since the last call of Review, and pending those
	// since the links were last chosen.
	churn, pending int
}

// Encoded returns the links that tags should hold, heaviest first.
func (s *Session) Encoded() []Weight { return s.encoding.links }

// Divertible returns those of links that are encoded.
func (s *Session) Divertible(links []Link) []Link {
	return slices.DeleteFunc(slices.Clone(links), func(l Link) bool { return !s.encoding.has(l) })
}

func (e *encoding) has(l Link) bool {
	return slices.ContainsFunc(e.links, func(w Weight) bool { return w.Link == l })
}

// Review keeps the encoding current, and should be called about every second.
// It acts as soon as a table has loaded, and now and then under churn. During a
// burst it does nothing: a failed link is losing its weight just when it is
// needed.
func (s *Session) Review() {
	e := &s.encoding
	calm := e.churn <= s.Len()/calmShare
	e.pending, e.churn = e.pending+e.churn, 0
	if e.reviewed.IsZero() {
		e.reviewed = s.now
	}
	due := calm && e.pending >= s.params.MinRoutes || e.pending > 0 && s.now.Sub(e.reviewed).Abs() >= reviewInterval
	if due && s.burst == nil {
		s.Encode()
	}
}

// Encode chooses the links now (§5). Each position of the path has a group of
// bits in the tag, wide enough to number its links and "none". Links go in
// heaviest first, each unless it would widen its group past the budget.
func (s *Session) Encode() {
	e := &s.encoding
	priority := func(w Weight) float64 {
		if e.has(w.Link) {
			return incumbency * float64(w.Routes)
		}
		return float64(w.Routes)
	}
	type candidate struct {
		Weight
		priority float64
	}
	var candidates []candidate
	for _, w := range s.Weights(s.params.Depth, int(float64(s.params.MinRoutes)/incumbency)) {
		if p := priority(w); p >= float64(s.params.MinRoutes) {
			candidates = append(candidates, candidate{w, p})
		}
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(b.priority, a.priority) })

	var chosen []Weight
	counts, spent := make([]uint, s.params.Depth+1), 0
	for _, c := range candidates {
		n := &counts[c.Position]
		if cost := bits.Len(*n+1) - bits.Len(*n); spent+cost <= s.params.TagBits {
			*n, spent = *n+1, spent+cost
			chosen = append(chosen, c.Weight)
		}
	}
	*e = encoding{links: chosen, reviewed: s.now}
}

// Weights returns the links that at least minRoutes routes have among the
// first depth of their paths, heaviest first.
func (s *Session) Weights(depth, minRoutes int) []Weight {
	behind, total := s.tree.behind(), make([]int32, len(s.tree.links))
	inReach := func(h hop) bool { return h.position > 0 && int(h.position) <= depth }
	for i, h := range s.tree.hops {
		if inReach(h) {
			total[h.link] += behind[i]
		}
	}
	byPosition := map[uint32][]int32{}
	for i, h := range s.tree.hops {
		if inReach(h) && int(total[h.link]) >= max(minRoutes, 1) {
			if byPosition[h.link] == nil {
				byPosition[h.link] = make([]int32, depth+1)
			}
			byPosition[h.link][h.position] += behind[i]
		}
	}
	var weights []Weight
	for id, routes := range byPosition {
		weights = append(weights, Weight{s.tree.links[id], int(total[id]), slices.Index(routes, slices.Max(routes))})
	}
	slices.SortFunc(weights, func(a, b Weight) int { return cmp.Or(cmp.Compare(b.Routes, a.Routes), a.compare(b.Link)) })
	return weights
}
