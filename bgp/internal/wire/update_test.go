package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"pgregory.net/rapid"
)

// Attributes in hexadecimal: flags, type, length and value.
const (
	origin  = "40 01 01 00 "
	asPath  = "40 02 06 0201 0000fde9 " // 65001
	nextHop = "40 03 04 c0000201 "
	sound   = origin + asPath + nextHop
	reach   = "80 0e 1a 0002 01 10 20010db8000000000000000000000001 00 20 20010db8 "
	nlri    = "18 c61201"
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func body(attrs, announced string) []byte {
	a := unhex(attrs)
	return slices.Concat([]byte{0, 0, byte(len(a) >> 8), byte(len(a))}, a, unhex(announced))
}

// treatment names what RFC 7606 makes of an UPDATE.
func treatment(b []byte, d Dialect) string {
	var u Update
	if n, ok := errors.AsType[*Notification](u.Parse(b, &d)); ok {
		return fmt.Sprintf("reset %d/%d", n.Code>>8, n.Code&0xff)
	}
	switch {
	case u.TreatAsWithdraw:
		return fmt.Sprint("withdraw ", u.Len())
	case u.Fault != "":
		return "discard"
	case u.EndOfRIB:
		return fmt.Sprint("end of ", u.Family)
	}
	return "accept"
}

var treatments = []struct {
	name string
	body []byte
	want string
}{
	{"sound", body(sound, nlri), "accept"},
	{"IPv6 needs no NEXT_HOP", body(reach+origin+asPath, ""), "accept"},
	{"End-of-RIB", body("", ""), "end of IPv4"},
	{"End-of-RIB of IPv6", body("80 0f 03 000201", ""), "end of IPv6"},
	{"End-of-RIB of another family", body("80 0f 03 000180", ""), "accept"},
	{"unknown optional", body(sound+"80 63 01 00 c0 64 00", nlri), "accept"},
	{"AS4_PATH from a four-byte peer", body("c0 11 01 ff"+sound, nlri), "accept"},

	{"ORIGIN of 3", body("40 01 01 03"+asPath+nextHop, nlri), "withdraw 1"},
	{"ORIGIN is empty", body("40 01 00"+asPath+nextHop, nlri), "withdraw 1"},
	{"ORIGIN is optional", body("c0 01 01 00"+asPath+nextHop, nlri), "withdraw 1"},
	{"no ORIGIN", body(asPath+nextHop, nlri), "withdraw 1"},
	{"no AS_PATH", body(reach+origin, ""), "withdraw 1"},
	{"no NEXT_HOP", body(origin+asPath, nlri), "withdraw 1"},
	{"no attributes", body("", nlri), "withdraw 1"},
	{"NEXT_HOP of 3 bytes", body(origin+asPath+"40 03 03 c00002", nlri), "withdraw 1"},
	{"NEXT_HOP of 16 bytes", body(origin+asPath+"40 03 10"+strings.Repeat("20", 16), nlri), "withdraw 1"},
	{"segment overruns", body(origin+"40 02 06 0202 0000fde9"+nextHop, nlri), "withdraw 1"},
	{"segment is empty", body(origin+"40 02 02 0200"+nextHop, nlri), "withdraw 1"},
	{"segment of a confederation", body(origin+"40 02 06 0301 0000fde9"+nextHop, nlri), "withdraw 1"},
	{"one byte after the segment", body(origin+"40 02 07 0201 0000fde9 02"+nextHop, nlri), "withdraw 1"},
	{"AS 0", body(origin+"40 02 06 0201 00000000"+nextHop, nlri), "withdraw 1"},
	{"MED of 2 bytes", body(sound+"80 04 02 0000", nlri), "withdraw 1"},
	{"LOCAL_PREF of 2 bytes", body(sound+"40 05 02 0000", nlri), "withdraw 1"},
	{"no communities", body(sound+"c0 08 00", nlri), "withdraw 1"},
	{"half a community", body(sound+"c0 08 06 000100020003", nlri), "withdraw 1"},
	{"half an extended community", body(sound+"c0 10 04 00010002", nlri), "withdraw 1"},
	{"part of a large community", body(sound+"c0 20 08 0000000100000002", nlri), "withdraw 1"},
	{"ORIGINATOR_ID of 5 bytes", body(sound+"80 09 05 0102030405", nlri), "withdraw 1"},
	{"CLUSTER_LIST of 5 bytes", body(sound+"80 0a 05 0102030405", nlri), "withdraw 1"},
	{"attribute overruns", body(sound+"c0 08 08 00010002", nlri), "withdraw 1"},
	{"two bytes left over", body(sound+"c0 08", nlri), "withdraw 1"},
	{"a fault before both kinds of prefix", body("80 04 00"+reach+sound, nlri), "withdraw 2"},
	{"MP_REACH_NLRI is transitive", body("c0"+reach[2:]+origin+asPath, ""), "withdraw 1"},
	{"a mild fault does not hide a grave one", body(sound+"40 06 01 00 80 04 00", nlri), "withdraw 1"},

	{"ATOMIC_AGGREGATE has a value", body(sound+"40 06 01 00", nlri), "discard"},
	{"AGGREGATOR of 6 bytes", body(sound+"c0 07 06 fde9c0000201", nlri), "discard"},
	{"a second, malformed ORIGIN", body(sound+"40 01 01 09", nlri), "discard"},

	{"withdrawn routes overrun", unhex("0009 18c612 0000"), "reset 3/1"},
	{"attributes overrun", unhex("0000 0009" + origin), "reset 3/1"},
	{"MP_REACH_NLRI twice", body(reach+reach+origin+asPath, ""), "reset 3/1"},
	{"a fault that may hide the prefixes", body(origin+"40 02 ff"+reach, ""), "reset 3/1"},
	{"unknown well-known", body(sound+"40 63 00", nlri), "reset 3/2"},
	{"IPv6 next hop of 4 bytes", body("80 0e 0a 0002 01 04 c0000201 00 00"+origin+asPath, ""), "reset 3/9"},
	{"MP_UNREACH_NLRI of 2 bytes", body("80 0f 02 0002", ""), "reset 3/9"},
	{"IPv6 prefix of 129 bits", body("80 0f 15 000201 81"+strings.Repeat("00", 17), ""), "reset 3/9"},
	{"prefix of 33 bits", body(sound, "21 c612010000"), "reset 3/10"},
	{"prefix is cut short", body(sound, "18 c612"), "reset 3/10"},
}

func TestTreatments(t *testing.T) {
	for _, tc := range treatments {
		if got := treatment(tc.body, Dialect{}); got != tc.want {
			t.Errorf("%s: %s, want %s", tc.name, got, tc.want)
		}
	}
}

func TestInternalAttributesAreIgnoredOverEBGP(t *testing.T) {
	var u Update
	err := u.Parse(body(sound+"40 05 04 000003e8 80 09 01 00 80 0a 04 01020304", nlri), &Dialect{External: true})
	if err != nil || u.Fault != "" || u.Attrs.HasLocalPref || u.Attrs.ClusterList != nil {
		t.Errorf("got %+v, %v", u, err)
	}
}

func TestAS4Merging(t *testing.T) {
	const (
		narrow = "40 02 08 0203 fde9 5ba0 0007 " // 65001 23456 7
		wide   = "c0 11 0a 0202 00030d40 00000007 "
	)
	for _, tc := range []struct{ name, attrs, want string }{
		{"in order", narrow + wide, "65001 200000 7"},
		{"AS4_PATH first", wide + narrow, "65001 200000 7"},
		{"AS4_PATH is longer", "40 02 04 0201 fde9" + wide, "65001"},
		{"AS4_PATH is malformed", narrow + "c0 11 03 020500", "65001 23456 7"},
		{"a set counts as one", "40 02 0c 0102 0001 0002 0202 5ba0 0007" + wide, "{1,2} 200000 7"},
		{"an old speaker aggregated", narrow + wide + "c0 07 06 fde9c0000201 c0 12 08 00030d40c0000201", "65001 23456 7"},
	} {
		var u Update
		if err := u.Parse(body(tc.attrs+origin+nextHop, nlri), &Dialect{TwoByteAS: true}); err != nil || u.TreatAsWithdraw {
			t.Errorf("%s: %v %s", tc.name, err, u.Fault)
		} else if got := u.Attrs.ASPath.String(); got != tc.want {
			t.Errorf("%s: path %s, want %s", tc.name, got, tc.want)
		}
	}
}

func TestUnknownAttributesPassOnlyIfTransitive(t *testing.T) {
	var u Update
	if err := u.Parse(body("c0 64 01 aa 80 63 01 bb e0 08 04 00010002"+sound, nlri), &Dialect{}); err != nil {
		t.Fatal(err)
	}
	if got, want := u.Attrs.Append(nil, false), unhex(sound+"e0 08 04 00010002 e0 64 01 aa"); !bytes.Equal(got, want) {
		t.Errorf("passed on as %x, want %x", got, want)
	}
}

func drawBytes(t *rapid.T, unit, most int) []byte {
	n := unit * rapid.IntRange(0, most).Draw(t, "count")
	return rapid.SliceOfN(rapid.ByteMin(1), n, n).Draw(t, "bytes")
}

func drawAddr(t *rapid.T, f Family) netip.Addr {
	b := rapid.SliceOfN(rapid.Byte(), f.bits()/8, f.bits()/8).Draw(t, "address")
	b[0] |= 0x20 // not IPv4-mapped, which GoBGP would print as IPv4
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

// What the Packer writes must mean the same to GoBGP and to Parse.
func TestPackedUpdatesReadBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f, addPath := Family(rapid.IntRange(0, 1).Draw(t, "family")), rapid.Bool().Draw(t, "add-path")
		d := Dialect{TwoByteAS: rapid.Bool().Draw(t, "two-byte"), AddPath: [Families]bool{addPath, addPath}}
		attrs := Attrs{
			ASPath:  Sequence(rapid.SliceOfN(rapid.Uint32Min(1), 0, 300).Draw(t, "path")...),
			NextHop: drawAddr(t, f), MED: 7, HasMED: true, Aggregator: unhex("00030d40c0000201"),
			Communities: drawBytes(t, 4, 80), LargeCommunities: drawBytes(t, 12, 3), ClusterList: drawBytes(t, 4, 2),
		}
		a := Announcement{NextHop: attrs.NextHop}
		a.Reset(f, addPath)
		var want []string
		base := drawAddr(t, f)
		for i := range rapid.IntRange(1, 1500).Draw(t, "prefixes") {
			prefix, id := netip.PrefixFrom(base, i%(f.bits()+1)).Masked(), uint32(0)
			if addPath {
				id = uint32(i)
			}
			a.Add(prefix, id)
			want = append(want, fmt.Sprint(prefix, id))
		}
		var p Packer
		p.Announce(&a, attrs.Append(nil, d.TwoByteAS))
		p.Withdraw(&a.Prefixes)

		var ours, theirs []string
		for b := p.Bytes; len(b) > 0; {
			_, body, size, err := Split(b)
			var u Update
			if err = errors.Join(err, u.Parse(body, &d)); err != nil || u.Fault != "" {
				t.Fatal(err, u.Fault)
			}
			for _, list := range []Prefixes{u.Announced[0].Prefixes, u.Announced[1].Prefixes, u.Withdrawn[0], u.Withdrawn[1]} {
				for prefix, id := range list.All() {
					ours = append(ours, fmt.Sprint(prefix, id))
				}
			}
			if got := u.Announced[f]; got.Len() > 0 && (got.NextHop != attrs.NextHop || !bytes.Equal(u.Attrs.Append(nil, false), attrs.Append(nil, false))) {
				t.Fatalf("attributes came back as %+v", u.Attrs)
			}
			if !d.TwoByteAS { // GoBGP has to guess the width of AS numbers
				theirs = append(theirs, readWithGoBGP(t, b[:size], addPath)...)
			}
			b = b[size:]
		}
		if want = slices.Concat(want, want); !slices.Equal(ours, want) || !d.TwoByteAS && !slices.Equal(theirs, want) {
			t.Fatalf("wrote %d prefixes, read %d, and GoBGP %d, or others", len(want), len(ours), len(theirs))
		}
	})
}

