// Package topo holds the topologies that demos, tests and benchmarks share.
package topo

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/upstream"
	"github.com/nosd-router/nosd/lab"
)

// The AS numbers of a Border. Upstream i, from 0, has BorderAS + 1 + i.
const (
	BorderAS = 65000
	SinkAS   = 64500
)

// BorderSpec describes a [Border].
type BorderSpec struct {
	Router router.Kind
	// Tables has one table for each upstream; by default there are two, empty.
	Tables []table.Table
	// Sites are the sink's prefixes. An upstream whose table lacks the first of
	// them announces them all, spread through its table, and the lower its
	// number the shorter their path.
	Sites           []netip.Prefix
	BFD             time.Duration // the interval; zero for no BFD
	GracefulRestart bool
	// Hold keeps the tables back until [Border.Load].
	Hold bool
	// Extra is added to the router's configuration.
	Extra router.Extra
	// Prepare, if set, is called when the links exist and the router is
	// configured but not started. It may add nodes and ports and call
	// Router.Configure again.
	Prepare func(*Border)
}

// A Border is a router between a source and upstreams that all reach one sink.
// It has the names and addresses of the border example among the public test data.
//
//	                    eth1 192.168.1.0/24 ── upstream1 ─┐
//	source ── eth0 router                                 sink
//	  │                 eth2 192.168.2.0/24 ── upstream2 ─┘ │
//	  └────────────────────── replies ──────────────────────┘
//
// Replies to the source take a link of their own, so that TCP depends on
// nothing but the router's choice. Link 192.168.N.0/24 also has fd00:N::/64.
type Border struct {
	Lab          *lab.Lab
	Source, Sink *lab.Node
	Router       *router.Router
	Upstreams    []*upstream.Speaker
	Access       *lab.Link    // A is the router, B the source
	Uplinks      []*lab.Link  // A is the router, B the upstream
	Remote       []*lab.Link  // A is the upstream, B the sink
	Dsts         []netip.Addr // an address in each site

	ends []netip.Prefix // of each table that is held back, a last route that no other has
}

// NewBorder builds a border and waits for its sessions, but not for its routes.
func NewBorder(l *lab.Lab, spec BorderSpec) *Border {
	if spec.Tables == nil {
		spec.Tables = make([]table.Table, 2)
	}
	b := WireBorder(l, len(spec.Tables), spec.Sites)
	config := router.Config{AS: BorderAS, Extra: spec.Extra}
	for i, uplink := range b.Uplinks {
		config.Neighbors = append(config.Neighbors, router.Neighbor{
			Addr: uplink.B.IPv4, AS: upstreamAS(i), IPv6: true, Passive: true,
			BFD: spec.BFD, GracefulRestart: spec.GracefulRestart,
		})
	}
	b.Router = spec.Router.New(b.Access.A.Node, config)
	if spec.Prepare != nil {
		spec.Prepare(b)
	}
	b.Router.Start()
	for i, t := range spec.Tables {
		t = withSites(t, spec.Sites, i)
		if spec.Hold {
			end := netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 19, byte(255 - i), 0}), 24)
			b.Sink.Own(end)
			b.ends = append(b.ends, end)
			t = t.Spread(table.Each(b.ends[i:], SinkAS)...)
		}
		b.Upstreams = append(b.Upstreams, upstream.Start(b.Uplinks[i].B, upstream.Config{
			AS: upstreamAS(i), Table: t,
			BFD: spec.BFD, GracefulRestart: spec.GracefulRestart, Hold: spec.Hold,
		}))
	}
	b.AwaitSessions()
	return b
}

// WireBorder builds only the nodes and links of a border. The router's node is
// that of Access.A.
func WireBorder(l *lab.Lab, upstreams int, sites []netip.Prefix) *Border {
	const remoteBase, replies = 100, 200
	b := &Border{Lab: l, Source: l.Host("source"), Sink: l.Host("sink"), Dsts: lab.Hosts(sites...)}
	b.Sink.Own(sites...)
	node := l.Host("router")
	b.Access = Connect(node, b.Source, 0)
	b.Source.Gateway(b.Access.A)
	b.Sink.Gateway(Connect(b.Source, b.Sink, replies).A)
	for i := 1; i <= upstreams; i++ {
		up := l.Router(fmt.Sprint("upstream", i))
		uplink, remote := Connect(node, up, i), Connect(up, b.Sink, remoteBase+i)
		up.Gateway(remote.B)
		routeTo(up, 0, uplink.A)
		routeTo(b.Sink, i, remote.A)
		b.Uplinks, b.Remote = append(b.Uplinks, uplink), append(b.Remote, remote)
	}
	return b
}

