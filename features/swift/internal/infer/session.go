// Package infer is SWIFT's algorithm: it follows the routes of one BGP
// session, notices a burst of withdrawals, and infers from its beginning which
// AS links have failed. It does no I/O and has no clock, so that the plugin
// and the offline replay run the same code.
//
// Section numbers are those of Holterbach et al., "SWIFT: Predictive Fast
// Reroute", SIGCOMM 2017.
package infer

import (
	"iter"
	"slices"
	"time"
)

// Params tune a Session.
type Params struct {
	// A burst starts with Start withdrawals within Window. It ends when no more
	// than Stop are left in the window, or after MaxDuration.
	Window, MaxDuration time.Duration
	Start, Stop         int
	// Trigger is the number of withdrawals between inferences.
	Trigger int
	// WithdrawalWeight and PathWeight weigh the two shares of the fit score.
	WithdrawalWeight, PathWeight float64
	// The history model (§4.2). After n times Trigger withdrawals, an inference
	// stands if it makes the burst smaller than the nth of Plausible, or than
	// the last. From Certain withdrawals on, any does.
	Plausible []int
	Certain   int
	// Tags hold links among the first Depth of a path that carry MinRoutes or
	// more, as many as fit in TagBits (§5).
	Depth, MinRoutes, TagBits int
	// MinOrigins is the number of origin ASes whose prefixes must fail in the
	// data plane before a link is blamed.
	MinOrigins int
}

// Defaults returns the paper's parameters, where it has them.
func Defaults() Params {
	return Params{
		Window: 10 * time.Second, MaxDuration: 10 * time.Minute, Start: 1500, Stop: 9,
		Trigger: 2500, WithdrawalWeight: 3, PathWeight: 1,
		Plausible: []int{10_000, 20_000, 50_000, 100_000}, Certain: 20_000,
		Depth: 4, MinRoutes: 1500, TagBits: 18, MinOrigins: 3,
	}
}

// Burst is a burst of withdrawals, and what has been inferred from it.
type Burst struct {
	// Start and Last are the times of its first and latest withdrawals.
	Start, Last time.Time
	// Withdrawals counts them all, and Unknown those of routes that the session
	// did not have, which tell nothing about links.
	Withdrawals, Unknown int
	// Links are the links inferred to have failed, sorted.
	Links []Link
	// Predicted is the number of routes that still crossed them at the time.
	Predicted int
	// Inferences counts the times that Links changed. The first was at
	// Inferred, after InferredAfter withdrawals.
	Inferences, InferredAfter int
	Inferred                  time.Time
	Ended                     bool
}

// Session follows one BGP session. It is not safe for concurrent use.
type Session struct {
	params *Params
	report func(Burst)

	tree   tree
	routes routeMap
	// last spares the lookups for all but the first prefix of an UPDATE.
	last struct {
		asPath []uint32
		path   path
	}
	pruneAt int

	now    time.Time
	window window
	// recent holds the withdrawals in the window, until they become a burst.
	recent []withdrawal
	burst  *burst

	encoding encoding
}

type withdrawal struct {
	route Route
	path  path
	known bool
	at    time.Time
}

// burst is a Burst with the evidence that it has gathered.
type burst struct {
	Burst
	// withdrawn has the path that each route had, and byPath their numbers.
	withdrawn routeMap
	byPath    map[path]int32
	evidence  int // the sum of byPath
	fresh     int // withdrawals of known routes since the last inference
}

// minPruneAt keeps a small table from being pruned over and over.
const minPruneAt = 1 << 16

// NewSession returns a session without routes. It calls report when a burst
// starts, when its Links change and when it ends. The parameters may be changed
// between calls.
func NewSession(params *Params, report func(Burst)) *Session {
	return &Session{params: params, report: report, tree: newTree(), pruneAt: minPruneAt}
}

// Len returns the number of routes.
func (s *Session) Len() int { return s.routes.len() }

// Has reports whether the session has a route.
func (s *Session) Has(r Route) bool {
	_, ok := s.routes.get(r)
	return ok
}

// Burst returns the burst in progress, if there is one.
func (s *Session) Burst() (Burst, bool) {
	if s.burst == nil {
		return Burst{}, false
	}
	return s.burst.Burst, true
}

// Announce adds or replaces a route. Its AS path ends before any AS_SET. As in
// the paper, a route that moves to another path no longer speaks for the links
// of the old one, but is not counted against them.
func (s *Session) Announce(r Route, asPath []uint32) {
	if !slices.Equal(asPath, s.last.asPath) {
		s.prune()
		s.last.asPath, s.last.path = append(s.last.asPath[:0], asPath...), s.tree.intern(asPath)
	}
	p := s.last.path
	old, existed := s.routes.swap(r, p)
	if existed && old == p {
		return
	}
	if s.tree.hops[p].routes++; existed {
		s.tree.hops[old].routes--
	}
	s.encoding.churn++
	if b := s.burst; b != nil && !existed {
		// A route that is back on its path no longer tells of a failure.
		if had, ok := b.withdrawn.get(r); ok && had == p {
			b.withdrawn.remove(r)
			b.count(p, -1)
		}
	}
}

// Forget removes a route for a reason that is no news of the network.
func (s *Session) Forget(r Route) { s.remove(r) }

func (s *Session) remove(r Route) (path, bool) {
	p, known := s.routes.remove(r)
	if known {
		s.tree.hops[p].routes--
		s.encoding.churn++
	}
	return p, known
}

