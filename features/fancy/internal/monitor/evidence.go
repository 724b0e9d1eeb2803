package monitor

import (
	"math"
	"time"
)

const (
	// minLost keeps a single bit error from ever moving traffic.
	minLost = 2
	// certainty is the log-likelihood ratio at which loss is held to exceed a
	// rate. Chance reaches it in fewer than one of 2,900 tallies.
	certainty = 8

	// minSpread is the fewest counters that can show loss to be uniform.
	minSpread = 4
	// evenness is the share of the counters that uniform loss should have hit,
	// which it must have hit.
	evenness = 0.8
	// spreadQuiet and spreadAge end a spread: when loss has stopped, and in any
	// case, so that old traffic does not dilute new loss.
	spreadQuiet = 10 * time.Second
	spreadAge   = 30 * time.Second
)

// exceeds tells whether the count shows more loss than rate can explain.
func (c count) exceeds(rate float64) bool {
	seen := c.rate()
	if c.lost < minLost || seen <= rate {
		return false
	}
	ratio := float64(c.lost) * math.Log(seen/rate)
	if c.lost < c.sent {
		ratio += float64(c.sent-c.lost) * math.Log((1-seen)/(1-rate))
	}
	return ratio >= certainty
}

// tally adds sessions up, from the first that lost a packet.
type tally struct {
	count
	// The losses happened between these times.
	first, last time.Time
}

func (t *tally) record(c count, s *session) {
	if c.lossy() {
		if t.first.IsZero() {
			t.first = s.began
		}
		t.last = s.ended
	}
	if t.lossy() || c.lossy() {
		t.add(c)
	}
}

// weigh records a session of one entry, and returns the evidence if it now
// loses more than rate. A sudden failure is judged on its own session, which
// earlier traffic cannot dilute.
func (t *tally) weigh(c count, s *session, rate float64) (evidence tally, convicted bool) {
	t.record(c, s)
	if c.exceeds(rate) && !t.exceeds(rate) {
		return tally{c, s.began, s.ended}, true
	}
	return *t, t.exceeds(rate)
}

// spread tells uniform loss from the loss of some entries, by how it is spread
// over the slots and the counters of the root.
type spread struct {
	total  tally
	counts []count
}

func (p *spread) record(first int, counts []count, s *session) {
	if p.total.lossy() && (s.ended.Sub(p.total.last) > spreadQuiet || s.ended.Sub(p.total.first) > spreadAge) {
		p.reset()
	}
	if p.total.record(sum(counts), s); p.total.lossy() {
		for i, c := range counts {
			p.counts[first+i].add(c)
		}
	}
}

func (p *spread) reset() {
	p.total = tally{}
	clear(p.counts)
}

// shape compares the counters that lost packets with the number that would
// have, had all the packets run the same risk. Loss that is even looks uniform
// so far; if it is also wide, it has hit most of the counters in use.
func (p *spread) shape() (even, wide bool) {
	if p.total.lost < minSpread {
		return false, false
	}
	var active, hit, expected float64
	for _, c := range p.counts {
		if c.sent > 0 {
			active++
			expected += 1 - math.Pow(1-p.total.rate(), float64(c.sent))
		}
		if c.lossy() {
			hit++
		}
	}
	return hit >= minSpread && hit >= evenness*expected, hit > active/2
}
