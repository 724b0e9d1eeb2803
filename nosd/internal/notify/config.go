package notify

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/bfd"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/liveness"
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
			return c, fmt.Errorf("%s: %w", neighborPath(number), err)
		}
		onPort[n.GetInterface()] = number
		c.Neighbors[asic.RouterID(number)] = ports.Neighbor{Port: n.GetInterface(), Addr: addr.WithZone("")}
	}
	return c, nil
}

// BFD returns the sessions that core links ask for. One that BGP or a static
// route has with the same neighbor serves as well.
func BFD(d *model.Device) []liveness.Wish {
	core := d.GetFeatures().GetCore()
	if core == nil {
		return nil
	}
	var wishes []liveness.Wish
	for _, number := range slices.Sorted(maps.Keys(core.Neighbor)) {
		n := core.Neighbor[number]
		if addr, err := netip.ParseAddr(n.GetAddress()); err == nil && n.GetEnableBfd().GetEnabled() {
			wishes = append(wishes, liveness.Wish{Path: neighborPath(number) + "/enable-bfd", SessionConfig: bfd.SessionConfig{
				Key:        bfd.Key{Peer: addr.WithZone(""), Interface: n.GetInterface()},
				TxInterval: time.Duration(n.EnableBfd.GetDesiredMinimumTxInterval()) * time.Microsecond,
				RxInterval: time.Duration(n.EnableBfd.GetRequiredMinimumReceive()) * time.Microsecond,
				Multiplier: n.EnableBfd.GetDetectionMultiplier(),
			}})
		}
	}
	return wishes
}

func neighborPath(number uint8) string {
	return fmt.Sprintf("/features/core/neighbors/neighbor[router=%d]", number)
}

// subjectsOf returns what the link to a neighbor can fail with.
func subjectsOf(n ports.Neighbor) []arbiter.Subject {
	addr := n.Addr
	if addr.Is6() && addr.IsLinkLocalUnicast() {
		addr = addr.WithZone(n.Port)
	}
	return []arbiter.Subject{{Kind: arbiter.Port, Port: n.Port}, {Kind: arbiter.Neighbor, Addr: addr}}
}
