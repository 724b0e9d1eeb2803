package tofino

import (
	"errors"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

var rerouteTree = asic.FancyTree{Base: 8, Width: 190, Depth: 3}

// newRerouteRig has a tag for every ten prefixes. Those of tag 1 go over the
// next hops 3 to 6, and all others over next hop 1 and AS link 1, with next hop 2
// as their backup. Blink watches 10.0.1.0/24.
func newRerouteRig(t testing.TB, prefixes int) *rig {
	r := newRig(t)
	r.must(errors.Join(asictest.Wire(r, 6), r.SetFancyTree(rerouteTree), r.WriteGroups(put(asic.GroupID(7), group(3, 4, 5, 6)))))
	tags := put(asic.TagID(1), asic.Tag{Paths: [4]asic.GroupID{7}})
	for id := 2; id <= prefixes/10; id++ {
		tag := asic.Tag{Paths: [4]asic.GroupID{1, 2}}
		tag.Links[id%asic.MaxLinks] = asic.TagLink{ID: 1, Crossed: 1}
		tags = append(tags, put(asic.TagID(id), tag)...)
	}
	routes := someRoutes(prefixes, len(tags))
	routes[1].Value.BlinkSlot, routes[2].Value.FancySlot = 1, 1
	params := asic.DefaultBlinkParams()
	params.Threshold, params.MaxReroutes = 1, 65535
	r.must(errors.Join(r.WriteTags(tags), r.WriteRoutes(routes), r.ConfigureBlink(params), r.WriteBlinkSlots(put(uint16(1), asic.BlinkSlot{}))))
	return r
}

func down(hop asic.NextHopID) func(*rig, bool) error {
	return func(r *rig, failed bool) error {
		return r.Steer(asic.Steering{Down: map[asic.NextHopID]bool{hop: failed}})
	}
}

func flagged(prefix string, slot uint16) func(*rig, bool) error {
	return func(r *rig, failed bool) error {
		return r.SetFancyFlags([]asic.FancyFlag{rerouteTree.Flag(2, netip.MustParsePrefix(prefix), slot)}[:bit(failed)])
	}
}

// reroutes are the kinds of failure. Each takes traffic for dst off the next hop from.
var reroutes = []struct {
	name string
	dst  string
	from asic.NextHopID
	set  func(r *rig, failed bool) error
}{
	{"next-hop", "10.0.3.1", 1, down(1)},
	{"member-of-four", "10.0.0.1", 3, down(3)},
	{"as-link", "10.0.3.1", 1, func(r *rig, failed bool) error {
		return r.Steer(asic.Steering{Diverted: map[asic.LinkID]bool{1: failed}})
	}},
	{"fancy-slot", "10.0.2.1", 1, flagged("10.0.2.0/24", 1)},
	{"fancy-path", "10.0.3.1", 1, flagged("10.0.3.0/24", 0)},
	{"blink", "10.0.1.1", 1, func(r *rig, failed bool) error {
		if !failed {
			<-r.Events()
			return r.WriteBlinkSlots(put(uint16(1), asic.BlinkSlot{}))
		}
		r.process(1, blinkSegment)
		r.process(1, blinkSegment)
		return nil
	}},
}

var blinkSegment = asictest.Packet{Dst: netip.MustParseAddr("10.0.1.1"), TCP: &layers.TCP{ACK: true}, Payload: 100}.Frame()

func TestRerouteCostsTheSameForAnyNumberOfPrefixes(t *testing.T) {
	t.Parallel()
	small, large := newRerouteRig(t, 40), newRerouteRig(t, 4000)
	for _, kind := range reroutes {
		var writes []int
		for _, r := range []*rig{small, large} {
			uses := func() bool {
				return slices.Contains(hopSet(netip.MustParseAddr(kind.dst), r.hopOf, 24, nil), kind.from)
			}
			before := uses()
			writes = append(writes, r.writesOf(func() { r.must(kind.set(r, true)) }))
			during := uses()
			if r.must(kind.set(r, false)); !before || during || !uses() {
				t.Errorf("%s: next hop %d is used before: %v, during: %v, after: %v", kind.name, kind.from, before, during, uses())
			}
		}
		if t.Logf("%s: %d writes", kind.name, writes[0]); writes[0] != writes[1] {
			t.Errorf("%s takes %d writes with 40 prefixes, and %d with 4,000", kind.name, writes[0], writes[1])
		}
	}
}

func TestRerouteGoesAheadOfRoutes(t *testing.T) {
	t.Parallel()
	r := newRerouteRig(t, 40)
	routes, ahead, steered := 0, 0, make(chan error)
	r.server.Refuse(func(u bfrt.Update) error {
		if u.Table == health[0] {
			ahead = routes
		}
		if routes += int(bit(u.Table == routes4)); routes == 1 && u.Table == routes4 {
			go func() { steered <- down(1)(r, true) }()
			testenv.Eventually(t, r.rerouteIsWaiting)
		}
		return nil
	})
	r.must(r.WriteRoutes(someRoutes(10*chunkSize, 1)))
	if r.must(<-steered); ahead == 0 || ahead > chunkSize {
		t.Errorf("the reroute was written after %d of %d routes, want at most %d", ahead, routes, chunkSize)
	}
}

func (r *rig) rerouteIsWaiting() error {
	r.turns.mu.Lock()
	defer r.turns.mu.Unlock()
	if r.turns.urgent == 0 {
		return errors.New("no reroute is waiting")
	}
	return nil
}

func TestBlinkReroutesWithoutTheDriver(t *testing.T) {
	t.Parallel()
	r := newRerouteRig(t, 40)
	r.server.Halt()
	r.process(1, blinkSegment)
	r.process(1, blinkSegment)
	r.expectHop("10.0.1.1", 2)

	// Its digest is lost, but the driver finds the verdict when it is back.
	r.server.Resume()
	r.awaitResync()
	r.advance(pollInterval)
	if e, _ := (<-r.Events()).(asic.BlinkEvent); e.Kind != asic.BlinkFailure || e.Slot != 1 {
		t.Errorf("the driver reports %+v", e)
	}
	r.expectHop("10.0.1.1", 2)
}
