// Package monitor is FANcY's algorithm for one link: the counting protocol at
// both ends, the zooming that finds what loses packets, and the probing that
// proves it healed. It has no goroutine and no clock, so the same code runs in
// the plugin and on a virtual clock.
package monitor

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
)

// Plane is one port of the data plane. Calls take effect in order. Those
// without a result fail by making every later Read fail.
type Plane interface {
	Set(state asic.FancyPort)
	// Read fills counts, and returns the port's own drops in that direction.
	Read(direction asic.FancyDirection, bank uint8, first int, counts []uint32) (drops uint32, err error)
	Send(frames ...[]byte)
	// Ping asks whether the neighbor's kernel answers; see [Monitor.Pinged].
	Ping(neighbor netip.Addr)
}

// Settings can change while a monitor runs.
type Settings struct {
	// The local port.
	Up        bool
	MAC       asic.MAC
	MTU       int
	Addresses []netip.Addr

	// SlotInterval and TreeInterval are the lengths of the counting sessions.
	SlotInterval, TreeInterval time.Duration
	// Threshold is the share of packets, above zero, that may be lost unreported.
	Threshold float64
	// RecoveryTime is the least time for which probes must get through.
	RecoveryTime time.Duration
}

// Monitor watches what a port sends, and counts for the neighbor what it
// receives. After an error it must not be used again.
type Monitor struct {
	port       *port
	upstream   *upstream
	downstream *downstream
	detector   *detector
}

// port is what the two ends of the protocol share.
type port struct {
	Settings
	plane Plane
	state asic.FancyPort
}

func (p *port) send(m *message, copies int) {
	m.source = p.MAC
	p.plane.Send(slices.Repeat([][]byte{m.frame()}, copies)...)
}

// New returns a monitor. bankSize is the number of counters that the data plane
// can offer to a neighbor.
func New(plane Plane, layout Layout, bankSize int, s Settings) *Monitor {
	p := &port{Settings: s, plane: plane}
	d := newDetector(layout, &p.Settings)
	return &Monitor{port: p, upstream: newUpstream(p, layout, d), downstream: &downstream{port: p, bankSize: bankSize}, detector: d}
}

// Configure changes the settings.
func (m *Monitor) Configure(s Settings) {
	moved := s.Up != m.port.Up || s.MAC != m.port.MAC
	m.port.Settings = s
	if moved {
		m.upstream.restart(NoNeighbor)
	}
}

// Dedicate gives the prefix of each slot, from slot 1 on. A free slot has the
// zero prefix.
func (m *Monitor) Dedicate(slots []netip.Prefix, now time.Time) { m.detector.dedicate(slots, now) }

// Receive handles a frame of [asic.FancyEtherType].
func (m *Monitor) Receive(frame []byte, now time.Time) error {
	msg, ok := parseMessage(frame)
	switch {
	case !ok || msg.source == m.port.MAC:
		m.upstream.status.BadMessages++
		return nil
	case msg.destination != m.port.MAC && msg.destination != broadcast:
		return nil
	case msg.kind == start || msg.kind == stop:
		m.upstream.heardFromNeighbor(now)
		return m.downstream.answer(&msg, now)
	}
	return m.upstream.receive(&msg, now)
}

// Pinged gives the outcome of [Plane.Ping].
func (m *Monitor) Pinged(answered bool, now time.Time) error { return m.upstream.pinged(answered, now) }

// Advance does what is due, and returns when to call it next. It is also to be
// called after any other method that changes the monitor.
func (m *Monitor) Advance(now time.Time) (time.Time, error) { return m.upstream.advance(now) }

// Findings returns what is now held to lose packets, oldest first.
func (m *Monitor) Findings() []Finding {
	all := make([]Finding, len(m.detector.findings))
	for i, f := range m.detector.findings {
		all[i] = f.Finding
		all[i].LossRate = f.lossRate()
	}
	return all
}

// Revision changes whenever a finding comes or goes.
func (m *Monitor) Revision() uint64 { return m.detector.revision }

// Name gives the prefixes behind a finding's [Finding.Paths], which are then
// probed.
func (m *Monitor) Name(id uint64, prefixes []netip.Prefix) {
	for _, f := range m.detector.findings {
		if f.ID == id && !f.Named {
			f.Prefixes, f.Named = slices.Concat(f.Prefixes, prefixes), true
		}
	}
}

// Witness tells of destinations to which real traffic was going when a flag
// diverted it. Probes favor them, in case only a part of a prefix is harmed.
func (m *Monitor) Witness(destinations []netip.Addr) {
	for _, f := range m.detector.findings {
		for _, addr := range destinations {
			f.witness(addr)
		}
	}
}

// Status returns the state of the protocol.
func (m *Monitor) Status() Status {
	s := m.upstream.status
	s.Zooms = m.port.state.Zooms
	return s
}

// NeighborState tells whether there is a neighbor to count with.
type NeighborState string

// The states of a neighbor.
const (
	// NoNeighbor means that nobody has answered.
	NoNeighbor NeighborState = "NONE"
	// Counting means that the neighbor answers, and packets are marked.
	Counting NeighborState = "COUNTING"
	// Silent means that the neighbor's FANcY has stopped answering.
	Silent NeighborState = "SILENT"
	// Unreachable means that its kernel does not answer either.
	Unreachable NeighborState = "UNREACHABLE"
)

// Status is the state of the protocol, as the upstream end sees it.
type Status struct {
	Neighbor        NeighborState
	NeighborMAC     asic.MAC
	NeighborAddress netip.Addr
	RoundTrip       time.Duration
	Zooms           []asic.FancyPath

	Sessions, Retransmissions, BadMessages uint64
	// Sent and Lost count marked packets, without probes. Excused counts those
	// that went missing while one of the routers was dropping packets itself.
	Sent, Lost, Excused uint64
}
