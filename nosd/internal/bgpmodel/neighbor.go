package bgpmodel

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/config/model"
)

type (
	neighborModel = model.NetworkInstance_Protocol_Bgp_Neighbor
	groupModel    = model.NetworkInstance_Protocol_Bgp_PeerGroup
	familyModel   = model.NetworkInstance_Protocol_Bgp_Neighbor_AfiSafi
)

// layers are a neighbor's own settings, its group's, and the two merged.
type layers struct {
	*neighborModel
	own   *neighborModel
	group *groupModel
}

func (t *translator) layersOf(address string) layers {
	own := t.bgp.Neighbor[address]
	l := layers{own: own}
	if own.PeerGroup != nil {
		l.group = t.bgp.GetPeerGroup(*own.PeerGroup)
	}
	l.neighborModel = merge[neighborModel](own, l.group, &struct{ GracefulRestart *globalRestart }{t.bgp.GetGlobal().GetGracefulRestart()})
	return l
}

type globalRestart = model.NetworkInstance_Protocol_Bgp_Global_GracefulRestart

func (t *translator) internal(l layers) bool {
	return l.GetPeerAs() == cmp.Or(l.GetLocalAs(), t.bgp.GetGlobal().GetAs())
}

// neighbor's errors start with the rest of the path.
func (t *translator) neighbor(name string) (n bgp.Neighbor, err error) {
	l := t.layersOf(name)
	if l.PeerAs == nil {
		return n, errors.New("/config/peer-as: it is set neither here nor in a peer group")
	}
	timers, restart := l.GetTimers(), l.GetGracefulRestart()
	n = bgp.Neighbor{
		Address: address(name), PeerAS: l.GetPeerAs(), LocalAS: l.GetLocalAs(),
		Disabled: !l.GetEnabled(), ShutdownMessage: l.GetShutdownMessage(), GracefulShutdown: l.GetGracefulShutdown(),

		Passive: l.GetTransport().GetPassiveMode(), LocalAddress: address(l.GetTransport().GetLocalAddress()),
		Port: l.GetNeighborPort(), Password: l.GetAuthPassword(), TTLSecurityHops: l.GetTtlSecurityHops(),

		HoldTime:          cmp.Or(seconds(timers.GetHoldTime()), -1),
		KeepaliveInterval: seconds(timers.GetKeepaliveInterval()),
		ConnectRetry:      seconds(timers.GetConnectRetry()),
		GracefulRestart: bgp.GracefulRestart{
			Enabled: restart.GetEnabled(), HelperOnly: restart.GetHelperOnly(),
			RestartTime: seconds(restart.GetRestartTime()), StaleTime: seconds(restart.GetStaleRoutesTime()),
		},

		ReflectorClient: l.GetRouteReflector().GetRouteReflectorClient(),
		ClusterID:       clusterID(l.GetRouteReflector().GetRouteReflectorClusterId()),
		AllowOwnAS:      l.GetAsPathOptions().GetAllowOwnAs(),
		RemovePrivateAS: l.RemovePrivateAs == model.BgpTypes_REMOVE_PRIVATE_AS_OPTION_PRIVATE_AS_REMOVE_ALL,
	}
	if multihop := l.GetEbgpMultihop(); multihop.GetEnabled() {
		n.MultihopTTL = cmp.Or(multihop.GetMultihopTtl(), math.MaxUint8)
	}
	if n.IPv4, err = t.family(l, ipv4); err == nil {
		n.IPv6, err = t.family(l, ipv6)
	}
	return n, err
}

func clusterID(union any) netip.Addr {
	switch id := union.(type) {
	case model.UnionUint32:
		return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, uint32(id))))
	case model.UnionString:
		return address(string(id))
	}
	return netip.Addr{}
}

// enables decides whether a neighbor has a family. One that lists none, itself
// or through its group, has those that are enabled globally, or else that of
// its address.
func (t *translator) enables(l layers, family afiSafi, settings *familyModel) bool {
	global := func(family afiSafi) *bool { return merge[familyModel](t.bgp.GetGlobal().GetAfiSafi(family)).Enabled }
	if len(l.own.AfiSafi) > 0 || l.group != nil && len(l.group.AfiSafi) > 0 {
		return settings.AfiSafiName == family && *cmp.Or(settings.Enabled, global(family), new(true))
	}
	if global(ipv4) != nil || global(ipv6) != nil {
		return *cmp.Or(global(family), new(false))
	}
	return address(l.GetNeighborAddress()).Is4() == (family == ipv4)
}

// familySettings merges the layers of a family. An iBGP neighbor accepts all
// routes in a direction that has no policy at all: RFC 8212 is about eBGP.
func (t *translator) familySettings(l layers, family afiSafi) *familyModel {
	own, group := l.own.GetAfiSafi(family), l.group.GetAfiSafi(family)
	settings := merge[familyModel](own, group)
	apply := merge[model.NetworkInstance_Protocol_Bgp_Neighbor_AfiSafi_ApplyPolicy](
		own.GetApplyPolicy(), l.own.GetApplyPolicy(), group.GetApplyPolicy(), l.group.GetApplyPolicy())
	if t.internal(l) && len(apply.ImportPolicy) == 0 {
		apply.DefaultImportPolicy = cmp.Or(apply.DefaultImportPolicy, acceptRoute)
	}
	if t.internal(l) && len(apply.ExportPolicy) == 0 {
		apply.DefaultExportPolicy = cmp.Or(apply.DefaultExportPolicy, acceptRoute)
	}
	settings.ApplyPolicy = apply
	return settings
}

// family returns nil for one that is off.
func (t *translator) family(l layers, family afiSafi) (*bgp.NeighborFamily, error) {
	settings := t.familySettings(l, family)
	var limit, misplaced prefixLimit = settings.GetIpv4Unicast().GetPrefixLimit(), settings.GetIpv6Unicast().GetPrefixLimit()
	if family == ipv6 {
		limit, misplaced = misplaced, limit
	}
	if misplaced.GetMaxPrefixes() != 0 {
		return nil, fmt.Errorf("/afi-safis/afi-safi[afi-safi-name=%v]: it has the prefix limit of the other family", family)
	}
	if !t.enables(l, family, settings) {
		return nil, nil
	}
	apply := settings.ApplyPolicy
	f := &bgp.NeighborFamily{
		Import:       t.policies.chain(apply.ImportPolicy, apply.DefaultImportPolicy),
		Export:       t.policies.chain(apply.ExportPolicy, apply.DefaultExportPolicy),
		ReceivePaths: settings.GetAddPaths().GetReceive(),
		PrefixLimit: bgp.PrefixLimit{
			Max: limit.GetMaxPrefixes(), WarnPercent: limit.GetWarningThresholdPct(), WarnOnly: limit.GetPreventTeardown(),
			RestartAfter: seconds(l.GetTimers().GetRestartTime()),
		},
	}
	if settings.GetAddPaths().GetSend() {
		f.SendPaths = cmp.Or(settings.GetAddPaths().GetSendMax(), math.MaxUint8)
	}
	return f, nil
}

type prefixLimit interface {
	GetMaxPrefixes() uint32
	GetWarningThresholdPct() uint8
	GetPreventTeardown() bool
}
