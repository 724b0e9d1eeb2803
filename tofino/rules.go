package tofino

import (
	"fmt"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// probeLanes is the number of classes into which Blink sorts the flows that it
// follows. It divides evenly among two backups, and among three.
const probeLanes = 6

// rule is an entry of the table choose.
type rule struct {
	// lane, unless zero, restricts the rule to flows that probe.
	lane uint64
	// good has the paths that must be good.
	good []int
	// detour, unless zero, must be the advice of the link at position link, and
	// no link before that may advise any.
	link, detour int
	take         int
}

// stage2Rules is [asic.Resolve] as ternary rules, in order of priority.
func stage2Rules() []rule {
	var rules []rule
	for _, backups := range [][]int{{1, 2, 3}, {1, 2}, {1, 3}, {2, 3}} {
		for lane := range probeLanes {
			rules = append(rules, rule{lane: uint64(lane + 1), good: backups, take: backups[lane%len(backups)]})
		}
	}
	rules = append(rules, rule{good: []int{0}})
	for link := range asic.MaxLinks {
		for detour := 1; detour < pathCount; detour++ {
			rules = append(rules, rule{good: []int{detour}, link: link, detour: detour, take: detour})
		}
	}
	for path := 1; path < pathCount; path++ {
		rules = append(rules, rule{good: []int{path}, take: path})
	}
	return rules
}

// The layout of a link's advice.
const (
	crossedBits = 1<<pathCount - 1
	detourShift = pathCount
	detourBits  = 3 << detourShift
)

func (r rule) row(priority int) row {
	var good uint64
	for _, path := range r.good {
		good |= 1 << path
	}
	key := bfrt.Of(r.lane, 7*bit(r.lane != 0), 0, good)
	for path := range pathCount {
		key += bfrt.Of(0, good>>path&1)
	}
	for link := range asic.MaxLinks {
		var advice, mask uint64 = 0, good
		if r.detour != 0 && link <= r.link {
			advice, mask = uint64(r.detour)<<detourShift*bit(link == r.link), mask|detourBits
		}
		key += bfrt.Of(advice, mask)
	}
	return entry(choose, key+bfrt.Of(uint64(priority)), fmt.Sprint("take", r.take))
}

// renderFixed describes the rows that never change.
func (d *Device) renderFixed() {
	rows := healthRows(0, 0, "unfit") // Group zero is a path that the tag does not have.
	for i, r := range stage2Rules() {
		rows = append(rows, r.row(i))
	}
	rows = append(rows, blinkHeaderRows()...)
	d.record(owner{kindVersion, 0}, bfrt.Of(ledgerVersion), rows...)
}
