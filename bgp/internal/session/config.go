// Package session runs the state machine of one neighbor (RFC 4271, section 8).
//
// One goroutine owns the machine. Each connection has three more: one reads and
// applies UPDATEs, one writes them, and one sends keepalives. Only the first two
// ever wait for the table, and the hold timer runs only while we wait for the
// peer, so table work cannot expire a session at either end.
package session

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/nosd-router/nosd/bgp/internal/rib"
	"github.com/nosd-router/nosd/bgp/internal/tcp"
	"github.com/nosd-router/nosd/bgp/internal/wire"
)

// Config is a neighbor's configuration, with all defaults filled in.
type Config struct {
	Identity
	Routes rib.PeerConfig

	Disabled, Passive bool
	ShutdownMessage   string
	// A new HoldTime or RestartTime is offered to the next session.
	HoldTime, RestartTime, Keepalive, ConnectRetry, StaleTime time.Duration
	Limits                                                    [wire.Families]Limit
}

// Identity holds the settings that no session can outlive a change of.
type Identity struct {
	LocalAS, PeerAS uint32
	RouterID        netip.Addr
	Transport       tcp.Options
	// Families are offered as they are, but for the Forwarding bit.
	Families        [wire.Families]wire.OpenFamily
	GracefulRestart bool
}

// A Limit says what to do about too many routes.
type Limit struct {
	// Max is the limit, and Warn the count at which to warn; 0 is none.
	Max, Warn uint32
	WarnOnly  bool
	// RestartAfter is how long to stay down; 0 is until cleared.
	RestartAfter time.Duration
}

// A Host is what a Machine runs in.
type Host struct {
	Log  *slog.Logger
	Dial func(context.Context, tcp.Options) (net.Conn, error)
	// Warm says that forwarding state survived from an earlier run, and
	// Restarting whether we are still waiting for the peers' tables after it.
	Warm       bool
	Restarting func() bool
	// Changed hears of each change of state.
	Changed func(Change)
	// Progressed is called when Machine.Progress may have changed.
	Progressed func()
}

// State has the values and meanings of bgp.State.
type State uint8

// The states.
const (
	Idle State = iota
	Connect
	Active
	OpenSent
	OpenConfirm
	Established
)

// A Change is a step from one state to another.
type Change struct {
	From, To State
	Status   Status
}

// Progress says how far a neighbor is with giving us its table.
type Progress uint8

// The steps of Progress.
const (
	// Awaited means that we have yet to hear all of the table.
	Awaited Progress = iota
	// AwaitsUs is Awaited for a peer that has restarted too, and may hold its
	// table back until it has ours.
	AwaitsUs
	// Complete means that we have the table, or that none is coming.
	Complete
)

// Status is a snapshot of a Machine.
type Status struct {
	State          State
	Since          time.Time
	Transitions    uint64
	LastError      string
	PeerRestarting bool
	Families       [wire.Families]FamilyStatus

	// These describe the established session. Open is the peer's.
	Open          wire.Open
	Local, Remote netip.AddrPort
	HoldTime      time.Duration

	// Sent and Received count messages by wire.Type.
	Sent, Received [wire.TypeRouteRefresh + 1]uint64
	Malformed      uint64
}

// FamilyStatus is the part of a Status about one family.
type FamilyStatus struct {
	Active, EndOfRIB, LimitExceeded bool
}

const (
	// openTimeout bounds the wait for an OPEN (RFC 4271 suggests four minutes).
	openTimeout = 4 * time.Minute
	// sendHoldTime ends a session whose peer reads nothing (RFC 9687).
	sendHoldTime = 8 * time.Minute
	// linger is how long a closing connection may take to deliver its NOTIFICATION.
	linger = time.Second
	// firstRetry is the first pause before connecting again. It doubles up to
	// ConnectRetry, and starts over once a session has lasted for stableAfter.
	firstRetry  = time.Second
	stableAfter = time.Minute
	// quietTime without an UPDATE stands in for End-of-RIB from a peer that
	// does not promise one.
	quietTime = 5 * time.Second
	// trimAfter is the pause after which the buffers for a burst of UPDATEs go.
	trimAfter = 2 * time.Second
	// faultLogInterval spaces the log's reports of malformed UPDATEs.
	faultLogInterval = 10 * time.Second
	readBufferSize   = 64 << 10
)
