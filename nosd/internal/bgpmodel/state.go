package bgpmodel

import (
	"time"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/config/model"
)

var states = [...]model.E_Neighbor_SessionState{
	bgp.Idle:        model.Neighbor_SessionState_IDLE,
	bgp.Connect:     model.Neighbor_SessionState_CONNECT,
	bgp.Active:      model.Neighbor_SessionState_ACTIVE,
	bgp.OpenSent:    model.Neighbor_SessionState_OPENSENT,
	bgp.OpenConfirm: model.Neighbor_SessionState_OPENCONFIRM,
	bgp.Established: model.Neighbor_SessionState_ESTABLISHED,
}

// State puts the speaker's state in out. The running configuration gives the
// names of things, and the settings that each neighbor inherits.
func State(speaker *bgp.Speaker, running, out *model.Device) {
	t, protocol := newTranslator(running), running.EnabledProtocol(protocolBGP)
	if t.bgp == nil {
		return
	}
	b := out.GetOrCreateNetworkInstance(running.DefaultInstance().GetName()).GetOrCreateProtocol(protocolBGP, protocol.GetName()).GetOrCreateBgp()
	g := b.GetOrCreateGlobal()
	g.TotalPaths, g.TotalPrefixes = new(uint32), new(uint32)
	for _, status := range speaker.Neighbors() {
		name := status.Address.String()
		if t.bgp.GetNeighbor(name) == nil {
			continue // a commit is under way
		}
		l := t.layersOf(name)
		b.GetOrCreateNeighborMap()[name] = l.neighborModel
		l.hideSecrets()
		neighborState(l.neighborModel, &status)
		t.familyState(g, l, ipv4, status.IPv4)
		t.familyState(g, l, ipv6, status.IPv6)
	}
	for _, status := range speaker.Caches() {
		c := g.GetOrCreateRpkiCache(status.Address.Addr().String())
		c.Connected, c.Records, c.Serial, c.LastError = &status.Connected, new(uint32(status.Records)), &status.Serial, model.NonZero(status.LastError)
	}
}

func (l layers) hideSecrets() {
	if l.AuthPassword = nil; l.GetEnableBfd().GetAuthentication() != nil {
		l.EnableBfd.Authentication.Key = nil
	}
}

func neighborState(n *neighborModel, s *bgp.NeighborStatus) {
	n.PeerAs, n.LocalAs, n.PeerType = &s.PeerAS, &s.LocalAS, model.BgpTypes_PeerType_EXTERNAL
	if s.PeerAS == s.LocalAS {
		n.PeerType = model.BgpTypes_PeerType_INTERNAL
	}
	n.SessionState, n.EstablishedTransitions, n.LastError = states[s.State], &s.Transitions, model.NonZero(s.LastError)
	if s.Transitions > 0 {
		n.LastEstablished = model.Time(s.Since)
	}
	sent, received := n.GetOrCreateMessages().GetOrCreateSent(), n.GetOrCreateMessages().GetOrCreateReceived()
	sent.UPDATE, sent.NOTIFICATION = &s.Sent.Updates, &s.Sent.Notifications
	received.UPDATE, received.NOTIFICATION = &s.Received.Updates, &s.Received.Notifications
	n.GetOrCreateErrorHandling().ErroneousUpdateMessages = new(uint32(s.MalformedUpdates))
	n.GetOrCreateGracefulRestart().PeerRestarting = &s.PeerRestarting
	if s.State == bgp.Established {
		sessionState(n, s)
	}
}

func sessionState(n *neighborModel, s *bgp.NeighborStatus) {
	n.RemoteRouterId = new(s.RouterID.String())
	n.GetOrCreateTimers().NegotiatedHoldTime = new(uint16(s.HoldTime / time.Second))
	t := n.GetOrCreateTransport()
	t.LocalAddress, t.LocalPort = new(s.Local.Addr().WithZone("").String()), new(s.Local.Port())
	t.RemoteAddress, t.RemotePort = new(s.Remote.Addr().WithZone("").String()), new(s.Remote.Port())
	if s.Capabilities.GracefulRestart {
		n.GracefulRestart.PeerRestartTime = new(uint16(s.Capabilities.RestartTime / time.Second))
	}
	add := func(has bool, capability model.E_BgpTypes_BGP_CAPABILITY) {
		if has {
			n.SupportedCapabilities = append(n.SupportedCapabilities, capability)
		}
	}
	add(s.Capabilities.Multiprotocol, model.BgpTypes_BGP_CAPABILITY_MPBGP)
	add(s.Capabilities.RouteRefresh, model.BgpTypes_BGP_CAPABILITY_ROUTE_REFRESH)
	add(s.Capabilities.FourByteAS, model.BgpTypes_BGP_CAPABILITY_ASN32)
	add(s.Capabilities.GracefulRestart, model.BgpTypes_BGP_CAPABILITY_GRACEFUL_RESTART)
	add(s.Capabilities.AddPath, model.BgpTypes_BGP_CAPABILITY_ADD_PATHS)
}

func (t *translator) familyState(g *model.NetworkInstance_Protocol_Bgp_Global, l layers, family afiSafi, s *bgp.FamilyStatus) {
	if s == nil {
		return
	}
	f, accepted, best := t.familySettings(l, family), uint32(s.Accepted), uint32(s.Best)
	l.GetOrCreateAfiSafiMap()[family] = f
	f.AfiSafiName, f.Enabled, f.Active = family, new(true), &s.Active
	p := f.GetOrCreatePrefixes()
	p.ReceivedPrePolicy, p.Received, p.Installed, p.Sent = new(uint32(s.Received)), &accepted, &best, new(uint32(s.Advertised))
	if family == ipv4 {
		f.GetOrCreateIpv4Unicast().GetOrCreatePrefixLimit().PrefixLimitExceeded = &s.LimitExceeded
	} else {
		f.GetOrCreateIpv6Unicast().GetOrCreatePrefixLimit().PrefixLimitExceeded = &s.LimitExceeded
	}
	totals := g.GetOrCreateAfiSafi(family)
	totals.TotalPaths, totals.TotalPrefixes = new(totals.GetTotalPaths()+accepted), new(totals.GetTotalPrefixes()+best)
	*g.TotalPaths += accepted
	*g.TotalPrefixes += best
}
