package bgp

import (
	"net/netip"
	"time"

	"github.com/nosd-router/nosd/bgp/policy"
)

// Config is the whole desired state of a Speaker. The zero Config turns BGP
// off. Wherever a zero value is not meaningful it selects the stated default.
type Config struct {
	AS       uint32
	RouterID netip.Addr
	// Port is the TCP port to listen on (179).
	Port      uint16
	Neighbors []Neighbor
	// IPv4 and IPv6 hold the settings of each unicast family.
	IPv4, IPv6 FamilyConfig
	// AlwaysCompareMED compares MEDs of paths from different neighboring ASes.
	AlwaysCompareMED bool
	// SelectionDeferral bounds the wait for End-of-RIB after a start (120 s).
	SelectionDeferral time.Duration
	// Caches are the RPKI caches whose records, together, validate origins.
	Caches []netip.AddrPort
}

// FamilyConfig holds what is common to all neighbors in one address family.
type FamilyConfig struct {
	Multipath Multipath
	// Connected and Static choose the local routes that enter BGP.
	Connected, Static policy.Chain
}

// Multipath bounds the set of equally good paths that share the traffic.
type Multipath struct {
	// External and Internal are the most paths to use when the best one is
	// from eBGP or from iBGP (1).
	External, Internal int
	// MultipleAS lets eBGP paths through different neighboring ASes be equal.
	MultipleAS bool
}

// Neighbor configures one peer.
type Neighbor struct {
	// Address has the interface's name as its zone if it is link-local.
	Address netip.Addr
	PeerAS  uint32
	// LocalAS replaces Config.AS on this session.
	LocalAS uint32
	// Disabled keeps the session down.
	Disabled bool
	// ShutdownMessage tells the peer why it was disabled or removed (RFC 9003).
	ShutdownMessage string
	// GracefulShutdown drains the session in both directions (RFC 8326).
	GracefulShutdown bool

	// Passive waits for the peer to connect.
	Passive      bool
	LocalAddress netip.Addr
	// Port is the peer's TCP port (179).
	Port uint16
	// Password turns TCP MD5 on (RFC 2385).
	Password string
	// MultihopTTL is the TTL of an eBGP session (1).
	MultihopTTL uint8
	// TTLSecurityHops refuses packets from further away (RFC 5082); 0 is off.
	TTLSecurityHops uint8

	// HoldTime is the hold time to offer (90 s); a negative one offers zero.
	HoldTime time.Duration
	// KeepaliveInterval is capped at, and defaults to, a third of the
	// negotiated hold time.
	KeepaliveInterval time.Duration
	// ConnectRetry is the longest pause between attempts to connect (30 s).
	ConnectRetry    time.Duration
	GracefulRestart GracefulRestart

	// ReflectorClient makes an iBGP peer a route-reflector client (RFC 4456).
	ReflectorClient bool
	// ClusterID is the cluster that the client belongs to (the router ID).
	ClusterID netip.Addr
	// AllowOwnAS is how often the local AS may occur in a received path.
	AllowOwnAS uint8
	// RemovePrivateAS strips private AS numbers from paths sent over eBGP.
	RemovePrivateAS bool

	// IPv4 and IPv6 are the unicast families; nil is off.
	IPv4, IPv6 *NeighborFamily
}

// GracefulRestart configures RFC 4724 for a neighbor.
type GracefulRestart struct {
	Enabled bool
	// HelperOnly keeps the peer's routes while it restarts, but does not ask
	// it to keep ours.
	HelperOnly bool
	// RestartTime is how long the peer should wait for us to return (120 s).
	RestartTime time.Duration
	// StaleTime is how long a returned peer has to send End-of-RIB (360 s).
	StaleTime time.Duration
}

// NeighborFamily configures one address family of a neighbor.
type NeighborFamily struct {
	Import, Export policy.Chain
	PrefixLimit    PrefixLimit
	// ReceivePaths accepts several paths for a prefix (RFC 7911).
	ReceivePaths bool
	// SendPaths, if not zero, offers to send up to that many paths for a prefix.
	SendPaths uint8
}

// A PrefixLimit bounds the routes received from a neighbor, before policy.
type PrefixLimit struct {
	// Max is the limit; 0 is none.
	Max uint32
	// WarnPercent is the share of Max at which a warning is logged; 0 is none.
	WarnPercent uint8
	// WarnOnly keeps the session and all its routes past the limit.
	WarnOnly bool
	// RestartAfter is how long the session then stays down. With 0 it waits
	// to be cleared or reconfigured.
	RestartAfter time.Duration
}
