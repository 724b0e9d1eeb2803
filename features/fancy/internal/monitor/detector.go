package monitor

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
)

const (
	// slotSettling is how long a slot that changes hands may still count the
	// packets of its last prefix.
	slotSettling = 500 * time.Millisecond
	// MaxFindings bounds the entries that are flagged on one port. Loss beyond
	// that is taken for a bad link.
	MaxFindings = 1000
)

// Scope is what a finding is about.
type Scope string

// The scopes.
const (
	// ScopePrefix is a prefix with a dedicated counter.
	ScopePrefix Scope = "PREFIX"
	// ScopePath is the prefixes that share a hash path.
	ScopePath Scope = "HASH_PATH"
	// ScopeLink is the whole link, which loses packets uniformly.
	ScopeLink Scope = "UNIFORM_LOSS"
	// ScopeUnreachable is the whole link, over which nothing answers.
	ScopeUnreachable Scope = "LINK_FAILURE"
)

// Finding is something that loses packets.
type Finding struct {
	// ID is unique within a monitor.
	ID    uint64
	Scope Scope
	// Paths has the path of ScopePath. For the link it has those of the root's
	// counters that lost packets, or else the empty path, which holds all.
	Paths []asic.FancyPath
	// Prefixes are those of the slots and, once Named, those behind Paths.
	Prefixes []netip.Prefix
	Named    bool

	// Sent and Lost are the evidence, and what real traffic has lost since.
	Sent, Lost uint64
	// FirstLoss is the start of the first session that lost a packet, and
	// LastLoss the end of the last, in which it may have been a probe.
	FirstLoss, Detected, LastLoss time.Time

	ProbesSent, ProbesLost uint64
	// LossRate is the best estimate of the share that is lost.
	LossRate float64
}

// detector turns sessions into findings, and ends those that prove clean.
type detector struct {
	layout   Layout
	settings *Settings
	zoomer   zoomer
	spread   spread

	slots     []slot
	dedicated int // slots in use

	findings []*finding
	revision uint64
}

type slot struct {
	prefix netip.Prefix
	since  time.Time
	tally
}

func newDetector(layout Layout, s *Settings) *detector {
	return &detector{
		layout: layout, settings: s, zoomer: newPatientZoomer(layout, s),
		spread: spread{counts: make([]count, layout.Slots+layout.Tree.Width)},
		slots:  make([]slot, layout.Slots),
	}
}

func (d *detector) dedicate(prefixes []netip.Prefix, now time.Time) {
	d.dedicated = 0
	for i := range d.slots {
		var prefix netip.Prefix
		if i < len(prefixes) && prefixes[i].IsValid() {
			prefix = prefixes[i]
			d.dedicated++
		}
		if old := d.slots[i]; old.prefix != prefix {
			d.slots[i] = slot{prefix: prefix, since: old.since}
			if old.prefix.IsValid() {
				d.slots[i].since = now.Add(slotSettling)
			}
		}
	}
}

func (d *detector) find(match func(*finding) bool) *finding {
	if i := slices.IndexFunc(d.findings, match); i >= 0 {
		return d.findings[i]
	}
	return nil
}

func (d *detector) link() *finding {
	return d.find(func(f *finding) bool { return f.Scope == ScopeLink || f.Scope == ScopeUnreachable })
}

func (d *detector) ofPath(path asic.FancyPath) *finding {
	return d.find(func(f *finding) bool { return f.Scope == ScopePath && f.Paths[0] == path })
}

func (d *detector) ofPrefix(prefix netip.Prefix) *finding {
	return d.find(func(f *finding) bool { return f.Scope == ScopePrefix && f.Prefixes[0] == prefix })
}

// tolerance is the loss that does not single an entry out: the threshold or,
// while loss looks uniform, twice what all the traffic suffers.
func (d *detector) tolerance() float64 {
	if even, _ := d.spread.shape(); even {
		return max(d.settings.Threshold, 2*d.spread.total.rate())
	}
	return d.settings.Threshold
}

func (d *detector) observeSlots(s *session, now time.Time) {
	d.observeProbes(s, now)
	counts := s.counts[:d.layout.Slots]
	if d.observeBadLink(counts, s) {
		return
	}
	d.spread.record(0, counts, s)
	rate := d.tolerance()
	for i, c := range counts {
		slot := &d.slots[i]
		if !c.lossy() && !slot.lossy() || !slot.prefix.IsValid() || s.began.Before(slot.since) {
			continue
		}
		if f := d.ofPrefix(slot.prefix); f != nil {
			f.relapse(c, s.ended, d.settings.Threshold)
		} else if evidence, convicted := slot.weigh(c, s, rate); convicted {
			d.raise(Finding{Scope: ScopePrefix, Prefixes: []netip.Prefix{slot.prefix}, Named: true}, evidence, now)
			slot.tally = tally{}
		} else if slot.rate() <= d.settings.Threshold || now.Sub(slot.last) > maxSuspicion {
			slot.tally = tally{}
		}
	}
}