// Connect joins two nodes by the subnets 192.168.N.0/24 and fd00:N::/64.
func Connect(a, b *lab.Node, n int) *lab.Link {
	ipv4, ipv6 := subnets(n)
	return a.Lab.Connect(a, b, ipv4, ipv6)
}

func subnets(n int) (ipv4, ipv6 string) {
	return fmt.Sprintf("192.168.%d.0/24", n), fmt.Sprintf("fd00:%d::/64", n)
}

func routeTo(from *lab.Node, n int, via *lab.Port) {
	ipv4, ipv6 := subnets(n)
	from.Route(ipv4, via.IPv4)
	from.Route(ipv6, via.IPv6)
}

func upstreamAS(i int) uint32 { return uint32(BorderAS + 1 + i) }

func withSites(t table.Table, sites []netip.Prefix, prepends int) table.Table {
	if len(sites) == 0 || slices.ContainsFunc(t, func(g table.Group) bool { return slices.Contains(g.Prefixes, sites[0]) }) {
		return t
	}
	return t.Spread(table.Each(sites, slices.Repeat([]uint32{SinkAS}, 1+prepends)...)...)
}

// AwaitSessions waits for BGP and BFD with every upstream.
func (b *Border) AwaitSessions() {
	for _, u := range b.Upstreams {
		u.AwaitUp()
	}
}

// Load lets the upstreams send the tables that they held back. It returns how
// long it took, to 20 ms, until the router forwarded to every site and by the
// last route of each table. By then the sites take the first upstream.
func (b *Border) Load() time.Duration {
	const rate = 50 // few enough to cost the router nothing
	probes := b.Lab.Probe(lab.Probes{
		From: b.Source, To: b.Sink, Dsts: slices.Concat(b.Dsts, lab.Hosts(b.ends...)), Rate: rate,
	})
	start := time.Now()
	for _, u := range b.Upstreams {
		u.Release()
	}
	probes.AwaitDelivery()
	loaded := probes.Stop().LastLoss()
	if len(b.Dsts) > 0 {
		b.AwaitVia(0)
	}
	return max(loaded.Sub(start), 0)
}

// Probe starts probes from the source to every site, each at that rate.
func (b *Border) Probe(rate int) *lab.Stream {
	return b.Lab.Probe(lab.Probes{From: b.Source, To: b.Sink, Dsts: b.Dsts, Rate: rate})
}

// AwaitVia waits until traffic for every site arrives, all of it through the
// upstream with that index.
func (b *Border) AwaitVia(index int) {
	b.Lab.Await(fmt.Sprint("traffic to take upstream", index+1), func() error {
		var others []lab.Counter
		for i, remote := range b.Remote {
			if i != index {
				others = append(others, remote.A.Count(lab.To(netip.MustParsePrefix("0.0.0.0/0"))),
					remote.A.Count(lab.To(netip.MustParsePrefix("2000::/3"))))
			}
		}
		b.Lab.Reach(b.Source, b.Sink, b.Dsts...)
		if slices.ContainsFunc(others, func(c lab.Counter) bool { return c.Passed() > 0 }) {
			return errors.New("some takes another way")
		}
		return nil
	})
}

// Unreachable returns an error if any probe from the source arrives at those
// addresses of the sink.
func (b *Border) Unreachable(dsts ...netip.Addr) error {
	probes := b.Lab.Probe(lab.Probes{From: b.Source, To: b.Sink, Dsts: dsts, Rate: 200})
	probes.AwaitRounds(5)
	if d := probes.Stop(); d.Lost() < d.Sent() {
		return fmt.Errorf("probes to %v arrive: %v", dsts, d)
	}
	return nil
}

// BFDFailures returns how often BFD has gone down, as the upstreams saw it.
func (b *Border) BFDFailures() int {
	failures := 0
	for _, u := range b.Upstreams {
		failures += u.Status().BFDFailures
	}
	return failures
}

// AllDetectors turns on SWIFT, Blink and FANcY, for BorderSpec.Extra.
const AllDetectors = `
nosd:features:
  swift: {config: {enabled: true, use-data-plane-evidence: true}}
  blink: {config: {enabled: true, prefixes: [10.1.0.0/24]}}
  fancy: {interfaces: {interface: [{name: eth1, config: {name: eth1, enabled: true}}]}}
`
