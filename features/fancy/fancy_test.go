package fancy

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nosd-router/nosd/asic"
)

func TestCheck(t *testing.T) {
	limits := Limits{Slots: 100, FancyCapacity: asic.FancyCapacity{Counters: 4096, Depth: 4, Zooms: 16}}
	for leaves, want := range map[string]string{
		`"dedicated-prefixes": ["10.0.0.1/24"]`:                 "did you mean 10.0.0.0/24?",
		`"auto-dedicated": 1500`:                                "the memory budget is 20480",
		`"auto-dedicated": 100, "dedicated-prefixes": ["::/0"]`: "101 dedicated prefixes are more than the 100",
		`"auto-dedicated": 100`:                                 "1 interfaces are more than the 0",
	} {
		subtree := `{"config": {"memory": 20480, "depth": 3, "split": 2, ` + leaves + `},
			"interfaces": {"interface": [{"name": "eth1", "config": {"enabled": true}}, {"name": "eth2"}]}}`
		if err := Check([]byte(subtree), limits); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", leaves, err, want)
		}
	}
}

func site(n byte) netip.Prefix { return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, n}), 16) }

func TestChooseHeaviest(t *testing.T) {
	h := heavyHitters{site(1): 100, site(2): 50, site(3): 30, site(4): 10, site(5): 1}
	for name, tc := range map[string]struct {
		n                                 int
		configured, holders, pinned, want []byte
	}{
		"by weight":                    {n: 2, want: []byte{1, 2}},
		"not one that was barely seen": {n: 9, want: []byte{1, 2, 3, 4}},
		"not one that is configured":   {n: 2, configured: []byte{1}, holders: []byte{1}, want: []byte{2, 3}},
		"a holder wins a close call":   {n: 2, holders: []byte{3, 4}, want: []byte{1, 3}},
		"flagged ones stay in place":   {n: 2, holders: []byte{5}, pinned: []byte{1, 5}, want: []byte{5, 2}},
	} {
		sites := func(ns []byte) (all []netip.Prefix) {
			for _, n := range ns {
				all = append(all, site(n))
			}
			return all
		}
		pinned := map[netip.Prefix]bool{}
		for _, p := range sites(tc.pinned) {
			pinned[p] = true
		}
		if got := h.choose(tc.n, sites(tc.configured), sites(tc.holders), pinned); !slices.Equal(got, sites(tc.want)) {
			t.Errorf("%s: got %v, want %v", name, got, sites(tc.want))
		}
	}
}

func TestAssignKeepsSlots(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		some := rapid.SliceOfDistinct(rapid.Map(rapid.ByteMax(20), site), rapid.ID)
		old, wanted := some.Draw(t, "old"), some.Draw(t, "wanted")
		next := assign(old, wanted)
		for _, p := range wanted {
			was, is := slices.Index(old, p), slices.Index(next, p)
			if is < 0 || len(next) != len(wanted) || was >= 0 && was < len(wanted) && was != is {
				t.Fatalf("%v went from slot %d to %d in %v", p, was, is, next)
			}
		}
	})
}
