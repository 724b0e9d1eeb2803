package rib

import "net/netip"

// A Trail is the part of a path that forwarding cares about: who sent it,
// where packets go next and which ASes they cross. It never changes, so it
// may be used without the table's lock and kept for any time.
type Trail struct {
	*Gateway
	ASPath []uint32
	// Key is never given to another Trail.
	Key uint64
}

// A Gateway is a next hop as given by one peer.
type Gateway struct {
	Peer     netip.Addr
	NextHop  netip.Addr
	Internal bool
}
