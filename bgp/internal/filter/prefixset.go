package filter

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/gaissmai/bart"

	"github.com/nosd-router/nosd/bgp/policy"
)

type prefixSet struct {
	ranges rangeTable
	invert bool
}

// A rangeTable maps each member to the lengths that it, or any member that
// covers it, allows. One longest-prefix match then decides.
type rangeTable interface {
	LookupPrefix(netip.Prefix) (lengths, bool)
}

// lengths has a bit for each prefix length from 0 to 128.
type lengths [3]uint64

type membersKey struct {
	first *policy.PrefixRange
	count int
}

func (s *prefixSet) matches(prefix netip.Prefix) bool {
	allowed, _ := s.ranges.LookupPrefix(prefix)
	return allowed[prefix.Bits()/64]&(1<<(prefix.Bits()%64)) != 0 != s.invert
}

func (c *Compiler) prefixSet(set *policy.Set[policy.PrefixRange]) (*prefixSet, error) {
	if set.Match == policy.MatchAll {
		return nil, errors.New("a prefix cannot be asked to match all members of a set")
	}
	key := membersKey{count: len(set.Members)}
	if key.count > 0 {
		key.first = &set.Members[0]
	}
	if c.ranges[key] == nil {
		ranges, err := compileRanges(set.Members)
		if err != nil {
			return nil, err
		}
		if c.ranges == nil {
			c.ranges = map[membersKey]rangeTable{}
		}
		c.ranges[key] = ranges
	}
	return &prefixSet{ranges: c.ranges[key], invert: set.Match == policy.MatchNone}, nil
}

func compileRanges(members []policy.PrefixRange) (rangeTable, error) {
	var own bart.Table[lengths]
	for _, m := range members {
		switch {
		case !m.Prefix.IsValid() || m.Prefix != m.Prefix.Masked():
			return nil, fmt.Errorf("%v is not a prefix: it has bits set past its length", m.Prefix)
		case m.MinLength < m.Prefix.Bits() || m.MaxLength < m.MinLength || m.MaxLength > m.Prefix.Addr().BitLen():
			return nil, fmt.Errorf("lengths %d..%d do not fit within %v", m.MinLength, m.MaxLength, m.Prefix)
		}
		allowed, _ := own.Get(m.Prefix)
		for n := m.MinLength; n <= m.MaxLength; n++ {
			allowed[n/64] |= 1 << (n % 64)
		}
		own.Insert(m.Prefix, allowed)
	}
	ranges := new(bart.Table[lengths])
	for prefix := range own.All() {
		var allowed lengths
		for _, inherited := range own.Supernets(prefix) {
			for i := range allowed {
				allowed[i] |= inherited[i]
			}
		}
		ranges.Insert(prefix, allowed)
	}
	return ranges, nil
}