func readWithGoBGP(t *rapid.T, message []byte, addPath bool) (prefixes []string) {
	var option gobgp.MarshallingOption
	if addPath {
		option.AddPath = map[gobgp.RouteFamily]gobgp.BGPAddPathMode{gobgp.RF_IPv4_UC: gobgp.BGP_ADD_PATH_BOTH, gobgp.RF_IPv6_UC: gobgp.BGP_ADD_PATH_BOTH}
	}
	m, err := gobgp.ParseBGPMessage(message, &option)
	if err != nil {
		t.Fatal(err)
	}
	u := m.Body.(*gobgp.BGPUpdate)
	var all []gobgp.AddrPrefixInterface
	for _, p := range slices.Concat(u.NLRI, u.WithdrawnRoutes) {
		all = append(all, p)
	}
	for _, a := range u.PathAttributes {
		switch a := a.(type) {
		case *gobgp.PathAttributeMpReachNLRI:
			all = a.Value
		case *gobgp.PathAttributeMpUnreachNLRI:
			all = a.Value
		}
	}
	for _, p := range all {
		prefixes = append(prefixes, fmt.Sprint(p, " ", p.PathIdentifier()))
	}
	return prefixes
}

func TestTheLargestAttributesStillFit(t *testing.T) {
	for f, host := range []string{"192.0.2.1/32", "2001:db8::1/128"} {
		prefix := netip.MustParsePrefix(host)
		a := Announcement{NextHop: prefix.Addr(), LinkLocal: prefix.Addr()}
		a.Reset(Family(f), true)
		a.Add(prefix, 1)
		var p Packer
		if p.Announce(&a, make([]byte, MaxAttrs(Family(f)))); len(p.Bytes) != MaxSize || p.Messages != 1 {
			t.Errorf("%v: %d messages of %d bytes", Family(f), p.Messages, len(p.Bytes))
		}
	}
}

