package filter

import (
	"bytes"
	"fmt"
	"net/netip"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/nosd-router/nosd/bgp/policy"
)

// compileTests returns the tests that do not involve the prefix, cheapest first.
func compileTests(c *policy.Conditions) (tests []func(*Route) bool, err error) {
	when := func(present bool, test func(*Route) bool) {
		if present {
			tests = append(tests, test)
		}
	}
	when(c.Protocol != 0, func(r *Route) bool { return r.Protocol == c.Protocol })
	when(c.LocalPref != nil, func(r *Route) bool { return r.Preference() == *c.LocalPref })
	when(c.MED != nil, func(r *Route) bool { return r.MED == *c.MED })
	when(c.Origin != nil, func(r *Route) bool { return policy.Origin(r.Origin) == *c.Origin })
	when(c.NextHops != nil, func(r *Route) bool { return slices.Contains(c.NextHops, r.NextHop.WithZone("")) })
	when(c.ASPathLength != nil, func(r *Route) bool {
		n := uint32(r.ASPath.Len())
		return c.ASPathLength.Min <= n && n <= c.ASPathLength.Max
	})
	when(c.Neighbors != nil, func(r *Route) bool {
		return matchSet(c.Neighbors.Match, c.Neighbors.Members, func(a netip.Addr) bool {
			return a == r.Neighbor || a == r.Neighbor.WithZone("")
		})
	})
	if c.Communities != nil {
		patterns, err := compileEach(c.Communities.Members, compileCommunity)
		if err != nil {
			return nil, err
		}
		tests = append(tests, func(r *Route) bool {
			return matchSet(c.Communities.Match, patterns, func(p communityPattern) bool { return p.in(&r.Attrs) })
		})
	}
	if c.ASPath != nil {
		patterns, err := compileEach(c.ASPath.Members, compileASPath)
		if err != nil {
			return nil, err
		}
		tests = append(tests, func(r *Route) bool {
			text := r.ASPath.Format(make([]byte, 0, 64))
			return matchSet(c.ASPath.Match, patterns, func(p asPathPattern) bool { return p.matches(text) })
		})
	}
	return tests, nil
}

func matchSet[T any](how policy.Match, members []T, matches func(T) bool) bool {
	if how == policy.MatchAll {
		return !slices.ContainsFunc(members, func(m T) bool { return !matches(m) })
	}
	return slices.ContainsFunc(members, matches) == (how == policy.MatchAny)
}

func compileEach[S, T any](sources []S, compile func(S) (T, error)) ([]T, error) {
	out := make([]T, len(sources))
	for i, source := range sources {
		var err error
		if out[i], err = compile(source); err != nil {
			return nil, err
		}
	}
	return out, nil
}

type asPathPattern struct {
	expression *regexp.Regexp
	// needs is text that any match contains. Most patterns name an AS, and most
	// paths lack it, which is far quicker to see than running the expression.
	needs []byte
}

func (p asPathPattern) matches(path []byte) bool {
	return bytes.Contains(path, p.needs) && p.expression.Match(path)
}

func compileASPath(pattern policy.ASPathPattern) (p asPathPattern, err error) {
	// The pattern is first compiled as it was written, for an error that quotes it so.
	if _, err = regexp.Compile(string(pattern)); err == nil {
		p.expression, err = regexp.Compile(strings.ReplaceAll(string(pattern), "_", "(?:^|[ ,{}]|$)"))
	}
	if err != nil {
		return p, fmt.Errorf("AS path pattern %q: %w", pattern, err)
	}
	if tree, err := syntax.Parse(p.expression.String(), syntax.Perl); err == nil && tree.Op == syntax.OpConcat {
		for _, part := range tree.Sub {
			if part.Op == syntax.OpLiteral && len(part.Rune) > len(p.needs) {
				p.needs = []byte(string(part.Rune))
			}
		}
	}
	return p, nil
}
