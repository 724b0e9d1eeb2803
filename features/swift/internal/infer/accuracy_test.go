package infer

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nosd-router/nosd/internal/input"
	"github.com/nosd-router/nosd/internal/testenv"
)

// BenchmarkAccuracy fails links of CAIDA's AS graph, one at a time, and scores
// the inference on the bursts that BGP sessions then see. A burst from which
// nothing is inferred counts, with a CPR of 0.
func BenchmarkAccuracy(b *testing.B) {
	sessions := simulate(caida(b))
	const smallest = 5000 // withdrawals; the first inference takes 2,500
	for _, noise := range []int{0, 1000} {
		b.Run(fmt.Sprintf("noise=%d", noise), func(b *testing.B) {
			var scores []score
			for b.Loop() {
				scores = nil
				for _, s := range sessions {
					scores = append(scores, s.play(Defaults(), smallest, noise)...)
				}
			}
			report(b, scores)
		})
	}
}

func report(b *testing.B, scores []score) {
	b.Helper()
	if len(scores) == 0 {
		b.Fatal("no bursts")
	}
	percentile := func(p int, unit string, of func(score) float64) float64 {
		slices.SortFunc(scores, func(x, y score) int { return cmp.Compare(of(x), of(y)) })
		value := 100 * of(scores[len(scores)*p/100])
		b.ReportMetric(value, fmt.Sprintf("p%d-%s%%", p, unit))
		return value
	}
	cpr, fpr := func(s score) float64 { return s.Inference.CPR() }, func(s score) float64 { return s.Inference.FPR() }
	if cpr, fpr := percentile(50, "CPR", cpr), percentile(50, "FPR", fpr); cpr < 90 || fpr > 0.6 {
		b.Errorf("the median CPR is %.1f%% and FPR %.2f%%; want at least 90%% and at most 0.6%%", cpr, fpr)
	}
	percentile(10, "CPR", cpr)
	percentile(90, "FPR", fpr)
	percentile(50, "tagged-CPR", func(s score) float64 { return s.Tagged.CPR() })
	percentile(50, "CPR-with-noise", func(s score) float64 {
		return float64(s.Inference.Correct) / float64(max(1, s.Inference.Positives+s.lateNoise))
	})
	found := len(slices.DeleteFunc(slices.Clone(scores), func(s score) bool { return !slices.Contains(s.Links, s.failed) }))
	b.ReportMetric(100*float64(found)/float64(len(scores)), "link-found%")
	b.ReportMetric(float64(len(scores)), "bursts")
}

func caida(b *testing.B) *graph {
	b.Helper()
	text, err := input.ReadText(testenv.Shared(b, "data/bgp/20161101.as-rel.txt.bz2"), input.MaxDocument)
	if err != nil {
		b.Fatal(err)
	}
	g := newGraph()
	for line := range strings.Lines(string(text)) {
		var from, to uint32
		var relation int
		if strings.HasPrefix(line, "#") {
			continue
		}
		if _, err := fmt.Sscanf(line, "%d|%d|%d", &from, &to, &relation); err != nil {
			b.Fatalf("%q: %v", line, err)
		}
		if relation == 0 {
			g.peer(from, to)
		} else {
			g.sell(from, to)
		}
	}
	return g
}

// block is the prefixes of one AS, and a path to them; nil withdraws them.
type block struct {
	first, count uint32
	path         []uint32
}

// failure is what a session hears when a link fails.
type failure struct {
	link        Link
	before, now []block
	withdrawals int
}

// simulated is a session's table, and the failures that cause bursts on it.
type simulated struct {
	table    []block
	failures []failure
}

type score struct {
	Outcome
	failed Link
	// lateNoise counts the unrelated withdrawals after the first inference. The
	// paper has them among those to be predicted, though nothing could.
	lateNoise int
}

