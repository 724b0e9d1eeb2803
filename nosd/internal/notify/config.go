package notify

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// Config is this router's place in the core. It is zero outside one.
type Config struct {
	Router    asic.RouterID
	Neighbors map[asic.RouterID]ports.Neighbor
}

// FromModel reads and checks /features/core.
func FromModel(d *model.Device) (Config, error) {
	core := d.GetFeatures().GetCore()
	c := Config{Router: asic.RouterID(core.GetRouter()), Neighbors: map[asic.RouterID]ports.Neighbor{}}
	if core == nil {
		return c, nil
	}
	if c.Router == 0 && len(core.Neighbor) > 0 {
		return c, errors.New("/features/core/config/router: a router with core neighbors needs a number")
	}
	onPort := map[string]uint8{}
	for _, number := range slices.Sorted(maps.Keys(core.Neighbor)) {
		n := core.Neighbor[number]
		addr, err := netip.ParseAddr(n.GetAddress())
		switch other, taken := onPort[n.GetInterface()]; {
		case number == core.GetRouter():
			err = errors.New("that is this router's own number")
		case taken:
			err = fmt.Errorf("%s already leads to router %d", n.GetInterface(), other)
		}
		if err != nil {
			return c, fmt.Errorf("/features/core/neighbors/neighbor[router=%d]: %w", number, err)
		}
		onPort[n.GetInterface()] = number
		c.Neighbors[asic.RouterID(number)] = ports.Neighbor{Port: n.GetInterface(), Addr: addr.WithZone("")}
	}
	return c, nil
}

// subjectsOf returns what the link to a neighbor can fail with.
func subjectsOf(n ports.Neighbor) []arbiter.Subject {
	addr := n.Addr
	if addr.Is6() && addr.IsLinkLocalUnicast() {
		addr = addr.WithZone(n.Port)
	}
	return []arbiter.Subject{{Kind: arbiter.Port, Port: n.Port}, {Kind: arbiter.Neighbor, Addr: addr}}
}
