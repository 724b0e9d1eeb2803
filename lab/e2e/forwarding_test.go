package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/lab"
)

var dualSites = lab.Prefixes("10.1.0.0/24", "2001:db8:1::/48")

func contains(text, want string) error {
	if !strings.Contains(text, want) {
		return fmt.Errorf("no %q in:\n%s", want, text)
	}
	return nil
}

// border returns nosd with a route to every site through each of two upstreams.
func border(t *testing.T, spec topo.BorderSpec) *topo.Border {
	spec.Router = labtest.Nosd(t)
	if spec.Sites == nil {
		spec.Sites = dualSites
	}
	b := topo.NewBorder(labtest.New(t), spec)
	b.AwaitVia(0)
	return b
}

// staticBorder returns a border whose router has no BGP, but static routes.
func staticBorder(t *testing.T, routes func(*topo.Border) []router.Static) *topo.Border {
	b := topo.WireBorder(labtest.New(t), 2, dualSites)
	b.Router = labtest.Nosd(t).Start(b.Access.A.Node, router.Config{Static: routes(b)})
	return b
}

func TestECMPSplitsFlowsAndSurvivesALink(t *testing.T) {
	t.Parallel()
	b := staticBorder(t, func(b *topo.Border) []router.Static {
		one, two := b.Uplinks[0].B, b.Uplinks[1].B
		return []router.Static{
			{Prefix: dualSites[0], Via: []netip.Addr{one.IPv4, two.IPv4}},
			{Prefix: dualSites[1], Via: []netip.Addr{one.IPv6, two.IPv6}},
		}
	})
	l := b.Lab
	// spread returns how many probes of so many flows took each uplink.
	spread := func(site netip.Prefix, flows int) (first, second uint64) {
		one, two := b.Uplinks[0].A.Count(lab.To(site)), b.Uplinks[1].A.Count(lab.To(site))
		s := l.Probe(lab.Probes{From: b.Source, To: b.Sink, Dsts: lab.Hosts(site), Flows: flows, Rate: 2000})
		l.Await("probes", func() error { return expect(one.Passed()+two.Passed() >= 200, "too few") })
		s.Stop()
		return one.Passed(), two.Passed()
	}
	for _, site := range dualSites {
		l.Await("an even split", func() error {
			first, second := spread(site, 100)
			return expect(min(first, second) > (first+second)/4, "%v: %d and %d", site, first, second)
		})
		if first, second := spread(site, 1); min(first, second) != 0 {
			t.Errorf("one flow to %v was split: %d and %d", site, first, second)
		}
	}
	b.Uplinks[0].Down()
	l.Await("every flow to arrive", func() error {
		s := l.Probe(lab.Probes{From: b.Source, To: b.Sink, Dsts: b.Dsts, Flows: 50})
		l.Sleep(100 * time.Millisecond)
		d := s.Stop()
		return expect(d.Sent() > 100 && d.Lost() == 0, "%v", d)
	})
	if out, err := b.Router.Node.Exec("cat", "/proc/net/tcp", "/proc/net/tcp6"); err != nil || strings.Contains(out, ":00B3 ") {
		t.Errorf("with no BGP configured, port 179 is open: %v\n%s", err, out)
	}
}