func (d *detector) observeTree(s *session, now time.Time) {
	if d.observeBadLink(s.counts, s) {
		return
	}
	root := slices.Clone(s.counts[:d.layout.Tree.Width])
	s.nodes(d.layout.Tree.Width, func(node asic.FancyPath, counts []count) {
		if node.Len > 0 {
			root[node.Index[0]].add(sum(counts))
		}
	})
	d.spread.record(d.layout.Slots, root, s)
	if even, wide := d.spread.shape(); even && wide && d.spread.total.exceeds(d.settings.Threshold) {
		d.supersede(d.spread.total)
		d.raiseLink(ScopeLink, now)
		return
	}
	found := d.zoomer.observe(s, d.tolerance(), func(p asic.FancyPath) bool { return d.ofPath(p) != nil })
	for _, path := range slices.SortedFunc(maps.Keys(found), comparePaths) {
		if f := d.ofPath(path); f != nil {
			f.relapse(found[path].count, s.ended, d.settings.Threshold)
		} else {
			d.raise(Finding{Scope: ScopePath, Paths: []asic.FancyPath{path}}, found[path], now)
		}
	}
}

// supersede ends the findings that were only the first signs of uniform loss.
func (d *detector) supersede(uniform tally) {
	d.findings = slices.DeleteFunc(d.findings, func(f *finding) bool {
		return f.Detected.After(uniform.first) && !count{f.Sent, f.Lost}.exceeds(uniform.rate())
	})
}

func comparePaths(a, b asic.FancyPath) int { return slices.Compare(a.Index[:a.Len], b.Index[:b.Len]) }

// observeBadLink tells whether the whole link is held to be bad, in which case
// there are no entries to tell apart.
func (d *detector) observeBadLink(counts []count, s *session) bool {
	f := d.link()
	if f != nil {
		f.relapse(sum(counts), s.ended, d.settings.Threshold)
	}
	return f != nil
}

func (d *detector) raise(f Finding, evidence tally, now time.Time) {
	if entry := f.Scope == ScopePrefix || f.Scope == ScopePath; entry && len(d.findings) >= MaxFindings {
		d.raiseLink(ScopeLink, now)
		return
	}
	d.revision++
	f.ID, f.Sent, f.Lost = d.revision, evidence.sent, evidence.lost
	f.FirstLoss, f.Detected, f.LastLoss = evidence.first, now, evidence.last
	d.findings = append(d.findings, &finding{Finding: f, proof: proof{since: now}})
}

// raiseLink notes where loss was seen, so that probes go where traffic went.
func (d *detector) raiseLink(scope Scope, now time.Time) {
	if d.link() != nil {
		return
	}
	f, evidence := Finding{Scope: scope}, d.spread.total
	if scope == ScopeUnreachable {
		d.spread.reset()
		evidence = tally{first: now, last: now}
	}
	for i, c := range d.spread.counts {
		switch {
		case !c.lossy():
		case i >= d.layout.Slots:
			f.Paths = append(f.Paths, asic.FancyPath{}.Child(i-d.layout.Slots))
		case d.slots[i].prefix.IsValid():
			f.Prefixes = append(f.Prefixes, d.slots[i].prefix)
		}
	}
	if len(f.Paths)+len(f.Prefixes) == 0 {
		f.Paths = []asic.FancyPath{{}}
	}
	d.raise(f, evidence, now)
	d.spread.reset()
	d.zoomer.forget()
	for i := range d.slots {
		d.slots[i].tally = tally{}
	}
}

func (d *detector) clear(gone *finding) {
	d.findings = slices.DeleteFunc(d.findings, func(f *finding) bool { return f == gone })
	d.revision++
}

func (d *detector) unreachable() bool {
	f := d.link()
	return f != nil && f.Scope == ScopeUnreachable
}

func (d *detector) lostContact(now time.Time) {
	d.raiseLink(ScopeUnreachable, now)
	d.link().proof = proof{since: now}
}

// reached notes that the kernel of a neighbor without FANcY answers. No probe
// can be counted then, so a link failure ends when that has lasted.
func (d *detector) reached(now time.Time) {
	if d.unreachable() && now.Sub(d.link().proof.since) >= d.settings.RecoveryTime {
		d.clear(d.link())
	}
}
