package rollout

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/ffc"
)

// fakeRouter records what it is given. It hangs from its failAt'th request on.
type fakeRouter struct {
	number           uint8
	config           *model.Features_Ffc
	requests, failAt int
	history          []string
}

func (r *fakeRouter) answer(ctx context.Context) error {
	if r.requests++; r.failAt > 0 && r.requests >= r.failAt {
		<-ctx.Done()
		return errors.New("no answer")
	}
	return nil
}

func (r *fakeRouter) Features(ctx context.Context) (*model.Features, error) {
	return &model.Features{Core: &model.Features_Core{Router: &r.number}, Ffc: r.config}, r.answer(ctx)
}

func (r *fakeRouter) Replace(ctx context.Context, c *model.Features_Ffc) error {
	if err := r.answer(ctx); err != nil {
		return err
	}
	r.config = c
	if f := c.GetFlow("d"); f != nil {
		if entry := fmt.Sprint(f.GetRate(), " by ", f.Tunnel[uint32(r.number)*100].GetWeight()); len(r.history) == 0 || r.history[len(r.history)-1] != entry {
			r.history = append(r.history, entry)
		}
	}
	return nil
}

// square is a plan in which a and b send to d, directly and through c.
func square(rateA, rateB, direct float64) *ffc.Plan {
	plan := &ffc.Plan{Unit: "bps", Limiters: ffc.Ordered, Protection: ffc.Protection{Kc: 1, Ke: 1}}
	for _, link := range []string{"ac", "ad", "bc", "bd", "cd"} {
		plan.Links = append(plan.Links, ffc.Link{Hop: ffc.Hop{Src: link[:1], Dst: link[1:]}, Capacity: 10})
	}
	for i, src := range []string{"a", "b"} {
		label := uint32(i+1) * 100
		plan.Flows = append(plan.Flows, ffc.Flow{FlowID: ffc.FlowID{Src: src, Dst: "d"}, Rate: []float64{rateA, rateB}[i], Tunnels: []ffc.Tunnel{
			{Path: []string{src, "d"}, Allocation: direct, Label: label}, {Path: []string{src, "c", "d"}, Allocation: 4, Label: label + 1},
		}})
	}
	return plan
}

type fleet map[string]*fakeRouter

func newFleet() fleet {
	return fleet{"a": {number: 1}, "b": {number: 2}, "c": {number: 3}, "d": {number: 4}}
}

// apply installs a plan, with the named routers failing from the given request on.
func (f fleet) apply(t *testing.T, plan *ffc.Plan, failAt map[string]int) (*Result, error) {
	inventory, sessions := Inventory{}, map[string]Session{}
	for name, r := range f {
		r.requests, r.failAt, r.history = 0, failAt[name], nil
		sessions[name] = r
		inventory[name] = Router{Number: name[0] - 'a' + 1, Address: name, Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}
	}
	return Apply(t.Context(), plan, inventory, Options{Sessions: sessions, Timeout: time.Second})
}

// update installs one plan, and returns the plan that is to follow it.
func (f fleet) update(t *testing.T) *ffc.Plan {
	first, next := square(8, 2, 4), square(3, 7, 2)
	if result, err := f.apply(t, first, nil); err != nil || len(result.Updated) != 4 {
		t.Fatal(result, err)
	}
	next.Previous = []ffc.Stage{{Flows: first.Flows}}
	return next
}

func TestRatesFallBeforeWeightsChangeAndRiseAfter(t *testing.T) {
	f := newFleet()
	result, err := f.apply(t, f.update(t), nil)
	if err != nil || len(result.Warnings) > 0 {
		t.Fatal(result, err)
	}
	for name, want := range map[string]string{"a": "[3 by 10000 3 by 5000]", "b": "[2 by 5000 7 by 5000]"} {
		if got := fmt.Sprint(f[name].history); got != want {
			t.Errorf("%s went through %s, want %s", name, got, want)
		}
	}
	if c := f["c"].config; c.Label[101].GetNextRouter() != 4 || c.Router[4].GetLinks() != 3 || c.Level[0].GetKe() != 1 || f["d"].config.Label[101].NextRouter != nil {
		t.Errorf("c has %+v", c)
	}
}

func TestGoesOnWhileAtMostKcFail(t *testing.T) {
	for _, c := range []struct {
		failAt   map[string]int
		complete bool
		rateOfB  uint64
	}{
		{map[string]int{"a": 2}, true, 7},
		{map[string]int{"c": 1}, true, 7}, // its labels are the previous plan's
		{map[string]int{"a": 2, "c": 1}, false, 2},
	} {
		synctest.Test(t, func(t *testing.T) {
			f := newFleet()
			result, err := f.apply(t, f.update(t), c.failAt)
			if got := f["b"].config.Flow["d"].GetRate(); (err == nil) != c.complete || result.Complete != c.complete || len(result.Failed) != len(c.failAt) || got != c.rateOfB {
				t.Errorf("with %v failing: %+v, %v, and b sends %d", c.failAt, result, err, got)
			}
		})
	}
}

func TestNoIngressSendsIntoATunnelWithoutLabels(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFleet()
		plan := f.update(t)
		plan.Protection.Kc, plan.Flows[1].Tunnels[1].Label = 2, 999
		result, err := f.apply(t, plan, map[string]int{"c": 2})
		if err != nil || fmt.Sprint(result.Updated) != "[a d]" || !strings.Contains(result.Failed[1].Error, "held back") {
			t.Fatal(result, err)
		}
		if f["d"].config.Label[201] == nil {
			t.Error("d has lost a label on which b still sends")
		}
		if _, err := f.apply(t, plan, nil); err != nil || f["d"].config.Label[201] != nil {
			t.Errorf("a second try leaves the old label: %v", err)
		}
	})
}

func TestWrongRouterIsNotTouched(t *testing.T) {
	f := newFleet()
	f["a"].number = 9
	if result, _ := f.apply(t, square(1, 1, 1), nil); f["a"].requests != 1 || !strings.Contains(result.Failed[0].Error, "its number") {
		t.Errorf("%+v", result)
	}
}

func TestBadInventories(t *testing.T) {
	for text, want := range map[string]string{
		"":                           "empty",
		"routers: {a: {address: x}}": "needs its number",
		"routers: {a: {number: 1}}":  "either an address or a state-dir",
		"routers: {a: {number: 1, address: x}, b: {number: 1, address: y}}": "both have the number 1",
		"routers: {a: {number: 1, address: x, prefixes: [10.0.0.1/8]}}":     "bits set",
		"routers: {a: {number: 1, addr: x}}":                                "field addr not found",
	} {
		if _, err := parseInventory(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func FuzzInventory(f *testing.F) {
	f.Add("routers: {a: {number: 1, state-dir: x, priority-prefixes: {5: [10.0.0.0/8]}}}")
	f.Fuzz(func(t *testing.T, text string) {
		inventory, _ := parseInventory(text)
		for name, r := range inventory {
			if r.Number == 0 {
				t.Errorf("accepted %s without a number", name)
			}
		}
	})
}
