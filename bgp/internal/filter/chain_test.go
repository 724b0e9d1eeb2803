package filter

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

var (
	prefix = netip.MustParsePrefix("198.18.1.0/24")
	hop    = netip.MustParseAddr("192.0.2.1")
)

// validIf finds routes valid whose origin is the given AS.
type validIf uint32

func (v validIf) Validate(_ netip.Prefix, origin uint32) policy.Validity {
	if origin == uint32(v) {
		return policy.Valid
	}
	return policy.Invalid
}

func sample() *Route {
	return &Route{Neighbor: hop, Protocol: policy.BGP, LocalAS: 100, Attrs: wire.Attrs{
		ASPath: wire.Sequence(174, 3356, 64500), NextHop: hop, MED: 10, HasMED: true,
		Communities:      []byte{0, 174, 0, 21, 0xff, 0xff, 0xff, 0x01},
		LargeCommunities: []byte{0, 0, 0, 174, 0, 0, 0, 1, 0, 0, 0, 2},
	}}
}

func compile(statements ...policy.Statement) (*Chain, error) {
	return new(Compiler).Compile(policy.Chain{Policies: []policy.Policy{{Statements: statements}}})
}

func run(t *testing.T, r *Route, statements ...policy.Statement) bool {
	t.Helper()
	chain, err := compile(statements...)
	if err != nil {
		t.Fatal(err)
	}
	return chain.Run(r, prefix, validIf(64500), new(Trace))
}

func paths(how policy.Match, members ...policy.ASPathPattern) policy.Conditions {
	return policy.Conditions{ASPath: &policy.Set[policy.ASPathPattern]{Members: members, Match: how}}
}

func communities(how policy.Match, members ...policy.CommunityPattern) policy.Conditions {
	return policy.Conditions{Communities: &policy.Set[policy.CommunityPattern]{Members: members, Match: how}}
}

func edit(op policy.Operation, members ...policy.CommunityPattern) policy.Actions {
	return policy.Actions{Communities: &policy.CommunityChange{Operation: op, Communities: members}}
}

func TestConditions(t *testing.T) {
	const one, all, none = policy.MatchAny, policy.MatchAll, policy.MatchNone
	for want, list := range map[bool][]policy.Conditions{
		true: {
			{}, {Protocol: policy.BGP}, {Validity: policy.Valid}, {LocalPref: new(uint32(100)), MED: new(uint32(10))},
			{Origin: new(policy.OriginIGP)}, {NextHops: []netip.Addr{hop}}, {ASPathLength: &policy.Range{Min: 3, Max: 3}},
			{Neighbors: &policy.Set[netip.Addr]{Members: []netip.Addr{hop}}},
			paths(one, "^174_"), paths(one, "_9_", "_3356_"), paths(all, "_174_", "_6450[0-9]$"), paths(none, "_335_"), paths(none),
			communities(one, "174:21"), communities(one, "no-export"), communities(all, "174:2.", "174:1:2"), communities(one, "^174:.*:2$"),
		},
		false: {
			{Protocol: policy.Static}, {Validity: policy.NotFound}, {LocalPref: new(uint32(100)), MED: new(uint32(0))},
			{Origin: new(policy.OriginEGP)}, {NextHops: []netip.Addr{hop.Next()}}, {ASPathLength: &policy.Range{Max: 2}},
			{Neighbors: &policy.Set[netip.Addr]{Members: []netip.Addr{hop}, Match: none}},
			paths(one, "^3356_"), paths(one, "^$"), paths(all, "_174_", "_9_"), paths(one),
			communities(one, "174:2"), communities(one, "74:.*"), communities(all, "174:21", "NO_ADVERTISE"), communities(none, "174:1:2"),
		},
	} {
		for i, c := range list {
			if run(t, sample(), policy.Statement{Conditions: c, Actions: policy.Actions{Result: policy.Accept}}) != want {
				t.Errorf("condition %d of those that should give %v did not", i, want)
			}
		}
	}
}

func TestActions(t *testing.T) {
	for want, a := range map[string]policy.Actions{
		"pref 7":                              {LocalPref: new(uint32(7))},
		"med 3":                               {MED: &policy.MEDChange{Value: 3}},
		"med 4294967295":                      {MED: &policy.MEDChange{Operation: policy.Add, Value: math.MaxUint32 - 1}},
		"med 0":                               {MED: &policy.MEDChange{Operation: policy.Remove, Value: 11}},
		"origin 2":                            {Origin: new(policy.OriginIncomplete)},
		"path 100 100 174 3356 64500":         {Prepend: &policy.Prepend{Count: 2}},
		"path 9 174 3356 64500":               {Prepend: &policy.Prepend{AS: 9, Count: 1}},
		"hop 192.0.2.2":                       {NextHop: hop.Next()},
		"hop 192.0.2.1":                       {NextHop: netip.MustParseAddr("2001:db8::1")},
		"[174:21 65535:65281 1:2 174:1:2]":    edit(policy.Add, "174:21", "1:2"),
		"[65535:65281]":                       edit(policy.Remove, "174:.*"),
		"[65535:666 4200000000:0:4294967295]": edit(policy.Replace, "4200000000:0:4294967295", "BLACKHOLE"),
		"[]":                                  edit(policy.Replace),
	} {
		r := sample()
		shared := r.Attrs
		run(t, r, policy.Statement{Actions: a})
		if got := fields(&r.Attrs); !slices.Contains(got, want) {
			t.Errorf("got %q, want %q among them", got, want)
		}
		if !slices.Equal(fields(&shared), fields(&sample().Attrs)) {
			t.Errorf("%s: the action wrote to shared memory", want)
		}
	}
}

