package pathvector

import (
	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
)

// Report puts the feature's state in a device.
func (c Config) Report(device *model.Device, routing asic.Routing, ways map[asic.ExitID]Way) {
	out := device.GetOrCreateFeatures().GetOrCreatePathvector()
	out.VectorsReceived, out.OffersReceived, out.PathChanges = &routing.Vectors, &routing.Offers, &routing.Changes
	for _, router := range c.Owners {
		out.GetOrCreateRouter(uint8(router)).Reachable = new(router == c.Router)
	}
	for router, path := range routing.Paths {
		state := out.GetOrCreateRouter(uint8(router))
		state.Reachable, state.PathCost, state.Path = new(true), &path.Cost, c.Trace(routing, router)
	}
	for id := range c.Exits {
		state, way := out.GetOrCreateExit(uint16(id)), ways[id]
		if exit, ok := routing.Exits[id]; ok {
			state.Router, state.AsPathLength = new(uint8(exit.Router)), &exit.Length
			for name, relationship := range relationships {
				if relationship == exit.Relationship {
					state.Relationship = name
				}
			}
		}
		state.BgpRouter = model.NonZero(uint8(way.BGPExit))
		if way.Peer.IsValid() {
			state.LocalNeighbor = new(way.Peer.String())
		}
	}
}
