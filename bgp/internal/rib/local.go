package rib

import (
	"net/netip"

	"github.com/nosd-router/nosd/bgp/internal/filter"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

// A LocalRoute is a route of this router's own.
type LocalRoute struct {
	Prefix   netip.Prefix
	Protocol policy.Protocol
}

// A localPeer announces the routes of one protocol, as a neighbor would. Its
// import policy is the policy of redistribution.
type localPeer struct {
	*Peer
	sources [wire.Families]*source
	// prefixes belongs to Maintain.
	prefixes map[netip.Prefix]bool
}

func (t *Table) newLocal(protocol policy.Protocol) *localPeer {
	l := &localPeer{Peer: &Peer{table: t, protocol: protocol}}
	for f := range wire.Families {
		l.config.Families[f].Import = new(filter.Chain)
		l.sources[f] = t.addSource(&source{peer: l.Peer, family: f})
	}
	return l
}

// Redistribute sets the policy that lets a protocol's routes into BGP.
func (t *Table) Redistribute(protocol policy.Protocol, chains [wire.Families]*filter.Chain) {
	var c PeerConfig
	for f, chain := range chains {
		c.Families[f].Import = chain
	}
	t.locals[protocol].Configure(c)
}

// SetLocalRoutes replaces the local routes, and keeps the slice. It does not block.
func (t *Table) SetLocalRoutes(routes []LocalRoute) {
	t.chores.add(func(c *chores) { c.locals = &routes })
}

func (t *Table) replaceLocals(routes []LocalRoute) {
	for protocol, l := range t.locals {
		wanted := map[netip.Prefix]bool{}
		for _, r := range routes {
			if r.Protocol == protocol && r.Prefix.IsValid() && !r.Prefix.Addr().IsLinkLocalUnicast() {
				wanted[r.Prefix.Masked()] = true
			}
		}
		for prefix := range wanted {
			if !l.prefixes[prefix] {
				l.announce(prefix)
			}
		}
		for prefix := range l.prefixes {
			if !wanted[prefix] {
				t.mu.Lock()
				t.withdraw(l.Peer, prefix, 0)
				t.mu.Unlock()
			}
		}
		l.prefixes = wanted
	}
}

func (l *localPeer) announce(prefix netip.Prefix) {
	t, from := l.table, l.sources[wire.FamilyOf(prefix.Addr())]
	t.mu.Lock()
	defer t.mu.Unlock()
	received := t.paths.intern(from, &filter.Route{Attrs: wire.Attrs{Origin: uint8(policy.OriginIncomplete)}})
	t.announce(from, prefix, 0, received)
	t.forgetVerdicts(from)
	t.paths.release(received)
}
