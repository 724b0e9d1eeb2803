package bgp

import (
	"net/netip"
	"time"

	"github.com/nosd-router/nosd/bgp/internal/rib"
	"github.com/nosd-router/nosd/bgp/policy"
)

// A Sink receives what a Speaker decides. The Speaker holds no lock while it
// calls one, and a slow Sink only makes changes coalesce. Its methods must not
// call Apply or Close.
type Sink interface {
	// RoutesChanged reports prefixes whose ranked paths changed. Calls come
	// from one goroutine, which reuses the slices afterwards. A prefix that
	// was never reported may be reported as withdrawn.
	RoutesChanged([]Route)
	// Converged is called once, from the same goroutine, when every neighbor
	// of the first Config has sent its table and all of it has been reported,
	// or when Config.SelectionDeferral has passed.
	Converged()
	// PeerChanged reports a change of a session's state. It may be called at
	// the same time as the other methods, and should return quickly.
	PeerChanged(PeerEvent)
}

// A Resolver tells whether a next hop is reachable, and at what interior cost.
// Answers are kept until Speaker.NextHopsChanged. Resolve runs under the
// Speaker's table lock, so it must not wait for anything that is held around
// a call to a blocking method of the Speaker.
type Resolver interface {
	Resolve(nextHop netip.Addr) (metric uint32, ok bool)
}

// A Route is a prefix and the learned paths that may carry its traffic: those
// that policy accepted and whose next hop resolves.
type Route struct {
	Prefix netip.Prefix
	// Paths are ranked, best first. With none, the prefix is withdrawn.
	Paths []Path
	// Equal is how many of the first Paths form the multipath set.
	Equal int
}

// A Path is what forwarding needs to know of a BGP path. It is one word,
// never changes, and may be kept. Paths with the same peer, next hop and AS path
// are as a rule equal.
type Path struct{ trail *rib.Trail }

// NewPath makes a Path outside a Speaker, to test what consumes paths.
func NewPath(peer, nextHop netip.Addr, internal bool, asPath []uint32) Path {
	gateway := &rib.Gateway{Peer: peer, NextHop: nextHop, Internal: internal}
	return Path{&rib.Trail{Gateway: gateway, ASPath: asPath}}
}

// Peer is the address of the neighbor that sent the path.
func (p Path) Peer() netip.Addr { return p.trail.Peer }

// Internal reports whether the path was learned over iBGP.
func (p Path) Internal() bool { return p.trail.Internal }

// NextHop has the interface's name as its zone if it is link-local.
func (p Path) NextHop() netip.Addr { return p.trail.NextHop }

// ASPath lists the ASes, nearest first, without repeats from prepending and
// only up to the first AS_SET. The slice is shared and must not be changed.
func (p Path) ASPath() []uint32 { return p.trail.ASPath }

// A LocalRoute is a route of this router that policy may redistribute.
type LocalRoute struct {
	Prefix netip.Prefix
	// Protocol is policy.Connected or policy.Static.
	Protocol policy.Protocol
}

// An Update is one item of the feed that Speaker.Watch gives.
type Update struct {
	Kind   UpdateKind
	Peer   netip.Addr
	Prefix netip.Prefix
	// PathID tells a peer's paths for one prefix apart under ADD-PATH.
	PathID uint32
	// Path is set for Announced and Held only.
	Path Path
	Time time.Time
}

// UpdateKind says what an Update reports.
type UpdateKind uint8

// The kinds of Update.
const (
	// Announced is a route that arrived and that policy accepted.
	Announced UpdateKind = iota
	// Withdrawn is a withdrawal that arrived, even for an unknown prefix.
	Withdrawn
	// Rejected is a route that was accepted and no longer is. It says nothing
	// about the network: policy refused it, or its replacement.
	Rejected
	// Held is a route that arrived earlier: before the watch began, or before
	// the change of policy that let it in.
	Held
	// DumpEnd follows the last of the routes from before the watch began.
	DumpEnd
	// PeerDown voids every route of Peer.
	PeerDown
)
