package main

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/internal/lab/upstream"
)

func init() {
	register(benchmark{
		name:  "transit",
		title: "One full table in, and out to ten peers, with a policy",
		method: `A scripted upstream sends a generated table of 1,000,000 IPv4 routes to a router that has
			sessions with ten scripted eBGP customers. On import the router rejects prefixes longer than /24
			and paths through AS 23456 or the AS numbers for documentation, sets the local preference and adds a
			community. On export it holds back 200.0.0.0/6, matches that community, prepends once and
			sets the MED. The time runs until every customer has every route that is due. Each router also
			programs its data plane, and CPU time and memory are read once it has finished that too.`,
		limit: 6 * time.Minute,
		run:   benchTransit,
	})
}

const (
	transitCustomers = 10

	transitTime   = "Time until ten peers have the table"
	transitCPU    = "CPU time"
	transitMemory = "Memory afterwards"
	transitPeak   = "Peak memory"
)

func benchTransit(s *session) {
	routes := table.Generate(1_000_000, 0)[0]
	due := transitDue(routes)
	s.compare(func(t *trial) {
		node := t.lab.Host("router")
		var peers []*upstream.Speaker
		var addrs []netip.Addr
		for i := range 1 + transitCustomers {
			port, c := topo.Connect(node, t.lab.Host(fmt.Sprint("peer", i)), i).B, upstream.Config{AS: transitAS(i)}
			if i == 0 {
				c.Table, c.Hold = routes, true
			}
			peers, addrs = append(peers, upstream.Start(port, c)), append(addrs, port.IPv4)
		}
		r := t.router.Start(node, transitConfig(addrs))
		for _, p := range peers {
			p.AwaitUp()
		}
		t.lab.Sleep(2 * time.Second) // FRR first gathers new sessions into an update group

		start := time.Now()
		peers[0].Release()
		for _, p := range peers[1:] {
			t.lab.Await("the table to arrive", func() error {
				if got := p.Status().Announced; got < due {
					return fmt.Errorf("a peer has %d of %d routes", got, due)
				}
				return nil
			})
		}
		t.record(transitTime, duration(time.Since(start)))
		settle(t, &topo.Border{Router: r})
		if got := peers[1].Status().Announced; got != due {
			t.lab.Fatalf("a peer was sent %d routes, where the policy lets %d through", got, due)
		}
		usage := node.Usage()
		t.record(transitCPU, duration(usage.CPU))
		t.record(transitMemory, memory(usage.Memory))
		t.record(transitPeak, memory(usage.PeakMemory))
	})
	s.target("no slower than FRR", s.median(transitTime, nosd) <= s.median(transitTime, frr))
	s.target("in less memory than FRR", s.median(transitPeak, nosd) < s.median(transitPeak, frr))
}

func transitAS(peer int) uint32 { return uint32(topo.BorderAS + 1 + peer) }

// transitDue counts the routes that the policy lets through.
func transitDue(routes table.Table) (due int) {
	held := netip.MustParsePrefix("200.0.0.0/6")
	for _, g := range routes {
		if slices.ContainsFunc(g.Path, func(as uint32) bool { return as == 23456 || as >= 64496 && as <= 64511 }) {
			continue
		}
		for _, p := range g.Prefixes {
			if p.Bits() <= 24 && !held.Contains(p.Addr()) {
				due++
			}
		}
	}
	return due
}

// transitConfig takes the upstream's address, and then the customers'.
func transitConfig(peers []netip.Addr) router.Config {
	extra := router.Extra{Nosd: transitNosd, FRR: transitFRR, BIRD: transitBIRD}
	for i, addr := range peers {
		nosd, bird, frr := "export-policy: [outward]", "import none; export filter outward;", "route-map outward out"
		if i == 0 {
			nosd, bird, frr = "import-policy: [inward]", "import filter inward; export none;", "route-map inward in"
		}
		extra.Nosd += fmt.Sprintf(`
---
network-instances: {network-instance: [{name: DEFAULT, protocols: {protocol: [{identifier: BGP, name: BGP, bgp: {neighbors: {neighbor: [
  {neighbor-address: %v, config: {neighbor-address: %[1]v, peer-as: %d}, transport: {config: {passive-mode: true}}, apply-policy: {config: {%s}}}]}}}]}}]}`,
			addr, transitAS(i), nosd)
		extra.BIRD += fmt.Sprintf("protocol bgp { local as %d; neighbor %v as %d; passive; ipv4 { %s }; }\n", topo.BorderAS, addr, transitAS(i), bird)
		extra.FRR += fmt.Sprintf(`router bgp %d
 neighbor %v remote-as %d
 neighbor %[2]v passive
 address-family ipv4 unicast
  neighbor %[2]v activate
  neighbor %[2]v %[4]s
 exit-address-family
exit
`, topo.BorderAS, addr, transitAS(i), frr)
	}
	return router.Config{AS: topo.BorderAS, Extra: extra}
}

