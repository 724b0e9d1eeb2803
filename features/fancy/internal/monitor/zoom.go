package monitor

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
)

const (
	// A suspect is let go when so many of its packets have passed that loss at
	// the threshold would have cost patience of them, and minSuspicion has passed
	// too; or after maxSuspicion, if its traffic has ceased.
	patience     = 5
	minSuspicion = 10 * time.Second
	maxSuspicion = 2 * time.Minute
	// maxSuspects bounds the memory that widespread loss can take.
	maxSuspects = 1 << 14
	// stuckMemory is how long a flagged path that was seen to lose packets
	// still explains the loss of the counters above it.
	stuckMemory = 10 * time.Second
)

// zoomer decides where in the tree to look.
type zoomer interface {
	// observe takes a session of the tree, and returns the whole paths that lose
	// more than rate, or that lose any packet if they are flagged already.
	observe(s *session, rate float64, flagged func(asic.FancyPath) bool) map[asic.FancyPath]tally
	// zooms returns the paths that the next session should look into.
	zooms() []asic.FancyPath
	forget()
}

// patientZoomer remembers every path, whole or partial, under which a packet
// was lost, and gives the tree's nodes to the most promising. One lost packet
// takes it a level deeper, however many sessions later that comes.
type patientZoomer struct {
	layout   Layout
	settings *Settings
	suspects map[asic.FancyPath]*suspect
	// stuck has the flagged paths whose traffic has stayed on the link.
	stuck  map[asic.FancyPath]time.Time
	chosen []asic.FancyPath
}

type suspect struct {
	tally
	// watched is for how long its loss could be seen, and quiet the number of
	// its packets that have passed since the last was lost.
	watched time.Duration
	quiet   uint64
}

func newPatientZoomer(layout Layout, s *Settings) *patientZoomer {
	return &patientZoomer{layout: layout, settings: s, suspects: map[asic.FancyPath]*suspect{}, stuck: map[asic.FancyPath]time.Time{}}
}

func (z *patientZoomer) zooms() []asic.FancyPath { return z.chosen }

func (z *patientZoomer) forget() { *z = *newPatientZoomer(z.layout, z.settings) }

// nodes visits the root and then each zoom, with its counters.
func (s *session) nodes(width int, visit func(asic.FancyPath, []count)) {
	for i, path := range slices.Concat([]asic.FancyPath{{}}, s.zooms) {
		visit(path, s.counts[i*width:][:width])
	}
}

func (z *patientZoomer) observe(s *session, rate float64, flagged func(asic.FancyPath) bool) map[asic.FancyPath]tally {
	if len(z.suspects) == 0 && !sum(s.counts).lossy() {
		return nil
	}
	found := map[asic.FancyPath]tally{}
	s.nodes(z.layout.Tree.Width, func(node asic.FancyPath, counts []count) {
		if int(node.Len) == z.layout.Tree.Depth-1 {
			z.observeLeaves(node, counts, s, rate, flagged, found)
		} else {
			z.observeInner(node, counts, s)
		}
	})
	z.expire(s.ended)
	z.choose()
	return found
}

// observeInner hands a node's suspicion down to its counters that lost packets.
func (z *patientZoomer) observeInner(node asic.FancyPath, counts []count, s *session) {
	for i, c := range counts {
		path := node.Child(i)
		if slices.Contains(s.zooms, path) {
			continue // Its packets were counted further down.
		}
		if child := z.suspect(path, node, c); child != nil {
			child.record(c, s)
			child.watch(c, s)
		}
	}
	if total := sum(counts); total.lossy() {
		delete(z.suspects, node)
	} else if own := z.suspects[node]; own != nil {
		own.watch(total, s)
	}
}

// observeLeaves judges whole paths. Their node stays open until one is found.
func (z *patientZoomer) observeLeaves(node asic.FancyPath, counts []count, s *session, rate float64,
	flagged func(asic.FancyPath) bool, found map[asic.FancyPath]tally,
) {
	var solved, pending bool
	for i, c := range counts {
		path := node.Child(i)
		if c.lossy() && flagged(path) {
			found[path], z.stuck[path] = tally{c, s.began, s.ended}, s.ended
			continue
		}
		leaf := z.suspect(path, node, c)
		if leaf == nil {
			continue
		}
		leaf.watch(c, s)
		evidence, convicted := leaf.weigh(c, s, rate)
		if convicted {
			found[path] = evidence
			delete(z.suspects, path)
		}
		solved, pending = solved || convicted, pending || !convicted
	}
	if own := z.suspects[node]; solved && !pending {
		delete(z.suspects, node)
	} else if own != nil {
		own.record(sum(counts), s)
		own.watch(sum(counts), s)
	}
}

// suspect returns the record of a path, which a loss creates.
func (z *patientZoomer) suspect(path, parent asic.FancyPath, c count) *suspect {
	if z.suspects[path] == nil && c.lossy() && len(z.suspects) < maxSuspects {
		z.suspects[path] = &suspect{}
		if above := z.suspects[parent]; above != nil {
			z.suspects[path].first, z.suspects[path].watched = above.first, above.watched
		}
	}
	return z.suspects[path]
}

func (u *suspect) watch(c count, s *session) {
	u.watched += s.ended.Sub(s.began)
	if u.quiet += c.sent; c.lossy() {
		u.quiet = 0
	}
}

func (z *patientZoomer) expire(now time.Time) {
	maps.DeleteFunc(z.suspects, func(_ asic.FancyPath, u *suspect) bool {
		age := now.Sub(u.last)
		return age > maxSuspicion || age > minSuspicion && float64(u.quiet)*z.settings.Threshold >= patience
	})
	maps.DeleteFunc(z.stuck, func(_ asic.FancyPath, seen time.Time) bool { return now.Sub(seen) > stuckMemory })
}

// choose ranks the suspects by how often they lose a packet, since the next
// loss is what a node waits for. A zoom that sees none sinks, and gives way.
func (z *patientZoomer) choose() {
	promise := map[asic.FancyPath]float64{}
	for path, u := range z.suspects {
		if int(path.Len) < z.layout.Tree.Depth {
			promise[path] = float64(u.lost<<path.Len) / (u.watched + z.settings.TreeInterval).Seconds()
		}
	}
	// Loss that is explained already gets only the nodes that nothing else
	// needs, in turn.
	for stuck := range z.stuck {
		var above asic.FancyPath
		for _, index := range stuck.Index[:stuck.Len-1] {
			if above = above.Child(int(index)); z.suspects[above] != nil {
				promise[above] = -1 / z.suspects[above].watched.Seconds()
			}
		}
	}
	ranked := slices.SortedFunc(maps.Keys(promise), func(a, b asic.FancyPath) int {
		return cmp.Or(cmp.Compare(promise[b], promise[a]), comparePaths(a, b))
	})
	z.chosen = ranked[:min(len(ranked), z.layout.Zooms)]
}
