package ops

import "net/netip"

// The operations on BGP.
const (
	// BGPPaths takes a [BGPPathsRequest], and sends lists of bgp.PathInfo.
	BGPPaths = "bgp-paths"
	// BGPClear takes a [BGPClearRequest], and sends the address of each
	// neighbor that it acted on.
	BGPClear = "bgp-clear"
	// BGPDump takes an empty request, and sends the pieces of an MRT file as bytes.
	BGPDump = "bgp-dump"
)

// BGPPathsRequest asks for the paths of one prefix, or for those of a neighbor.
type BGPPathsRequest struct {
	Neighbor netip.Addr `json:"neighbor,omitzero"`
	// Advertised asks for what the neighbor was sent, not for what it sent.
	Advertised bool `json:"advertised,omitempty"`
	// Prefix, with a neighbor, keeps the routes within it. Without, it names a
	// route or, if Longest is set, a destination.
	Prefix  netip.Prefix `json:"prefix,omitzero"`
	Longest bool         `json:"longest,omitempty"`
}

// BGPClearRequest resets a session or, with In or Out, exchanges its routes again.
type BGPClearRequest struct {
	// Neighbor is needed unless All is set.
	Neighbor netip.Addr `json:"neighbor,omitzero"`
	All      bool       `json:"all,omitempty"`
	In       bool       `json:"in,omitempty"`
	Out      bool       `json:"out,omitempty"`
	// Message is shown to the peer's operator after a reset.
	Message string `json:"message,omitempty"`
}
