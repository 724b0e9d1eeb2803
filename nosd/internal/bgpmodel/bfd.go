package bgpmodel

import (
	"net/netip"

	"github.com/nosd-router/nosd/bfd"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd/internal/liveness"
)

// BFD returns the BFD sessions that the enabled neighbors ask for.
func BFD(device *model.Device) (wishes []liveness.Wish) {
	t := newTranslator(device)
	if t.bgp == nil {
		return nil
	}
	for _, name := range sortedKeys(t.bgp.Neighbor) {
		l := t.layersOf(name)
		settings := l.GetEnableBfd()
		if !l.GetEnabled() || !settings.GetEnabled() {
			continue
		}
		key := bfd.Key{Peer: address(name)}
		if local := address(l.GetTransport().GetLocalAddress()); t.distant(l, local) {
			key.Local, key.Multihop = local, true
		}
		wishes = append(wishes, liveness.Wish{
			Path:          t.neighborPath(name) + "/enable-bfd",
			SessionConfig: liveness.Session(key, settings, settings.GetAuthentication(), settings.GetMultihop()),
		})
	}
	return wishes
}

// distant reports whether a neighbor may be more than one hop away, and is on
// none of the configured subnets.
func (t *translator) distant(l layers, local netip.Addr) bool {
	peer := address(l.GetNeighborAddress())
	allowed := l.GetEbgpMultihop().GetEnabled() || l.GetTtlSecurityHops() > 1 || t.internal(l) && local.IsValid()
	return allowed && !peer.IsLinkLocalUnicast() && !t.connected(peer)
}

func (t *translator) connected(peer netip.Addr) bool {
	for _, port := range t.device.Interface {
		for _, sub := range port.Subinterface {
			if v4 := sub.GetIpv4(); v4 != nil && covers(v4.Address, peer) {
				return true
			}
			if v6 := sub.GetIpv6(); v6 != nil && covers(v6.Address, peer) {
				return true
			}
		}
	}
	return false
}

func covers[A interface{ GetPrefixLength() uint8 }](addresses map[string]A, peer netip.Addr) bool {
	for ip, a := range addresses {
		if netip.PrefixFrom(address(ip), int(a.GetPrefixLength())).Contains(peer) {
			return true
		}
	}
	return false
}
