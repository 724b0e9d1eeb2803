package bgp_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/bgp/policy"
)

const (
	net1 = "198.18.1.0/24"
	net2 = "198.18.2.0/24"
	net3 = "198.18.3.0/24"
)

func TestRoutesCrossAndAreWithdrawn(t *testing.T) {
	t.Parallel()
	a, b, c := newRouter(t, 11, 4200000001), newRouter(t, 12, 2), newRouter(t, 13, 3)
	a.originate(net1, net2)
	join(a, b)
	join(b, c)
	c.awaitRoute(net1, "12 [2 4200000001]")
	a.originate(net2)
	c.awaitRoute(net1, "")
	c.awaitRoute(net2, "12 [2 4200000001]")
	if got, want := *b.status(a.addr).IPv4, (bgp.FamilyStatus{Active: true, EndOfRIB: true, Received: 1, Accepted: 1, Best: 1}); got != want {
		t.Errorf("status is %+v, want %+v", got, want)
	}
	a.Close(false)
	c.awaitRoute(net2, "")
	b.awaitError(a.addr, "received administrative shutdown")
}

func TestIPv6RoutesOverAnIPv4Session(t *testing.T) {
	t.Parallel()
	a, b := newRouter(t, 11, 1), newRouter(t, 12, 2)
	join(a, b, func(n *bgp.Neighbor) {
		n.IPv6 = &bgp.NeighborFamily{Import: acceptAll, Export: always(policy.Actions{NextHop: netip.MustParseAddr("2001:db8::7")})}
	})
	a.originate("2001:db8:1::/48", net1)
	b.awaitRoute("2001:db8:1::/48", "7 [1]")
	b.awaitRoute(net1, "11 [1]")
	a.originate(net1)
	b.awaitRoute("2001:db8:1::/48", "")
}

func TestNothingCrossesWithoutPolicy(t *testing.T) {
	t.Parallel()
	a, b := newRouter(t, 11, 1), newRouter(t, 12, 2)
	a.originate(net1)
	must(t, a.Flush(t.Context()))
	join(a, b, func(n *bgp.Neighbor) { n.IPv4 = new(bgp.NeighborFamily) })
	await(t, "End-of-RIB", true, func() bool { return b.status(a.addr).IPv4.EndOfRIB })
	b.awaitBest(net1, "")
	a.change(b.addr, func(n *bgp.Neighbor) { n.IPv4.Export = acceptAll })
	b.awaitBest(net1, "1, rejected")
	b.awaitRoute(net1, "")
	b.change(a.addr, func(n *bgp.Neighbor) { n.IPv4.Import = acceptAll })
	b.awaitRoute(net1, "11 [1]")
	a.change(b.addr, func(n *bgp.Neighbor) { n.IPv4.Export = policy.Chain{} })
	b.awaitBest(net1, "")
	b.neverReset()
}

func TestBackupsFollowPolicyAndNextHops(t *testing.T) {
	t.Parallel()
	r, a, b := newRouter(t, 10, 100), newRouter(t, 11, 1), newRouter(t, 12, 2)
	for _, peer := range []*router{a, b} {
		peer.originate(net1, net2)
		join(r, peer)
	}
	r.awaitRoute(net1, "11 [1] > 12 [2]")

	r.change(b.addr, func(n *bgp.Neighbor) {
		n.IPv4.Import = chain(
			policy.Statement{Conditions: only(net2), Actions: policy.Actions{Result: policy.Reject}},
			policy.Statement{Actions: policy.Actions{LocalPref: new(uint32(200))}})
	})
	r.awaitRoute(net1, "12 [2] > 11 [1]")
	r.awaitRoute(net2, "11 [1]")

	r.setMetric(b.addr, -1)
	r.awaitRoute(net1, "11 [1]")
	r.setMetric(b.addr, 5)
	r.awaitRoute(net1, "12 [2] > 11 [1]")
	r.neverReset()

	before := locked(r, func() int { return r.reports })
	r.Resend(prefix(net2))
	must(t, r.Flush(t.Context()))
	r.Resend()
	must(t, r.Flush(t.Context()))
	if got := locked(r, func() int { return r.reports }) - before; got < 3 {
		t.Errorf("resending one prefix and then both gave %d reports", got)
	}
}

