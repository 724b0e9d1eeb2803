package blink

import (
	"cmp"
	"context"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"
)

const (
	// incumbency is how much busier than a watched prefix another must be to take
	// its place. A change costs the flows that were followed.
	incumbency = 2
	// maxRates bounds the prefixes whose traffic is remembered.
	maxRates = 1 << 16
)

// selector chooses the prefixes with the most TCP traffic.
type selector struct {
	// chosen is best first.
	chosen []netip.Prefix
	// rates has the segments a second, smoothed over the rounds.
	rates    map[netip.Prefix]float64
	measured time.Time
	// blind is why the last round could not be measured, if it could not.
	blind error
}

// measure takes in a round's traffic.
func (s *selector) measure(segments map[netip.Prefix]uint64, elapsed time.Duration) {
	rates := make(map[netip.Prefix]float64, len(segments))
	for prefix, n := range segments {
		rates[prefix] = float64(n) / elapsed.Seconds()
	}
	for prefix, old := range s.rates {
		rates[prefix] = (rates[prefix] + old) / 2
	}
	s.rates = rates
}

// rank returns the prefixes that score at least least, best first, and forgets
// those that are far from it. Pinned ones come before all.
func (s *selector) rank(least float64, pinned func(netip.Prefix) bool) []netip.Prefix {
	scores := maps.Clone(s.rates)
	for _, prefix := range s.chosen {
		if scores[prefix] *= incumbency; pinned(prefix) {
			scores[prefix] = math.Inf(1)
		}
	}
	ranked := slices.SortedFunc(maps.Keys(scores), func(a, b netip.Prefix) int {
		return cmp.Or(cmp.Compare(scores[b], scores[a]), a.Compare(b))
	})
	for i, prefix := range ranked {
		if i >= maxRates || scores[prefix] < least/8 {
			delete(s.rates, prefix)
		}
	}
	return slices.DeleteFunc(ranked, func(prefix netip.Prefix) bool { return scores[prefix] < least })
}

// choose makes the automatic choice again, when that is due.
func (p *plugin) choose(ctx context.Context) error {
	s := &p.selector
	elapsed := time.Since(s.measured)
	if p.room() == 0 || elapsed < p.settings.SelectionInterval.duration() {
		return nil
	}
	first := s.measured.IsZero()
	s.measured = time.Now()
	segments, err := p.dataPlane.Traffic(ctx)
	if (err == nil) != (s.blind == nil) {
		p.published = time.Time{}
	}
	// The configured prefixes are watched all the same.
	if s.blind = err; err != nil || first {
		return nil
	}
	s.measure(segments, elapsed)
	// A prefix that has failed has lost its traffic, and must keep its slot.
	failed := func(prefix netip.Prefix) bool { return p.incidents[prefix] != nil }
	ranked := slices.DeleteFunc(s.rank(p.settings.MinSegmentRate, failed), p.configured())
	ranked = ranked[:min(len(ranked), maxRates)]
	routes, err := p.daemon.Lookup(ctx, ranked...)
	if err != nil {
		return err
	}
	var chosen []netip.Prefix
	for i, prefix := range ranked {
		if len(chosen) < p.room() && (failed(prefix) || routes[i].Prefix == prefix && len(routes[i].Paths) > 1) {
			chosen = append(chosen, prefix)
		}
	}
	sorted := func(prefixes []netip.Prefix) []netip.Prefix {
		return slices.SortedFunc(slices.Values(prefixes), netip.Prefix.Compare)
	}
	same := slices.Equal(sorted(chosen), sorted(s.chosen))
	if s.chosen = chosen; same {
		return nil
	}
	p.published = time.Time{}
	return p.watch(ctx)
}
