package tree

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"pgregory.net/rapid"
)

func drawTree(t *rapid.T) *Node {
	root := New()
	for range rapid.IntRange(0, 12).Draw(t, "leaves") {
		name, index := rapid.IntRange(0, 2).Draw(t, "name"), rapid.IntRange(0, 2).Draw(t, "index")
		paths, err := Parse(fmt.Sprintf("/interfaces/interface[name=e%d]/", name) + rapid.SampledFrom([]string{
			"config/description", fmt.Sprintf("subinterfaces/subinterface[index=%d]/config/description", index),
		}).Draw(t, "leaf"))
		if err != nil {
			t.Fatal(err)
		}
		root.Update(paths[0], &Node{Schema: paths[0].Schema(), Value: rapid.SampledFrom([]string{"a", "b"}).Draw(t, "value")})
	}
	return root
}

// This is what a subscriber relies on.
func TestDifferencesTurnOneTreeIntoTheOther(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		old, now := drawTree(t), drawTree(t)
		copied := old.Clone()
		Diff(old, now, nil, func(at Path, _, now *Node) {
			if now == nil {
				copied.Delete(at)
			} else {
				copied.Update(at, now)
			}
		})
		if !Equal(copied, now) {
			t.Fatalf("got %s, want %s", copied.JSON(Plain), now.JSON(Plain))
		}
	})
}

func TestOverlayIsMergeWithoutChange(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		base, top := drawTree(t), drawTree(t)
		before, merged := slices.Concat(base.JSON(Plain), top.JSON(Plain)), base.Clone()
		merged.Merge(top)
		if got := Overlay(base, top); !Equal(got, merged) || !slices.Equal(before, slices.Concat(base.JSON(Plain), top.JSON(Plain))) {
			t.Fatalf("got %s, want %s", got.JSON(Plain), merged.JSON(Plain))
		}
	})
}

func TestKeysSortAsPeopleExpect(t *testing.T) {
	want := []string{"9", "10", "10.0.2.0/24", "10.0.10.0/24", "eth", "eth2", "eth2.7", "eth10", "lo"}
	got := slices.Clone(want)
	slices.Reverse(got)
	if slices.SortFunc(got, CompareText); !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

// FuzzSet takes a path and a value through what a Set and a Get do with them.
func FuzzSet(f *testing.F) {
	f.Add("/interfaces/interface[name=eth0]/config", `{"mtu": 1500}`)
	f.Add("/interfaces/interface", `[{"name": "a"}]`)
	f.Add("/.../statement[name=*]/*/config", `{}`)
	f.Add("/features/blink/config/prefixes", `["10.0.0.0/8"]`)
	f.Fuzz(func(t *testing.T, text, json string) {
		paths, err := Parse(text)
		if err != nil {
			return
		}
		root, path := New(), paths[0]
		value, err := DecodeValue(path, &gpb.TypedValue{Value: &gpb.TypedValue_JsonVal{JsonVal: []byte(json)}}, ConfigOnly)
		if err != nil || !path.Concrete() {
			return
		}
		if root.Replace(path, value); root.Validate() != nil {
			return
		}
		if saved, err := Decode(nil, FromConfig(root.Device()).JSON(Stored), ConfigOnly); err != nil || !Equal(root, saved) {
			t.Fatalf("%s does not survive being saved: %v", root.JSON(Stored), err)
		}
		root.Applied().WithDefault(path).Walk(path, func(Path, *Node) {})
		root.Delete(path)
	})
}

func TestWhatIsTooLargeToReadIsNotValid(t *testing.T) {
	paths, err := Parse("/routing-policy/defined-sets/neighbor-sets/neighbor-set[name=s]/config/address")
	if err != nil {
		t.Fatal(err)
	}
	root := New()
	root.Update(paths[0], &Node{Schema: paths[0].Schema(), Value: slices.Repeat([]any{"192.0.2.1"}, maxNodes)})
	if err := root.Validate(); !errors.Is(err, errTooLarge) {
		t.Errorf("got %v", err)
	}
}
