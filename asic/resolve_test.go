package asic

import (
	"slices"
	"testing"
)

func TestResolve(t *testing.T) {
	groups := map[GroupID]Group{
		1: {Members: []Member{{10, 1}, {11, 1}}},
		2: {Members: []Member{{20, 1}}},
		3: {Members: []Member{{30, 1}}},
		4: {Members: []Member{{40, 1}}},
	}
	tag := Tag{
		Paths: [4]GroupID{1, 2, 3, 4},
		Links: [MaxLinks]TagLink{
			{ID: 1, Crossed: 0b0001, Detour: 3},
			{ID: 2, Crossed: 0b0011, Detour: 2},
			{ID: 3, Crossed: 0b0010},
		},
	}
	for _, tc := range []struct {
		name          string
		down, flagged []NextHopID
		diverted      []LinkID
		stalled       uint8
		want          []NextHopID
		noGoodPath    bool
	}{
		{name: "healthy", want: []NextHopID{10, 11}},
		{name: "one member down", down: []NextHopID{10}, want: []NextHopID{11}},
		{name: "primary down", down: []NextHopID{10, 11}, want: []NextHopID{20}},
		{name: "down and flagged", down: []NextHopID{10}, flagged: []NextHopID{11, 20}, want: []NextHopID{30}},
		{name: "the detour comes before the backups", diverted: []LinkID{1}, want: []NextHopID{40}},
		{name: "the nearest link names the detour", diverted: []LinkID{2, 1}, want: []NextHopID{40}},
		{name: "detour down", diverted: []LinkID{2}, down: []NextHopID{30}, want: []NextHopID{40}},
		{name: "only the backup crosses the link", diverted: []LinkID{3}, want: []NextHopID{10, 11}},
		{name: "that backup is passed over", diverted: []LinkID{3}, down: []NextHopID{10, 11}, want: []NextHopID{30}},
		{name: "stalled", stalled: 0b0011, want: []NextHopID{30}},
		{name: "no good backup", stalled: 0b1111, down: []NextHopID{10}, want: []NextHopID{11}, noGoodPath: true},
		{name: "all down", down: []NextHopID{10, 11, 20, 30, 40}, want: []NextHopID{10, 11}, noGoodPath: true},
	} {
		t.Run(tc.name, func(t *testing.T) {
			choice := Resolve(tag, Conditions{
				Group:    func(id GroupID) Group { return groups[id] },
				Failures: Steering{Down: set(tc.down), Diverted: set(tc.diverted)},
				Flagged:  func(id NextHopID) bool { return slices.Contains(tc.flagged, id) },
				Stalled:  tc.stalled,
			})
			var got []NextHopID
			for _, m := range choice.Members {
				got = append(got, m.NextHop)
			}
			if !slices.Equal(got, tc.want) || choice.Good == tc.noGoodPath {
				t.Errorf("got %v (good: %v), want %v", got, choice.Good, tc.want)
			}
		})
	}
}

func set[K comparable](keys []K) map[K]bool {
	m := map[K]bool{}
	for _, k := range keys {
		m[k] = true
	}
	return m
}
