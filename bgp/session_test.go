package bgp_test

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/bgp/policy"
)

func withRestart(n *bgp.Neighbor) { n.GracefulRestart.Enabled = true }

func TestBothSidesConnectAtOnce(t *testing.T) {
	t.Parallel()
	a, b := newRouter(t, 11, 1), newRouter(t, 12, 2)
	a.originate(net1)
	a.add(b.addr, 2, b.config.Port)
	b.add(a.addr, 1, a.config.Port)
	for range 10 {
		b.awaitRoute(net1, "11 [1]")
		done := make(chan error)
		go func() { done <- a.Reset(b.addr, "") }()
		must(t, errors.Join(b.Reset(a.addr, ""), <-done, b.Flush(t.Context())))
	}
	b.awaitRoute(net1, "11 [1]")
}

func TestOnlyTheChangedSessionIsReset(t *testing.T) {
	t.Parallel()
	r, a, b := newRouter(t, 10, 100), newRouter(t, 11, 1), newRouter(t, 12, 2)
	join(r, a)
	join(r, b)
	r.change(a.addr, func(n *bgp.Neighbor) {
		n.HoldTime, n.Passive, n.IPv4.PrefixLimit.Max, n.ShutdownMessage = 9*time.Second, false, 10, "later"
		n.Port = a.config.Port
	})
	a.awaitError(r.addr, "received configuration changed") // because of the port
	r.change(b.addr, func(n *bgp.Neighbor) { n.HoldTime, n.IPv4.PrefixLimit.Max = 9*time.Second, 10 })
	b.originate(net1)
	r.awaitRoute(net1, "12 [2]")
	b.neverReset()
}

func TestShutdownMessages(t *testing.T) {
	t.Parallel()
	a, b := newRouter(t, 11, 1), newRouter(t, 12, 2)
	join(a, b)
	must(t, a.Reset(b.addr, "ticket 42"))
	b.awaitError(a.addr, `received administrative reset: "ticket 42"`)
	a.awaitState(b.addr, bgp.Established)
	a.change(b.addr, func(n *bgp.Neighbor) { n.Disabled, n.ShutdownMessage = true, "zurück\num 4" })
	b.awaitError(a.addr, `received administrative shutdown: "zurück\num 4"`)
	a.awaitState(b.addr, bgp.Idle)
	if err := a.Refresh(b.addr, true, true); !errors.Is(err, bgp.ErrNotEstablished) {
		t.Errorf("refreshing a session that is down: %v", err)
	}
	a.change(b.addr, func(n *bgp.Neighbor) { n.Disabled, n.ShutdownMessage = false, "" })
	b.awaitState(a.addr, bgp.Established)
	a.config.Neighbors = nil
	a.apply()
	b.awaitError(a.addr, "received peer de-configured")
	if err := a.Reset(b.addr, ""); !errors.Is(err, bgp.ErrNoNeighbor) {
		t.Errorf("resetting a neighbor that is gone: %v", err)
	}
}

func TestWrongASIsRefused(t *testing.T) {
	t.Parallel()
	a, b := newRouter(t, 11, 1), newRouter(t, 12, 2)
	a.add(b.addr, 3, 0)
	b.add(a.addr, 1, a.config.Port)
	a.awaitError(b.addr, "sent bad peer AS: the peer is AS 2, not 3")
	b.awaitError(a.addr, "received bad peer AS")
}

func TestRouteRefresh(t *testing.T) {
	t.Parallel()
	a, b := newRouter(t, 11, 1), newRouter(t, 12, 2)
	a.originate(net1)
	must(t, a.Flush(t.Context()))
	join(a, b)
	updates := func() uint64 { return b.status(a.addr).Received.Updates }
	await(t, "the route and End-of-RIB", 2, updates)
	must(t, b.Refresh(a.addr, true, false))
	await(t, "UPDATEs after asking", 3, updates)
	must(t, a.Refresh(b.addr, false, true))
	await(t, "UPDATEs after sending again", 4, updates)
}

