package bfrt

import (
	"reflect"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/nosd-router/nosd/tofino/internal/bfrt/pb"
)

const example = `{"tables": [{"name": "pipe.t", "id": 1, "table_type": "MatchAction_Direct",
 "key": [{"id": 1, "name": "e", "match_type": "Exact", "type": {"type": "bytes", "width": 9}},
         {"id": 2, "name": "t", "match_type": "Ternary", "type": {"type": "bytes", "width": 12}},
         {"id": 3, "name": "l", "match_type": "LPM", "type": {"type": "bytes", "width": 128}}],
 "action_specs": [{"id": 7, "name": "Ingress.a", "data": [{"id": 1, "name": "p", "type": {"type": "uint16"}}]}],
 "data": [{"singleton": {"id": 9, "name": "s", "type": {"type": "string"}}}]}]}`

func exampleTable(t testing.TB) *Table {
	s, err := ParseSchema([]byte(example))
	if err != nil {
		t.Fatal(err)
	}
	return s.Tables["t"]
}

var exampleEntry = Entry{Table: "t", Key: Of(1, 0x0a0, 0xff0, 0x100, 120), Call: Call{Action: "a", Params: Of(0)}}

func TestFieldsHaveTheirFullWidth(t *testing.T) {
	table := exampleTable(t)
	wire, err := table.Encode(exampleEntry)
	if err != nil {
		t.Fatal(err)
	}
	key := wire.GetKey().GetFields()
	got := [][]byte{key[0].GetExact().GetValue(), key[1].GetTernary().GetMask(), key[2].GetPrefix().GetValue(), wire.GetData().GetFields()[0].GetNumber()}
	if want := [][]byte{{0, 1}, {0x0f, 0xf0}, {14: 1, 15: 0}, {0, 0}}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
	for _, key := range []Tuple{Of(512, 0, 0, 0, 0), Of(1, 0, 0, 0), Of(1, 0, 0, 0, 0, 0)} {
		if _, err := table.Encode(Entry{Key: key}); err == nil {
			t.Errorf("the key %v is accepted", key)
		}
	}
}

func TestTupleRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		numbers := rapid.SliceOf(rapid.Uint64()).Draw(t, "numbers")
		if got := Of(numbers...).Uints(); !slices.Equal(got, numbers) {
			t.Fatalf("got %v", got)
		}
	})
}

// What decodes must encode to something that decodes the same.
func FuzzDecode(f *testing.F) {
	table := exampleTable(f)
	seed, _ := table.Encode(exampleEntry)
	wire, _ := proto.Marshal(seed)
	f.Add(wire)
	f.Fuzz(func(t *testing.T, wire []byte) {
		in := &pb.TableEntry{}
		if proto.Unmarshal(wire, in) != nil {
			return
		}
		first, err := table.Decode(in)
		if err != nil {
			return
		}
		out, err := table.Encode(first)
		if err != nil {
			t.Fatalf("%v does not encode: %v", first, err)
		}
		if second, err := table.Decode(out); err != nil || !reflect.DeepEqual(first, second) {
			t.Fatalf("%v comes back as %v: %v", first, second, err)
		}
	})
}

func FuzzParseSchema(f *testing.F) {
	f.Add([]byte(example))
	f.Fuzz(func(t *testing.T, text []byte) {
		if s, err := ParseSchema(text); err == nil {
			if err := s.Provides(s); err != nil {
				t.Fatalf("a schema differs from itself: %v", err)
			}
		}
	})
}
