package config

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/nosd-router/nosd/config/model"
)

func init() { checks = append(checks, checkInstances) }

func checkInstances(device *model.Device, f *faults) {
	if len(device.NetworkInstance) > 1 {
		f.add("/network-instances", "nosd has only the default instance, and there are %d: %s",
			len(device.NetworkInstance), strings.Join(slices.Sorted(maps.Keys(device.NetworkInstance)), ", "))
		return
	}
	instance := device.DefaultInstance()
	if instance == nil {
		return
	}
	path := fmt.Sprintf("/network-instances/network-instance[name=%s]", instance.GetName())
	if instance.Type == 0 && !strings.EqualFold(instance.GetName(), "default") {
		f.add(path, "nosd has only the default instance: name it DEFAULT, or give it the type DEFAULT_INSTANCE")
	}
	protocols := map[string]*model.NetworkInstance_Protocol{}
	for key, protocol := range instance.Protocol {
		protocols[fmt.Sprintf("%s/protocols/protocol[identifier=%s][name=%s]", path, key.Identifier, key.Name)] = protocol
	}
	seen := map[model.E_PolicyTypes_INSTALL_PROTOCOL_TYPE]bool{}
	for path, protocol := range sorted(protocols) {
		if seen[protocol.Identifier] {
			f.add(path, "there may be only one %s protocol", protocol.Identifier)
		}
		seen[protocol.Identifier] = true
		checkProtocol(protocol, path, f)
	}
}

func checkProtocol(protocol *model.NetworkInstance_Protocol, path string, f *faults) {
	if protocol.Bgp != nil && protocol.Identifier != model.PolicyTypes_INSTALL_PROTOCOL_TYPE_BGP {
		f.add(path, "bgp belongs under the protocol whose identifier is BGP")
	}
	if protocol.Static != nil && protocol.Identifier != model.PolicyTypes_INSTALL_PROTOCOL_TYPE_STATIC {
		f.add(path, "static-routes belongs under the protocol whose identifier is STATIC")
	}
	if protocol.Enabled != nil && !*protocol.Enabled && protocol.Identifier == model.PolicyTypes_INSTALL_PROTOCOL_TYPE_DIRECTLY_CONNECTED {
		f.add(path, "connected routes cannot be disabled")
	}
	for prefix, route := range sorted(protocol.Static) {
		path := fmt.Sprintf("%s/static-routes/static[prefix=%s]", path, prefix)
		if len(route.NextHop) == 0 {
			f.add(path, "the route has no next hop")
		}
		for index, hop := range sorted(route.NextHop) {
			if fault := nextHopFault(netip.MustParsePrefix(prefix), hop); fault != "" {
				f.add(fmt.Sprintf("%s/next-hops/next-hop[index=%s]", path, index), "%s", fault)
			}
		}
	}
}

func nextHopFault(prefix netip.Prefix, hop *model.NetworkInstance_Protocol_Static_NextHop) string {
	onInterface := hop.GetInterfaceRef().GetInterface() != ""
	text, isAddress := hop.NextHop.(model.UnionString)
	if !isAddress {
		switch {
		case hop.NextHop == nil:
			return "set config/next-hop to an address, or DROP"
		case onInterface || hop.GetRecurse() || hop.GetEnableBfd().GetEnabled():
			return "DROP takes no interface-ref, recursion or BFD"
		}
		return ""
	}
	switch addr := netip.MustParseAddr(string(text)); {
	case !addr.IsGlobalUnicast() && !addr.IsLinkLocalUnicast():
		return fmt.Sprintf("%s is not the unicast address of another router", addr)
	case addr.Is4() && prefix.Addr().Is6():
		return "an IPv6 route cannot have an IPv4 next hop"
	case addr.Is6() && addr.IsLinkLocalUnicast() && !onInterface:
		return "a link-local next hop needs interface-ref"
	case onInterface && hop.GetRecurse():
		return "a next hop on a given interface cannot be recursive"
	}
	return ""
}
