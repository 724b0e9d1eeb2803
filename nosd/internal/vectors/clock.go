package vectors

import (
	"errors"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/nosd/internal/notify"
)

// offerRefresh is how often the offers are repeated, for routers that missed them.
const offerRefresh = time.Second

// clock keeps the data plane's seed current, and starts its messages.
type clock struct {
	*Service
	seed     asic.Seed
	offers   map[asic.ExitID]asic.Offer
	nextTick time.Time
	// waves and offering pace the copies of each kind of message.
	waves, offering notify.Copies
}

func (c *clock) step(config *settings, now time.Time) (next time.Time) {
	var faults []error
	if seed := c.currentSeed(config); !reflect.DeepEqual(seed, c.seed) {
		if err := c.device.SetPathVector(seed); err != nil {
			c.complain(err)
			return now.Add(config.Tick)
		}
		c.seed = seed
		c.waves.Restart(now)
	}
	if c.waves.Due(now, 0) {
		faults = append(faults, c.device.Wave())
	}
	if ways := c.ways.Load(); ways != nil {
		offers := map[asic.ExitID]asic.Offer{}
		for id, way := range *ways {
			if way.Peer.IsValid() {
				offers[id] = way.Offer
			}
		}
		if c.offers == nil || !maps.Equal(offers, c.offers) {
			c.offers = offers
			c.offering.Restart(now)
		}
	}
	if c.offering.Due(now, offerRefresh) {
		faults = append(faults, c.device.Offer(c.offers))
	}
	if !now.Before(c.nextTick) {
		c.nextTick = now.Add(config.Tick)
		faults = append(faults, c.device.Tick())
	}
	if len(faults) > 0 {
		c.complain(errors.Join(faults...))
	}
	deadlines := []time.Time{c.nextTick, c.waves.Next(), c.offering.Next()}
	return slices.MinFunc(slices.DeleteFunc(deadlines, time.Time.IsZero), time.Time.Compare)
}

// currentSeed leaves out the links that this router has notified as down, so that
// it acts on the same verdicts as those who hear it.
func (c *clock) currentSeed(config *settings) asic.Seed {
	snapshot, down := c.Ports.Snapshot(), c.view.Load().Down[config.Router]
	seed := asic.Seed{Router: config.Router, Neighbors: map[asic.RouterID]asic.Adjacency{}, Exits: config.Exits}
	for router, n := range config.neighbors {
		port, _ := snapshot.Port(n.Port)
		if mac, known := snapshot.Neighbors[n]; known && !down.Has(router) {
			seed.Neighbors[router] = asic.Adjacency{Port: port.ID, MAC: mac, Cost: config.Costs[router]}
		}
	}
	// The data plane tells senders apart by port. One that a customer shares is open.
	restricted := map[asic.PortID]bool{}
	for peer, relationship := range config.Relationships {
		if port, ok := snapshot.Facing(peer); ok {
			was, seen := restricted[port.ID]
			restricted[port.ID] = relationship != asic.Customer && (was || !seen)
		}
	}
	maps.DeleteFunc(restricted, func(_ asic.PortID, is bool) bool { return !is })
	seed.Restricted = slices.Sorted(maps.Keys(restricted))
	return seed
}
