package bgp_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"testing"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/bgp/internal/bgptest"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

// connect makes 127.0.0.N, in AS N, a scripted neighbor of the router.
func (r *router) connect(n byte, change func(*wire.Open), options ...func(*bgp.Neighbor)) *bgptest.Peer {
	r.t.Helper()
	r.add(loopback(n), uint32(n), 0, options...)
	d := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(loopback(n), 0))}
	conn, err := d.DialContext(r.t.Context(), "tcp", netip.AddrPortFrom(r.addr, r.config.Port).String())
	must(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	p := bgptest.New(conn, uint32(n), loopback(n))
	if change != nil {
		change(&p.Ours)
	}
	must(r.t, p.Handshake())
	return p
}

func TestMalformedUpdatesHarmNoOtherSession(t *testing.T) {
	t.Parallel()
	const (
		origin, asPath, nextHop = "40 01 01 00", "40 02 06 0202 000b 5ba0", "40 03 04 7f00000b"
		as4Path, nlri           = "c0 11 06 0201 00030d40", "18 c61201"
	)
	r, bystander := newRouter(t, 10, 100), newRouter(t, 12, 2)
	join(r, bystander)
	bystander.originate(net2)
	p := r.connect(11, func(o *wire.Open) { o.FourByteAS = false })
	go p.Collect(bgptest.Path)
	send := func(attrs, announced string) { must(t, p.Send(wire.TypeUpdate, bgptest.Update(attrs, announced))) }

	for name, attrs := range map[string]string{
		"a short NEXT_HOP":     origin + asPath + "40 03 03 7f0000",
		"a long NEXT_HOP":      origin + asPath + "40 03 05 7f00000b00",
		"our own NEXT_HOP":     origin + asPath + "40 03 04 7f00000a",
		"a multicast one":      origin + asPath + "40 03 04 e0000001",
		"a broken AS_PATH":     origin + "40 02 04 0209 000b" + nextHop,
		"only AS4_PATH":        origin + as4Path + nextHop,
		"half a community":     origin + asPath + nextHop + "c0 08 02 0001",
		"a cut last attribute": origin + asPath + nextHop + "c0 08",
	} {
		t.Log(name)
		send(as4Path+origin+asPath+nextHop+"c0 07 01 00", nlri) // the AGGREGATOR is discarded
		bystander.awaitBest(net1, "100 11 200000")
		send(attrs, nlri)
		bystander.awaitBest(net1, "")
	}
	r.neverReset()
	if n := r.status(loopback(11)).MalformedUpdates; n != 14 {
		t.Errorf("%d malformed UPDATEs were counted, want 14", n)
	}
	await(t, "the route to the sender", "100 2", func() string { return p.Route(prefix(net2)) })

	send(origin+asPath+nextHop, nlri)
	bystander.awaitBest(net1, "100 11 23456")
	send(origin+asPath+nextHop, "21 c612010000")
	await(t, "the NOTIFICATION", wire.InvalidNetwork, func() wire.Code {
		if n, ok := errors.AsType[*wire.Notification](p.Err()); ok {
			return n.Code
		}
		return 0
	})
	bystander.awaitBest(net1, "")
	bystander.neverReset()
	r.awaitRoute(net2, "12 [2]")
}

func TestRouteTooLargeToPassOnIsWithdrawn(t *testing.T) {
	t.Parallel()
	r, next := newRouter(t, 10, 100), newRouter(t, 12, 2)
	join(r, next, func(n *bgp.Neighbor) { n.IPv4.Export = always(policy.Actions{Prepend: &policy.Prepend{Count: 20}}) })
	p := r.connect(11, nil)
	attrs := wire.Attrs{ASPath: wire.Sequence(11), NextHop: loopback(11)}
	must(t, p.Announce(prefix(net1), attrs))
	next.awaitRoute(net1, "10 [100 11]")
	attrs.Communities = make([]byte, 4000)
	must(t, p.Announce(prefix(net1), attrs))
	next.awaitRoute(net1, "")
	r.awaitRoute(net1, "11 [11]")
	r.neverReset()
}

func TestPeerThatReadsNothingStallsNoOther(t *testing.T) {
	t.Parallel()
	const routes = 6000 // of 4 kB each, far more than the sockets hold
	r := newRouter(t, 10, 100)
	source, stuck, lively := r.connect(11, nil), r.connect(12, nil), r.connect(13, nil)
	go lively.Collect(bgptest.Path)
	var last netip.Prefix
	for i := range uint32(routes) {
		last = prefix(fmt.Sprintf("10.%d.%d.0/24", i>>8, i&0xff))
		must(t, source.Announce(last, wire.Attrs{ASPath: wire.Sequence(11, i+1000), NextHop: loopback(11), Communities: make([]byte, 3900)}))
	}
	await(t, "routes at the lively peer", routes, func() int { return len(lively.Routes()) })
	if sent := r.status(loopback(12)).Sent.Updates; sent >= routes {
		t.Fatalf("the stuck peer took %d UPDATEs, so it was not stuck", sent)
	}
	must(t, stuck.Announce(prefix(net1), wire.Attrs{ASPath: wire.Sequence(12), NextHop: loopback(12)}))
	await(t, "its route at the lively peer", "100 12", func() string { return lively.Route(prefix(net1)) })
	go stuck.Collect(bgptest.Path)
	await(t, "routes once it reads", routes, func() int { return len(stuck.Routes()) })
}