func fields(a *wire.Attrs) []string {
	var all []string
	for _, c := range slices.Concat(slices.Collect(slices.Chunk(a.Communities, 4)), slices.Collect(slices.Chunk(a.LargeCommunities, 12))) {
		all = append(all, string(wire.FormatCommunity(nil, c)))
	}
	return strings.Split(fmt.Sprintf("pref %d|med %d|origin %d|path %v|hop %v|%v", a.LocalPref, a.MED, a.Origin, a.ASPath, a.NextHop, all), "|")
}

func TestStatementsSeeEarlierChangesAndStopAtAVerdict(t *testing.T) {
	r := sample()
	accepted := run(t, r,
		policy.Statement{Actions: edit(policy.Add, "1:1")},
		policy.Statement{Conditions: communities(policy.MatchAny, "1:1"), Actions: policy.Actions{Result: policy.Accept}},
		policy.Statement{Actions: policy.Actions{LocalPref: new(uint32(1)), Result: policy.Reject}})
	if !accepted || r.HasLocalPref {
		t.Errorf("accepted: %v, with %v", accepted, fields(&r.Attrs))
	}
}

func TestErrors(t *testing.T) {
	ranges := func(p string, least, most int) policy.Statement {
		members := []policy.PrefixRange{{Prefix: netip.MustParsePrefix(p), MinLength: least, MaxLength: most}}
		return policy.Statement{Conditions: policy.Conditions{Prefixes: &policy.Set[policy.PrefixRange]{Members: members}}}
	}
	for want, s := range map[string]policy.Statement{
		"bits set past its length":   ranges("10.0.0.1/8", 8, 8),
		"7..8 do not fit":            ranges("10.0.0.0/8", 7, 8),
		"8..33 do not fit":           ranges("10.0.0.0/8", 8, 33),
		`AS path pattern "_(1"`:      {Conditions: paths(policy.MatchAny, "_(1")},
		`community pattern "1:2)(3"`: {Conditions: communities(policy.MatchAny, "1:2)(3")},
		"not a well-known one":       {Actions: edit(policy.Add, "NO_EXPROT")},
		"neither two parts":          {Actions: edit(policy.Add, "1:2:3:4")},
		"not a number of 16 bits":    {Actions: edit(policy.Add, "65536:1")},
		"but not set":                {Actions: edit(policy.Add, "1:.*")},
		"cannot be a next hop":       {Actions: policy.Actions{NextHop: netip.IPv4Unspecified()}},
	} {
		if _, err := compile(s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

// A prefix set must agree with its definition, and a trace must hold for
// exactly the prefixes that have the same outcome.
func TestPrefixSetsAndTraces(t *testing.T) {
	prefixes := rapid.Custom(func(t *rapid.T) netip.Prefix {
		addr := rapid.SampledFrom([]string{"10.0.0.0", "10.0.128.0", "10.128.0.1", "200.0.0.0", "2001:db8::", "2001:db8::1"}).Draw(t, "address")
		a := netip.MustParseAddr(addr)
		return netip.PrefixFrom(a, rapid.IntRange(0, a.BitLen()).Draw(t, "length")).Masked()
	})
	rapid.Check(t, func(t *rapid.T) {
		var set policy.Set[policy.PrefixRange]
		for _, p := range rapid.SliceOfN(prefixes, 0, 6).Draw(t, "members") {
			least := rapid.IntRange(p.Bits(), p.Addr().BitLen()).Draw(t, "least")
			set.Members = append(set.Members, policy.PrefixRange{Prefix: p, MinLength: least, MaxLength: rapid.IntRange(least, p.Addr().BitLen()).Draw(t, "most")})
		}
		member := func(p netip.Prefix) bool {
			return slices.ContainsFunc(set.Members, func(m policy.PrefixRange) bool {
				return m.Prefix.Contains(p.Addr()) && m.MinLength <= p.Bits() && p.Bits() <= m.MaxLength
			})
		}
		chain, err := compile(policy.Statement{Conditions: policy.Conditions{Prefixes: &set}, Actions: policy.Actions{Result: policy.Accept}})
		if err != nil {
			t.Fatal(err)
		}
		var trace Trace
		first := prefixes.Draw(t, "first")
		if chain.Run(sample(), first, nil, &trace) != member(first) {
			t.Fatalf("wrong verdict on %v", first)
		}
		for _, p := range rapid.SliceOfN(prefixes, 20, 20).Draw(t, "others") {
			if trace.Holds(p, nil) != (member(p) == member(first)) {
				t.Fatalf("the trace of %v is wrong about %v", first, p)
			}
		}
	})
}

func FuzzPatterns(f *testing.F) {
	for _, seed := range []string{"1:2", "1:2:3", "NO_EXPORT", "^1:.*$", "_174_", "::", "[_"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if chain, err := compile(policy.Statement{Conditions: paths(policy.MatchAny, policy.ASPathPattern(text))}); err == nil {
			chain.Run(sample(), prefix, nil, new(Trace))
		}
		// A community that can be added must then be found.
		pattern := policy.CommunityPattern(text)
		chain, err := compile(policy.Statement{Actions: edit(policy.Replace, pattern)},
			policy.Statement{Conditions: communities(policy.MatchAny, pattern), Actions: policy.Actions{Result: policy.Accept}})
		if err == nil && !chain.Run(sample(), prefix, nil, new(Trace)) {
			t.Fatalf("%q was set but does not match", text)
		}
	})
}
