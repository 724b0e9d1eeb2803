package infer

import (
	"errors"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/nosd-router/nosd/bgp/mrt"
	"github.com/nosd-router/nosd/internal/testenv"
)

func (r *rig) expectEncoded(t *testing.T, want ...Link) {
	t.Helper()
	var got []Link
	for _, w := range r.Encoded() {
		got = append(got, w.Link)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("encoded %v, want %v", got, want)
	}
}

func TestTheHeaviestLinksFillTheBudget(t *testing.T) {
	r := newRig(func(p *Params) { p.TagBits, p.MinRoutes = 3, 10 })
	r.originate(100, 2, 3, 30)
	r.originate(90, 2, 4, 40) // a second bit for position 1, and none left for position 2
	r.originate(80, 2, 5)     // room in those two bits
	r.originate(70, 2, 6)
	r.Encode()
	r.expectEncoded(t, Link{2, 3}, Link{3, 30}, Link{2, 4}, Link{2, 5})
}

func TestLightAndDeepLinksAreLeftOut(t *testing.T) {
	r := newRig()
	r.originate(1499, 2, 9)
	r.originate(1500, 2, 3, 4, 5, 6, 7)
	r.Encode()
	r.expectEncoded(t, Link{2, 3}, Link{3, 4}, Link{4, 5}, Link{5, 6})
}

func TestTheEncodingFollowsTheTableWithoutFlapping(t *testing.T) {
	r := newRig()
	review := func(d time.Duration) { r.wait(d); r.Review() }
	first := r.originate(3000, 2, 3)
	review(time.Second)
	r.expectEncoded(t) // The table is still loading.
	review(time.Second)
	r.expectEncoded(t, Link{2, 3})

	r.announce(first[:1600], 2, 4)
	review(reviewInterval)
	r.expectEncoded(t, Link{2, 3}, Link{2, 4}) // 1,400 is too few to get in, but enough to stay.

	r.withdraw(first)
	review(time.Second)
	review(time.Second)
	r.expectEncoded(t, Link{2, 3}, Link{2, 4}) // not during a burst
	review(time.Minute)
	r.expectEncoded(t)
}

// Of the times that a route crosses a link with 1,500 routes or more, however
// deep in its path, the tags of 18 bits catch at least as many as the paper's.
func TestTagsCoverARealTable(t *testing.T) {
	archive, err := mrt.Open(testenv.Shared(t, "data/bgp/updates.et-header.2015.gz"))
	if err != nil {
		t.Fatal(err)
	}
	r := newRig()
	for err == nil {
		var e mrt.Event
		if e, err = archive.Next(); e.Kind == mrt.Announce {
			for _, prefix := range e.Prefixes {
				r.Announce(Route{Prefix: prefix}, e.ASPath.Sequence())
			}
		}
	}
	if closeErr := archive.Close(); !errors.Is(err, io.EOF) || closeErr != nil {
		t.Fatal(err, closeErr)
	}
	r.Encode()
	heavy := r.Weights(255, r.params.MinRoutes)
	total := func(weights []Weight) (n int) {
		for _, w := range weights {
			n += w.Routes
		}
		return n
	}
	coverage := float64(total(r.Encoded())) / float64(total(heavy))
	t.Logf("%d routes; %d of %d heavy links are encoded, covering %.2f%%", r.Len(), len(r.Encoded()), len(heavy), 100*coverage)
	if r.Len() < 577_000 || coverage < 0.987 {
		t.Error("want 98.7% of a full table")
	}
}

func TestBlame(t *testing.T) {
	r := newRig(func(p *Params) { p.MinRoutes = 10 })
	r.originate(100, 2, 5)
	r.originate(100, 2, 5, 6)
	r.originate(100, 2, 5, 6, 8)
	r.originate(100, 2, 4)
	r.Encode()
	behind := func(failed bool, origins int, path ...uint32) (witnesses []Witness) {
		for origin := range uint32(origins) {
			witnesses = append(witnesses, Witness{append(slices.Clone(path), 100+origin), failed})
		}
		return witnesses
	}
	for name, c := range map[string]struct {
		witnesses [][]Witness
		want      []Link
	}{
		"one prefix":                {[][]Witness{behind(true, 1, 2, 5, 6)}, nil},
		"many prefixes, one origin": {slices.Repeat([][]Witness{behind(true, 1, 2, 5, 6)}, 9), nil},
		"the link that moves least": {[][]Witness{behind(true, 3, 2, 5, 6, 8)}, []Link{{6, 8}}},
		"the link that explains all": {
			[][]Witness{behind(true, 3, 2, 5, 6, 8), behind(true, 5, 2, 5, 6)}, []Link{{5, 6}},
		},
		"healthy prefixes defend their link": {[][]Witness{behind(true, 3, 2, 5, 6), behind(false, 2, 2, 5, 6)}, nil},
		"and so narrow the blame": {
			[][]Witness{behind(true, 3, 2, 5, 6, 8), behind(true, 4, 2, 5)[3:], behind(false, 2, 2, 5, 6)}, []Link{{6, 8}},
		},
		"one straggler does not": {[][]Witness{behind(true, 4, 2, 5, 6), behind(false, 1, 2, 5, 6)}, []Link{{5, 6}}},
		"two failures":           {[][]Witness{behind(true, 3, 2, 5, 6), behind(true, 3, 2, 4)}, []Link{{2, 4}, {5, 6}}},
	} {
		if got := r.Blame(slices.Concat(c.witnesses...)); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
