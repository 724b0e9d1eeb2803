package fancyhost

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/plugins"
)

// The kinds of subject that are flags.
const (
	KindPrefix = arbiter.Kind(plugins.KindFancyPrefix)
	KindPath   = arbiter.Kind(plugins.KindFancyPath)
)

// flags is the arbiter's actuator for entries. Subjects name ports and prefixes,
// and flags name their numbers, so the flags are derived anew after any change.
type flags struct {
	Options

	mu    sync.Mutex
	tree  asic.FancyTree
	slots map[netip.Prefix]uint16
	bad   map[arbiter.Subject]bool
	// written is what the data plane holds, unless it is nil after an error.
	written map[asic.FancyFlag]arbiter.Subject
	// next is the walk that surveys of paths can still join.
	next *walk

	walking sync.Mutex
}

func newFlags(o Options) *flags {
	return &flags{Options: o, bad: map[arbiter.Subject]bool{}, written: map[asic.FancyFlag]arbiter.Subject{}}
}

// change makes an edit under the lock, and writes the flags if they differ.
func (f *flags) change(edit func()) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	edit()
	want := map[asic.FancyFlag]arbiter.Subject{}
	for s := range f.bad {
		if flag, ok := f.flagOf(s); ok {
			want[flag] = s
		}
	}
	if f.written != nil && maps.Equal(want, f.written) {
		return nil
	}
	f.written = nil
	if err := f.Device.SetFancyFlags(slices.Collect(maps.Keys(want))); err != nil {
		return err
	}
	f.written = want
	return nil
}

// flagOf fails for a subject that no packet can match, so that one such subject
// cannot keep the others from being written.
func (f *flags) flagOf(s arbiter.Subject) (flag asic.FancyFlag, ok bool) {
	port, _ := f.Ports().Port(s.Port)
	if s.Kind == KindPrefix && s.Prefix.IsValid() {
		flag = f.tree.Flag(port.ID, s.Prefix.Masked(), f.slots[s.Prefix])
	} else if path, err := asic.ParseFancyPath(s.Name); err == nil {
		flag = asic.FancyFlag{Port: port.ID, Path: path}
	}
	return flag, flag.Port != 0 && f.tree.CheckFlags([]asic.FancyFlag{flag}, f.Device.FancyCapacity()) == nil
}

func (f *flags) shape() asic.FancyTree {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.tree
}

// reshape forgets the paths of the old tree, which mean other prefixes in the new.
func (f *flags) reshape(tree asic.FancyTree) (err error) {
	written := f.change(func() {
		maps.DeleteFunc(f.bad, func(s arbiter.Subject, _ bool) bool { return s.Kind == KindPath })
		f.tree, f.written = asic.FancyTree{}, nil
		if err = f.Device.SetFancyFlags(nil); err == nil {
			err = f.Device.SetFancyTree(tree)
		}
		if err == nil {
			f.tree = tree
		}
	})
	return cmp.Or(err, written)
}

func (f *flags) rewrite() (err error) {
	written := f.change(func() {
		if f.tree.Width > 0 {
			f.written = nil
			err = cmp.Or(f.Device.SetFancyFlags(nil), f.Device.SetFancyTree(f.tree))
		}
	})
	return cmp.Or(err, written)
}

// Steer implements [arbiter.Actuator].
func (f *flags) Steer(changes []arbiter.Change) ([]arbiter.Effect, error) {
	effects := make([]arbiter.Effect, len(changes))
	err := f.change(func() {
		for i, c := range changes {
			if delete(f.bad, c.Subject); c.Bad {
				f.bad[c.Subject] = true
			}
			if flag, ok := f.flagOf(c.Subject); ok {
				effects[i] = arbiter.Effect{Writes: 1, Survey: func() arbiter.Traffic { return f.survey(c, flag) }}
			}
		}
	})
	return effects, err
}

