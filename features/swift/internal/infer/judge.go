package infer

import (
	"maps"
	"math"
	"slices"
	"time"
)

// Prediction is how well a set of links foretold a burst (§6.3).
type Prediction struct {
	// Positives are the routes withdrawn after the first inference, and Correct
	// those of them that had been rerouted by then.
	Positives, Correct int
	// Negatives are the routes that were there before the burst and that it did
	// not withdraw, and False those of them that were rerouted at some time.
	Negatives, False int
}

// CPR is the correctly predicted rate. It is 0 if there was nothing to predict.
func (p Prediction) CPR() float64 { return float64(p.Correct) / float64(max(p.Positives, 1)) }

// FPR is the false positive rate.
func (p Prediction) FPR() float64 { return float64(p.False) / float64(max(p.Negatives, 1)) }

// Outcome is a burst that has ended, scored with hindsight.
type Outcome struct {
	Burst
	// Inference scores every inferred link, as the paper does. Tagged scores
	// only what the tags could move.
	Inference, Tagged Prediction
}

// Judge runs a Session as the plugin would, and scores each of its bursts.
type Judge struct {
	*Session
	done     func(Outcome)
	reviewed time.Time

	// These are about the burst in progress.
	scored           bool // there has been an inference
	added, withdrawn map[Route]bool
	inference, tags  scorecard
}

// scorecard follows one way of turning an inference into a reroute.
type scorecard struct {
	Prediction
	links    []Link
	depth    int
	rerouted map[Route]bool
}

// NewJudge returns a session that calls done at the end of each burst.
func NewJudge(params *Params, done func(Outcome)) *Judge {
	j := &Judge{done: done}
	j.Session = NewSession(params, j.observe)
	return j
}

// Advance also reviews the encoding, on the session's clock.
func (j *Judge) Advance(now time.Time) {
	j.Session.Advance(now)
	// A second without updates would have seen a review too.
	for range min(now.Sub(j.reviewed).Abs()/time.Second, 2) {
		j.Review()
		j.reviewed = now
	}
}

// Announce adds or replaces a route.
func (j *Judge) Announce(r Route, asPath []uint32) {
	if j.burst != nil && !j.Has(r) && !j.withdrawn[r] {
		j.added[r] = true
	}
	j.Session.Announce(r, asPath)
	if j.scored {
		for _, c := range j.cards() {
			if j.Crosses(r, c.links, c.depth) {
				c.rerouted[r] = true
			}
		}
	}
}

// Withdraw scores the withdrawal before the session learns of it.
func (j *Judge) Withdraw(r Route) {
	if j.burst != nil && j.Has(r) && !j.withdrawn[r] {
		j.withdrawn[r] = true
		for _, c := range j.cards() {
			if j.scored {
				c.Positives++
			}
			if j.Crosses(r, c.links, c.depth) {
				c.Correct++
			}
		}
	}
	j.Session.Withdraw(r)
}

func (j *Judge) cards() [2]*scorecard { return [2]*scorecard{&j.inference, &j.tags} }

func (j *Judge) observe(b Burst) {
	switch {
	case b.Ended:
		j.done(Outcome{b, j.close(&j.inference), j.close(&j.tags)})
		*j = Judge{Session: j.Session, done: j.done, reviewed: j.reviewed}
	case b.Inferences == 0:
		j.added, j.withdrawn = map[Route]bool{}, map[Route]bool{}
		for r := range j.burst.withdrawn.all() {
			j.withdrawn[r] = true
		}
		j.inference = scorecard{depth: math.MaxInt, rerouted: map[Route]bool{}}
		j.tags = scorecard{depth: j.params.Depth, rerouted: map[Route]bool{}}
	default:
		j.scored = true
		j.reroute(&j.inference, b.Links)
		j.reroute(&j.tags, j.Divertible(b.Links))
	}
}

func (j *Judge) reroute(c *scorecard, links []Link) {
	added := slices.DeleteFunc(slices.Clone(links), func(l Link) bool { return slices.Contains(c.links, l) })
	if c.links = links; len(added) > 0 {
		for r := range j.Crossing(added, c.depth) {
			c.rerouted[r] = true
		}
	}
}

func (j *Judge) close(c *scorecard) Prediction {
	c.Negatives = j.Len()
	maps.Copy(j.added, j.withdrawn)
	for r := range j.added {
		if j.Has(r) {
			c.Negatives--
		}
	}
	for r := range c.rerouted {
		if j.Has(r) && !j.added[r] {
			c.False++
		}
	}
	return c.Prediction
}
