package infer

import (
	"cmp"
	"math"
	"slices"
)

const (
	// maxRegions bounds the separate failures that one burst is put down to.
	maxRegions = 8
	// minShare is the least part of the withdrawals that an inference must
	// explain. Some link always fits best, even when the burst is of the
	// neighbor's own prefixes and has nothing to do with any.
	minShare = 0.1
	// sameShare is how much of a set's withdrawals a link must explain to be its rival.
	sameShare = 0.9
	// tolerance is how close two scores must be to tie.
	tolerance = 1e-12
)

// load is the paper's W and P: the routes over a link that have been
// withdrawn, and those that still stand.
type load struct{ withdrawn, standing int32 }

func (l load) plus(m load) load { return load{l.withdrawn + m.withdrawn, l.standing + m.standing} }

// tally is the evidence of a burst, by link.
type tally struct {
	byLink []load
	total  load
}

// infer runs an inference on all that the burst has shown so far.
//
// The paper infers once, and one set of links with a common endpoint. Here each
// inference replaces the last, which corrects one that was made on the first
// corner of a large failure. And what the best set leaves unexplained is taken
// as a burst of its own, which widens the reroute to further regions.
func (s *Session) infer() {
	b := s.burst
	blamed := make([]bool, len(s.tree.links))
	var links []Link
	predicted := 0
	for rest, region := s.tally(blamed), 0; region < maxRegions && int(rest.total.withdrawn) >= s.params.Trigger; region++ {
		best := s.bestFit(rest)
		for _, id := range best {
			blamed[id] = true
		}
		before := rest.total
		rest = s.tally(blamed)
		explained := load{before.withdrawn - rest.total.withdrawn, before.standing - rest.total.standing}
		if !s.params.plausible(int(before.withdrawn), explained) {
			// Until a doubtful inference is borne out, what was diverted stays so.
			links, predicted = append(links, b.Links...), max(predicted, b.Predicted)
			break
		}
		for _, id := range best {
			links = append(links, s.tree.links[id])
		}
		predicted += int(explained.standing)
	}
	if links = Union(links); slices.Equal(links, b.Links) {
		return
	}
	b.Links, b.Predicted = links, predicted
	if b.Inferences++; b.Inferences == 1 {
		b.Inferred, b.InferredAfter = s.now, b.Withdrawals
	}
	s.report(b.Burst)
}

// plausible is the history model: a large burst is rare, so predicting one
// takes more withdrawals.
func (p *Params) plausible(withdrawals int, explained load) bool {
	if float64(explained.withdrawn) < minShare*float64(withdrawals) {
		return false
	}
	if withdrawals >= p.Certain || len(p.Plausible) == 0 {
		return true
	}
	step := min(withdrawals/p.Trigger, len(p.Plausible))
	return int(explained.withdrawn+explained.standing) < p.Plausible[step-1]
}

// tally counts the routes that cross no blamed link.
func (s *Session) tally(blamed []bool) tally {
	hops := s.tree.hops
	loads, hidden := make([]load, len(hops)), make([]bool, len(hops))
	for i, h := range hops {
		if hidden[i] = hidden[h.parent] || blamed[h.link]; !hidden[i] {
			loads[i].standing = h.routes
		}
	}
	for p, n := range s.burst.byPath {
		if !hidden[p] {
			loads[p].withdrawn = n
		}
	}
	t := tally{byLink: make([]load, len(s.tree.links))}
	for i := len(hops) - 1; i > 0; i-- {
		h := hops[i]
		loads[h.parent] = loads[h.parent].plus(loads[i])
		if h.position > 0 {
			t.byLink[h.link] = t.byLink[h.link].plus(loads[i])
		}
	}
	t.total = loads[0]
	return t
}

// score is the logarithm of the fit score (§4.1): the weighted geometric mean
// of the withdrawal share and the path share.
func (p *Params) score(l, total load) float64 {
	w := float64(l.withdrawn)
	withdrawalShare, pathShare := w/float64(total.withdrawn), w/(w+float64(l.standing))
	return (p.WithdrawalWeight*math.Log(withdrawalShare) + p.PathWeight*math.Log(pathShare)) / (p.WithdrawalWeight + p.PathWeight)
}

// fit is a set of links, by index, with its score.
type fit struct {
	links []uint32
	load  load
	score float64
}

// offer keeps the better of f and g, and both if they tie.
func (f *fit) offer(g fit) {
	switch {
	case f.links == nil || g.score > f.score+tolerance:
		*f = fit{slices.Clone(g.links), g.load, g.score}
	case g.score >= f.score-tolerance:
		f.links = append(f.links, g.links...)
	}
}

// bestFit returns the links with the highest fit score or, if one does better
// still, the set of links with a common endpoint that has (§4.2).
func (s *Session) bestFit(t tally) []uint32 {
	type suspect struct {
		id    uint32
		score float64
	}
	var suspects []suspect
	for id, l := range t.byLink {
		if l.withdrawn > 0 {
			suspects = append(suspects, suspect{uint32(id), s.params.score(l, t.total)})
		}
	}
	slices.SortFunc(suspects, func(a, b suspect) int {
		return cmp.Or(cmp.Compare(b.score, a.score), s.tree.links[a.id].compare(s.tree.links[b.id]))
	})
	// The links into an AS and those out of it are kept apart, since a route
	// crosses one of each and would count twice.
	var single, set fit
	into, outOf := map[uint32][]uint32{}, map[uint32][]uint32{}
	for _, x := range suspects {
		single.offer(fit{[]uint32{x.id}, t.byLink[x.id], x.score})
		link := s.tree.links[x.id]
		into[link.To], outOf[link.From] = append(into[link.To], x.id), append(outOf[link.From], x.id)
	}
	// Policy can have some routes cross a link one way, and others the other way.
	for _, pair := range s.tree.twoWay {
		if both := t.byLink[pair[0]].plus(t.byLink[pair[1]]); both.withdrawn > 0 {
			single.offer(fit{pair[:], both, s.params.score(both, t.total)})
		}
	}
	for _, groups := range []map[uint32][]uint32{into, outOf} {
		for _, group := range groups {
			if len(group) > 1 {
				set.offer(s.aggregate(group, t))
			}
		}
	}
	if set.links != nil && s.params.beats(set, single) {
		return set.links
	}
	return single.links
}

// beats reports whether a set of links is a better explanation than one link.
//
// Early in a burst, a set can be picked out of just those branches below the
// failure that happen to have been withdrawn first. It then has the higher path
// share, and predicts next to nothing. So against a link that explains the same
// withdrawals, a set pays for its size: its path share is divided by the square
// root of the number of links.
func (p *Params) beats(set, single fit) bool {
	if float64(single.load.withdrawn) >= sameShare*float64(set.load.withdrawn) {
		set.score -= math.Log(math.Sqrt(float64(len(set.links)))) * p.PathWeight / (p.WithdrawalWeight + p.PathWeight)
	}
	return set.score > single.score+tolerance
}

// aggregate takes from links, which come best first, each that raises the score.
func (s *Session) aggregate(links []uint32, t tally) fit {
	f := fit{links: links[:0], score: math.Inf(-1)}
	for _, id := range links {
		with := f.load.plus(t.byLink[id])
		if score := s.params.score(with, t.total); score > f.score {
			f = fit{append(f.links, id), with, score}
		}
	}
	return f
}