func TestParsingDoesNotAllocate(t *testing.T) {
	b, u, d := body(sound+"c0 08 04 00010002", nlri), new(Update), new(Dialect)
	if n := testing.AllocsPerRun(10, func() { _ = u.Parse(b, d) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// Whatever is accepted must survive being stored, changed and passed on.
func FuzzUpdate(f *testing.F) {
	for i, tc := range treatments {
		f.Add(tc.body, byte(i))
	}
	f.Fuzz(func(t *testing.T, b []byte, mode byte) {
		d := Dialect{TwoByteAS: mode&1 != 0, External: mode&2 != 0, AddPath: [Families]bool{mode&4 != 0, mode&8 != 0}}
		var u, again Update
		if len(b) > MaxSize || u.Parse(b, &d) != nil {
			return
		}
		for _, prefix := range u.AppendPrefixes(nil) {
			if !prefix.IsValid() || prefix != prefix.Masked() {
				t.Fatalf("prefix %v", prefix)
			}
		}
		var a Attrs
		stored := u.Attrs.Append(nil, false)
		if a.Load(stored); !bytes.Equal(a.Append(nil, false), stored) {
			t.Fatalf("%x does not load as it was stored", stored)
		}
		a.DropNonTransitive()
		a.ASPath, a.NextHop = a.ASPath.WithoutPrivate().Prepend(70000, 200), netip.MustParseAddr("192.0.2.1")
		out := Dialect{TwoByteAS: mode&16 != 0}
		err := again.Parse(body(hex.EncodeToString(a.Append(nil, out.TwoByteAS)), nlri), &out)
		if err != nil || again.Fault != "" || again.Attrs.ASPath.String() != a.ASPath.String() {
			t.Fatalf("passed on as %v: %v %s", again.Attrs.ASPath, err, again.Fault)
		}
	})
}