func TestMultipath(t *testing.T) {
	t.Parallel()
	r := newRouter(t, 10, 100)
	for i, as := range []uint32{1, 2, 1} {
		peer := newRouter(t, byte(11+i), as)
		peer.originate(net1)
		join(r, peer)
	}
	r.awaitRoute(net1, "11 [1] > 12 [2] > 13 [1]")
	for want, multipath := range map[string]bgp.Multipath{
		"11 [1] = 13 [1] > 12 [2]": {External: 4},
		"11 [1] = 12 [2] = 13 [1]": {External: 4, MultipleAS: true},
		"11 [1] = 12 [2] > 13 [1]": {External: 2, MultipleAS: true},
		"11 [1] > 12 [2] > 13 [1]": {Internal: 4},
	} {
		r.config.IPv4.Multipath = multipath
		r.apply()
		r.awaitRoute(net1, want)
	}
}

func TestWhatLeavesTheAS(t *testing.T) {
	t.Parallel()
	a, r, inner, outer := newRouter(t, 11, 64512), newRouter(t, 10, 100), newRouter(t, 12, 100), newRouter(t, 13, 3)
	join(a, r)
	join(r, inner)
	join(r, outer)
	a.change(r.addr, func(n *bgp.Neighbor) {
		n.IPv4.Export = chain(
			policy.Statement{Conditions: only(net2), Actions: adding("NO_EXPORT")},
			policy.Statement{Conditions: only(net3), Actions: adding("NO_ADVERTISE")},
			policy.Statement{Actions: policy.Actions{MED: &policy.MEDChange{Value: 7}}})
	})
	a.originate(net3, net2, net1)
	r.awaitRoute(net3, "11 [64512]")
	inner.awaitBest(net1, "64512, pref 100, med 7")
	inner.awaitRoute(net2, "11 [64512]")
	outer.awaitBest(net1, "100 64512")

	r.change(inner.addr, func(n *bgp.Neighbor) { n.IPv4.Export = always(policy.Actions{NextHopSelf: true}) })
	r.change(outer.addr, func(n *bgp.Neighbor) {
		n.RemovePrivateAS = true
		n.IPv4.Export = always(policy.Actions{Prepend: &policy.Prepend{Count: 2}, MED: &policy.MEDChange{Operation: policy.Add, Value: 1}})
	})
	inner.awaitRoute(net1, "10 [64512]")
	outer.awaitBest(net1, "100 100 100, med 8")
	outer.awaitRoute(net1, "10 [100]")
	inner.awaitBest(net3, "")
	outer.awaitBest(net2, "")

	advertised, err := r.Advertised(outer.addr, netip.Prefix{})
	must(t, err)
	if all := slices.Collect(advertised); len(all) != 1 || describe(all[0]) != "100 100 100, med 8" {
		t.Errorf("advertised: %+v", all)
	}
	received, err := r.Received(a.addr, prefix("198.18.2.0/23"))
	must(t, err)
	if all := slices.Collect(received); len(all) != 2 || describe(all[0]) != "64512, med 7, [65535:65281]" {
		t.Errorf("received: %+v", all)
	}
}

func TestLoopsAreRejectedUnlessAllowed(t *testing.T) {
	t.Parallel()
	a, b, c := newRouter(t, 11, 1), newRouter(t, 12, 2), newRouter(t, 13, 1)
	join(a, b)
	join(b, c)
	a.originate(net1)
	c.awaitBest(net1, "2 1, rejected")
	c.change(b.addr, func(n *bgp.Neighbor) { n.AllowOwnAS = 1 })
	c.awaitRoute(net1, "12 [2 1]")
}

