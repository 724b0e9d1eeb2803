// Package static translates the configuration's static routes.
package static

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/bfd"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/nosd/internal/liveness"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// Protocol is the FIB's name for static routes.
const Protocol = "static"

type nextHop = model.NetworkInstance_Protocol_Static_NextHop

// FromModel returns the static routes, and the BFD sessions that track their next
// hops. Next hops of one preference and metric make one route.
func FromModel(device *model.Device) (routes []fib.Route, wishes []liveness.Wish, err error) {
	protocol := device.EnabledProtocol(model.PolicyTypes_INSTALL_PROTOCOL_TYPE_STATIC)
	if protocol == nil {
		return nil, nil, nil
	}
	for _, name := range slices.Sorted(maps.Keys(protocol.Static)) {
		first, hops := len(routes), protocol.Static[name].NextHop
		for _, index := range slices.Sorted(maps.Keys(hops)) {
			hop := hops[index]
			path := fmt.Sprintf("/network-instances/network-instance[name=%s]/protocols/protocol[identifier=STATIC][name=%s]/static-routes/static[prefix=%s]/next-hops/next-hop[index=%s]",
				device.DefaultInstance().GetName(), protocol.GetName(), name, index)
			via := viaOf(device, hop)
			route := fib.Route{Prefix: netip.MustParsePrefix(name), Distance: cmp.Or(hop.GetPreference(), fib.DistanceStatic), Metric: hop.GetMetric()}
			i := slices.IndexFunc(routes[first:], func(r fib.Route) bool { return r.Distance == route.Distance && r.Metric == route.Metric })
			if i < 0 {
				i, routes = len(routes)-first, append(routes, route)
			}
			if routes[first+i].Vias = append(routes[first+i].Vias, via); len(routes[first+i].Vias) > asic.MaxMembers {
				return nil, nil, fmt.Errorf("%s: more than %d next hops would share the traffic", path, asic.MaxMembers)
			}
			if via.Tracked {
				wishes = append(wishes, liveness.Wish{Path: path + "/enable-bfd", SessionConfig: sessionOf(via, hop)})
			}
		}
	}
	return routes, wishes, nil
}

// viaOf relies on package config, which lets no invalid next hop through.
func viaOf(device *model.Device, hop *nextHop) fib.Via {
	address, ok := hop.NextHop.(model.UnionString)
	if !ok {
		return fib.Via{Action: asic.Discard}
	}
	via := fib.Via{Addr: netip.MustParseAddr(string(address)), Recursive: hop.GetRecurse(), Tracked: hop.GetEnableBfd().GetEnabled()}
	if ref := hop.GetInterfaceRef(); ref.GetInterface() != "" {
		via.Port = ports.KernelName(device, ref.GetInterface(), ref.GetSubinterface())
	}
	if via.Addr.Is6() && via.Addr.IsLinkLocalUnicast() {
		via.Addr = via.Addr.WithZone(via.Port)
	}
	return via
}

// sessionOf takes a next hop that may need recursion to be several hops away.
func sessionOf(via fib.Via, hop *nextHop) bfd.SessionConfig {
	settings := hop.GetEnableBfd()
	key := bfd.Key{Peer: via.Addr, Interface: via.Port, Multihop: via.Recursive && via.Port == ""}
	return liveness.Session(key, settings, settings.GetAuthentication(), settings.GetMultihop())
}
