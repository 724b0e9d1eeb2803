// Package policy describes BGP routing policy as plain data, in the shape of
// OpenConfig's routing-policy model. Package bgp compiles and runs it.
package policy

import "net/netip"

// A Chain decides the fate of a route. Statements run in order, policy after
// policy, until one accepts or rejects; each sees the changes of those before.
// The zero Chain rejects everything, as RFC 8212 asks.
type Chain struct {
	Policies []Policy
	// DefaultAccept accepts a route that no statement has decided on.
	DefaultAccept bool
}

// A Policy is a named list of statements.
type Policy struct {
	Name       string
	Statements []Statement
}

// A Statement applies its actions to routes that meet all of its conditions.
type Statement struct {
	Name       string
	Conditions Conditions
	Actions    Actions
}

// Conditions are tests of a route. A nil or zero field tests nothing.
type Conditions struct {
	Prefixes     *Set[PrefixRange]
	Neighbors    *Set[netip.Addr] // the sender on import, the receiver on export
	ASPath       *Set[ASPathPattern]
	Communities  *Set[CommunityPattern]
	NextHops     []netip.Addr
	ASPathLength *Range
	LocalPref    *uint32
	MED          *uint32
	Origin       *Origin
	Protocol     Protocol
	Validity     Validity
}

// A Set is a list of members, and how many of them a route must match.
type Set[T any] struct {
	Members []T
	Match   Match
}

// Match says how many members of a Set must match.
type Match uint8

// The ways to match a Set.
const (
	MatchAny Match = iota
	MatchAll
	MatchNone
)

// A PrefixRange matches the prefixes within Prefix that are from MinLength to
// MaxLength bits long.
type PrefixRange struct {
	Prefix               netip.Prefix
	MinLength, MaxLength int
}

// An ASPathPattern is a regular expression (RE2) that is searched for in a
// path written as "64500 64501 {64502,64503}". An underscore stands for the
// start, the end or a separator.
type ASPathPattern string

// A CommunityPattern is a standard community ("64500:1"), a large one
// ("64500:1:2"), a well-known name ("NO_EXPORT"), or a regular expression
// (RE2) that must match the whole of a community in its numeric form.
type CommunityPattern string

// A Range holds the numbers from Min to Max, both included.
type Range struct{ Min, Max uint32 }

// Origin is the ORIGIN attribute.
type Origin uint8

// The origins, best first, with their values on the wire.
const (
	OriginIGP Origin = iota
	OriginEGP
	OriginIncomplete
)

func (o Origin) String() string { return [...]string{"igp", "egp", "incomplete"}[o] }

// Protocol is where a route came from.
type Protocol uint8

// The sources of routes.
const (
	BGP Protocol = iota + 1
	Connected
	Static
)

// Validity is the outcome of origin validation (RFC 6811).
type Validity uint8

// The outcomes of origin validation.
const (
	NotFound Validity = iota + 1
	Valid
	Invalid
)

func (v Validity) String() string { return [...]string{"", "not-found", "valid", "invalid"}[v] }

// Actions are changes to a route, and a verdict. A nil or zero field does nothing.
type Actions struct {
	LocalPref   *uint32
	MED         *MEDChange
	Origin      *Origin
	Prepend     *Prepend
	Communities *CommunityChange
	NextHop     netip.Addr // ignored for routes of the other family
	NextHopSelf bool       // on export only
	Result      Result
}

// Result is the verdict of a statement.
type Result uint8

// The verdicts.
const (
	Continue Result = iota
	Accept
	Reject
)

// Operation is the way in which an action changes an attribute.
type Operation uint8

// The operations. For a number, Remove subtracts.
const (
	Replace Operation = iota
	Add
	Remove
)

// A MEDChange sets, raises or lowers the MED. Arithmetic saturates, and a
// missing MED counts as zero.
type MEDChange struct {
	Operation Operation
	Value     uint32
}

// Prepend puts AS, or the local AS if that is zero, Count times before the path.
type Prepend struct {
	AS    uint32
	Count uint8
}

// A CommunityChange edits the standard and the large communities as one list.
// Only Remove takes regular expressions.
type CommunityChange struct {
	Operation   Operation
	Communities []CommunityPattern
}
