package tree

import (
	"encoding/json"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/openconfig/goyang/pkg/yang"
	"github.com/openconfig/ygot/ygot"
	"pgregory.net/rapid"

	"github.com/nosd-router/nosd/internal/testenv"
)

func TestLeavesAgreeWithOpenConfig(t *testing.T) {
	text, err := os.ReadFile(testenv.Shared(t, "data/openconfig/paths.tsv"))
	if err != nil {
		t.Fatal(err)
	}
	published := map[string]string{}
	for line := range strings.Lines(string(text)) {
		path, rest, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "\t")
		published[path] = rest
	}
	checked := 0
	Root().Each(func(s *Schema) {
		if !s.IsLeaf() || s.Module == "nosd" {
			return
		}
		access, kind := "rw", s.Entry.Type.Kind.String()
		if s.ReadOnly {
			access = "ro"
		}
		if s.Kind == LeafList {
			kind += "[]"
		}
		got, want := strings.Join([]string{access, kind, s.Module, ""}, "\t"), published[s.String()]
		// A default that nosd has must be OpenConfig's too.
		if s.Default != nil {
			got += Text(s.Default)
		} else {
			want = want[:strings.LastIndex(want, "\t")+1]
		}
		if checked++; got != want {
			t.Errorf("%s\n  has access, type, module and default %q\n  and OpenConfig has %q", s, got, want)
		}
	})
	if t.Logf("%d leaves agree", checked); checked < 500 {
		t.Errorf("only %d leaves were checked", checked)
	}
}

// samples returns a value of each member of a leaf's type.
func samples(s *Schema) (values []any) {
	for _, t := range s.types {
		candidates := []string{"true", "192.0.2.1", "2001:db8::1", "fe80::1%eth0", "192.0.2.0/24", "2001:db8::/32", "x"}
		for _, pattern := range t.Pattern {
			candidates = append(candidates, rapid.StringMatching(pattern).Example(1))
		}
		for _, name := range t.names {
			candidates = append([]string{name.Name}, candidates...)
		}
		if len(t.Range) > 0 {
			candidates = []string{t.Range[0].Max.String()}
		}
		if t.Kind == yang.Ydecimal64 {
			candidates = append([]string{"0.5"}, candidates...)
		}
		for _, text := range candidates {
			if value, ok := t.convert(text); ok && t.allows(value) {
				values = append(values, value)
				break
			}
		}
	}
	return values
}

// whole returns a tree with every leaf of one side, each with the nth of its samples.
func whole(state bool, nth int) *Node {
	root := New()
	Root().Each(func(s *Schema) {
		if !s.IsLeaf() || s.ReadOnly != state && !s.IsKey() || s.ReadOnly && !state {
			return
		}
		path, values := s.Path(), samples(s)
		value := values[nth%len(values)]
		for i, step := range path {
			for _, key := range step.Schema.Keys {
				path[i].Key = append(path[i].Key, Text(samples(key)[0]))
				if key == s || key.ref != nil && key.Name == s.Name && key.Parent == s.Parent.Parent {
					value = values[0]
				}
			}
		}
		if s.Kind == LeafList {
			value = []any{value}
		}
		root.Update(path, &Node{Schema: s, Value: value})
	})
	return root
}

// This also finds a model that is older than the YANG, and an enumeration that is
// missing from unionMembers.
func TestEveryLeafSurvivesTheModelAndJSON(t *testing.T) {
	for nth := range 4 {
		for state, from := range map[bool]func(ygot.GoStruct) *Node{false: FromConfig, true: FromState} {
			want := whole(state, nth)
			read, err := Decode(nil, want.JSON(Stored), ConfigAndState)
			if err != nil {
				t.Fatal(err)
			}
			Diff(want, from(read.Device()), nil, func(at Path, old, now *Node) {
				t.Errorf("%s was %+v, and came back as %+v", at, old, now)
			})
		}
	}
}

func TestJSONAgreesWithYgot(t *testing.T) {
	for nth := range 4 {
		root := whole(false, nth)
		theirs, err := ygot.Marshal7951(root.Device(), &ygot.RFC7951JSONConfig{AppendModuleName: true})
		if err != nil {
			t.Fatal(err)
		}
		var got, want any
		if err := json.Unmarshal(root.JSON(Stored), &got); err != nil {
			t.Fatal(err)
		}
		if err := json.Unmarshal(theirs, &want); err != nil {
			t.Fatal(err)
		}
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("got\n%s\nand ygot gives\n%s", root.JSON(Stored), theirs)
		}
	}
}
