package bgpmodel

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/bgp/policy"
	"github.com/nosd-router/nosd/config/model"
)

// sets holds the members of the defined sets, by name.
type sets struct {
	prefixes    map[string][]policy.PrefixRange
	neighbors   map[string][]netip.Addr
	asPaths     map[string][]policy.ASPathPattern
	communities map[string][]policy.CommunityPattern
}

func translateSets(defined *model.RoutingPolicy_DefinedSets) (s sets, err error) {
	defined = cmp.Or(defined, new(model.RoutingPolicy_DefinedSets))
	forBGP := cmp.Or(defined.BgpDefinedSets, new(model.RoutingPolicy_DefinedSets_BgpDefinedSets))
	var errs [4]error
	s.prefixes, errs[0] = translateEach(defined.PrefixSet, "prefix-sets/prefix-set[name=%s]", prefixSet)
	s.neighbors, errs[1] = translateEach(defined.NeighborSet, "neighbor-sets/neighbor-set[name=%s]", neighborSet)
	s.asPaths, errs[2] = translateEach(forBGP.AsPathSet, "bgp-defined-sets/as-path-sets/as-path-set[as-path-set-name=%s]", asPathSet)
	s.communities, errs[3] = translateEach(forBGP.CommunitySet, "bgp-defined-sets/community-sets/community-set[community-set-name=%s]", communitySet)
	return s, cmp.Or(errs[:]...)
}

func translateEach[S, M any](list map[string]S, path string, translate func(S) ([]M, error)) (map[string][]M, error) {
	out := map[string][]M{}
	for _, name := range sortedKeys(list) {
		var err error
		if out[name], err = translate(list[name]); err != nil {
			return nil, fmt.Errorf("/routing-policy/defined-sets/%s: %w", fmt.Sprintf(path, name), err)
		}
	}
	return out, nil
}

func each[S, T any](list []S, convert func(S) T) (out []T) {
	for _, item := range list {
		out = append(out, convert(item))
	}
	return out
}

func check(c policy.Conditions) error { return bgp.ValidateStatement(policy.Statement{Conditions: c}) }

func prefixSet(set *model.RoutingPolicy_DefinedSets_PrefixSet) (ranges []policy.PrefixRange, err error) {
	for key := range set.Prefix {
		prefix, err := netip.ParsePrefix(key.IpPrefix)
		if err != nil {
			return nil, err
		}
		if set.Mode == model.PrefixSet_Mode_IPV4 && prefix.Addr().Is6() || set.Mode == model.PrefixSet_Mode_IPV6 && prefix.Addr().Is4() {
			return nil, fmt.Errorf("%v does not fit the mode %v", prefix, set.Mode)
		}
		r := policy.PrefixRange{Prefix: prefix, MinLength: prefix.Bits(), MaxLength: prefix.Bits()}
		if least, most, ok := strings.Cut(key.MasklengthRange, ".."); ok {
			// A number that is too large comes out as the largest, and is refused below.
			r.MinLength, _ = strconv.Atoi(least)
			r.MaxLength, _ = strconv.Atoi(most)
		}
		ranges = append(ranges, r)
	}
	// Equal sets must be equal slices, or every change would run their policies again.
	slices.SortFunc(ranges, func(a, b policy.PrefixRange) int {
		return cmp.Or(a.Prefix.Compare(b.Prefix), a.MinLength-b.MinLength, a.MaxLength-b.MaxLength)
	})
	return ranges, check(policy.Conditions{Prefixes: &policy.Set[policy.PrefixRange]{Members: ranges}})
}

func neighborSet(set *model.RoutingPolicy_DefinedSets_NeighborSet) ([]netip.Addr, error) {
	return each(set.Address, address), nil
}

func asPathSet(set *model.RoutingPolicy_DefinedSets_BgpDefinedSets_AsPathSet) ([]policy.ASPathPattern, error) {
	patterns := each(set.AsPathSetMember, func(s string) policy.ASPathPattern { return policy.ASPathPattern(s) })
	return patterns, check(policy.Conditions{ASPath: &policy.Set[policy.ASPathPattern]{Members: patterns}})
}

func communitySet(set *model.RoutingPolicy_DefinedSets_BgpDefinedSets_CommunitySet) ([]policy.CommunityPattern, error) {
	patterns := each(set.CommunityMember, community)
	return patterns, check(policy.Conditions{Communities: &policy.Set[policy.CommunityPattern]{Members: patterns}})
}

// community takes any of the model's unions of a name, a number and a string.
func community[U any](union U) policy.CommunityPattern {
	if n, ok := any(union).(model.UnionUint32); ok {
		return policy.CommunityPattern(fmt.Sprintf("%d:%d", n>>16, n&0xffff))
	}
	return policy.CommunityPattern(fmt.Sprint(union))
}
