// Package bgpmodel translates between the OpenConfig model and package bgp.
package bgpmodel

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/config/model"
)

type (
	bgpModel = model.NetworkInstance_Protocol_Bgp
	afiSafi  = model.E_BgpTypes_AFI_SAFI_TYPE
)

const (
	protocolBGP = model.PolicyTypes_INSTALL_PROTOCOL_TYPE_BGP
	acceptRoute = model.RoutingPolicy_DefaultPolicyType_ACCEPT_ROUTE
	ipv4        = model.BgpTypes_AFI_SAFI_TYPE_IPV4_UNICAST
	ipv6        = model.BgpTypes_AFI_SAFI_TYPE_IPV6_UNICAST
)

// A translator translates one configuration.
type translator struct {
	device *model.Device
	// bgp is nil if BGP is off.
	bgp *bgpModel
	// instancePath and path are those of the network instance and of bgp.
	instancePath, path string
	policies           policies
}

func newTranslator(device *model.Device) *translator {
	protocol := device.EnabledProtocol(protocolBGP)
	t := &translator{device: device, bgp: protocol.GetBgp()}
	t.instancePath = fmt.Sprintf("/network-instances/network-instance[name=%s]", device.DefaultInstance().GetName())
	t.path = fmt.Sprintf("%s/protocols/protocol[identifier=BGP][name=%s]/bgp", t.instancePath, protocol.GetName())
	return t
}

func (t *translator) neighborPath(address string) string {
	return fmt.Sprintf("%s/neighbors/neighbor[neighbor-address=%s]", t.path, address)
}

// Config returns the speaker's configuration, which is zero if BGP is off. It
// also checks the policies and sets that nothing uses. Errors name the path.
func Config(device *model.Device) (c bgp.Config, err error) {
	t := newTranslator(device)
	if t.policies, err = translatePolicies(device.GetRoutingPolicy()); err != nil {
		return bgp.Config{}, err
	}
	if err := t.redistribution(&c); err != nil || t.bgp == nil {
		return bgp.Config{}, err
	}
	t.global(&c)
	for _, address := range sortedKeys(t.bgp.Neighbor) {
		n, err := t.neighbor(address)
		if err != nil {
			return bgp.Config{}, fmt.Errorf("%s%w", t.neighborPath(address), err)
		}
		c.Neighbors = append(c.Neighbors, n)
	}
	if err := c.Validate(); err != nil {
		if fault, ok := errors.AsType[*bgp.NeighborError](err); ok {
			return bgp.Config{}, fmt.Errorf("%s: %w", t.neighborPath(fault.Address.String()), fault.Err)
		}
		return bgp.Config{}, fmt.Errorf("%s/global: %w", t.path, err)
	}
	return c, nil
}

func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

// address parses one that the model has checked; an empty one gives none.
func address(text string) netip.Addr {
	addr, _ := netip.ParseAddr(text)
	return addr
}

func seconds(n uint16) time.Duration { return time.Duration(n) * time.Second }

func (t *translator) global(c *bgp.Config) {
	g := t.bgp.GetGlobal()
	c.AS, c.RouterID = g.GetAs(), address(g.GetRouterId())
	c.AlwaysCompareMED = g.GetRouteSelectionOptions().GetAlwaysCompareMed()
	c.SelectionDeferral = seconds(g.GetGracefulRestart().GetSelectionDeferralTime())
	c.IPv4.Multipath, c.IPv6.Multipath = t.multipath(ipv4), t.multipath(ipv6)
	if g != nil {
		for _, addr := range sortedKeys(g.RpkiCache) {
			c.Caches = append(c.Caches, netip.AddrPortFrom(address(addr), g.RpkiCache[addr].GetPort()))
		}
	}
}

func (t *translator) multipath(family afiSafi) bgp.Multipath {
	g := t.bgp.GetGlobal()
	m := merge[model.NetworkInstance_Protocol_Bgp_Global_UseMultiplePaths](g.GetAfiSafi(family).GetUseMultiplePaths(), g.GetUseMultiplePaths())
	if !m.GetEnabled() {
		return bgp.Multipath{}
	}
	return bgp.Multipath{
		External: int(m.GetEbgp().GetMaximumPaths()), Internal: int(m.GetIbgp().GetMaximumPaths()),
		MultipleAS: m.GetEbgp().GetAllowMultipleAs(),
	}
}

func (t *translator) redistribution(c *bgp.Config) error {
	instance := t.device.DefaultInstance()
	if instance == nil {
		return nil
	}
	for _, key := range slices.SortedFunc(maps.Keys(instance.TableConnection), func(a, b model.NetworkInstance_TableConnection_Key) int {
		return cmp.Compare(fmt.Sprint(a), fmt.Sprint(b))
	}) {
		if key.DstProtocol != protocolBGP || key.SrcProtocol == protocolBGP {
			return fmt.Errorf("%s/table-connections/table-connection[src-protocol=%v][dst-protocol=%v][address-family=%v]: "+
				"only connected and static routes can be redistributed, and only into BGP",
				t.instancePath, key.SrcProtocol, key.DstProtocol, key.AddressFamily)
		}
		family := &c.IPv4
		if key.AddressFamily == model.Types_ADDRESS_FAMILY_IPV6 {
			family = &c.IPv6
		}
		chain := &family.Connected
		if key.SrcProtocol == model.PolicyTypes_INSTALL_PROTOCOL_TYPE_STATIC {
			chain = &family.Static
		}
		connection := instance.TableConnection[key]
		*chain = t.policies.chain(connection.ImportPolicy, connection.DefaultImportPolicy)
	}
	return nil
}
