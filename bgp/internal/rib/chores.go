package rib

import (
	"context"
	"iter"
	"net/netip"
	"slices"
	"sync"

	"github.com/nosd-router/nosd/bgp/internal/rpki"
)

// chores is work that is done in the background, nearly all of it in one walk
// over the table however many requests there were.
type chores struct {
	sweep, rerank, resendAll, resolve bool

	resend   []netip.Prefix
	refilter []*source
	// revalidate holds tests for the prefixes whose origins must be checked again.
	revalidate []func(netip.Prefix) bool
	// abandoned exports belong to closed sessions and still hold entries.
	abandoned []*export
	locals    *[]LocalRoute
	barriers  []func()
}

// A choreList has a lock of its own, so that asking never waits for the table.
type choreList struct {
	mu      sync.Mutex
	pending chores
	wake    chan struct{}
}

func (l *choreList) add(change func(*chores)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.pending)
	signal(l.wake)
}

func (l *choreList) take() (c chores) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c, l.pending = l.pending, chores{}
	return c
}

// Resend feeds the prefixes, or all if there are none, to the Reader again. It
// does not block.
func (t *Table) Resend(prefixes ...netip.Prefix) {
	t.chores.add(func(c *chores) {
		c.resend, c.resendAll = append(c.resend, prefixes...), c.resendAll || len(prefixes) == 0
	})
}

// NextHopsChanged has every next hop resolved again. It does not block.
func (t *Table) NextHopsChanged() { t.chores.add(func(c *chores) { c.resolve = true }) }

// AfterSettling has Feed's goroutine call f once the Reader has seen the effect
// of everything that happened before. It does not block.
func (t *Table) AfterSettling(f func()) {
	t.chores.add(func(c *chores) { c.barriers = append(c.barriers, f) })
}

// SetRecords replaces the records for origin validation, and runs the policies
// that use them again on the prefixes concerned. Calls must not overlap.
func (t *Table) SetRecords(records *rpki.Table) {
	t.mu.Lock()
	old := t.records
	t.records = records
	t.mu.Unlock()
	if changed := records.Changes(old); changed != nil {
		t.chores.add(func(c *chores) { c.revalidate = append(c.revalidate, changed) })
	}
}

// Maintain does the table's background work until ctx ends.
func (t *Table) Maintain(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-t.chores.wake:
			t.do(ctx, t.chores.take())
		}
	}
}

func (t *Table) do(ctx context.Context, c chores) {
	if c.locals != nil {
		t.replaceLocals(*c.locals)
	}
	for prefixes := range slices.Chunk(c.resend, BatchSize) {
		t.resend(prefixes)
	}
	w := tour{chores: c, table: t, filtering: map[*source]bool{}}
	if w.prepare() {
		t.walk(ctx, w.batch)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, g := range w.moved {
		g.moved = false
	}
	for _, call := range c.barriers {
		t.feed.barriers = append(t.feed.barriers, barrier{t.feed.laps, call})
		signal(t.feed.wake)
	}
}

func (t *Table) resend(prefixes []netip.Prefix) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, prefix := range prefixes {
		if id, ok := t.index.Get(prefix); ok {
			t.markFeed(id, t.entries.at(id))
		}
	}
}

// A tour is one walk that does chores.
type tour struct {
	chores
	table *Table
	moved []*Gateway
	// filtering holds the sources to run import on again: for all prefixes if
	// true, and otherwise for those to revalidate.
	filtering map[*source]bool
}

// prepare reports whether there is any need to walk.
func (w *tour) prepare() bool {
	t := w.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if w.resolve {
		for _, g := range t.paths.gateways {
			if metric, ok := t.paths.reach(g); ok != g.resolved || metric != g.metric {
				g.metric, g.resolved, g.moved = metric, ok, true
				w.moved = append(w.moved, g)
			}
		}
	}
	for s := range t.sources {
		if w.revalidate != nil && s.peer.config.Families[s.family].Import.Validates() {
			w.filtering[s] = false
		}
	}
	for _, s := range w.refilter {
		w.filtering[s] = true
	}
	if len(w.filtering) == 0 && !slices.ContainsFunc(slices.Concat(t.exports[:]...), (*export).validates) {
		w.revalidate = nil
	}
	w.abandoned = slices.DeleteFunc(w.abandoned, func(x *export) bool { return x.count+x.advertised == 0 })
	return w.sweep || w.rerank || w.resendAll || len(w.moved)+len(w.filtering)+len(w.revalidate)+len(w.abandoned) > 0
}

func (x *export) validates() bool { return x.config().Export.Validates() }

func (w *tour) batch(entries iter.Seq2[uint32, *entry]) {
	t := w.table
	for id, e := range entries {
		e.holds++
		for _, x := range w.abandoned {
			if x.has(id) || x.sentOf(id) > 0 {
				e.holds--
			}
		}
		if w.resendAll && e.head != 0 {
			t.markFeed(id, e)
		}
		w.visit(id, e)
		t.unhold(id)
	}
	for s := range w.filtering {
		t.forgetVerdicts(s)
	}
	t.watchers.flush()
}

func (w *tour) visit(id uint32, e *entry) {
	t, prefix := w.table, w.table.prefixOf(e)
	revalidate := slices.ContainsFunc(w.revalidate, func(changed func(netip.Prefix) bool) bool { return changed(prefix) })
	ed := t.begin(id)
	for i := len(ed.list) - 1; i >= 0; i-- {
		r := ed.list[i].route
		from := t.sourceOf(r)
		if from.state == dead {
			ed.remove(i)
			continue
		}
		ed.changed = ed.changed || r.accepted != 0 && (w.rerank || t.paths.at(r.accepted).trail.moved)
		if all, ok := w.filtering[from]; all || ok && revalidate {
			if accepted := t.admit(from, prefix, r.received); accepted != r.accepted {
				t.report(Held, from, prefix, r, accepted)
				ed.set(i, r.received, accepted)
			}
		}
	}
	ed.commit()
	for _, x := range t.exports[e.family()] {
		if revalidate && x.validates() {
			x.mark(id, e)
		}
	}
}
