package tofino

import (
	"math/bits"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// hashBits is how much of the flow hash chooses a member.
const hashBits = 8

// spread gives the next hop for each value of the flow hash.
type spread [1 << hashBits]asic.NextHopID

// spreadOver divides the hash among members, and then the shares of those that
// are not good among those that are. So a flow whose member is good keeps it.
func spreadOver(members, good []asic.Member) *spread {
	var s spread
	buckets := make([]int, len(s))
	for i := range buckets {
		buckets[i] = i
	}
	s.deal(buckets, members)
	s.deal(slices.DeleteFunc(buckets, func(bucket int) bool {
		return slices.ContainsFunc(good, func(m asic.Member) bool { return m.NextHop == s[bucket] })
	}), good)
	return &s
}

// deal hands out runs of buckets by weight. While there are enough, each member
// gets at least one.
func (s *spread) deal(buckets []int, members []asic.Member) {
	var total, sum, dealt int
	for _, m := range members {
		total += int(m.Weight)
	}
	for i, m := range members {
		sum += int(m.Weight)
		end := (len(buckets)*sum + total/2) / total
		if len(buckets) >= len(members) {
			end = min(max(end, dealt+1), len(buckets)-(len(members)-1-i))
		}
		for ; dealt < end; dealt++ {
			s[buckets[dealt]] = m.NextHop
		}
	}
}

// rows covers the hash with the fewest prefixes that do not overlap. While one
// such cover replaces another, a flow goes to its old member or to its new one.
func (s *spread) rows(id uint64, meter asic.MeterID) (rows []row) {
	for start := 0; start < len(s); {
		run := 1
		for start+run < len(s) && s[start+run] == s[start] {
			run++
		}
		free := min(bits.TrailingZeros(uint(start)), bits.Len(uint(run))-1)
		key := bfrt.Of(id, uint64(start), uint64(hashBits-free))
		rows = append(rows, entry(spreads, key, "member", uint64(s[start]), uint64(meter)))
		start += 1 << free
	}
	return rows
}
