package pathvector

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/bgp"
)

// Way is what BGP has for a prefix whose exit the routers agree on.
type Way struct {
	// Offer is the best external route that this router has itself, from Peer by
	// NextHop. It is zero if there is none.
	Offer         asic.Offer
	Peer, NextHop netip.Addr
	// BGPExit is the router by which BGP's best path leaves, if that is known.
	BGPExit asic.RouterID
}

// WayOut reads a prefix's paths, which are in BGP's order. It does not offer one
// that is held to be bad.
func (c Config) WayOut(paths []bgp.PathInfo, bad func(bgp.PathInfo) bool) Way {
	var way Way
	for _, path := range paths {
		if path.Best {
			way.BGPExit = c.exitOf(path)
		}
		// An AS set is one word, and counts as one AS.
		offer := asic.Offer{Relationship: c.Relationships[path.Peer], Length: uint8(min(len(strings.Fields(path.ASPath)), math.MaxUint8))}
		if offer.Relationship == 0 || path.Internal || path.Rejected || path.Unresolved || bad(path) {
			continue
		}
		if !way.Peer.IsValid() || cmp.Or(cmp.Compare(offer.Relationship, way.Offer.Relationship), cmp.Compare(offer.Length, way.Offer.Length)) < 0 {
			way.Offer, way.Peer, way.NextHop = offer, path.Peer, path.NextHop
		}
	}
	return way
}

func (c Config) exitOf(path bgp.PathInfo) (router asic.RouterID) {
	if !path.Internal {
		return c.Router
	}
	longest := -1
	for prefix, owner := range c.Owners {
		if prefix.Bits() > longest && prefix.Contains(path.NextHop) {
			router, longest = owner, prefix.Bits()
		}
	}
	return router
}

// Trace lists the routers after this one on the path to another. The paths form a
// tree, so it follows each router to the one before. It returns nil if there is no
// path, or the tree was read while it was changing.
func (c Config) Trace(routing asic.Routing, to asic.RouterID) []uint8 {
	var path []uint8
	for to != c.Router {
		p, ok := routing.Paths[to]
		if !ok || len(path) == asic.MaxRouters {
			return nil
		}
		path, to = append(path, uint8(to)), p.Last
	}
	slices.Reverse(path)
	return path
}
