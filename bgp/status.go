package bgp

import (
	"net/netip"
	"time"
)

// State is a state of the RFC 4271 state machine.
type State uint8

// The states of a session.
const (
	Idle State = iota
	Connect
	Active
	OpenSent
	OpenConfirm
	Established
)

func (s State) String() string {
	return [...]string{"Idle", "Connect", "Active", "OpenSent", "OpenConfirm", "Established"}[s]
}

// A PeerEvent is a change of a session's state.
type PeerEvent struct {
	Peer     netip.Addr
	From, To State
	// Reason says why, when From is Established.
	Reason string
	// Restarting is set when the peer's routes are kept while it restarts.
	Restarting bool
}

// NeighborStatus is a snapshot of one neighbor.
type NeighborStatus struct {
	Address netip.Addr
	PeerAS  uint32
	LocalAS uint32
	State   State
	// Since is when the session last entered or left Established.
	Since time.Time
	// Transitions counts how often it became Established.
	Transitions uint64
	// LastError says why the last session or attempt ended.
	LastError      string
	Sent, Received Messages
	// MalformedUpdates counts UPDATEs that were treated as withdrawals or had
	// attributes discarded (RFC 7606).
	MalformedUpdates uint64
	// PeerRestarting is set while stale routes of the peer are kept.
	PeerRestarting bool

	// These describe the established session.
	RouterID      netip.Addr
	Local, Remote netip.AddrPort
	HoldTime      time.Duration
	Capabilities  Capabilities

	// IPv4 and IPv6 are nil for a family that is not configured.
	IPv4, IPv6 *FamilyStatus
}

// Messages counts the messages of one direction, over all sessions.
type Messages struct {
	Updates, Notifications, Keepalives, RouteRefreshes uint64
}

// Capabilities are those that the peer announced.
type Capabilities struct {
	Multiprotocol, FourByteAS, RouteRefresh, GracefulRestart, AddPath bool
	// RestartTime is how long the peer asks us to wait for its return.
	RestartTime time.Duration
}

// FamilyStatus is a snapshot of one address family of a neighbor.
type FamilyStatus struct {
	// Active is set while an established session carries the family.
	Active bool
	// Received counts routes before import policy, and Accepted after it.
	Received, Accepted, Advertised int
	// Best counts the prefixes whose best path is the neighbor's.
	Best int
	// EndOfRIB is set once the peer has sent its whole table.
	EndOfRIB      bool
	LimitExceeded bool
}

// CacheStatus is a snapshot of the connection to one RPKI cache.
type CacheStatus struct {
	Address   netip.AddrPort
	Connected bool
	Records   int
	Serial    uint32
	LastError string
}

// PathInfo is a path with all of its attributes, for people to read.
type PathInfo struct {
	Prefix netip.Prefix `json:"prefix"`
	// Peer is the sender; it is not set for a redistributed route.
	Peer     netip.Addr `json:"peer,omitzero"`
	PathID   uint32     `json:"path-id,omitempty"`
	Internal bool       `json:"internal,omitempty"`

	Best       bool `json:"best,omitempty"`
	Multipath  bool `json:"multipath,omitempty"`
	Rejected   bool `json:"rejected,omitempty"`
	Unresolved bool `json:"unresolved,omitempty"`
	Stale      bool `json:"stale,omitempty"`

	NextHop netip.Addr `json:"next-hop,omitzero"`
	// ASPath reads "64500 64501 {64502,64503}".
	ASPath string `json:"as-path"`
	// Origin is "igp", "egp" or "incomplete".
	Origin    string  `json:"origin"`
	LocalPref *uint32 `json:"local-pref,omitempty"`
	MED       *uint32 `json:"med,omitempty"`
	// Communities holds the standard ones, then the large ones.
	Communities  []string     `json:"communities,omitempty"`
	OriginatorID netip.Addr   `json:"originator-id,omitzero"`
	ClusterList  []netip.Addr `json:"cluster-list,omitempty"`
	// Validity is "valid", "invalid" or "not-found" if a cache is configured.
	Validity string `json:"validity,omitempty"`
}
