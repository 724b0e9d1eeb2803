package bgp_test

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/bgp/policy"
)

// The tests here join real speakers over loopback: router N is 127.0.0.N.

const patience = 30 * time.Second

var (
	acceptAll = policy.Chain{DefaultAccept: true}
	prefix    = netip.MustParsePrefix
)

func loopback(n byte) netip.Addr { return netip.AddrFrom4([4]byte{127, 0, 0, n}) }

// chain accepts what none of the statements rejects.
func chain(statements ...policy.Statement) policy.Chain {
	return policy.Chain{Policies: []policy.Policy{{Name: "test", Statements: statements}}, DefaultAccept: true}
}

func always(a policy.Actions) policy.Chain { return chain(policy.Statement{Actions: a}) }

func only(p string) policy.Conditions {
	r := policy.PrefixRange{Prefix: prefix(p), MinLength: prefix(p).Bits(), MaxLength: prefix(p).Bits()}
	return policy.Conditions{Prefixes: &policy.Set[policy.PrefixRange]{Members: []policy.PrefixRange{r}}}
}

func adding(communities ...policy.CommunityPattern) policy.Actions {
	return policy.Actions{Communities: &policy.CommunityChange{Operation: policy.Add, Communities: communities}}
}

// await waits until get returns want.
func await[T comparable](t testing.TB, what string, want T, get func() T) {
	t.Helper()
	for deadline := time.Now().Add(patience); get() != want; time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%s: got %v, want %v", what, get(), want)
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A router is a Speaker with a Sink and a Resolver that a test can look into.
type router struct {
	*bgp.Speaker
	t      testing.TB
	addr   netip.Addr
	config bgp.Config

	mu        sync.Mutex
	routes    map[netip.Prefix]bgp.Route
	reports   int
	converged bool
	events    []bgp.PeerEvent
	// metrics holds interior costs; a negative one is unreachable.
	metrics map[netip.Addr]int
}

func newRouter(t testing.TB, n byte, as uint32) *router {
	r := &router{t: t, addr: loopback(n), metrics: map[netip.Addr]int{}}
	family := bgp.FamilyConfig{Static: acceptAll}
	r.config = bgp.Config{AS: as, RouterID: netip.AddrFrom4([4]byte{10, 0, 0, n}), IPv4: family, IPv6: family}
	r.start(false)
	for { // another test may take the port first
		r.config.Port = freePort(t)
		if err := r.Apply(r.config); !errors.Is(err, syscall.EADDRINUSE) {
			must(t, err)
			return r
		}
	}
}

func freePort(t testing.TB) uint16 {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, l.Close())
	return netip.MustParseAddrPort(l.Addr().String()).Port()
}

// start makes a new Speaker, which waits for apply.
func (r *router) start(restarting bool) {
	r.routes, r.converged = map[netip.Prefix]bgp.Route{}, false
	log := slog.New(slog.NewTextHandler(r.t.Output(), nil)).With("router", r.addr)
	s := bgp.New(bgp.Options{Logger: log, Sink: r, Resolver: r, Restarting: restarting})
	r.Speaker = s
	r.t.Cleanup(func() { s.Close(false) })
}

func (r *router) apply() {
	r.t.Helper()
	must(r.t, r.Apply(r.config))
}

func (r *router) RoutesChanged(routes []bgp.Route) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, route := range routes {
		r.reports++
		route.Paths = slices.Clone(route.Paths)
		if r.routes[route.Prefix] = route; len(route.Paths) == 0 {
			delete(r.routes, route.Prefix)
		}
	}
}

func (r *router) Converged() { locked(r, func() bool { r.converged = true; return true }) }

func (r *router) PeerChanged(e bgp.PeerEvent) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.events = append(r.events, e)
}

func (r *router) Resolve(hop netip.Addr) (uint32, bool) {
	metric := locked(r, func() int { return r.metrics[hop] })
	return uint32(metric), metric >= 0
}

func (r *router) setMetric(hop netip.Addr, metric int) {
	r.mu.Lock()
	r.metrics[hop] = metric
	r.mu.Unlock()
	r.NextHopsChanged()
}

func locked[T any](r *router, f func() T) T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return f()
}

