package rib

import "net/netip"

// A Trail is the part of a path that forwarding cares about: who sent it,
// where packets go next and which ASes they cross. Its exported fields never
// change, so they may be read without the table's lock and at any later time.
type Trail struct {
	*Gateway
	ASPath []uint32

	refs uint32
}

// A Gateway is a next hop as given by one peer.
type Gateway struct {
	Peer     netip.Addr
	NextHop  netip.Addr
	Internal bool

	resolved bool
	// moved marks, for the current walk, that resolved or metric changed.
	moved  bool
	metric uint32
	refs   uint32
	serial uint64
}

type gatewayKey struct {
	peer, nextHop netip.Addr
	internal      bool
}