func TestPrefixLimit(t *testing.T) {
	t.Parallel()
	a, r := newRouter(t, 11, 1), newRouter(t, 10, 100)
	join(r, a, withRestart)
	limit := func(l bgp.PrefixLimit) { r.change(a.addr, func(n *bgp.Neighbor) { n.IPv4.PrefixLimit = l }) }
	limit(bgp.PrefixLimit{Max: 2, WarnOnly: true})
	a.originate(net1, net2, net3)
	await(t, "limit exceeded", true, func() bool { return r.status(a.addr).IPv4.LimitExceeded })
	r.neverReset()

	limit(bgp.PrefixLimit{Max: 2})
	r.awaitError(a.addr, "sent maximum number of prefixes reached: more than 2 IPv4 routes")
	r.awaitState(a.addr, bgp.Idle)
	r.awaitRoute(net1, "")
	must(t, r.Reset(a.addr, ""))
	await(t, "sessions", 2, func() uint64 { return r.status(a.addr).Transitions })
	r.awaitState(a.addr, bgp.Idle)
	limit(bgp.PrefixLimit{Max: 3})
	r.awaitRoute(net3, "11 [1]")
}

func TestPassword(t *testing.T) {
	t.Parallel()
	a, b := newRouter(t, 11, 1), newRouter(t, 12, 2)
	a.add(b.addr, 2, 0)
	a.config.Neighbors[0].Password = "secret"
	if err := a.Apply(a.config); errors.Is(err, syscall.ENOPROTOOPT) {
		t.Skip(err)
	}
	b.add(a.addr, 1, a.config.Port, func(n *bgp.Neighbor) { n.Password = "wrong" })
	await(t, "a timeout", true, func() bool { return strings.Contains(b.status(a.addr).LastError, "timeout") })
	b.change(a.addr, func(n *bgp.Neighbor) { n.Password = "secret" })
	a.awaitState(b.addr, bgp.Established)
	a.change(b.addr, func(n *bgp.Neighbor) { n.Password = "" })
	b.change(a.addr, func(n *bgp.Neighbor) { n.Password = "" })
	a.awaitState(b.addr, bgp.Established)
}

func TestGracefulRestart(t *testing.T) {
	t.Parallel()
	r, source, helper := newRouter(t, 10, 100), newRouter(t, 11, 1), newRouter(t, 12, 2)
	join(r, source, withRestart)
	join(r, helper, withRestart)
	source.originate(net1, net2)
	helper.awaitRoute(net1, "10 [100 1]")
	helper.awaitRoute(net2, "10 [100 1]")

	r.Close(true)
	helper.awaitBest(net1, "100 1, stale")
	source.originate(net1)
	source.change(r.addr, func(n *bgp.Neighbor) { n.Disabled = true })
	reports := locked(helper, func() int { return helper.reports })

	// Until the source is back, the helper must not be told that that was all.
	r.start(true)
	r.apply()
	helper.awaitState(r.addr, bgp.Established)
	await(t, "the helper's End-of-RIB", true, func() bool { return r.status(helper.addr).IPv4.EndOfRIB })
	must(t, r.Flush(t.Context()))
	if locked(r, func() bool { return r.converged }) || r.status(helper.addr).Sent.Updates > 0 {
		t.Fatal("the restarted router did not wait for all its neighbors")
	}
	helper.awaitBest(net2, "100 1, stale")

	source.change(r.addr, func(n *bgp.Neighbor) { n.Disabled = false })
	await(t, "convergence", true, func() bool { return locked(r, func() bool { return r.converged }) })
	if locked(r, func() int { return len(r.routes) }) != 1 {
		t.Error("Converged came before the routes")
	}
	helper.awaitRoute(net2, "")
	helper.awaitBest(net1, "100 1")
	if got := locked(helper, func() int { return helper.reports }) - reports; got != 1 {
		t.Errorf("the helper's data plane saw %d changes, want only the withdrawal", got)
	}
}