// add configures a neighbor that exchanges everything.
func (r *router) add(addr netip.Addr, as uint32, port uint16, options ...func(*bgp.Neighbor)) {
	r.t.Helper()
	n := bgp.Neighbor{
		Address: addr, PeerAS: as, Port: port, LocalAddress: r.addr, Passive: port == 0, ConnectRetry: 200 * time.Millisecond,
		IPv4: &bgp.NeighborFamily{Import: acceptAll, Export: acceptAll},
	}
	for _, option := range options {
		option(&n)
	}
	r.config.Neighbors = append(r.config.Neighbors, n)
	r.apply()
}

// join makes two routers neighbors, and waits for their session.
func join(a, b *router, options ...func(*bgp.Neighbor)) {
	a.t.Helper()
	a.add(b.addr, b.config.AS, 0, options...)
	b.add(a.addr, a.config.AS, a.config.Port, options...)
	a.awaitState(b.addr, bgp.Established)
	b.awaitState(a.addr, bgp.Established)
}

// change reconfigures a neighbor.
func (r *router) change(addr netip.Addr, f func(*bgp.Neighbor)) {
	r.t.Helper()
	f(&r.config.Neighbors[slices.IndexFunc(r.config.Neighbors, func(n bgp.Neighbor) bool { return n.Address == addr })])
	r.apply()
}

func (r *router) originate(prefixes ...string) {
	var routes []bgp.LocalRoute
	for _, p := range prefixes {
		routes = append(routes, bgp.LocalRoute{Prefix: prefix(p), Protocol: policy.Static})
	}
	r.SetLocalRoutes(routes)
}

func (r *router) status(addr netip.Addr) bgp.NeighborStatus {
	all := r.Neighbors()
	return all[slices.IndexFunc(all, func(n bgp.NeighborStatus) bool { return n.Address == addr })]
}

func (r *router) awaitState(addr netip.Addr, want bgp.State) {
	r.t.Helper()
	await(r.t, fmt.Sprintf("state of %v at %v", addr, r.addr), want, func() bgp.State { return r.status(addr).State })
}

func (r *router) awaitError(addr netip.Addr, want string) {
	r.t.Helper()
	await(r.t, "last error", want, func() string { return r.status(addr).LastError })
}

func (r *router) neverReset() {
	r.t.Helper()
	for _, n := range r.Neighbors() {
		if n.State != bgp.Established || n.Transitions != 1 {
			r.t.Errorf("session %v is %v after %d transitions: %s", n.Address, n.State, n.Transitions, n.LastError)
		}
	}
}

// awaitRoute waits for what the Sink knows of a prefix, written as the last
// byte of each next hop and its AS path. "=" joins the multipath set.
func (r *router) awaitRoute(p, want string) {
	r.t.Helper()
	await(r.t, fmt.Sprintf("%s at %v", p, r.addr), want, func() (text string) {
		route := locked(r, func() bgp.Route { return r.routes[prefix(p)] })
		for i, path := range route.Paths {
			if i >= route.Equal {
				text += " > "
			} else if i > 0 {
				text += " = "
			}
			text += fmt.Sprint(path.NextHop().As16()[15], path.ASPath())
		}
		return text
	})
}

// awaitBest waits for the attributes of a prefix's first path.
func (r *router) awaitBest(p, want string) {
	r.t.Helper()
	await(r.t, fmt.Sprintf("%s at %v", p, r.addr), want, func() string {
		if paths := r.Lookup(prefix(p)); len(paths) > 0 {
			return describe(paths[0])
		}
		return ""
	})
}

func describe(p bgp.PathInfo) string {
	parts := []string{cmp.Or(p.ASPath, "empty")}
	note := func(present bool, format string, value func() any) {
		if present {
			parts = append(parts, fmt.Sprintf(format, value()))
		}
	}
	note(p.LocalPref != nil, "pref %d", func() any { return *p.LocalPref })
	note(p.MED != nil, "med %d", func() any { return *p.MED })
	note(p.Communities != nil, "%v", func() any { return p.Communities })
	note(p.OriginatorID.IsValid(), "from %v", func() any { return fmt.Sprint(p.OriginatorID, p.ClusterList) })
	note(p.Validity != "", "%s", func() any { return p.Validity })
	note(p.Rejected, "%s", func() any { return "rejected" })
	note(p.Stale, "%s", func() any { return "stale" })
	return strings.Join(parts, ", ")
}
