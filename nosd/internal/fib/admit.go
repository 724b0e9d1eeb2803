package fib

import "net/netip"

// When the routes do not all fit, the data plane gets the special ones and then
// the shortest, whatever order they came in. A route that is left out follows the
// one that covers it, and the longest cover the fewest addresses.

// ranks is the number of classes: special, and then one for each length.
const ranks = 1 + 129

func rank(prefix netip.Prefix, e entry) int {
	if e.flags&isSpecial != 0 {
		return 0
	}
	return 1 + prefix.Bits()
}

// quota says how many routes of each rank are to come in, or to leave.
type quota struct{ enter, leave [ranks]int }

// catchUp queues the prefixes that are behind, as far as there is room for them.
func (f *FIB) catchUp() {
	if f.families[0].behind+f.families[1].behind == 0 {
		return
	}
	quotas := map[*family]*quota{&f.families[0]: {}, &f.families[1]: {}}
	var inside, outside [2][ranks]int
	for prefix, e := range f.prefixes.All() {
		i := prefix.Addr().BitLen() / 128
		switch {
		case !isTag(f.wanted(prefix, e).Tag):
		case e.have.id() == 0:
			outside[i][rank(prefix, e)]++
		default:
			inside[i][rank(prefix, e)]++
		}
	}
	for i := range f.families {
		fam := &f.families[i]
		quotas[fam].divide(fam.limit-fam.stale, &inside[i], &outside[i])
	}

	// Those that leave are written first.
	var entering []netip.Prefix
	for prefix, e := range f.prefixes.All() {
		q, r := quotas[f.family(prefix)], rank(prefix, e)
		wanted, installed := isTag(f.wanted(prefix, e).Tag), e.have.id() != 0
		switch {
		case wanted && !installed:
			if q.enter[r] > 0 {
				q.enter[r]--
				entering = append(entering, prefix)
			}
		case wanted && q.leave[r] > 0:
			q.leave[r]--
			f.requeue(prefix, mustLeave)
		case installed && e.flags&isBehind != 0:
			f.requeue(prefix, 0)
		}
	}
	for _, prefix := range entering {
		f.requeue(prefix, 0)
	}
}

func (q *quota) divide(room int, inside, outside *[ranks]int) {
	for r := range ranks {
		places := max(0, min(room, inside[r]+outside[r]))
		room -= places
		q.enter[r], q.leave[r] = max(0, places-inside[r]), max(0, inside[r]-places)
	}
}

// requeue queues a prefix that the FIB has. It is safe during a walk, since it
// adds nothing to the map.
func (f *FIB) requeue(prefix netip.Prefix, with flags) {
	e := f.prefixes.Find(prefix)
	e.flags |= with
	f.enqueue(prefix, e)
}
