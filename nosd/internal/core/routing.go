package core

import (
	"slices"

	"github.com/nosd-router/nosd/bfd"
	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/bgp/policy"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/nosd/internal/static"
)

// sink takes BGP's decisions to the FIB.
type sink struct {
	core   *Core
	routes []fib.Learned
	paths  []fib.Path
}

func (s *sink) RoutesChanged(routes []bgp.Route) {
	s.routes, s.paths = s.routes[:0], s.paths[:0]
	var converted []fib.Path
	for i, route := range routes {
		// The prefixes of one UPDATE come together, with the same paths.
		if i == 0 || !slices.Equal(route.Paths, routes[i-1].Paths) {
			first := len(s.paths)
			for _, p := range route.Paths {
				s.paths = append(s.paths, fib.Path{Peer: p.Peer(), NextHop: p.NextHop(), Internal: p.Internal(), AS: p.ASPath()})
			}
			converted = s.paths[first:]
		}
		s.routes = append(s.routes, fib.Learned{Prefix: route.Prefix, Paths: converted, Equal: route.Equal})
	}
	s.core.FIB.Learn(s.routes)
}

func (s *sink) Converged() { close(s.core.converged) }

func (s *sink) PeerChanged(e bgp.PeerEvent) {
	if e.To == bgp.Established {
		s.core.detectors.PeerAlive(e.Peer)
	}
	s.core.BGPChanged.Notify()
}

// peerFailed passes the peer's C bit on: without it, the loss of BFD may mean
// only that the peer is restarting.
func (c *Core) peerFailed(e bfd.Event) {
	c.BGP.PeerFailed(e.Peer, "BFD down: "+e.Diagnostic.String(), e.RemoteControlPlaneIndependent)
}

// portFailed ends the sessions with the peers on a port's link, instead of waiting
// for their hold timers.
func (c *Core) portFailed(name string) {
	peers := c.peers.Load()
	if peers == nil {
		return // found at the start, before any session
	}
	for _, peer := range *peers {
		if port, ok := c.Ports.Snapshot().Facing(peer); ok && port.Name == name {
			c.BGP.PeerFailed(peer, "link down on "+name, true)
		}
	}
}

func (c *Core) resolutionChanged() {
	c.BGP.NextHopsChanged()
	select {
	case c.reselected <- struct{}{}:
	default:
	}
}

// redistribute offers BGP the connected and static routes that are in use.
func (c *Core) redistribute() {
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-c.reselected:
			c.BGP.SetLocalRoutes(c.localRoutes())
		}
	}
}

func (c *Core) localRoutes() []bgp.LocalRoute {
	var routes []bgp.LocalRoute
	for _, prefix := range c.FIB.Active(fib.Connected) {
		routes = append(routes, bgp.LocalRoute{Prefix: prefix, Protocol: policy.Connected})
	}
	for _, prefix := range c.FIB.Active(static.Protocol) {
		routes = append(routes, bgp.LocalRoute{Prefix: prefix, Protocol: policy.Static})
	}
	return routes
}