const transitNosd = `
routing-policy:
  defined-sets:
    prefix-sets:
      prefix-set:
        - {name: long, config: {name: long}, prefixes: {prefix: [
            {ip-prefix: 0.0.0.0/0, masklength-range: 25..32, config: {ip-prefix: 0.0.0.0/0, masklength-range: 25..32}}]}}
        - {name: held, config: {name: held}, prefixes: {prefix: [
            {ip-prefix: 200.0.0.0/6, masklength-range: 6..32, config: {ip-prefix: 200.0.0.0/6, masklength-range: 6..32}}]}}
    bgp-defined-sets:
      as-path-sets: {as-path-set: [{as-path-set-name: bogons, config: {as-path-set-name: bogons,
        as-path-set-member: [_23456_, "_64(49[6-9]|50[0-9]|51[01])_"]}}]}
      community-sets: {community-set: [{community-set-name: transit, config: {community-set-name: transit, community-member: ["65000:1"]}}]}
  policy-definitions:
    policy-definition:
      - name: inward
        config: {name: inward}
        statements:
          statement:
            - {name: long, config: {name: long}, conditions: {match-prefix-set: {config: {prefix-set: long}}},
               actions: {config: {policy-result: REJECT_ROUTE}}}
            - {name: bogons, config: {name: bogons}, conditions: {bgp-conditions: {match-as-path-set: {config: {as-path-set: bogons}}}},
               actions: {config: {policy-result: REJECT_ROUTE}}}
            - {name: rest, config: {name: rest}, actions: {config: {policy-result: ACCEPT_ROUTE}, bgp-actions: {config: {set-local-pref: 90},
               set-community: {config: {options: ADD}, reference: {config: {community-set-refs: [transit]}}}}}}
      - name: outward
        config: {name: outward}
        statements:
          statement:
            - {name: held, config: {name: held}, conditions: {match-prefix-set: {config: {prefix-set: held}}},
               actions: {config: {policy-result: REJECT_ROUTE}}}
            - {name: transit, config: {name: transit}, conditions: {bgp-conditions: {match-community-set: {config: {community-set: transit}}}},
               actions: {config: {policy-result: ACCEPT_ROUTE}, bgp-actions: {config: {set-med: 10}, set-as-path-prepend: {config: {repeat-n: 1}}}}}
`

const transitBIRD = `
filter inward {
	if net ~ [0.0.0.0/0{25,32}] || bgp_path ~ [23456, 64496..64511] then reject;
	bgp_local_pref = 90;
	bgp_community.add((65000,1));
	accept;
}
filter outward {
	if source != RTS_BGP || net ~ [200.0.0.0/6+] || (65000,1) !~ bgp_community then reject;
	bgp_med = 10;
	bgp_path.prepend(65000);
	accept;
}
`

const transitFRR = `
ip prefix-list long permit 0.0.0.0/0 ge 25
ip prefix-list held permit 200.0.0.0/6 le 32
bgp as-path access-list bogons permit _23456_
bgp as-path access-list bogons permit _64(49[6-9]|50[0-9]|51[01])_
bgp community-list standard transit permit 65000:1
route-map inward deny 10
 match ip address prefix-list long
route-map inward deny 20
 match as-path bogons
route-map inward permit 30
 set local-preference 90
 set community 65000:1 additive
route-map outward deny 10
 match ip address prefix-list held
route-map outward permit 20
 match community transit
 set metric 10
 set as-path prepend 65000
exit
`