// simulate builds sessions with large transit networks, as their peer and as
// their customer, and fails links at random until each has seen 20 bursts.
func simulate(g *graph) []simulated {
	const peerings, transits, burstsEach, heavy = 14, 2, 20, 1000
	rng := rand.New(rand.NewPCG(2017, 1))
	blocks, customers, next := make([]block, len(g.ases)), map[uint32]int{}, uint32(0)
	for i, as := range g.ases {
		// Most ASes have a few prefixes and some have thousands.
		blocks[i] = block{first: next, count: uint32(min(3000, 1.4/(1-rng.Float64())))}
		next += blocks[i].count
		for _, provider := range g.nodes[as].providers {
			customers[provider.as]++
		}
	}
	largest := slices.SortedStableFunc(slices.Values(g.ases), func(a, b uint32) int { return cmp.Compare(customers[b], customers[a]) })
	var sessions []simulated
	for n, neighbor := range largest[:peerings+transits] {
		full := n >= peerings
		s, r := simulated{}, newRig()
		g.down = Link{}
		for i, origin := range g.ases {
			if blocks[i].path = g.offer(neighbor, origin, full); blocks[i].path != nil {
				s.table = append(s.table, blocks[i])
				blocks[i].each(func(route Route) { r.Announce(route, blocks[i].path) })
			}
		}
		links := r.Weights(math.MaxUint8, heavy)
		for _, i := range rng.Perm(len(links)) {
			if f := s.fail(g, links[i].Link, full); f.withdrawals >= heavy {
				s.failures = append(s.failures, f)
			}
			if len(s.failures) == burstsEach {
				break
			}
		}
		sessions = append(sessions, s)
	}
	return sessions
}

func (b block) each(do func(Route)) {
	for n := range b.count {
		do(route(b.first + n))
	}
}

func (s simulated) fail(g *graph, link Link, full bool) failure {
	f := failure{link: link}
	g.down = link
	for _, b := range s.table {
		if hasLink(b.path, link) {
			f.before = append(f.before, b)
			if b.path = g.offer(b.path[0], b.path[len(b.path)-1], full); b.path == nil {
				f.withdrawals += int(b.count)
			}
			f.now = append(f.now, b)
		}
	}
	return f
}

// play sends each burst one origin after another, in random order, with
// withdrawals of unrelated prefixes spread through it.
func (s simulated) play(params Params, smallest, noise int) []score {
	rng := rand.New(rand.NewPCG(2017, 2))
	var current score
	j := NewJudge(&params, func(o Outcome) { current.Outcome = o })
	announce := func(blocks []block) {
		for _, b := range blocks {
			b.each(func(r Route) { j.Announce(r, b.path) })
		}
	}
	announce(s.table)
	j.Encode()
	var scores []score
	for _, f := range s.failures {
		if f.withdrawals < smallest {
			continue
		}
		current = score{failed: f.link}
		j.Advance(epoch.Add(time.Duration(len(scores)) * time.Hour))
		unrelated := s.unrelated(rng, f.link, noise)
		messages := slices.Concat(f.now, unrelated)
		for _, i := range rng.Perm(len(messages)) {
			switch m := messages[i]; {
			case i >= len(f.now):
				if j.scored {
					current.lateNoise++
				}
				m.each(j.Session.Withdraw)
			case m.path == nil:
				m.each(j.Withdraw)
			default:
				announce(messages[i : i+1])
			}
		}
		j.End()
		scores = append(scores, current)
		announce(slices.Concat(f.before, unrelated))
	}
	return scores
}

// unrelated picks a prefix from each of up to n origins that a link does not lead to.
func (s simulated) unrelated(rng *rand.Rand, link Link, n int) []block {
	var picked []block
	for _, i := range rng.Perm(len(s.table)) {
		if b := s.table[i]; len(picked) < n && !hasLink(b.path, link) {
			picked = append(picked, block{b.first, 1, b.path})
		}
	}
	return picked
}
