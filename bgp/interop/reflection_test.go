package interop_test

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/internal/lab/upstream"
	"github.com/nosd-router/nosd/lab"
)

// An edge router has a prefix from two upstreams. With ADD-PATH both paths reach
// the reflector, and through it the other client:
//
//	upstream1 ─┐
//	          edge ── reflector ── client
//	upstream2 ─┘
func TestReflectionWithAddPath(t *testing.T) {
	t.Parallel()
	nosd, frr, bird := labtest.Nosd, labtest.FRR, labtest.BIRD
	for name, kinds := range map[string][3]func(testing.TB) router.Kind{
		"FRR through nosd to BIRD": {frr, nosd, bird},
		"BIRD through nosd to FRR": {bird, nosd, frr},
		"nosd through FRR":         {nosd, frr, nosd},
		"nosd through BIRD":        {nosd, bird, nosd},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testReflection(labtest.New(t), kinds[0](t), kinds[1](t), kinds[2](t))
		})
	}
}

func testReflection(l *lab.Lab, edgeKind, reflectorKind, clientKind router.Kind) {
	edge, reflector, client := l.Host("edge"), l.Host("reflector"), l.Host("client")
	left, right := topo.Connect(edge, reflector, 10), topo.Connect(client, reflector, 20)
	edgeConfig := internal(false, left.B)
	var upstreams []*upstream.Speaker
	for n := 1; n <= 2; n++ {
		link, as := topo.Connect(edge, l.Host(fmt.Sprint("upstream", n)), n), uint32(65000+n)
		edgeConfig.Neighbors = append(edgeConfig.Neighbors, router.Neighbor{Addr: link.B.IPv4, AS: as, Passive: true})
		upstreams = append(upstreams, upstream.Start(link.B, upstream.Config{AS: as, Table: table.Each(lab.Prefixes(theirs), 64500)}))
	}
	edgeConfig.Static = nil
	edgeKind.Start(edge, edgeConfig)
	reflectorKind.Start(reflector, internal(true, left.A, right.A))
	c := clientKind.Start(client, internal(false, right.B))

	hasRoute(c, theirs, "65001 64500", "65002 64500", `192\.168\.1\.2`, `192\.168\.2\.2`)
	if clientKind.Name == "nosd" {
		hasRoute(c, theirs, `best,multipath,id=`)
		if p := paths(c, theirs)[0]; p.OriginatorID != left.A.IPv4 || fmt.Sprint(p.ClusterList) != "[192.168.10.2]" {
			l.Fatalf("the path is %+v", p)
		}
	} else {
		hasRoute(c, theirs, `(?i)originator(_id)?: 192\.168\.10\.1`, `(?i)cluster.list: 192\.168\.10\.2`)
	}
	upstreams[0].Withdraw(lab.Prefixes(theirs)...)
	hasRoute(c, theirs, "65002 64500", "!65001")
}

// internal describes a router with iBGP sessions that send and receive all
// paths. It reaches the upstreams through the first of those neighbors.
func internal(reflector bool, neighbors ...*lab.Port) router.Config {
	const as = 65000
	c := router.Config{AS: as, Static: []router.Static{{Prefix: netip.MustParsePrefix("192.168.0.0/22"), Via: []netip.Addr{neighbors[0].IPv4}}}}
	var members string
	for i, n := range neighbors {
		members += fmt.Sprintf("{neighbor-address: %v, config: {neighbor-address: %[1]v, peer-group: core}},", n.IPv4)
		c.Extra.BIRD += birdSession(fmt.Sprint("core", i), fmt.Sprintf(
			"local as %d; neighbor %v as %[1]d; rr client %[3]s; ipv4 { add paths on; import all; export where source = RTS_BGP; };",
			as, n.IPv4, map[bool]string{true: "on", false: "off"}[reflector]))
		c.Extra.FRR += fmt.Sprintf("router bgp %d\n neighbor %v remote-as %[1]d\n neighbor %[2]v timers connect 1\n address-family ipv4 unicast\n"+
			"  neighbor %[2]v activate\n  neighbor %[2]v addpath-tx-all-paths\n", as, n.IPv4)
		if reflector {
			c.Extra.FRR += fmt.Sprintf("  neighbor %v route-reflector-client\n", n.IPv4)
		}
		c.Extra.FRR += " exit-address-family\nexit\n"
	}
	c.Extra.Nosd = inBGP(fmt.Sprintf(`
		global: {use-multiple-paths: {config: {enabled: true}, ibgp: {config: {maximum-paths: 2}}}},
		neighbors: {neighbor: [%s]},
		peer-groups: {peer-group: [{peer-group-name: core, config: {peer-group-name: core, peer-as: %d},
			route-reflector: {config: {route-reflector-client: %v}},
			%s}]}`, members, as, reflector, inIPv4("config: {afi-safi-name: IPV4_UNICAST}, add-paths: {config: {send: true, receive: true}}")))
	return c
}
