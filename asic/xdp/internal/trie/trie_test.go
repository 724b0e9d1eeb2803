package trie

import (
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
)

const maxTag = 9

func newMemory(nodes, monitored int) Memory {
	return Memory{
		Top: make([]uint32, 2<<TopBits), Root4: make([]uint32, 1<<Root4Bits), Root6: make([]uint32, 1<<Root6Bits),
		Nodes: make([]uint32, nodes*nodeSlots), Covers: make([]uint32, nodes), Monitored: make([]asic.Route, monitored),
	}
}

func routesOf(t *Trie) map[netip.Prefix]asic.Route {
	routes := map[netip.Prefix]asic.Route{}
	for _, u := range t.Routes() {
		routes[u.Key] = u.Value
	}
	return routes
}

// The pools are so small that writes often fail, and each round has a new writer.
func TestChurnLeavesNothingBehind(t *testing.T) {
	mem, r := newMemory(300, 20), rand.New(rand.NewPCG(1, 1))
	want, refused := map[netip.Prefix]asic.Route{}, 0
	var trie *Trie
	for range 3 {
		trie = New(mem, maxTag, func() {})
		trie.Adopt()
		for p, route := range want {
			// What was hidden is not adopted, and is the caller's to write again.
			if err := trie.Put(p, route); err != nil && !errors.Is(err, asic.ErrFull) {
				t.Fatal(err)
			}
		}
		seen := slices.SortedFunc(maps.Keys(want), netip.Prefix.Compare)
		for range 1500 {
			p, route := asictest.RandomPrefix(r), asic.Route{Tag: asic.TagID(1 + r.IntN(maxTag)), FancySlot: uint16(r.IntN(5) / 4)}
			if seen = append(seen, p); r.IntN(2) == 0 {
				p = seen[r.IntN(len(seen))]
				trie.Delete(p)
				delete(want, p)
			} else if err := trie.Put(p, route); err == nil {
				want[p] = route
			} else {
				refused++
			}
		}
		if got := routesOf(trie); !maps.Equal(got, want) {
			t.Fatalf("the trie has %d routes, want %d", len(got), len(want))
		}
	}
	for p := range want {
		trie.Delete(p)
	}
	if refused == 0 || len(trie.Routes()) > 0 || slices.Max(slices.Concat(trie.reach[:]...)) > 0 {
		t.Errorf("%d writes were refused, and %v with a reach of %v is left", refused, trie.Routes(), trie.reach)
	}
	for _, p := range []pool{trie.nodes, trie.monitored} {
		if used := int(p.next) - 1 - len(p.free) - len(p.retired); used != 0 {
			t.Errorf("%d of a pool of %d have leaked", used, p.size)
		}
	}
}

func TestAdoptFinishesAnInterruptedWrite(t *testing.T) {
	mem := newMemory(2, 2)
	if err := New(mem, maxTag, nil).Put(netip.MustParsePrefix("10.1.0.0/16"), asic.Route{Tag: 1}); err != nil {
		t.Fatal(err)
	}
	slots := mem.Root4[0x0a0100:0x0a0200]
	whole := slices.Clone(slots)
	clear(slots[100:])
	if New(mem, maxTag, nil).Adopt(); !slices.Equal(slots, whole) {
		t.Errorf("the route's slots are %x", slots)
	}
}
