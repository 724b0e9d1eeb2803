package fib

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
)

// steering is the arbiter's actuator. It keeps its own small picture of stage 2,
// so that a decision never waits for the FIB's lock.
type steering struct {
	device asic.Device

	mu     sync.Mutex
	bad    map[arbiter.Subject]bool
	hops   map[asic.NextHopID]hopKey
	links  map[asic.LinkID]Link
	groups map[asic.GroupID]asic.Group
	tags   map[asic.TagID]loadedTag
	// failures is what the data plane was last told. An entry that is false is
	// in doubt: the data plane may hold either.
	failures asic.Steering
	// inSync says that failures follows from bad.
	inSync bool
}

type loadedTag struct {
	asic.Tag
	*tagLoad
}

func newSteering(device asic.Device) *steering {
	return &steering{
		device:   device,
		bad:      map[arbiter.Subject]bool{},
		hops:     map[asic.NextHopID]hopKey{},
		links:    map[asic.LinkID]Link{},
		groups:   map[asic.GroupID]asic.Group{},
		tags:     map[asic.TagID]loadedTag{},
		failures: asic.Steering{Down: map[asic.NextHopID]bool{}, Diverted: map[asic.LinkID]bool{}},
	}
}

func (l Link) subject() arbiter.Subject {
	return arbiter.Subject{Kind: arbiter.ASLink, Addr: l.Peer, From: l.From, To: l.To}
}

// subjects lists what the next hop could fail with.
func (k hopKey) subjects() []arbiter.Subject {
	if k.action != asic.Forward && k.action != asic.ToRouter {
		return nil
	}
	var list []arbiter.Subject
	if k.neighbor.Port != "" {
		list = append(list, arbiter.Subject{Kind: arbiter.Port, Port: k.neighbor.Port})
	}
	if k.tunnel != "" {
		list = append(list, arbiter.Subject{Kind: arbiter.Tunnel, Name: k.tunnel})
	}
	for _, addr := range slices.Compact([]netip.Addr{k.neighbor.Scoped(), k.gateway}) {
		if addr.IsValid() {
			list = append(list, arbiter.Subject{Kind: arbiter.Neighbor, Addr: addr})
		}
	}
	return list
}

// String names the next hop for operators.
func (k hopKey) String() string {
	switch {
	case k.tunnel != "":
		return "tunnel " + k.tunnel
	case k.action == asic.ToRouter:
		if id, ok := asic.ExitOf(k.router); ok {
			return fmt.Sprint("exit ", id)
		}
		return fmt.Sprint("router ", k.router)
	case k.action == asic.Local:
		return "local"
	case k.action == asic.Discard:
		return "discard"
	case !k.neighbor.Addr.IsValid():
		return k.neighbor.Port
	}
	return fmt.Sprintf("%v on %s", k.neighbor.Addr, k.neighbor.Port)
}

// Steer implements [arbiter.Actuator].
func (s *steering) Steer(changes []arbiter.Change) ([]arbiter.Effect, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range changes {
		if delete(s.bad, c.Subject); c.Bad {
			s.bad[c.Subject] = true
		}
	}
	before := s.failures
	written, err := s.write()
	if err != nil {
		return nil, err
	}
	moves := sync.OnceValue(func() []move { return s.moves(before, written) })
	effects, shares := make([]arbiter.Effect, len(changes)), s.shares(written)
	for i, c := range changes {
		own := shares[c.Subject]
		effects[i] = arbiter.Effect{Writes: own.Len(), Traffic: func() arbiter.Traffic { return sum(moves(), own) }}
	}
	return effects, nil
}

