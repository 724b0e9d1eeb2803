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
	// standing is the evidence that has been given and not withdrawn.
	standing map[claim]arbiter.Evidence
}

type claim struct {
	source  string
	subject arbiter.Subject
}

// New returns detectors that have seen no failure.
func New(opts Options) *Detectors {
	return &Detectors{opts: opts, standing: map[claim]arbiter.Evidence{}}
}

// Configure applies the settings, also to the failures that have been seen.
func (d *Detectors) Configure(s Settings) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.settings = s
	for c, e := range d.standing {
		if c.source == SourceBFD && !slices.ContainsFunc(s.Sessions, func(session bfd.SessionConfig) bool { return neighbor(session.Peer) == c.subject }) {
			d.withdrawLocked(c)
		} else {
			d.assertLocked(e)
		}
	}
}

// LinkChanged takes a port's loss or return of its link.
func (d *Detectors) LinkChanged(port string, up bool, at time.Time) {
	subject := arbiter.Subject{Kind: arbiter.Port, Port: port}
	if up {
		d.withdraw(claim{SourceLink, subject})
	} else if d.assert(arbiter.Evidence{Source: SourceLink, Subject: subject, Reason: "link down", Detected: at}) {
		d.opts.PortFailed(port)
	}
}

// NeighborChanged takes a neighbor's silence to ARP or neighbor discovery. It is
// slow, and the only detector of a static next hop without BFD.
func (d *Detectors) NeighborChanged(n ports.Neighbor, answers bool) {
	addr := n.Addr
	if addr.Is6() && addr.IsLinkLocalUnicast() {
		addr = addr.WithZone(n.Port)
	}
	if answers {
		d.withdraw(claim{SourceDiscovery, neighbor(addr)})
	} else {
		d.assert(arbiter.Evidence{Source: SourceDiscovery, Subject: neighbor(addr), Reason: "no answer on " + n.Port})
	}
}

// BFDChanged takes a BFD session's change of state.
func (d *Detectors) BFDChanged(e bfd.Event) {
	switch {
	case e.Failure:
		reason := fmt.Sprint("BFD down: ", e.Diagnostic)
		if d.assert(arbiter.Evidence{Source: SourceBFD, Subject: neighbor(e.Peer), Reason: reason, Detected: e.Time}) {
			d.opts.PeerFailed(e)
		}
	case e.To == bfd.Up:
		d.PeerAlive(e.Peer)
	}
	d.opts.Log.Info("BFD session", "peer", e.Peer, "from", e.From, "to", e.To, "diagnostic", e.Diagnostic)
}

// PeerAlive withdraws BFD's evidence against a peer. A new BGP session calls for
// it too, or a peer that came back without BFD would be avoided for ever.
func (d *Detectors) PeerAlive(peer netip.Addr) { d.withdraw(claim{SourceBFD, neighbor(peer)}) }

func neighbor(addr netip.Addr) arbiter.Subject {
	return arbiter.Subject{Kind: arbiter.Neighbor, Addr: addr}
}

// assert gives evidence, and tells whether it is meant to be acted on.
func (d *Detectors) assert(e arbiter.Evidence) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.assertLocked(e)
}

func (d *Detectors) assertLocked(e arbiter.Evidence) bool {
	e.MonitorOnly = e.Source == SourceLink && d.settings.MonitorOnlyLink || e.Source == SourceBFD && d.settings.MonitorOnlyBFD
	d.standing[claim{e.Source, e.Subject}] = e
	if err := d.opts.Arbiter.Assert(e); err != nil {
		d.opts.Log.Error("the arbiter refused evidence", "error", err)
	}
	return !e.MonitorOnly
}

func (d *Detectors) withdraw(c claim) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.withdrawLocked(c)
}

func (d *Detectors) withdrawLocked(c claim) {
	delete(d.standing, c)
	d.opts.Arbiter.Clear(c.source, c.subject)
}
