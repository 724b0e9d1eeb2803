package topo

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/upstream"
	"github.com/nosd-router/nosd/lab"
)

// GraySpec describes a [Gray].
type GraySpec struct {
	Router router.Kind
	Sites  []netip.Prefix
	// Dedicated have a counter of their own. Settings is more leaves of FANcY's
	// config container, as in "split: 3, depth: 2".
	Dedicated []netip.Prefix
	Settings  string
	BFD       time.Duration // the interval; zero for no BFD
	// Plain leaves FANcY off at the far end.
	Plain bool
}

// A Gray is a [Border] whose first upstream is a second router of the same
// kind. If they are nosd, both run FANcY on the link between them. The second
// upstream is the backup for every site.
type Gray struct {
	*Border
	Far  *router.Router
	Link *lab.Link // A is the border's router, B is Far
	// Backup is the second upstream.
	Backup *upstream.Speaker
}

// NewGray builds the network, and waits until the sites are reached over the link.
func NewGray(l *lab.Lab, spec GraySpec) *Gray {
	g := &Gray{Border: WireBorder(l, 2, spec.Sites)}
	g.Link = g.Uplinks[0]
	far := router.Config{
		AS: upstreamAS(0), Redistribute: true,
		Neighbors: []router.Neighbor{{Addr: g.Link.A.IPv4, AS: BorderAS, IPv6: true, Export: true, BFD: spec.BFD, GracefulRestart: true}},
	}
	if !spec.Plain {
		far.Extra.Nosd = fancyOn(g.Link.B, nil, "")
	}
	for _, site := range spec.Sites {
		via := g.Remote[0].B.IPv4
		if site.Addr().Is6() {
			via = g.Remote[0].B.IPv6
		}
		far.Static = append(far.Static, router.Static{Prefix: site, Via: []netip.Addr{via}})
	}
	g.Router = spec.Router.Start(g.Link.A.Node, router.Config{
		AS: BorderAS, Extra: router.Extra{Nosd: fancyOn(g.Link.A, spec.Dedicated, spec.Settings)},
		Neighbors: []router.Neighbor{
			{Addr: g.Link.B.IPv4, AS: upstreamAS(0), IPv6: true, BFD: spec.BFD, GracefulRestart: true},
			{Addr: g.Uplinks[1].B.IPv4, AS: upstreamAS(1), IPv6: true, Passive: true, GracefulRestart: true},
		},
	})
	g.Far = spec.Router.Start(g.Link.B.Node, far)
	g.Backup = upstream.Start(g.Uplinks[1].B, upstream.Config{AS: upstreamAS(1), Table: table.Each(spec.Sites, SinkAS), GracefulRestart: true})
	g.Backup.AwaitUp()
	g.AwaitVia(0)
	if spec.Router.Name == "nosd" && !spec.Plain {
		g.AwaitNeighbor(model.Interface_NeighborState_COUNTING)
	}
	return g
}

func fancyOn(p *lab.Port, dedicated []netip.Prefix, settings string) string {
	quoted := make([]string, len(dedicated))
	for i, prefix := range dedicated {
		quoted[i] = fmt.Sprintf("%q", prefix)
	}
	return fmt.Sprintf(`
nosd:features:
  fancy:
    config: {dedicated-prefixes: [%s], %s}
    interfaces: {interface: [{name: %s, config: {name: %[3]s, enabled: true}}]}
`, strings.Join(quoted, ", "), settings, p.Name)
}

// Fancy returns what the border's router knows of the link.
func (g *Gray) Fancy() *model.Features_Fancy_Interface {
	return g.Router.Read("/features/fancy").GetFeatures().GetFancy().GetInterface(g.Link.A.Name)
}

// AwaitNeighbor waits until FANcY has the far router in a state.
func (g *Gray) AwaitNeighbor(want model.E_Interface_NeighborState) {
	g.Lab.Await(fmt.Sprint("FANcY's neighbor to be ", want), func() error {
		if got := g.Fancy(); got.GetNeighborState() != want {
			return fmt.Errorf("it is %v (%s)", got.GetNeighborState(), got.GetError())
		}
		return nil
	})
}

// Detoured counts the packets for a prefix that take the backup from now on.
// Among the prefixes that are counted, a packet counts only for the longest.
func (g *Gray) Detoured(p netip.Prefix) lab.Counter { return g.Uplinks[1].A.Count(lab.To(p)) }

// DetouredOthers returns a function that tells how many packets have taken the
// backup since, for sites that have no count of their own from Detoured.
func (g *Gray) DetouredOthers() func() uint64 {
	ipv4, ipv6 := g.Detoured(netip.MustParsePrefix("0.0.0.0/0")), g.Detoured(netip.MustParsePrefix("2000::/3"))
	g.Detoured(netip.PrefixFrom(g.Uplinks[1].B.IPv4, 32)) // BGP's own packets
	return func() uint64 { return ipv4.Passed() + ipv6.Passed() }
}

// AwaitPackets waits until a counter has passed a packet.
func (g *Gray) AwaitPackets(what string, c lab.Counter) {
	g.Lab.Await(what, func() error {
		if c.Passed() == 0 {
			return errors.New("no packet has")
		}
		return nil
	})
}

// BFDFailures returns how often the border's nosd has seen BFD go down.
func (g *Gray) BFDFailures() (failures uint64) {
	for _, i := range g.Router.Read("/bfd").GetOrCreateBfd().Interface {
		for _, peer := range i.Peer {
			failures += peer.GetFailureTransitions()
		}
	}
	return failures
}
