package rib

import (
	"net/netip"

	"github.com/nosd-router/nosd/bgp/internal/filter"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

// PeerConfig holds the settings of a neighbor that change without a reset.
type PeerConfig struct {
	// Client marks a route-reflector client, in the cluster ClusterID.
	Client           bool
	ClusterID        [4]byte
	AllowOwnAS       uint8
	RemovePrivateAS  bool
	GracefulShutdown bool
	Families         [wire.Families]FamilyConfig
}

// FamilyConfig holds those of one family. No chain is nil, and one counts as
// changed when its pointer does.
type FamilyConfig struct {
	Import, Export *filter.Chain
	// SendPaths is the most paths to send for a prefix under ADD-PATH.
	SendPaths uint8
}

// A Peer is a neighbor's place in the table. It outlives its sessions.
type Peer struct {
	table    *Table
	addr     netip.Addr
	protocol policy.Protocol
	config   PeerConfig
	session  *Session
	// stale holds what is kept of the last session during a graceful restart.
	stale [wire.Families]*source
}

// A source stands for the routes of one family from one session, so that all of
// them turn stale or dead in one step.
type source struct {
	peer     *Peer
	family   wire.Family
	state    sourceState
	internal bool
	routerID uint32
	link     Link
	serial   uint64

	received, accepted, best int
	lastGateway              *Gateway
	verdicts                 importVerdicts
}

type sourceState uint8

const (
	live sourceState = iota
	stale
	dead
)

func (s *source) local() bool { return s.peer.protocol != policy.BGP }

func (t *Table) addSource(s *source) *source {
	s.serial = t.paths.nextSerial()
	t.sources[s] = struct{}{}
	return s
}

// kill makes a source's routes unusable at once, and has them swept.
func (t *Table) kill(s *source) {
	if s == nil {
		return
	}
	s.state = dead
	delete(t.sources, s)
	if s.received > 0 {
		t.chores.add(func(c *chores) { c.sweep = true })
	}
}

// NewPeer returns the place for a neighbor. It needs no removal: close its
// session and drop its stale routes.
func (t *Table) NewPeer(addr netip.Addr, c PeerConfig) *Peer {
	return &Peer{table: t, addr: addr, protocol: policy.BGP, config: c}
}

// Configure changes the settings and applies them to the routes held and sent.
func (p *Peer) Configure(c PeerConfig) {
	t := p.table
	t.mu.Lock()
	defer t.mu.Unlock()
	old := p.config
	p.config = c
	reflection := old.Client != c.Client || old.ClusterID != c.ClusterID
	both := reflection || old.GracefulShutdown != c.GracefulShutdown
	for f := range wire.Families {
		was, is := old.Families[f], c.Families[f]
		if both || old.AllowOwnAS != c.AllowOwnAS || was.Import != is.Import {
			t.refilter(p, f)
		}
		outbound := both || old.RemovePrivateAS != c.RemovePrivateAS || was.Export != is.Export || was.SendPaths != is.SendPaths
		for _, x := range t.exports[f] {
			if outbound && x.session == p.session || reflection && x.session.link.Internal {
				x.markAll()
			}
		}
	}
}

// Refilter runs import policy again on all that the neighbor has sent.
func (p *Peer) Refilter() {
	p.table.mu.Lock()
	defer p.table.mu.Unlock()
	for f := range wire.Families {
		p.table.refilter(p, f)
	}
}

func (t *Table) refilter(p *Peer, f wire.Family) {
	for s := range t.sources {
		if s.peer == p && s.family == f && s.received > 0 {
			t.chores.add(func(c *chores) { c.refilter = append(c.refilter, s) })
		}
	}
}

// DropStale removes the routes of a family that were kept for a graceful
// restart and have not been sent again.
func (p *Peer) DropStale(f wire.Family) {
	p.table.mu.Lock()
	defer p.table.mu.Unlock()
	p.dropStale(f)
}

func (p *Peer) dropStale(f wire.Family) {
	p.table.kill(p.stale[f])
	p.stale[f] = nil
}

// Counts are the numbers of routes of one neighbor and family.
type Counts struct {
	Received, Accepted, Best, Advertised int
	// Stale is how many of those received are left from an earlier session.
	Stale int
}

// Counts returns the numbers of routes.
func (p *Peer) Counts() (counts [wire.Families]Counts) {
	p.table.mu.Lock()
	defer p.table.mu.Unlock()
	for f := range wire.Families {
		c := &counts[f]
		if s := p.stale[f]; s != nil {
			c.Received, c.Accepted, c.Best, c.Stale = s.received, s.accepted, s.best, s.received
		}
		if p.session != nil && p.session.sources[f] != nil {
			c.Received += p.session.sources[f].received
			c.Accepted += p.session.sources[f].accepted
			c.Best += p.session.sources[f].best
			c.Advertised = p.session.exports[f].advertised
		}
	}
	return counts
}