// observe is the [fib.Observer].
func (f *flags) observe(e *fib.Entry, c *asic.Conditions) (subjects []arbiter.Subject) {
	flagged := f.flaggedHops(e)
	c.Flagged = func(id asic.NextHopID) bool { return flagged[id] != arbiter.Subject{} }
	for _, id := range slices.Sorted(maps.Keys(flagged)) {
		if !slices.Contains(subjects, flagged[id]) {
			subjects = append(subjects, flagged[id])
		}
	}
	return subjects
}

func (f *flags) flaggedHops(e *fib.Entry) map[asic.NextHopID]arbiter.Subject {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.written) == 0 {
		return nil
	}
	flagged := map[asic.NextHopID]arbiter.Subject{}
	for _, g := range e.Groups {
		for _, hop := range g.NextHops {
			if s, ok := f.written[f.tree.Flag(hop.Port, e.Prefix, e.Route.FancySlot)]; ok && hop.Action == asic.Forward {
				flagged[hop.ID] = s
			}
		}
	}
	return flagged
}

// survey tells what a decision moved: the prefixes of the entry that have the
// port on their primary path, between that port and where else they can go.
func (f *flags) survey(c arbiter.Change, flag asic.FancyFlag) (t arbiter.Traffic) {
	prefixes := []netip.Prefix{c.Subject.Prefix}
	if flag.Slot == 0 {
		prefixes = f.behind(flag.Path)
	}
	for _, prefix := range prefixes {
		e, ok := f.FIB.Get(prefix)
		if !ok || len(e.Groups) == 0 {
			continue
		}
		on, off := partition(e.Groups[0], flag.Port)
		for _, g := range e.Groups[1:] {
			if len(off) == 0 {
				_, off = partition(g, flag.Port)
			}
		}
		if c.Bad {
			if off = nil; e.Choice.Good {
				off = chosen(e)
			}
		}
		switch {
		case len(on) == 0:
		case len(off) > 0:
			t.Prefixes, t.From, t.To = t.Prefixes+1, append(t.From, on...), append(t.To, off...)
		case c.Bad:
			t.Unprotected++
		}
	}
	t.From, t.To = slices.Compact(slices.Sorted(slices.Values(t.From))), slices.Compact(slices.Sorted(slices.Values(t.To)))
	if !c.Bad {
		t.From, t.To = t.To, t.From
	}
	return t
}

// partition names the live next hops of a group that are on a port, and the others.
func partition(g fib.Group, port asic.PortID) (on, off []string) {
	for _, hop := range g.NextHops {
		switch {
		case hop.Down:
		case hop.Port == port:
			on = append(on, hop.Name)
		default:
			off = append(off, hop.Name)
		}
	}
	return on, off
}

// chosen names the next hops that an entry's packets take.
func chosen(e fib.Entry) (names []string) {
	for _, hop := range e.Groups[e.Choice.Path].NextHops {
		if slices.ContainsFunc(e.Choice.Members, func(m asic.Member) bool { return m.NextHop == hop.ID }) {
			names = append(names, hop.Name)
		}
	}
	return names
}

// walk is one pass over the table, for all the paths that were waiting for it.
type walk struct {
	once   sync.Once
	behind map[asic.FancyPath][]netip.Prefix
}

func (f *flags) behind(path asic.FancyPath) []netip.Prefix {
	f.mu.Lock()
	if f.next == nil {
		f.next = &walk{behind: map[asic.FancyPath][]netip.Prefix{}}
	}
	w := f.next
	w.behind[path] = nil
	f.mu.Unlock()

	w.once.Do(func() {
		f.walking.Lock()
		defer f.walking.Unlock()
		f.mu.Lock()
		tree := f.tree
		f.next = nil
		f.mu.Unlock()
		for route := range f.FIB.All() {
			flag := tree.Flag(0, route.Prefix, route.Route.FancySlot)
			if found, wanted := w.behind[flag.Path]; wanted {
				w.behind[flag.Path] = append(found, route.Prefix)
			}
		}
	})
	return w.behind[path]
}