func expect(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func TestRecursiveAndDiscardRoutes(t *testing.T) {
	t.Parallel()
	far := lab.Prefixes("172.31.0.1/32", "fd00:ffff::1/128")
	holes := lab.Prefixes("10.1.0.128/25", "2001:db8:1:8000::/49")
	b := staticBorder(t, func(b *topo.Border) (routes []router.Static) {
		for i, hop := range []netip.Addr{b.Uplinks[1].B.IPv4, b.Uplinks[1].B.IPv6} {
			routes = append(routes,
				router.Static{Prefix: dualSites[i], Via: []netip.Addr{far[i].Addr()}, Recursive: true},
				router.Static{Prefix: far[i], Via: []netip.Addr{hop}},
				router.Static{Prefix: holes[i]})
		}
		return routes
	})
	b.AwaitVia(1)
	b.Lab.Check(b.Unreachable(lab.Hosts(holes...)...))
}

func TestTraceroute(t *testing.T) {
	t.Parallel()
	traceroute := testenv.Program(t, "traceroute", "traceroute")
	b := border(t, topo.BorderSpec{})
	b.Sink.Loopback(b.Dsts...) // so that it answers from them
	for i, dst := range b.Dsts {
		want := []netip.Addr{b.Access.A.Addrs[i].Addr(), b.Uplinks[0].B.Addrs[i].Addr(), dst}
		b.Lab.Await("a full trace", func() error {
			out, err := b.Source.Exec(traceroute, "-n", "-q", "1", "-N", "1", "-w", "1", "-m", "3", dst.String())
			var hops []netip.Addr
			for _, line := range strings.Split(out, "\n")[1:] {
				if fields := strings.Fields(line); len(fields) > 1 {
					hop, _ := netip.ParseAddr(fields[1])
					hops = append(hops, hop)
				}
			}
			return errors.Join(err, expect(slices.Equal(hops, want), "want %v, got\n%s", want, out))
		})
	}
}

func TestPathMTUDiscovery(t *testing.T) {
	t.Parallel()
	const mtu = 1300
	b := border(t, topo.BorderSpec{Prepare: func(b *topo.Border) { b.Uplinks[0].SetMTU(mtu) }})
	for _, dst := range b.Dsts {
		b.Lab.Transfer(b.Source, b.Sink, dst, 1<<18)
		routes, err := b.Source.Netlink.RouteGet(dst.AsSlice())
		if b.Lab.Check(err); routes[0].MTU != mtu {
			t.Errorf("the source's MTU towards %v is %d", dst, routes[0].MTU)
		}
	}
}

func TestTheRoutersOwnTraffic(t *testing.T) {
	t.Parallel()
	b := border(t, topo.BorderSpec{})
	for i, dst := range b.Dsts {
		b.Lab.Await("the router to send from its uplink's address", func() error {
			routes, err := b.Router.Node.Netlink.RouteGet(dst.AsSlice())
			if err != nil {
				return err
			}
			return expect(routes[0].Src.Equal(b.Uplinks[0].A.Addrs[i].Addr().AsSlice()), "it uses %v", routes[0].Src)
		})
		b.Lab.Transfer(b.Router.Node, b.Sink, dst, 1<<18)
	}
	for _, own := range b.Uplinks[1].A.Addrs {
		b.Lab.Transfer(b.Source, b.Router.Node, own.Addr(), 1<<18)
	}
}

func TestLocalFailuresMoveTheTableInAFewWrites(t *testing.T) {
	t.Parallel()
	const routes, fewWrites = 10_000, 8
	for source, fault := range map[string][2]func(*lab.Link){
		"bfd":  {(*lab.Link).Silence, (*lab.Link).Heal},
		"link": {(*lab.Link).Down, (*lab.Link).Up},
	} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			b := topo.NewBorder(labtest.New(t), topo.BorderSpec{
				Router: labtest.Nosd(t), Tables: table.Generate(routes, routes/10), Sites: dualSites, BFD: relaxedBFD, Hold: true,
			})
			b.Load()
			fault[0](b.Uplinks[0])
			b.AwaitVia(1)
			b.Lab.Await("the reroute's event", func() error {
				var prefixes, writes int
				for _, d := range b.Router.Decisions() {
					if d.GetSource() == source && d.GetAction() == model.Nosd_ArbiterAction_REROUTE {
						prefixes, writes = prefixes+int(d.GetPrefixes()), writes+int(d.GetWrites())
					}
				}
				return expect(prefixes >= routes+routes/10 && writes <= fewWrites, "%d prefixes moved in %d writes", prefixes, writes)
			})
			fault[1](b.Uplinks[0])
			b.AwaitVia(0)
		})
	}
}

// The examples make one network: static.json is the first upstream of
// border.json, and the two are FANcY neighbors.
func TestExampleConfigurationsRunAsTheyAre(t *testing.T) {
	t.Parallel()
	borderFile, staticFile := testenv.Shared(t, "examples/border.json"), testenv.Shared(t, "examples/static.json")
	b := border(t, topo.BorderSpec{
		Sites: dualSites[:1], BFD: relaxedBFD, GracefulRestart: true,
		Prepare: func(b *topo.Border) {
			b.Router.ConfigFile = borderFile
			b.Remote[0].A.AddAddr(netip.MustParsePrefix("192.168.3.1/24"))
			b.Remote[0].B.AddAddr(netip.MustParsePrefix("192.168.3.2/24"))
			static := labtest.Nosd(t).New(b.Uplinks[0].B.Node, router.Config{})
			static.ConfigFile = staticFile
			static.Start()
		},
	})
	b.Lab.Transfer(b.Source, b.Sink, b.Dsts[0], 1<<20)
	b.Uplinks[0].A.Drop(lab.To(dualSites[0]), 1)
	b.AwaitVia(1)
	awaitDecision(b.Router, "fancy")
}
