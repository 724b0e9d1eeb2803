// Package liveness has the detectors of local failures: link state, BFD and
// neighbor discovery. Each tells the arbiter first, which moves the traffic, and
// BGP afterwards, which may then take its time.
package liveness

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nosd-router/nosd/bfd"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// The detectors, as sources of evidence.
const (
	SourceLink      = "link"
	SourceBFD       = "bfd"
	SourceDiscovery = "neighbor-discovery"
)

// Options connect the detectors to their surroundings.
type Options struct {
	Arbiter *arbiter.Arbiter
	Log     *slog.Logger
	// Twins lists an adjacent peer's other addresses that routes point to.
	Twins func(peer netip.Addr) []netip.Addr
	// PortFailed ends the BGP sessions that ran over a port.
	PortFailed func(port string)
	// PeerFailed ends the BGP session with a peer whose BFD has failed.
	PeerFailed func(bfd.Event)
}

// Settings are the operator's choices.
type Settings struct {
	MonitorOnlyLink, MonitorOnlyBFD bool
	// Sessions are the BFD sessions that are configured.
	Sessions []bfd.SessionConfig
}

// Detectors turn local failures into evidence. They are safe for concurrent use.
type Detectors struct {
	opts Options

	mu       sync.Mutex
	settings Settings
	// standing has the failures that last, each with the evidence that it gave.
	standing map[failure][]arbiter.Evidence
}

type failure struct {
	source  string
	subject arbiter.Subject
}

// New returns detectors that have seen no failure.
func New(opts Options) *Detectors {
	return &Detectors{opts: opts, standing: map[failure][]arbiter.Evidence{}}
}

// Configure applies the settings, also to the failures that have been seen.
func (d *Detectors) Configure(s Settings) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.settings = s
	for f, evidence := range d.standing {
		if f.source == SourceBFD && !d.hasSession(f.subject.Addr) {
			d.withdraw(f)
		} else {
			d.assert(evidence...)
		}
	}
}

func (d *Detectors) hasSession(peer netip.Addr) bool {
	return slices.ContainsFunc(d.settings.Sessions, func(s bfd.SessionConfig) bool { return s.Peer == peer })
}

// LinkChanged takes a port's loss or return of its link.
func (d *Detectors) LinkChanged(port string, up bool, at time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	subject := arbiter.Subject{Kind: arbiter.Port, Port: port}
	if up {
		d.withdraw(failure{SourceLink, subject})
	} else if d.assert(arbiter.Evidence{Source: SourceLink, Subject: subject, Reason: "link down", Detected: at}) {
		d.opts.PortFailed(port)
	}
}

// NeighborChanged takes a neighbor's silence to ARP or neighbor discovery. It is
// slow, and the only detector of a static next hop without BFD.
func (d *Detectors) NeighborChanged(n ports.Neighbor, answers bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if subject := neighbor(n.Scoped()); answers {
		d.withdraw(failure{SourceDiscovery, subject})
	} else {
		d.assert(arbiter.Evidence{Source: SourceDiscovery, Subject: subject, Reason: "no answer on " + n.Port})
	}
}

// BFDChanged takes a BFD session's change of state.
func (d *Detectors) BFDChanged(e bfd.Event) {
	switch {
	case e.Failure:
		d.bfdFailed(e)
	case e.To == bfd.Up:
		d.PeerAlive(e.Peer)
	case e.To == bfd.AdminDown:
		d.bfdRemoved(e.Peer)
	}
	d.opts.Log.Info("BFD session", "peer", e.Peer, "from", e.From, "to", e.To, "diagnostic", e.Diagnostic)
}

// bfdFailed speaks for all of the peer's addresses that have no session of their own.
// IPv6 routes that came over an IPv4 session, for one, have an IPv6 next hop.
func (d *Detectors) bfdFailed(e bfd.Event) {
	d.mu.Lock()
	defer d.mu.Unlock()
	evidence := []arbiter.Evidence{{Source: SourceBFD, Subject: neighbor(e.Peer), Reason: fmt.Sprint("BFD down: ", e.Diagnostic), Detected: e.Time}}
	for _, twin := range d.opts.Twins(e.Peer) {
		if !d.hasSession(twin) {
			evidence = append(evidence, arbiter.Evidence{Source: SourceBFD, Subject: neighbor(twin), Reason: fmt.Sprint("BFD down with ", e.Peer), Detected: e.Time})
		}
	}
	if d.assert(evidence...) {
		d.opts.PeerFailed(e)
	}
}

// bfdRemoved catches a failure that was heard only after Configure had dropped
// its session. Nothing else would ever withdraw it.
func (d *Detectors) bfdRemoved(peer netip.Addr) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.hasSession(peer) {
		d.withdraw(failure{SourceBFD, neighbor(peer)})
	}
}

// PeerAlive withdraws BFD's evidence against a peer. A new BGP session calls for
// it too, or a peer that came back without BFD would be avoided for ever.
func (d *Detectors) PeerAlive(peer netip.Addr) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.withdraw(failure{SourceBFD, neighbor(peer)})
}

func neighbor(addr netip.Addr) arbiter.Subject {
	return arbiter.Subject{Kind: arbiter.Neighbor, Addr: addr}
}

// assert gives the evidence of one failure, which the first item names, and tells
// whether it is meant to be acted on.
func (d *Detectors) assert(evidence ...arbiter.Evidence) bool {
	f := failure{evidence[0].Source, evidence[0].Subject}
	monitorOnly := f.source == SourceLink && d.settings.MonitorOnlyLink || f.source == SourceBFD && d.settings.MonitorOnlyBFD
	for i := range evidence {
		evidence[i].MonitorOnly = monitorOnly
	}
	d.standing[f] = evidence
	if err := d.opts.Arbiter.Assert(evidence...); err != nil {
		d.opts.Log.Error("the arbiter refused evidence", "error", err)
	}
	return !monitorOnly
}

func (d *Detectors) withdraw(f failure) {
	for _, e := range d.standing[f] {
		d.opts.Arbiter.Clear(f.source, e.Subject)
	}
	delete(d.standing, f)
}
