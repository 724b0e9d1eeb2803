package topo

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/upstream"
	"github.com/nosd-router/nosd/lab"
)

// A Ring is routers in a circle that find each other by an interior protocol: nosd's
// path-vector routing, or FRR's OSPF. Router n, from 1, has the loopback address
// 172.16.0.n, and link n joins it to the next.
type Ring struct {
	Lab     *lab.Lab
	Routers []*router.Router
	Links   []*lab.Link

	nodes []*lab.Node
	// owned has the prefixes that are reached at each router, and costs the links
	// that do not cost 10, both by index.
	owned [][]netip.Prefix
	costs map[int]int
	nets  int
}

func wireRing(l *lab.Lab, size int) *Ring {
	r := &Ring{Lab: l, costs: map[int]int{}}
	for n := 1; n <= size; n++ {
		node := l.Host(fmt.Sprint("router", n))
		node.Loopback(ringLoopback(n))
		r.nodes, r.owned = append(r.nodes, node), append(r.owned, []netip.Prefix{netip.PrefixFrom(ringLoopback(n), 32)})
	}
	for i, node := range r.nodes {
		r.Links = append(r.Links, r.connect(node, r.nodes[(i+1)%size]))
	}
	return r
}

func ringLoopback(n int) netip.Addr { return netip.AddrFrom4([4]byte{172, 16, 0, byte(n)}) }

func (r *Ring) connect(a, b *lab.Node) *lab.Link {
	r.nets++
	ipv4, _ := subnets(r.nets)
	return r.Lab.Connect(a, b, ipv4)
}

// attach joins a node to router n, and makes that its gateway.
func (r *Ring) attach(n int, node *lab.Node) *lab.Link {
	link := r.connect(r.nodes[n-1], node)
	r.owned[n-1] = append(r.owned[n-1], link.A.Addrs[0].Masked())
	return link
}

// config is that of router n, without BGP.
func (r *Ring) config(n int) router.Config {
	size := len(r.nodes)
	before := (n + size - 2) % size
	var nosd, frr strings.Builder
	fmt.Fprintf(&nosd, "nosd:features: {core: {config: {router: %d}}, pathvector: {config: {enabled: true}}}\n", n)
	for _, side := range []struct {
		port           *lab.Port
		link, neighbor int
	}{{r.Links[n-1].A, n - 1, n%size + 1}, {r.Links[before].B, before, before + 1}} {
		fmt.Fprintf(&nosd, `---
nosd:features:
  core: {neighbors: {neighbor: [{router: %[1]d, config: {router: %[1]d, interface: %[2]s, address: %[3]v}}]}}
  pathvector: {routers: {router: [{number: %[1]d, config: {number: %[1]d, link-cost: %[4]d}}]}}
`, side.neighbor, side.port.Name, side.port.Peer.IPv4, max(10, r.costs[side.link]))
		fmt.Fprintf(&frr, "interface %s\n ip ospf network point-to-point\n ip ospf dead-interval minimal hello-multiplier 10\nexit\n", side.port.Name)
	}
	for i, prefixes := range r.owned {
		fmt.Fprintf(&nosd, "---\nnosd:features: {pathvector: {routers: {router: [{number: %[1]d, config: {number: %[1]d, prefixes: %[2]s}}]}}}\n",
			i+1, strings.ReplaceAll(fmt.Sprint(prefixes), " ", ", "))
	}
	frr.WriteString(fastestOSPF)
	return router.Config{ID: ringLoopback(n), Extra: router.Extra{Nosd: nosd.String(), FRR: frr.String()}}
}

// fastestOSPF has every delay that FRR lets one set at its least.
const fastestOSPF = `router ospf
 network 192.168.0.0/16 area 0
 timers throttle spf 0 0 0
 timers throttle lsa all 0
 timers lsa min-arrival 0
exit
`

// A HostRing is a [Ring] with a source on router 1 and a sink on another.
type HostRing struct {
	*Ring
	Source, Sink *lab.Node
	Dst          netip.Addr
}

// NewHostRing starts a ring, and waits until traffic takes the way by router 2,
// which must be the shorter.
func NewHostRing(l *lab.Lab, kind router.Kind, size, sinkAt int) *HostRing {
	r := &HostRing{Ring: wireRing(l, size), Source: l.Host("source"), Sink: l.Host("sink")}
	r.Source.Gateway(r.attach(1, r.Source).A)
	last := r.attach(sinkAt, r.Sink)
	r.Sink.Gateway(last.A)
	r.Dst = last.B.IPv4
	for i, node := range r.nodes {
		r.Routers = append(r.Routers, kind.Start(node, r.config(i+1)))
	}
	// Every link carries traffic once it is the only way, so both ways are tried.
	r.Links[0].Down()
	l.Reach(r.Source, r.Sink, r.Dst)
	r.Links[0].Up()
	r.AwaitShortWay()
	return r
}

// AwaitShortWay waits until traffic arrives by way of router 2.
func (r *HostRing) AwaitShortWay() {
	r.Lab.Await("traffic to take the short way", func() error {
		long := r.Links[len(r.Links)-1].B.Count(lab.To(netip.PrefixFrom(r.Dst, 32)))
		if r.Lab.Reach(r.Source, r.Sink, r.Dst); long.Passed() > 0 {
			return errors.New("it goes the long way round")
		}
		return nil
	})
}

