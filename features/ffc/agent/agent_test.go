package agent

import (
	"maps"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/ffc"
)

func failing(links ...Link) Failures {
	down := map[asic.RouterID]asic.RouterSet{}
	for _, l := range links {
		set := down[l[0]]
		set.Add(l[1])
		down[l[0]] = set
	}
	return FailuresOf(down)
}

func TestRescaling(t *testing.T) {
	flow := Flow{Tunnels: []Tunnel{
		{Label: 20, Path: []asic.RouterID{1, 2, 9}, Weight: 5},
		{Label: 30, Path: []asic.RouterID{1, 3, 9}, Weight: 3},
		{Label: 40, Path: []asic.RouterID{1, 4, 9}, Weight: 2},
		{Label: 50, Path: []asic.RouterID{1, 5, 9}},
	}}
	for _, c := range []struct {
		failed  Failures
		members int
		want    map[uint32]float64
	}{
		{failing(), 3, map[uint32]float64{20: 0.5, 30: 0.3, 40: 0.2}},
		{failing(Link{9, 4}), 3, map[uint32]float64{20: 0.625, 30: 0.375}}, // §2.1
		{failing(Link{1, 2}, Link{3, 9}, Link{9, 4}), 1, map[uint32]float64{50: 1}},
		{failing(Link{1, 2}, Link{3, 9}, Link{9, 4}, Link{5, 1}), 0, nil},
	} {
		down := func(t Tunnel) bool { _, broken := t.Break(c.failed); return broken }
		if got := flow.Shares(down); !maps.Equal(got, c.want) || len(flow.Group(down)) != c.members {
			t.Errorf("with %v down: shares %v in a group of %d, want %v in one of %d", c.failed, got, len(flow.Group(down)), c.want, c.members)
		}
	}
}

func TestMargin(t *testing.T) {
	c := Config{Routers: map[asic.RouterID]Router{1: {Links: 3}, 2: {Links: 2}, 3: {Links: 3}, 4: {Links: 3}}}
	for _, test := range []struct {
		level  ffc.Protection
		failed Failures
		want   Margin
	}{
		{ffc.Protection{}, failing(), Margin{0, 0, Within}},
		{ffc.Protection{}, failing(Link{1, 2}), Margin{-1, 0, Exceeded}},
		{ffc.Protection{Ke: 2}, failing(Link{1, 2}, Link{2, 1}), Margin{1, 0, Within}},
		{ffc.Protection{Ke: 2}, failing(Link{1, 2}, Link{3, 2}), Margin{0, 0, Reached}},
		{ffc.Protection{Ke: 1, Kv: 1}, failing(Link{1, 2}, Link{3, 2}), Margin{1, 0, Reached}},
		{ffc.Protection{Ke: 1, Kv: 1}, failing(Link{1, 2}, Link{1, 3}), Margin{-1, 1, Exceeded}},
	} {
		if got := c.Margin(test.level, test.failed); got != test.want {
			t.Errorf("%v with %v down: %+v, want %+v", test.level, test.failed, got, test.want)
		}
	}
}

func TestFromModelRefuses(t *testing.T) {
	for want, spoil := range map[string]func(*model.Features){
		"needs this router's number":       func(f *model.Features) { f.Core = nil },
		"router 9 is not among":            func(f *model.Features) { f.Ffc.GetOrCreateLabel(99).NextRouter = new(uint8(9)) },
		"needs a next-router":              func(f *model.Features) { f.Ffc.GetOrCreateLabel(99).OutLabel = new(uint32(98)) },
		"visits router 1 twice":            func(f *model.Features) { f.Ffc.Flow["a"].Tunnel[16].Path = []uint8{2, 1} },
		"does not start at":                func(f *model.Features) { f.Ffc.Flow["a"].Tunnel[16].Path = []uint8{3} },
		`10.0.0.0/8 belongs to the flow`:   func(f *model.Features) { f.Ffc.GetOrCreateFlow("b").Prefixes = []string{"10.0.0.0/8"} },
		`label 16 belongs to the flow "a"`: func(f *model.Features) { f.Ffc.GetOrCreateFlow("b").GetOrCreateTunnel(16).Path = []uint8{2} },
	} {
		d := &model.Device{}
		features := d.GetOrCreateFeatures()
		features.GetOrCreateCore().Router = new(uint8(1))
		features.Core.GetOrCreateNeighbor(2)
		flow := features.GetOrCreateFfc().GetOrCreateFlow("a")
		flow.Prefixes, flow.GetOrCreateTunnel(16).Path = []string{"10.0.0.0/8"}, []uint8{2, 3}
		if _, err := FromModel(d); err != nil {
			t.Fatal(err)
		}
		spoil(features)
		if _, err := FromModel(d); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
