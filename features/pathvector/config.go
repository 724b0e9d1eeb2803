// Package pathvector is the daemon's side of routing in the data plane, apart from
// its wiring: what the operator asked for, what this router can offer as an exit,
// and how to read the result. The computation itself is in the data plane; see
// [asic.PathVector].
package pathvector

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
)

// Config is the feature's configuration. It is zero while the feature is off.
type Config struct {
	Router      asic.RouterID
	MonitorOnly bool
	Tick        time.Duration
	// Costs has the cost of the link to each neighbor in the core.
	Costs map[asic.RouterID]uint16
	// Owners tells at which router each prefix is reached.
	Owners map[netip.Prefix]asic.RouterID
	Exits  map[asic.ExitID]netip.Prefix
	// Relationships has the external BGP neighbors whose routes can be exits.
	Relationships map[netip.Addr]asic.Relationship
}

const root = "/features/pathvector"

// FromModel reads and checks a configuration that package config has accepted.
func FromModel(device *model.Device) (Config, error) {
	in, core := device.GetFeatures().GetPathvector(), device.GetFeatures().GetCore()
	if !in.GetEnabled() {
		return Config{}, nil
	}
	if core.GetRouter() == 0 {
		return Config{}, errors.New(root + ": needs this router's number, at /features/core/config/router")
	}
	c := Config{
		Router: asic.RouterID(core.GetRouter()), MonitorOnly: in.GetMonitorOnly(),
		Tick:  time.Duration(in.GetTickInterval()) * time.Millisecond,
		Costs: map[asic.RouterID]uint16{}, Owners: map[netip.Prefix]asic.RouterID{},
		Exits: map[asic.ExitID]netip.Prefix{}, Relationships: map[netip.Addr]asic.Relationship{},
	}
	highest := core.GetRouter()
	for number := range core.Neighbor {
		highest, c.Costs[asic.RouterID(number)] = max(highest, number), in.GetRouter(number).GetLinkCost()
	}
	if highest > asic.MaxRouters {
		return Config{}, fmt.Errorf("/features/core: path-vector routing numbers its routers up to %d, and there is a router %d", asic.MaxRouters, highest)
	}
	bgp := device.EnabledProtocol(model.PolicyTypes_INSTALL_PROTOCOL_TYPE_BGP).GetBgp()
	for _, address := range slices.Sorted(maps.Keys(in.Neighbor)) {
		if bgp.GetNeighbor(address) == nil {
			return Config{}, fmt.Errorf("%s/neighbors/neighbor[address=%s]: there is no such BGP neighbor", root, address)
		}
		c.Relationships[netip.MustParseAddr(address)] = relationships[in.Neighbor[address].Relationship]
	}
	return c, c.readPrefixes(in)
}

func (c Config) readPrefixes(in *model.Features_Pathvector) error {
	places := map[netip.Prefix]string{}
	claim := func(text, place string) (netip.Prefix, error) {
		prefix := netip.MustParsePrefix(text)
		if other, taken := places[prefix]; taken {
			return prefix, fmt.Errorf("%s/%s: %v is already at %s", root, place, prefix, other)
		}
		places[prefix] = place
		return prefix, nil
	}
	for _, number := range slices.Sorted(maps.Keys(in.Router)) {
		for _, text := range in.Router[number].Prefixes {
			prefix, err := claim(text, fmt.Sprintf("routers/router[number=%d]", number))
			if err != nil {
				return err
			}
			c.Owners[prefix] = asic.RouterID(number)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(in.Exit)) {
		prefix, err := claim(in.Exit[id].GetPrefix(), fmt.Sprintf("exits/exit[id=%d]", id))
		if err != nil {
			return err
		}
		c.Exits[asic.ExitID(id)] = prefix
	}
	return nil
}

var relationships = map[model.E_Nosd_Relationship]asic.Relationship{
	model.Nosd_Relationship_customer: asic.Customer,
	model.Nosd_Relationship_peer:     asic.Peer,
	model.Nosd_Relationship_provider: asic.Provider,
}