// Probe starts probes from the source to the sink.
func (r *HostRing) Probe(rate int) *lab.Stream {
	return r.Lab.Probe(lab.Probes{From: r.Source, To: r.Sink, Dsts: []netip.Addr{r.Dst}, Rate: rate})
}

// The sink's prefixes in an [ExitStudy]. The routers agree on the exit of the first,
// and leave the second to BGP.
var (
	AgreedPrefix = netip.MustParsePrefix("10.1.0.0/24")
	BGPPrefix    = netip.MustParsePrefix("10.2.0.0/24")
)

// An ExitStudy is the case study of the thesis on routing in the data plane: five
// routers in one AS, with a customer and a peer that both send to one prefix.
//
//	customer ── 4 ─── 3 ─── 2 ─── 1 ── AS3, a customer ──────────┐
//	            │     ├ peer      │                              │
//	            │     └───────────┼─── AS4, a peer, two ASes ─── sink
//	            └─────── 5 ───────┘ (a dear link)                │
//	                     └──────────── AS5, a peer ──────────────┘
type ExitStudy struct {
	*Ring
	Customer, Peer, Sink *lab.Node
	// Exits and Upstreams are by the number of their router. A is the router.
	Exits     map[int]*lab.Link
	Upstreams map[int]*upstream.Speaker
}

// NewExitStudy builds the study, and waits until both senders reach both prefixes.
func NewExitStudy(l *lab.Lab, nosd router.Kind) *ExitStudy {
	s := &ExitStudy{
		Ring: wireRing(l, 5), Customer: l.Host("customer"), Peer: l.Host("peer"), Sink: l.Host("sink"),
		Exits: map[int]*lab.Link{}, Upstreams: map[int]*upstream.Speaker{},
	}
	s.costs[4] = 50
	s.Sink.Own(AgreedPrefix, BGPPrefix)
	type external struct {
		at           int
		as           uint32
		relationship string
		path         []uint32
		link         *lab.Link
	}
	externals := []external{
		{at: 1, as: 65003, relationship: "customer", path: []uint32{SinkAS}},
		{at: 3, as: 65004, relationship: "peer", path: []uint32{65006, 65006, SinkAS}},
		{at: 5, as: 65005, relationship: "peer", path: []uint32{65007, SinkAS}},
		{at: 3, as: 65001, relationship: "peer", link: s.attach(3, s.Peer)},
		{at: 4, as: 65002, relationship: "customer", link: s.attach(4, s.Customer)},
	}
	for i := range externals {
		e := &externals[i]
		if e.link != nil {
			e.link.B.Node.Gateway(e.link.A)
			continue
		}
		node := l.Router(fmt.Sprint("as", e.as%100))
		e.link = s.attach(e.at, node)
		node.Gateway(s.connect(node, s.Sink).B)
		s.Exits[e.at] = e.link
	}
	for i, node := range s.nodes {
		config := s.withIBGP(i + 1)
		for _, e := range externals {
			if e.at == i+1 {
				config.Neighbors = append(config.Neighbors, router.Neighbor{Addr: e.link.B.IPv4, AS: e.as, Passive: true})
				config.Extra.Nosd += fmt.Sprintf("---\nnosd:features: {pathvector: {neighbors: {neighbor: [{address: %[1]v, config: {address: %[1]v, relationship: %[2]s}}]}}}\n",
					e.link.B.IPv4, e.relationship)
			}
		}
		s.Routers = append(s.Routers, nosd.Start(node, config))
	}
	for _, e := range externals[:len(s.Exits)] {
		s.Upstreams[e.at] = upstream.Start(e.link.B, upstream.Config{AS: e.as, Table: table.Each([]netip.Prefix{AgreedPrefix, BGPPrefix}, e.path...)})
	}
	for _, u := range s.Upstreams {
		u.AwaitUp()
	}
	for _, sender := range []*lab.Node{s.Peer, s.Customer} {
		l.Reach(sender, s.Sink, lab.Hosts(AgreedPrefix, BGPPrefix)...)
	}
	return s
}

// withIBGP is router n's configuration with a full mesh between the loopbacks, and
// the agreed prefix.
func (s *ExitStudy) withIBGP(n int) router.Config {
	config := s.config(n)
	config.AS = BorderAS
	for other := 1; other <= len(s.nodes); other++ {
		if other != n {
			config.Neighbors = append(config.Neighbors, router.Neighbor{Addr: ringLoopback(other), AS: BorderAS, Export: true, Extra: router.Extra{
				Nosd: fmt.Sprintf(`{transport: {config: {local-address: %v}}, timers: {config: {connect-retry: 1}}}`, ringLoopback(n)),
			}})
		}
	}
	config.Extra.Nosd += fmt.Sprintf("---\nnosd:features: {pathvector: {exits: {exit: [{id: 1, config: {id: 1, prefix: %v}}]}}}\n", AgreedPrefix)
	return config
}

// Probe starts probes from a sender to the agreed prefix.
func (s *ExitStudy) Probe(from *lab.Node, rate int) *lab.Stream {
	return s.Lab.Probe(lab.Probes{From: from, To: s.Sink, Dsts: lab.Hosts(AgreedPrefix), Rate: rate})
}