func TestConvergenceGivesUpOnAnAbsentNeighbor(t *testing.T) {
	t.Parallel()
	r := newRouter(t, 10, 100)
	r.Close(false)
	r.start(true)
	r.config.SelectionDeferral = 50 * time.Millisecond
	r.add(loopback(11), 1, 0)
	await(t, "convergence", true, func() bool { return locked(r, func() bool { return r.converged }) })
}

func TestPeerFailed(t *testing.T) {
	t.Parallel()
	r, a := newRouter(t, 10, 100), newRouter(t, 11, 1)
	join(r, a, withRestart)
	a.originate(net1)
	r.awaitRoute(net1, "11 [1]")
	a.change(r.addr, func(n *bgp.Neighbor) { n.Passive = true }) // so that it stays away
	r.PeerFailed(a.addr, "BFD is down", false)
	r.awaitBest(net1, "1, stale")
	await(t, "the event", true, func() bool {
		return slices.ContainsFunc(locked(r, func() []bgp.PeerEvent { return r.events }), func(e bgp.PeerEvent) bool {
			return e.From == bgp.Established && e.Restarting && e.Reason == "BFD is down"
		})
	})
	r.PeerFailed(a.addr, "link is down", true)
	r.awaitRoute(net1, "")
}

func TestListensOnlyWhileConfigured(t *testing.T) {
	t.Parallel()
	r, other := newRouter(t, 10, 100), newRouter(t, 11, 1)
	taken := r.config
	taken.Port = other.config.Port
	if err := r.Apply(taken); !errors.Is(err, syscall.EADDRINUSE) {
		t.Fatalf("listening on a port that is taken: %v", err)
	}
	join(r, other)
	must(t, r.Apply(bgp.Config{}))
	l, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(r.addr, r.config.Port)))
	must(t, err)
	must(t, l.Close())
}

func TestValidate(t *testing.T) {
	for want, spoil := range map[string]func(*bgp.Config, *bgp.Neighbor){
		"cannot be the local AS":  func(c *bgp.Config, _ *bgp.Neighbor) { c.AS = 23456 },
		"router ID":               func(c *bgp.Config, _ *bgp.Neighbor) { c.RouterID = netip.Addr{} },
		"listed twice":            func(c *bgp.Config, n *bgp.Neighbor) { c.Neighbors = append(c.Neighbors, *n) },
		"RPKI cache":              func(c *bgp.Config, _ *bgp.Neighbor) { c.Caches = []netip.AddrPort{{}} },
		"must name its interface": func(_ *bgp.Config, n *bgp.Neighbor) { n.Address = netip.MustParseAddr("fe80::1") },
		"of the other family":     func(_ *bgp.Config, n *bgp.Neighbor) { n.LocalAddress = netip.IPv6Loopback() },
		"longer than 80":          func(_ *bgp.Config, n *bgp.Neighbor) { n.Password = strings.Repeat("x", 81) },
		"excludes eBGP multihop":  func(_ *bgp.Config, n *bgp.Neighbor) { n.MultihopTTL, n.TTLSecurityHops = 2, 2 },
		"no address family":       func(_ *bgp.Config, n *bgp.Neighbor) { n.IPv4 = nil },
		"in our own AS":           func(_ *bgp.Config, n *bgp.Neighbor) { n.ReflectorClient = true },
		"hold time is 2s":         func(_ *bgp.Config, n *bgp.Neighbor) { n.HoldTime = 2 * time.Second },
		"at most 255 bytes":       func(_ *bgp.Config, n *bgp.Neighbor) { n.ShutdownMessage = strings.Repeat("ü", 128) },
		`neighbor 127.0.0.2: IPv4 export: policy "test", statement "s": community "1:70000"`: func(_ *bgp.Config, n *bgp.Neighbor) {
			n.IPv4.Export = chain(policy.Statement{Name: "s", Actions: adding("1:70000")})
		},
	} {
		c := bgp.Config{AS: 1, RouterID: loopback(1), Neighbors: []bgp.Neighbor{{Address: loopback(2), PeerAS: 2, IPv4: new(bgp.NeighborFamily)}}}
		must(t, c.Validate())
		spoil(&c, &c.Neighbors[0])
		if err := c.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
