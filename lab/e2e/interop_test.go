package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

// relaxedBFD does not flap on a busy machine.
const relaxedBFD = 400 * time.Millisecond

// An autonomous system is a router, and behind it a host that owns two sites.
type autonomousSystem struct {
	as           uint32
	host, router *lab.Node
	access       *lab.Link
	sites        []netip.Prefix
}

func newAS(l *lab.Lab, n int) autonomousSystem {
	a := autonomousSystem{
		as: uint32(4_200_000_000 + n), host: l.Host(fmt.Sprint("host", n)), router: l.Host(fmt.Sprint("router", n)),
		sites: lab.Prefixes(fmt.Sprintf("10.%d.0.0/16", n), fmt.Sprintf("2001:db8:%d::/48", n)),
	}
	a.access = topo.Connect(a.router, a.host, n)
	// Only the sites are announced, so the host must send from them.
	addrs := lab.Hosts(a.sites...)
	a.host.Loopback(addrs...)
	for i, gateway := range []netip.Addr{a.access.A.IPv4, a.access.A.IPv6} {
		l.Check(a.host.Netlink.RouteAdd(&netlink.Route{Gw: gateway.AsSlice(), Src: addrs[i].AsSlice()}))
	}
	return a
}

// config announces the sites to a neighbor, over one session for each family.
func (a autonomousSystem) config(neighbor *lab.Port, as uint32, bfd time.Duration) router.Config {
	c := router.Config{AS: a.as, Redistribute: true}
	for i, hop := range []netip.Addr{a.access.B.IPv4, a.access.B.IPv6} {
		c.Static = append(c.Static, router.Static{Prefix: a.sites[i], Via: []netip.Addr{hop}})
	}
	for _, addr := range []netip.Addr{neighbor.IPv4, neighbor.IPv6} {
		c.Neighbors = append(c.Neighbors, router.Neighbor{Addr: addr, AS: as, Export: true, BFD: bfd})
	}
	return c
}

// talk needs each side to have learned the other's sites, in both families.
func talk(l *lab.Lab, a, b autonomousSystem) {
	l.Reach(a.host, b.host, lab.Hosts(b.sites...)...)
	l.Reach(b.host, a.host, lab.Hosts(a.sites...)...)
	for _, dst := range lab.Hosts(b.sites...) {
		l.Transfer(a.host, b.host, dst, 1<<20)
	}
}

func TestBGPAndBFDWithOtherRouters(t *testing.T) {
	t.Parallel()
	for name, other := range map[string]struct {
		kind       func(testing.TB) router.Kind
		showBFD    string
		up         string
		showRoutes string
	}{
		"FRR":  {labtest.FRR, "show bfd peers", "Status: up", "show ip route bgp"},
		"BIRD": {labtest.BIRD, "show bfd sessions", " Up ", "show route"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := labtest.New(t)
			a, b := newAS(l, 1), newAS(l, 2)
			link := topo.Connect(a.router, b.router, 0)
			nosd := labtest.Nosd(t).Start(a.router, a.config(link.B, b.as, relaxedBFD))
			peer := other.kind(t).Start(b.router, b.config(link.A, a.as, relaxedBFD))
			talk(l, a, b)
			l.Await("both BFD sessions", func() error {
				if out, err := peer.Ctl(other.showBFD); err != nil || strings.Count(out, other.up) != 2 {
					return errors.Join(err, errors.New(out))
				}
				return nil
			})

			// With only BFD lost, nothing but BFD can take the routes away.
			link.A.Drop(lab.UDPPort(3784), 1)
			l.Await(name+" to drop nosd's routes", func() error {
				if out, err := peer.Ctl(other.showRoutes); err != nil || strings.Contains(out, a.sites[0].String()) {
					return errors.Join(err, errors.New(out))
				}
				return nil
			})
			awaitDecision(nosd, "bfd")
			link.Heal()
			talk(l, a, b)
		})
	}
}

func awaitDecision(r *router.Router, source string) {
	r.Node.Lab.Await("a decision by "+source, func() error {
		for _, d := range r.Decisions() {
			if d.GetSource() == source {
				return nil
			}
		}
		return errors.New("there is none")
	})
}
