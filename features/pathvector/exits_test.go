package pathvector

import (
	"net/netip"
	"testing"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/bgp"
)

func TestWayOut(t *testing.T) {
	peer := func(n byte) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, n}) }
	c := Config{
		Router: 1,
		Owners: map[netip.Prefix]asic.RouterID{netip.MustParsePrefix("172.16.0.0/16"): 2, netip.MustParsePrefix("172.16.0.3/32"): 3},
		Relationships: map[netip.Addr]asic.Relationship{
			peer(1): asic.Provider, peer(2): asic.Peer, peer(3): asic.Peer, peer(4): asic.Customer, peer(5): asic.Customer,
		},
	}
	paths := []bgp.PathInfo{
		{Peer: peer(9), Internal: true, Best: true, NextHop: netip.MustParseAddr("172.16.0.3")},
		{Peer: peer(8), ASPath: "8"}, // of no stated relationship
		{Peer: peer(1), ASPath: "1"},
		{Peer: peer(2), ASPath: "2 2 2"},
		{Peer: peer(3), ASPath: "3 {6,7,8}"},
		{Peer: peer(4), ASPath: "4 4 4 4"},
		{Peer: peer(5), ASPath: "5", Rejected: true},
	}
	bad := map[netip.Addr]bool{}
	for _, want := range []struct {
		peer  netip.Addr
		offer asic.Offer
	}{
		{peer(4), asic.Offer{Relationship: asic.Customer, Length: 4}},
		{peer(3), asic.Offer{Relationship: asic.Peer, Length: 2}},
		{peer(2), asic.Offer{Relationship: asic.Peer, Length: 3}},
		{peer(1), asic.Offer{Relationship: asic.Provider, Length: 1}},
		{},
	} {
		got := c.WayOut(paths, func(p bgp.PathInfo) bool { return bad[p.Peer] })
		if got.Peer != want.peer || got.Offer != want.offer || got.BGPExit != 3 {
			t.Fatalf("with %v bad, the way is %+v, want %+v", bad, got, want)
		}
		bad[got.Peer] = true
	}
}
