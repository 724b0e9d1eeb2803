package asic

import "slices"

// Conditions is what stage 2 knows when it forwards one packet.
type Conditions struct {
	// Group looks a group up.
	Group func(GroupID) Group
	// Failures is the failure state.
	Failures Steering
	// Flagged, if set, tells whether FANcY has flagged the packet's prefix on
	// the port of a next hop.
	Flagged func(NextHopID) bool
	// Stalled has bit i set if Blink holds Paths[i] to be bad for the prefix.
	Stalled uint8
}

// Choice is the result of stage 2.
type Choice struct {
	// Path is the index in [Tag.Paths] of the group that carries the packet.
	Path int
	// Members are those among which the flow hash chooses, by weight. With none
	// the packet is dropped.
	Members []Member
	// Good is false if no path is good, and the traffic stays on its primary.
	Good bool
}

// Resolve is stage 2, as every back end implements it.
//
// A member is good unless it is down or flagged. A path is good if it has a
// good member, crosses no diverted link and is not stalled. The packet takes the
// first good path among the primary, the detour of the first diverted link that
// has one, and the backups in order. If none is good, it stays on the primary:
// on the members that are not down or, failing that, on any.
//
// Within a group, a flow whose member is still good keeps it. The others are
// spread over the good members in proportion to their weights.
func Resolve(tag Tag, c Conditions) Choice {
	bad, detour := c.Stalled, uint8(0)
	for _, link := range tag.Links {
		if link.ID != 0 && c.Failures.Diverted[link.ID] {
			bad |= link.Crossed
			if detour == 0 {
				detour = link.Detour
			}
		}
	}
	down := func(m Member) bool { return c.Failures.Down[m.NextHop] }
	unfit := func(m Member) bool { return down(m) || c.Flagged != nil && c.Flagged(m.NextHop) }
	without := func(path uint8, drop func(Member) bool) []Member {
		if tag.Paths[path] == 0 {
			return nil
		}
		return slices.DeleteFunc(slices.Clone(c.Group(tag.Paths[path]).Members), drop)
	}

	for _, path := range [...]uint8{0, detour, 1, 2, 3} {
		if bad&(1<<path) != 0 {
			continue
		}
		if members := without(path, unfit); len(members) > 0 {
			return Choice{Path: int(path), Members: members, Good: true}
		}
	}
	if members := without(0, down); len(members) > 0 {
		return Choice{Members: members}
	}
	return Choice{Members: without(0, func(Member) bool { return false })}
}