func TestReflectionWithAddPath(t *testing.T) {
	t.Parallel()
	rr, a, b, c := newRouter(t, 10, 100), newRouter(t, 11, 100), newRouter(t, 12, 100), newRouter(t, 13, 100)
	join(rr, a)
	join(rr, b)
	join(rr, c, func(n *bgp.Neighbor) { n.IPv4.ReceivePaths, n.IPv4.SendPaths = true, 4 })
	a.originate(net1)
	b.originate(net1)
	c.originate(net2)
	rr.awaitRoute(net1, "11 [] > 12 []")
	rr.awaitRoute(net2, "13 []")
	if n := rr.status(c.addr).IPv4.Advertised; n != 0 {
		t.Fatalf("%d routes passed between iBGP peers that are not clients", n)
	}

	rr.change(c.addr, func(n *bgp.Neighbor) { n.ReflectorClient = true })
	c.awaitRoute(net1, "11 [] > 12 []")
	a.awaitBest(net2, "empty, pref 100, from 10.0.0.13 [10.0.0.10]")
	rr.change(c.addr, func(n *bgp.Neighbor) { n.IPv4.SendPaths = 1 })
	c.awaitRoute(net1, "11 []")
	rr.change(c.addr, func(n *bgp.Neighbor) { n.IPv4.SendPaths = 2 })
	c.awaitRoute(net1, "11 [] > 12 []")
	c.setMetric(a.addr, 9)
	c.awaitRoute(net1, "12 [] > 11 []")
	a.originate()
	c.awaitRoute(net1, "12 []")

	// A second reflector of the same cluster refuses what the first reflected.
	a.add(loopback(99), 100, 0, func(n *bgp.Neighbor) { n.ReflectorClient, n.ClusterID = true, rr.config.RouterID })
	a.awaitBest(net2, "empty, pref 100, from 10.0.0.13 [10.0.0.10], rejected")
	rr.neverReset()
}

func TestGracefulShutdownDrainsBothDirections(t *testing.T) {
	t.Parallel()
	a, b := newRouter(t, 11, 1), newRouter(t, 12, 2)
	join(a, b)
	a.originate(net1)
	b.originate(net2)
	a.change(b.addr, func(n *bgp.Neighbor) { n.GracefulShutdown = true })
	b.awaitBest(net1, "1, pref 0, [65535:0]")
	a.awaitBest(net2, "2, pref 0, [65535:0]")
	a.change(b.addr, func(n *bgp.Neighbor) { n.GracefulShutdown = false })
	b.awaitBest(net1, "1")
	a.awaitBest(net2, "2")
	a.neverReset()
}

func TestWatch(t *testing.T) {
	t.Parallel()
	a, r := newRouter(t, 11, 1), newRouter(t, 10, 100)
	join(a, r)
	a.originate(net1)
	r.awaitRoute(net1, "11 [1]")
	updates := make(chan bgp.Update, 100)
	defer r.Watch(func(batch []bgp.Update) {
		for _, u := range batch {
			updates <- u
		}
	})()
	expect := func(kind bgp.UpdateKind, p netip.Prefix) bgp.Update {
		t.Helper()
		await(t, "an update", true, func() bool { return len(updates) > 0 })
		u := <-updates
		if u.Kind != kind || u.Prefix != p {
			t.Fatalf("got %+v, want kind %d for %v", u, kind, p)
		}
		return u
	}
	held := expect(bgp.Held, prefix(net1))
	expect(bgp.DumpEnd, netip.Prefix{})
	a.originate(net1, net2)
	if u := expect(bgp.Announced, prefix(net2)); u.Path != held.Path || u.Path != r.Route(prefix(net1)).Paths[0] {
		t.Error("one peer, next hop and AS path make several paths")
	}
	a.originate(net2)
	expect(bgp.Withdrawn, prefix(net1))
	r.change(a.addr, func(n *bgp.Neighbor) { n.IPv4.Import = policy.Chain{} })
	expect(bgp.Rejected, prefix(net2))
	a.Close(false)
	expect(bgp.PeerDown, netip.Prefix{})
}