// shares sorts the entries of a write by the subjects that they concern.
func (s *steering) shares(written asic.Steering) map[arbiter.Subject]asic.Steering {
	shares := map[arbiter.Subject]asic.Steering{}
	of := func(subject arbiter.Subject) asic.Steering {
		if _, ok := shares[subject]; !ok {
			shares[subject] = asic.Steering{Down: map[asic.NextHopID]bool{}, Diverted: map[asic.LinkID]bool{}}
		}
		return shares[subject]
	}
	for id, down := range written.Down {
		for _, subject := range s.hops[id].subjects() {
			of(subject).Down[id] = down
		}
	}
	for id, diverted := range written.Diverted {
		of(s.links[id].subject()).Diverted[id] = diverted
	}
	return shares
}

// sync writes the failure state of next hops and links that have come or gone.
func (s *steering) sync() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.inSync {
		return nil
	}
	_, err := s.write()
	return err
}

// write tells the data plane how the failure state differs from what it has. It
// replaces the maps of s.failures and never changes them, so they can be shared.
func (s *steering) write() (asic.Steering, error) {
	want := asic.Steering{Down: map[asic.NextHopID]bool{}, Diverted: map[asic.LinkID]bool{}}
	if len(s.bad) > 0 {
		for id, hop := range s.hops {
			if slices.ContainsFunc(hop.subjects(), func(subject arbiter.Subject) bool { return s.bad[subject] }) {
				want.Down[id] = true
			}
		}
		for id, link := range s.links {
			if s.bad[link.subject()] {
				want.Diverted[id] = true
			}
		}
	}
	change := asic.Steering{Down: difference(s.failures.Down, want.Down), Diverted: difference(s.failures.Diverted, want.Diverted)}
	if change.Len() > 0 {
		if err := s.device.Steer(change); err != nil {
			s.inSync = false
			s.failures = asic.Steering{Down: doubt(s.failures.Down, change.Down), Diverted: doubt(s.failures.Diverted, change.Diverted)}
			return asic.Steering{}, err
		}
	}
	s.failures, s.inSync = want, true
	return change, nil
}

func difference[K comparable](have, want map[K]bool) map[K]bool {
	change := map[K]bool{}
	for id := range have {
		if !want[id] {
			change[id] = false
		}
	}
	for id := range want {
		if !have[id] {
			change[id] = true
		}
	}
	return change
}

func doubt[K comparable](have, doubtful map[K]bool) map[K]bool {
	have = maps.Clone(have)
	for id := range doubtful {
		have[id] = false
	}
	return have
}

// assume records failure state that the data plane has from elsewhere.
func (s *steering) assume(failures asic.Steering) {
	s.edit(func() {
		s.failures = asic.Steering{Down: doubt(s.failures.Down, failures.Down), Diverted: doubt(s.failures.Diverted, failures.Diverted)}
		s.inSync = false
	})
}

func (s *steering) distrust() { s.assume(s.state()) }

// state is the failure state in the data plane. The caller must not change it.
func (s *steering) state() asic.Steering {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failures
}

func (s *steering) avoided() map[arbiter.Subject]bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.bad)
}

func (s *steering) edit(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *steering) addHop(id asic.NextHopID, key hopKey) {
	s.edit(func() { s.hops[id], s.inSync = key, false })
}

func (s *steering) removeHop(id asic.NextHopID) {
	s.edit(func() { delete(s.hops, id); s.inSync = false })
}

func (s *steering) addLink(id asic.LinkID, link Link) {
	s.edit(func() { s.links[id], s.inSync = link, false })
}

func (s *steering) removeLink(id asic.LinkID) {
	s.edit(func() { delete(s.links, id); s.inSync = false })
}

func (s *steering) setGroups(written []asic.Update[asic.GroupID, asic.Group]) {
	s.edit(func() {
		for _, u := range written {
			s.groups[u.Key] = u.Value
		}
	})
}

func (s *steering) removeGroup(id asic.GroupID) { s.edit(func() { delete(s.groups, id) }) }

func (s *steering) addTag(id asic.TagID, tag asic.Tag, load *tagLoad) {
	s.edit(func() { s.tags[id] = loadedTag{tag, load} })
}

func (s *steering) removeTag(id asic.TagID) { s.edit(func() { delete(s.tags, id) }) }