// Withdraw takes a withdrawal, which arrived at the time last given to Advance.
func (s *Session) Withdraw(r Route) {
	w := withdrawal{route: r, at: s.now}
	w.path, w.known = s.remove(r)
	s.window.add(s.now)
	if s.burst != nil {
		s.burst.add(w)
	} else if s.recent = append(s.recent, w); len(s.recent) >= s.params.Start {
		s.startBurst()
	}
	// Far into a burst each withdrawal tells less, so inferences thin out.
	if b := s.burst; b != nil && b.fresh >= max(s.params.Trigger, b.evidence/16) && b.evidence >= s.params.Trigger {
		b.fresh = 0
		s.infer()
	}
}

func (s *Session) startBurst() {
	s.burst = &burst{Burst: Burst{Start: s.recent[0].at, Last: s.now}, byPath: map[path]int32{}}
	for _, w := range s.recent {
		if p, back := s.routes.get(w.route); back && w.known && p == w.path {
			s.burst.Withdrawals++
		} else {
			s.burst.add(w)
		}
	}
	s.recent = nil
	s.report(s.burst.Burst)
}

func (b *burst) add(w withdrawal) {
	b.Withdrawals++
	b.Last = w.at
	if !w.known {
		b.Unknown++
		return
	}
	// Each route is one witness, however often it comes and goes.
	if old, again := b.withdrawn.swap(w.route, w.path); again {
		b.count(old, -1)
	}
	b.count(w.path, 1)
	b.fresh++
}

func (b *burst) count(p path, n int32) {
	b.byPath[p] += n
	b.evidence += int(n)
}

// Advance moves the session's clock, which may end a burst. A small step back
// is ignored. After a large one, the window means nothing and is emptied.
func (s *Session) Advance(now time.Time) {
	if !now.After(s.now) {
		if s.now.Sub(now) > s.params.Window {
			s.now = now
			s.End()
		}
		return
	}
	s.now = now
	horizon := now.Add(-s.params.Window)
	s.window.expire(horizon)
	for len(s.recent) > 0 && !s.recent[0].at.After(horizon) {
		s.recent = s.recent[1:]
	}
	if b := s.burst; b != nil && (s.window.total <= s.params.Stop || now.Sub(b.Start) >= s.params.MaxDuration) {
		s.End()
	}
}

// End ends the burst in progress, if any, and forgets recent withdrawals.
func (s *Session) End() {
	b := s.burst
	s.burst, s.recent, s.window = nil, nil, window{}
	if b != nil {
		b.Ended = true
		s.report(b.Burst)
	}
}

// Clear ends the burst in progress and drops all routes. The encoding stays,
// since a session that comes back is likely to bring the same table.
func (s *Session) Clear() {
	s.End()
	kept := encoding{links: s.encoding.links}
	*s = *NewSession(s.params, s.report)
	s.encoding = kept
}

// Crosses reports whether a route has one of links, which are sorted, among
// the first depth of its path.
func (s *Session) Crosses(r Route, links []Link, depth int) bool {
	p, ok := s.routes.get(r)
	return ok && s.tree.crosses(p, links, depth)
}

// Crossing visits the routes for which Crosses holds.
func (s *Session) Crossing(links []Link, depth int) iter.Seq[Route] {
	return func(yield func(Route) bool) {
		crossing := make([]bool, len(s.tree.hops))
		for p, h := range s.tree.hops {
			crossing[p] = crossing[h.parent] || s.tree.among(h, links, depth)
		}
		for r, p := range s.routes.all() {
			if crossing[p] && !yield(r) {
				return
			}
		}
	}
}

// prune drops the paths that churn has left unused, each time that the tree
// has doubled. It waits for the end of a burst, whose evidence is such paths.
func (s *Session) prune() {
	if len(s.tree.hops) < s.pruneAt || s.burst != nil {
		return
	}
	s.pinRecent(1)
	defer s.pinRecent(-1)
	used := 0
	for _, n := range s.tree.behind() {
		used += min(int(n), 1)
	}
	if s.pruneAt = max(minPruneAt, 2*used); 4*used > 3*len(s.tree.hops) {
		return
	}
	var renamed []path
	var routes routeMap
	s.tree, renamed = s.tree.pruned()
	for r, p := range s.routes.all() {
		routes.swap(r, renamed[p])
	}
	for i := range s.recent {
		s.recent[i].path = renamed[s.recent[i].path]
	}
	s.routes = routes
}

func (s *Session) pinRecent(n int32) {
	for _, w := range s.recent {
		s.tree.hops[w.path].routes += n
	}
}

// window counts the withdrawals of a stretch of time.
type window struct {
	buckets []bucket
	total   int
}

type bucket struct {
	at    time.Time
	count int
}

// bucketWidth bounds the window's memory whatever the rate.
const bucketWidth = 10 * time.Millisecond

func (w *window) add(at time.Time) {
	if len(w.buckets) == 0 || at.Sub(w.buckets[len(w.buckets)-1].at) >= bucketWidth {
		w.buckets = append(w.buckets, bucket{at: at})
	}
	w.buckets[len(w.buckets)-1].count++
	w.total++
}

func (w *window) expire(horizon time.Time) {
	for len(w.buckets) > 0 && !w.buckets[0].at.After(horizon) {
		w.total -= w.buckets[0].count
		w.buckets = w.buckets[1:]
	}
}
