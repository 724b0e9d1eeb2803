package fib

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/fake"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
)

// history is a seeded run of everything that can happen to a FIB.
type history struct {
	*rig
	*rand.Rand
	links   []Link
	statics []Route
}

const historyPrefixes = 12

// nested gives prefixes that cover one another.
func nested(i int) netip.Prefix { return netip.PrefixFrom(nth(i).Addr(), 24-i%3).Masked() }

func newHistory(r *rig, seed uint64) *history {
	h := &history{rig: r, Rand: rand.New(rand.NewPCG(seed, 0))}
	for n := 1; n <= neighbors; n++ {
		for as := uint32(10); as < 13; as++ {
			h.links = append(h.links, Link{peer(n), uint32(n), as}, Link{peer(n), as, 20})
		}
	}
	r.arbiter.Configure(arbiter.Settings{HoldDown: time.Second, MaxHoldDown: 4 * time.Second})
	return h
}

func (h *history) changeRoute() {
	route := Learned{Prefix: nested(h.IntN(historyPrefixes)), Equal: 1 + h.IntN(2)}
	for _, n := range h.Perm(neighbors)[:h.IntN(neighbors+1)] {
		route.Paths = append(route.Paths, via(n+1, uint32(n+1), 10+h.Uint32N(3), 20))
	}
	h.learn(route)
}

func (h *history) giveEvidence() {
	n := 1 + h.IntN(neighbors)
	e := []arbiter.Evidence{
		{Source: "bfd", Subject: neighbor(n)},
		{Source: "fancy", Subject: port(n)},
		{Source: "swift", Subject: h.links[h.IntN(len(h.links))].subject()},
	}[h.IntN(3)]
	if e.Lease = time.Duration(1+h.IntN(5000)) * time.Millisecond; h.IntN(4) == 0 {
		h.arbiter.Clear(e.Source, e.Subject)
	} else {
		h.check(h.arbiter.Assert(e))
	}
}

func (h *history) changeOtherRoutes() {
	h.statics = nil
	slots := map[netip.Prefix]uint16{}
	for i := range h.IntN(4) {
		gateway := Via{Addr: peer(1 + h.IntN(neighbors)), Tracked: h.IntN(2) == 0}
		h.statics = append(h.statics, Route{Prefix: nested(h.IntN(historyPrefixes)), Distance: 1 + h.Uint32N(40), Vias: []Via{gateway}})
		slots[nth(h.IntN(historyPrefixes))] = uint16(i + 1)
	}
	h.SetRoutes("static", h.statics)
	h.check(h.Monitor(SlotKind(h.IntN(2)), slots))
}

func (h *history) changeFault() {
	random, odds := rand.New(rand.NewPCG(h.Uint64(), 0)), 2+h.IntN(10)
	failure := []error{nil, fake.ErrLost, errors.New("refused"), asic.ErrFull}[h.IntN(4)]
	h.device.SetFault(func(fake.Table, any) error {
		if random.IntN(odds) == 0 {
			return failure
		}
		return nil
	})
}

func (h *history) pause() { time.Sleep(time.Duration(h.IntN(1000)) * time.Millisecond) }

func (h *history) encode() { h.EncodeLinks(h.links[h.IntN(len(h.links)):]) }

func eachHistory(t *testing.T, test func(*history)) {
	for seed := range uint64(40) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			run(t, asic.Capacity{FancySlots: 4, BlinkSlots: 4}, func(r *rig) { test(newHistory(r, seed)) })
		})
	}
}

// Whatever the order of evidence, expiry, route changes and failed writes, the
// data plane ends as if only the last routes had ever been known.
func TestEveryHistoryEndsAsRoutingAloneWould(t *testing.T) {
	eachHistory(t, func(h *history) {
		steps := []func(){h.changeRoute, h.changeRoute, h.giveEvidence, h.changeOtherRoutes, h.changeFault, h.pause, h.encode}
		for range 150 {
			steps[h.IntN(len(steps))]()
			synctest.Wait()
			h.dump()
		}
		h.device.SetFault(nil)
		h.settle()
		h.EncodeLinks(nil)
		h.check(h.Monitor(FancySlot, nil))
		h.check(h.Monitor(BlinkSlot, nil))
		h.settle()
		h.wantAlarms()

		fresh := newRig(h.t, fake.New(fake.Options{}))
		fresh.SetRoutes("static", h.statics)
		fresh.learn(slices.Collect(maps.Values(h.routes))...)
		fresh.settle()
		for i := range historyPrefixes {
			h.want(nth(i).Addr().String(), fresh.exits(nth(i).Addr()))
		}
		if h.size() != fresh.size() || !slices.Equal(h.Usage()[2:], fresh.Usage()[2:]) || h.prefixes.Len() != fresh.prefixes.Len() {
			h.t.Errorf("has %s and %v; routing alone gives %s and %v", h.size(), h.Usage(), fresh.size(), fresh.Usage())
		}
	})
}

// Traffic that has left its primary is never on a next hop that a detector holds
// to be bad, nor behind a link of that primary which is diverted.
func TestNoBackupIsOneThatIsHeldToBeBad(t *testing.T) {
	moved := 0
	eachHistory(t, func(h *history) {
		h.EncodeLinks(h.links)
		steps := []func(){h.changeRoute, h.giveEvidence, h.pause}
		for range 150 {
			steps[h.IntN(len(steps))]()
			synctest.Wait()
			bad := h.steering.avoided()
			for i := range historyPrefixes {
				match, _, _ := h.device.Lookup(nth(i).Addr())
				route, exits := h.routes[match], h.exits(nth(i).Addr())
				for rank, path := range route.Paths {
					n := int(path.AS[0])
					if rank < route.Equal || !strings.Contains(exits, fmt.Sprint(n)) {
						continue
					}
					moved++
					if shared := (Link{route.Paths[0].Peer, path.AS[1], 20}); bad[port(n)] || bad[neighbor(n)] ||
						route.Paths[0].AS[1] == shared.From && bad[shared.subject()] {
						h.t.Fatalf("%v with %v moved to %s, against %v", match, route.Paths, exits, bad)
					}
				}
			}
		}
	})
	if moved == 0 {
		t.Error("no history moved any traffic")
	}
}
