// Package bgp is a BGP-4 speaker for IPv4 and IPv6 unicast.
package bgp

import (
	"errors"
	"io"
	"iter"
	"log/slog"
	"net/netip"
)

// Options are what a Speaker needs from its host.
type Options struct {
	// Logger defaults to slog.Default.
	Logger *slog.Logger
	// Sink may be nil.
	Sink Sink
	// Resolver may be nil, and then every next hop resolves at no cost.
	Resolver Resolver
	// Restarting says that forwarding state survived from an earlier run, so
	// that peers should keep the routes they have from it (RFC 4724).
	Restarting bool
}

// A Speaker runs BGP sessions and holds their routes. Its methods may be
// called from any goroutine.
type Speaker struct{}

// New returns a Speaker that does nothing until it is given a Config.
func New(Options) *Speaker { return &Speaker{} }

// Validate reports what Apply would refuse. It needs no privileges.
func (Config) Validate() error { return nil }

// Apply makes c the configuration, resetting only the sessions that must be.
func (*Speaker) Apply(c Config) error {
	if c.AS != 0 {
		return errors.ErrUnsupported
	}
	return nil
}

// Close ends all sessions; the Sink hears nothing of it. If graceful, peers
// that negotiated graceful restart get no NOTIFICATION and keep our routes.
func (*Speaker) Close(graceful bool) {}

// Resend feeds the prefixes, or all if none is given, to the Sink again. It does not block.
func (*Speaker) Resend(prefixes ...netip.Prefix) {}

// NextHopsChanged makes the Speaker ask the Resolver again. It does not block.
func (*Speaker) NextHopsChanged() {}

// SetLocalRoutes replaces the routes that may be redistributed. It does not block.
func (*Speaker) SetLocalRoutes([]LocalRoute) {}

// PeerFailed ends a session because BFD or the link went down. Routes are kept
// for a graceful restart unless controlPlaneIndependent. It does not block.
func (*Speaker) PeerFailed(peer netip.Addr, reason string, controlPlaneIndependent bool) {}

// Watch calls f with every route held and every update that arrives, in order.
// f runs under the table's lock: it must only copy the slice's items away.
func (*Speaker) Watch(f func([]Update)) (cancel func()) { return func() {} }

// Lookup returns the paths of exactly this prefix, best first, unusable last.
func (*Speaker) Lookup(netip.Prefix) []PathInfo { return nil }

// Neighbors returns the status of every neighbor, in order of address.
func (*Speaker) Neighbors() []NeighborStatus { return nil }

// Received lists the routes of a neighbor as they arrived, before policy.
func (*Speaker) Received(netip.Addr) (iter.Seq[PathInfo], error) { return nil, errors.ErrUnsupported }

// DumpMRT writes the table as TABLE_DUMP_V2.
func (*Speaker) DumpMRT(io.Writer) error { return errors.ErrUnsupported }
