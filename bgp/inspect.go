package bgp

import (
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/bgp/internal/rib"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

func (s *Speaker) sortedNeighbors() []neighbor {
	return slices.SortedFunc(maps.Values(*s.neighbors.Load()), func(a, b neighbor) int {
		return a.config.Transport.Remote.Compare(b.config.Transport.Remote)
	})
}

// Neighbors returns the status of every neighbor, in order of address.
func (s *Speaker) Neighbors() (all []NeighborStatus) {
	for _, n := range s.sortedNeighbors() {
		all = append(all, n.status())
	}
	return all
}

func (n neighbor) status() NeighborStatus {
	s := n.Status()
	messages := func(counts []uint64) Messages {
		return Messages{counts[wire.TypeUpdate], counts[wire.TypeNotification], counts[wire.TypeKeepalive], counts[wire.TypeRouteRefresh]}
	}
	out := NeighborStatus{
		Address: n.config.Transport.Remote.Addr(), PeerAS: n.config.PeerAS, LocalAS: n.config.LocalAS,
		State: State(s.State), Since: s.Since, Transitions: s.Transitions, LastError: s.LastError,
		Sent: messages(s.Sent[:]), Received: messages(s.Received[:]), MalformedUpdates: s.Malformed,
		PeerRestarting: s.PeerRestarting, RouterID: s.Open.ID, Local: s.Local, Remote: s.Remote, HoldTime: s.HoldTime,
		Capabilities: Capabilities{
			Multiprotocol: s.Open.Multiprotocol, FourByteAS: s.Open.FourByteAS, RouteRefresh: s.Open.RouteRefresh,
			GracefulRestart: s.Open.GracefulRestart, RestartTime: s.Open.RestartTime,
			AddPath: slices.ContainsFunc(s.Open.Families[:], func(f wire.OpenFamily) bool { return f.SendPaths || f.ReceivePaths }),
		},
	}
	counts := n.Peer.Counts()
	for f, place := range [...]**FamilyStatus{&out.IPv4, &out.IPv6} {
		if family := s.Families[f]; n.config.Families[f].Enabled {
			*place = &FamilyStatus{
				Active: family.Active, EndOfRIB: family.EndOfRIB, LimitExceeded: family.LimitExceeded,
				Received: counts[f].Received, Accepted: counts[f].Accepted, Advertised: counts[f].Advertised, Best: counts[f].Best,
			}
		}
	}
	return out
}

// Lookup returns the paths of exactly this prefix, best first, unusable last.
func (s *Speaker) Lookup(prefix netip.Prefix) []PathInfo {
	if !prefix.IsValid() {
		return nil
	}
	return slices.Collect(s.describe(slices.Values(s.table.Lookup(prefix.Masked()))))
}

// Received lists the routes of a neighbor as they arrived, before policy, in
// order of prefix. If within is set, it lists only the routes within that. The
// table goes on changing meanwhile.
func (s *Speaker) Received(peer netip.Addr, within netip.Prefix) (iter.Seq[PathInfo], error) {
	n, err := s.neighbor(peer)
	if err != nil {
		return nil, err
	}
	return s.describe(s.table.Received(within, n.Peer)), nil
}

// Advertised lists the routes of which a neighbor has been told, as it was told
// them, like Received. The Peer of each is the neighbor that it came from.
func (s *Speaker) Advertised(peer netip.Addr, within netip.Prefix) (iter.Seq[PathInfo], error) {
	n, err := s.neighbor(peer)
	if err != nil {
		return nil, err
	}
	return s.describe(n.Peer.Advertised(within)), nil
}

func (s *Speaker) describe(views iter.Seq[rib.View]) iter.Seq[PathInfo] {
	return func(yield func(PathInfo) bool) {
		validating := len(*s.caches.Load()) > 0
		for v := range views {
			info := infoOf(&v)
			if validating {
				info.Validity = v.Validity.String()
			}
			if !yield(info) {
				return
			}
		}
	}
}

func infoOf(v *rib.View) PathInfo {
	a := &v.Attrs
	info := PathInfo{
		Prefix: v.Prefix, Peer: v.Peer, PathID: v.PathID, Internal: v.Internal,
		Best: v.Best, Multipath: v.Multipath, Rejected: v.Rejected, Unresolved: v.Unresolved, Stale: v.Stale,
		NextHop: a.NextHop, ASPath: a.ASPath.String(), Origin: policy.Origin(a.Origin).String(),
	}
	if a.HasLocalPref {
		info.LocalPref = new(a.LocalPref)
	}
	if a.HasMED {
		info.MED = new(a.MED)
	}
	for c := range slices.Chunk(a.Communities, wire.StandardSize) {
		info.Communities = append(info.Communities, string(wire.FormatCommunity(nil, c)))
	}
	for c := range slices.Chunk(a.LargeCommunities, wire.LargeSize) {
		info.Communities = append(info.Communities, string(wire.FormatCommunity(nil, c)))
	}
	info.OriginatorID, _ = netip.AddrFromSlice(a.OriginatorID)
	for id := range slices.Chunk(a.ClusterList, 4) {
		info.ClusterList = append(info.ClusterList, netip.AddrFrom4([4]byte(id)))
	}
	return info
}
