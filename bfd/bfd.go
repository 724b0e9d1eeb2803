// Package bfd implements Bidirectional Forwarding Detection in asynchronous
// mode (RFC 5880) over IPv4 and IPv6, single hop (RFC 5881) and multihop
// (RFC 5883).
//
// One goroutine owns every session of a [Server]. It allocates nothing for a
// packet, so the garbage collector never drafts it, and it reads whatever the
// kernel has queued before it declares a time-out, so being scheduled late is
// not mistaken for a silent peer.
package bfd

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"time"
)

// State is the state of a session, with its value on the wire.
type State uint8

// The states of RFC 5880, section 4.1.
const (
	AdminDown State = iota
	Down
	Init
	Up
)

func (s State) String() string {
	return nameOf(s, "admin-down", "down", "init", "up")
}

// Diagnostic is the reason for a session's last change of state, with its
// value on the wire.
type Diagnostic uint8

// The diagnostic codes of RFC 5880, section 4.1.
const (
	DiagNone Diagnostic = iota
	DiagDetectionTimeExpired
	DiagEchoFailed
	DiagNeighborDown
	DiagForwardingReset
	DiagPathDown
	DiagConcatenatedPathDown
	DiagAdminDown
	DiagReverseConcatenatedPathDown
)

func (d Diagnostic) String() string {
	return nameOf(d, "none", "detection time expired", "echo function failed",
		"neighbor signaled session down", "forwarding plane reset", "path down",
		"concatenated path down", "administratively down", "reverse concatenated path down")
}

func nameOf[T ~uint8](value T, names ...string) string {
	if int(value) < len(names) {
		return names[value]
	}
	return fmt.Sprintf("code %d", uint8(value))
}

// Key identifies a session. Events and statuses repeat it as it was given.
type Key struct {
	Peer netip.Addr
	// Local is the source address. If it is unset the kernel chooses one.
	Local netip.Addr
	// Interface ties a single-hop session to one link. A link-local peer
	// needs it, or a zone that names the link.
	Interface string
	Multihop  bool
}

func (k Key) String() string {
	s := k.Peer.String()
	if k.Local.IsValid() {
		s += " from " + k.Local.String()
	}
	if k.Interface != "" {
		s += " on " + k.Interface
	}
	if k.Multihop {
		s += " (multihop)"
	}
	return s
}

// canonical spells the key as addresses come off the wire: without zones, and
// IPv4 unmapped.
func (k Key) canonical() Key {
	k.Interface = cmp.Or(k.Interface, k.Peer.Zone())
	k.Peer, k.Local = k.Peer.WithZone("").Unmap(), k.Local.WithZone("").Unmap()
	return k
}

// Values that a zero field of [SessionConfig] stands for.
const (
	DefaultInterval   = 300 * time.Millisecond
	DefaultMultiplier = 3
)

const (
	minInterval = time.Millisecond
	maxInterval = math.MaxUint32 * time.Microsecond
)

// SessionConfig describes one session. Everything but the key can change
// while the session stays up.
type SessionConfig struct {
	Key
	// TxInterval is the shortest interval at which this side wants to send.
	TxInterval time.Duration
	// RxInterval is the shortest interval at which the peer may send.
	RxInterval time.Duration
	// Multiplier is the number of intervals after which the peer gives up.
	Multiplier uint8
	// MinTTL is the lowest TTL that a multihop session accepts. A single-hop
	// session accepts only 255.
	MinTTL uint8
	Auth   Auth
}

func (c SessionConfig) withDefaults() SessionConfig {
	c.TxInterval = cmp.Or(c.TxInterval, DefaultInterval)
	c.RxInterval = cmp.Or(c.RxInterval, DefaultInterval)
	c.Multiplier = cmp.Or(c.Multiplier, DefaultMultiplier)
	if !c.Multihop {
		c.MinTTL = maxTTL
	}
	return c
}

// Validate reports why [Server.Apply] would refuse the session. It needs no
// privileges.
func (c SessionConfig) Validate() error {
	c = c.withDefaults()
	err := cmp.Or(c.canonical().validate(),
		validateInterval("transmit", c.TxInterval),
		validateInterval("receive", c.RxInterval),
		c.Auth.validate())
	if err != nil {
		return fmt.Errorf("BFD session %s: %w", c.Key, err)
	}
	return nil
}

func (k Key) validate() error {
	linkLocal := k.Peer.Is6() && k.Peer.IsLinkLocalUnicast()
	switch {
	case !k.Peer.IsValid() || k.Peer.IsUnspecified() || k.Peer.IsMulticast():
		return errors.New("the peer must be a unicast address")
	case k.Local.IsValid() && k.Local.Is4() != k.Peer.Is4():
		return errors.New("the local and peer addresses are of different families")
	case k.Multihop && (linkLocal || k.Interface != ""):
		return errors.New("a multihop session cannot be tied to a link")
	case linkLocal && k.Interface == "":
		return errors.New("a link-local peer needs an interface")
	}
	return nil
}

func validateInterval(name string, d time.Duration) error {
	if d < minInterval || d > maxInterval {
		return fmt.Errorf("%s interval %v is not between %v and %v", name, d, minInterval, maxInterval)
	}
	return nil
}

// Event is a session's change of state.
type Event struct {
	Key
	From, To State
	// Failure tells that the path has failed: the session was up, and neither
	// side was shut down on purpose. Clients must not act on any other way of
	// being down (RFC 5882, sections 3.2 and 4.1).
	Failure bool
	// Time is when the change was detected.
	Time       time.Time
	Diagnostic Diagnostic
	// RemoteControlPlaneIndependent is the peer's C bit. If it is clear, the
	// failure may be only a restart of the peer's control plane, which must not
	// abort a graceful restart (RFC 5882, section 4.3.2).
	RemoteControlPlaneIndependent bool
}

// Status is a snapshot of one session.
type Status struct {
	Key
	State, RemoteState                 State
	Diagnostic, RemoteDiagnostic       Diagnostic
	Discriminator, RemoteDiscriminator uint32
	Auth                               AuthType

	// TxInterval and DetectionTime are the negotiated values in force.
	TxInterval, DetectionTime time.Duration
	// The peer's timers and flags, from its last packet.
	RemoteTxInterval, RemoteRxInterval time.Duration
	RemoteMultiplier                   uint8
	RemoteDemand                       bool
	RemoteControlPlaneIndependent      bool

	LastChange, LastFailure, LastSent, LastReceived time.Time
	Counters
	// LastError is why a packet last could not be sent or was discarded. It is
	// cleared when the session comes up.
	LastError error
}

// Counters count what has happened to a session since it was created.
type Counters struct {
	Sent, SendErrors, Received, Discarded uint64
	UpTransitions, Failures               uint64
}
