package asic

import "net/netip"

// Identifiers of table entries. Zero means none.
type (
	// NextHopID identifies a next hop.
	NextHopID uint32
	// GroupID identifies a group of next hops.
	GroupID uint32
	// TagID identifies a tag.
	TagID uint32
	// LinkID identifies an AS link, as seen through one BGP neighbor.
	LinkID uint16
	// MeterID identifies the rate limiter and traffic class of a flow.
	MeterID uint16
)

// Sizes that are the same in every back end.
const (
	// MaxMembers is the size of the largest group.
	MaxMembers = 16
	// MaxBackups is the number of backups in a tag.
	MaxBackups = 3
	// LinkDepth is how far into an AS path a tag looks.
	LinkDepth = 4
	// MaxLinks is the number of AS links in a tag: the primary path's, then
	// the first backup's.
	MaxLinks = 2 * LinkDepth
)

// RouteUpdate puts or deletes a route. Its key has no bits set past its length.
type RouteUpdate = Update[netip.Prefix, Route]

// Route is the result of stage 1.
type Route struct {
	Tag TagID
	// FancySlot is the prefix's dedicated FANcY entry. With zero, the prefix is
	// counted in the hash tree.
	FancySlot uint16
	// BlinkSlot is the Blink state that watches the prefix.
	BlinkSlot uint16
}

// Tag is shared by all the prefixes that have the same fate.
type Tag struct {
	// Paths holds the primary, then the backups in order of preference. Those
	// not in use are zero, and come last.
	Paths [1 + MaxBackups]GroupID
	// Links are the AS links that the paths are known to cross, the primary's
	// first and nearest first. Those not in use are zero, and come last.
	Links [MaxLinks]TagLink
}

// TagLink tells stage 2 what to do while an AS link is diverted.
type TagLink struct {
	ID LinkID
	// Crossed has bit i set if Paths[i] crosses the link.
	Crossed uint8
	// Detour is the index in Paths of the best way around the link, or zero if
	// the usual order is as good as any.
	Detour uint8
}

// Group spreads flows over next hops, by hash and in proportion to weight. A
// group may be empty.
type Group struct {
	Members []Member
	// Meter, if set, polices and classifies what is sent to the group.
	Meter MeterID
}

// Member is a next hop's share of a group.
type Member struct {
	NextHop NextHopID
	// Weight is at least 1.
	Weight uint16
}

// Action is what a next hop does with a packet.
type Action uint8

// The actions of a next hop.
const (
	// Forward sends the packet out of Port, to MAC.
	Forward Action = iota + 1
	// Glean hands the packet to the kernel, which finds its destination on the
	// subnet that is connected to Port.
	Glean
	// Local hands the packet to the kernel: it is for the router itself.
	Local
	// Discard drops the packet.
	Discard
	// ToRouter sends the packet along the path to Router that the data plane
	// has computed itself. It counts as down while there is none.
	ToRouter
)

// NextHop is where stage 2 sends a packet.
type NextHop struct {
	Action Action
	Port   PortID
	MAC    MAC
	// Label, if set, is the MPLS label that Forward pushes.
	Label uint32
	// Router is the destination of ToRouter.
	Router uint16
}

// Steering is a change to the failure state.
type Steering struct {
	// Down tells, for each next hop in it, whether that is now down.
	Down map[NextHopID]bool
	// Diverted tells, for each AS link in it, whether that is now diverted.
	Diverted map[LinkID]bool
}

// Len is the number of entries that the change writes.
func (s Steering) Len() int { return len(s.Down) + len(s.Diverted) }

// Tables is everything that a device holds.
type Tables struct {
	Ports    []Port
	NextHops map[NextHopID]NextHop
	Groups   map[GroupID]Group
	Tags     map[TagID]Tag
	Routes   []RouteUpdate
	// Failures has the next hops that are down and the links that are diverted.
	Failures Steering
}
