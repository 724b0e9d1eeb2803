package bgpmodel

import (
	"fmt"
	"math"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/nosd-router/nosd/bfd"
	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/bgp/policy"
	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/testenv"
)

// A document is the parts of a configuration, in YAML's flow style.
type document struct{ global, neighbor, group, instance, sets, statement string }

func (d document) parse(t *testing.T) *model.Device {
	t.Helper()
	device, err := config.Parse(fmt.Appendf(nil, `
interfaces: {interface: [{name: eth0, config: {name: eth0, type: ethernetCsmacd}, subinterfaces: {subinterface: [{index: 0, config: {index: 0},
  ipv4: {addresses: {address: [{ip: 198.51.100.1, config: {ip: 198.51.100.1, prefix-length: 24}}]}}}]}}]}
network-instances: {network-instance: [{name: DEFAULT, config: {name: DEFAULT, type: DEFAULT_INSTANCE}, %s
  protocols: {protocol: [{identifier: BGP, name: BGP, config: {identifier: BGP, name: BGP}, bgp: {
    global: {config: {as: 100, router-id: 192.0.2.1}, %s},
    neighbors: {neighbor: [%s]},
    peer-groups: {peer-group: [%s]}}}]}}]}
routing-policy: {defined-sets: {%s}, policy-definitions: {policy-definition: [
  {name: a, config: {name: a}, statements: {statement: [{name: s, config: {name: s}, %s}]}}, {name: b, config: {name: b}}]}}
`, d.instance, d.global, d.neighbor, d.group, d.sets, d.statement))
	if err != nil {
		t.Fatal(err)
	}
	return device
}

func (d document) translate(t *testing.T) bgp.Config {
	t.Helper()
	c, err := Config(d.parse(t))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func neighbor(addr, config, rest string) string {
	return fmt.Sprintf("{neighbor-address: '%s', config: {neighbor-address: '%[1]s', %s}, %s}", addr, config, rest)
}

func family(name, config, rest string) string {
	return fmt.Sprintf("{afi-safi-name: %s_UNICAST, config: {afi-safi-name: %[1]s_UNICAST, %s}, %s},", name, config, rest)
}

func families(list ...string) string {
	return "afi-safis: {afi-safi: [" + strings.Join(list, "") + "]}"
}

func equal(t *testing.T, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestBorderExample(t *testing.T) {
	device, err := config.Load(testenv.Shared(t, "examples/border.json"))
	if err != nil {
		t.Fatal(err)
	}
	c, err := Config(device)
	if err != nil || len(c.Neighbors) != 2 || len(BFD(device)) != 2 {
		t.Fatalf("%+v, %v", c, err)
	}
	equal(t, c.Neighbors[0], bgp.Neighbor{
		Address: address("192.168.1.2"), PeerAS: 65001, Passive: true, Port: 179,
		HoldTime: 90 * time.Second, KeepaliveInterval: 30 * time.Second, ConnectRetry: 30 * time.Second,
		GracefulRestart: bgp.GracefulRestart{Enabled: true}, IPv4: &bgp.NeighborFamily{Import: policy.Chain{DefaultAccept: true}},
	})
}

var inheriting = document{
	global: "graceful-restart: {config: {enabled: true, restart-time: 60, stale-routes-time: 70}}",
	group: `{peer-group-name: g, config: {peer-group-name: g, peer-as: 7, local-as: 7, auth-password: shared, remove-private-as: PRIVATE_AS_REMOVE_ALL,
		graceful-shutdown: true, shutdown-message: bye}, timers: {config: {hold-time: 0, connect-retry: 5, restart-time: 600}},
		transport: {config: {passive-mode: true, local-address: 192.0.2.1}}, graceful-restart: {config: {restart-time: 50, helper-only: true}},
		route-reflector: {config: {route-reflector-client: true, route-reflector-cluster-id: 258}}, as-path-options: {config: {allow-own-as: 2}},
		ebgp-multihop: {config: {enabled: true}}, enable-bfd: {config: {enabled: true, detection-multiplier: 5}},
		apply-policy: {config: {export-policy: [b], default-export-policy: ACCEPT_ROUTE}}, ` +
		families(family("IPV6", "", "apply-policy: {config: {import-policy: [a]}}, add-paths: {config: {send: true}}, ipv6-unicast: {prefix-limit: {config: {max-prefixes: 9}}}")) + "}",
	neighbor: neighbor("192.0.2.2", "peer-group: g, neighbor-port: 1179", `transport: {config: {passive-mode: false}}, apply-policy: {config: {import-policy: [b]}}, `+
		families(family("IPV6", "", "add-paths: {config: {receive: true}}, ipv6-unicast: {prefix-limit: {config: {warning-threshold-pct: 80, prevent-teardown: true}}}"))),
}

func TestInheritance(t *testing.T) {
	b := []policy.Policy{{Name: "b"}}
	n := inheriting.translate(t).Neighbors[0]
	equal(t, *n.IPv6, bgp.NeighborFamily{
		Import: policy.Chain{Policies: b}, Export: policy.Chain{Policies: b, DefaultAccept: true}, ReceivePaths: true, SendPaths: 255,
		PrefixLimit: bgp.PrefixLimit{Max: 9, WarnPercent: 80, WarnOnly: true, RestartAfter: 10 * time.Minute},
	})
	equal(t, n, bgp.Neighbor{
		Address: address("192.0.2.2"), PeerAS: 7, LocalAS: 7, ShutdownMessage: "bye", GracefulShutdown: true,
		LocalAddress: address("192.0.2.1"), Port: 1179, Password: "shared", MultihopTTL: 255,
		HoldTime: -1, KeepaliveInterval: 30 * time.Second, ConnectRetry: 5 * time.Second,
		GracefulRestart: bgp.GracefulRestart{Enabled: true, HelperOnly: true, RestartTime: 50 * time.Second, StaleTime: 70 * time.Second},
		ReflectorClient: true, ClusterID: address("0.0.1.2"), AllowOwnAS: 2, RemovePrivateAS: true, IPv6: n.IPv6,
	})
}

func TestFamiliesAndDefaultPolicy(t *testing.T) {
	on, off := "enabled: true", "enabled: false"
	for _, tc := range []struct{ addr, peerAS, global, own, want string }{
		{"192.0.2.2", "2", "", "", "IPv4 rejects"},
		{"2001:db8::2", "100", "", "", "IPv6 accepts"},
		{"192.0.2.2", "100", "", "apply-policy: {config: {import-policy: [a]}}", "IPv4 rejects"},
		{"192.0.2.2", "2", families(family("IPV6", on, "")), "", "IPv6 rejects"},
		{"192.0.2.2", "2", families(family("IPV6", "", "")), "", "IPv4 rejects"},
		{"192.0.2.2", "2", families(family("IPV6", on, "")), families(family("IPV4", "", "")), "IPv4 rejects"},
		{"192.0.2.2", "2", families(family("IPV4", off, ""), family("IPV6", off, "")), families(family("IPV4", "", ""), family("IPV6", on, "")), "IPv6 rejects"},
	} {
		n, got := document{global: tc.global, neighbor: neighbor(tc.addr, "peer-as: "+tc.peerAS, tc.own)}.translate(t).Neighbors[0], ""
		for name, f := range map[string]*bgp.NeighborFamily{"IPv4": n.IPv4, "IPv6": n.IPv6} {
			if f != nil {
				got += name + map[bool]string{true: " accepts", false: " rejects"}[f.Import.DefaultAccept]
			}
		}
		if got != tc.want {
			t.Errorf("%+v: %s", tc, got)
		}
	}
}

func connection(from, to, rest string) string {
	keys := fmt.Sprintf("src-protocol: %s, dst-protocol: %s, address-family: IPV6", from, to)
	return fmt.Sprintf("table-connections: {table-connection: [{%s, config: {%[1]s, %s}}]},", keys, rest)
}

func prefixes(mode, prefix, lengths string) string {
	keys := fmt.Sprintf("ip-prefix: '%s', masklength-range: '%s'", prefix, lengths)
	return fmt.Sprintf("prefix-sets: {prefix-set: [{name: p, config: {name: p, mode: %s}, prefixes: {prefix: [{%s, config: {%[2]s}}]}}]},", mode, keys)
}

func bgpSets(asPath, communities string) string {
	return fmt.Sprintf(`bgp-defined-sets: {as-path-sets: {as-path-set: [{as-path-set-name: p, config: {as-path-set-name: p, as-path-set-member: ['%s']}}]},
		community-sets: {community-set: [{community-set-name: c, config: {community-set-name: c, community-member: [%s]}}]}},`, asPath, communities)
}

func TestGlobalSettingsAndPolicy(t *testing.T) {
	c := document{
		global: `route-selection-options: {config: {always-compare-med: true}}, graceful-restart: {config: {selection-deferral-time: 9}},
			rpki-caches: {rpki-cache: [{address: 192.0.2.9, config: {address: 192.0.2.9}}]},
			use-multiple-paths: {config: {enabled: true}, ebgp: {config: {maximum-paths: 4, allow-multiple-as: true}}}, ` +
			families(family("IPV6", "", "use-multiple-paths: {ibgp: {config: {maximum-paths: 2}}}")),
		instance: connection("STATIC", "BGP", "import-policy: [a]"),
		sets: prefixes("IPV4", "10.0.0.0/8", "16..24") + bgpSets("_1_", "NO_EXPORT, 65538, '1:2:3'") +
			"neighbor-sets: {neighbor-set: [{name: n, config: {name: n, address: [192.0.2.2]}}]}",
		statement: `conditions: {config: {install-protocol-eq: STATIC}, match-prefix-set: {config: {prefix-set: p, match-set-options: INVERT}},
			match-neighbor-set: {config: {neighbor-set: n}}, bgp-conditions: {config: {med-eq: 0, local-pref-eq: 5, origin-eq: IGP, next-hop-in: [192.0.2.3]},
			as-path-length: {config: {operator: ATTRIBUTE_GE, value: 3}}, match-as-path-set: {config: {as-path-set: p}},
			match-community-set: {config: {community-set: c, match-set-options: ALL}}, match-origin-validity: {config: {validity: NOT_FOUND}}}},
			actions: {config: {policy-result: ACCEPT_ROUTE}, bgp-actions: {config: {set-local-pref: 0, set-med: '-5', set-next-hop: SELF, set-route-origin: EGP},
			set-as-path-prepend: {config: {asn: 9}}, set-community: {config: {method: REFERENCE, options: REMOVE}, reference: {config: {community-set-refs: [c]}}}}}`,
	}.translate(t)
	communities := []policy.CommunityPattern{"NO_EXPORT", "1:2", "1:2:3"}
	equal(t, c.IPv6.Static.Policies[0].Statements, []policy.Statement{{
		Name: "s",
		Conditions: policy.Conditions{
			Prefixes: &policy.Set[policy.PrefixRange]{
				Members: []policy.PrefixRange{{Prefix: netip.MustParsePrefix("10.0.0.0/8"), MinLength: 16, MaxLength: 24}}, Match: policy.MatchNone,
			},
			Neighbors:   &policy.Set[netip.Addr]{Members: []netip.Addr{address("192.0.2.2")}},
			ASPath:      &policy.Set[policy.ASPathPattern]{Members: []policy.ASPathPattern{"_1_"}},
			Communities: &policy.Set[policy.CommunityPattern]{Members: communities, Match: policy.MatchAll},
			NextHops:    []netip.Addr{address("192.0.2.3")}, ASPathLength: &policy.Range{Min: 3, Max: math.MaxUint32},
			LocalPref: new(uint32(5)), MED: new(uint32(0)), Origin: new(policy.OriginIGP), Protocol: policy.Static, Validity: policy.NotFound,
		},
		Actions: policy.Actions{
			LocalPref: new(uint32(0)), MED: &policy.MEDChange{Operation: policy.Remove, Value: 5}, Origin: new(policy.OriginEGP),
			Prepend: &policy.Prepend{AS: 9, Count: 1}, NextHopSelf: true, Result: policy.Accept,
			Communities: &policy.CommunityChange{Operation: policy.Remove, Communities: communities},
		},
	}})
	equal(t, c, bgp.Config{
		AS: 100, RouterID: address("192.0.2.1"), AlwaysCompareMED: true, SelectionDeferral: 9 * time.Second,
		Caches: []netip.AddrPort{netip.MustParseAddrPort("192.0.2.9:323")},
		IPv4:   bgp.FamilyConfig{Multipath: bgp.Multipath{External: 4, Internal: 1, MultipleAS: true}},
		IPv6:   bgp.FamilyConfig{Multipath: bgp.Multipath{External: 4, Internal: 2, MultipleAS: true}, Static: c.IPv6.Static},
	})
}

func TestErrorsNameThePath(t *testing.T) {
	actions := func(yaml string) document { return document{statement: "actions: {bgp-actions: {" + yaml + "}}"} }
	peer := func(config, rest string) document { return document{neighbor: neighbor("192.0.2.2", config, rest)} }
	for want, d := range map[string]document{
		"neighbor[neighbor-address=192.0.2.2]/config/peer-as: it is set neither":     peer("", ""),
		"neighbor[neighbor-address=192.0.2.2]: a route-reflector client must be":     peer("peer-as: 2", "route-reflector: {config: {route-reflector-client: true}}"),
		"neighbor[neighbor-address=192.0.2.2]: no address family":                    peer("peer-as: 2", families(family("IPV4", "enabled: false", ""))),
		"afi-safi[afi-safi-name=IPV4_UNICAST]: it has the prefix limit of the other": peer("peer-as: 2", families(family("IPV4", "", "ipv6-unicast: {prefix-limit: {config: {max-prefixes: 1}}}"))),
		"[address-family=IPV6]: only connected and static":                           {instance: connection("BGP", "STATIC", "")},
		"prefix-set[name=p]: lengths 4..8 do not fit":                                {sets: prefixes("IPV4", "10.0.0.0/8", "4..8")},
		"prefix-set[name=p]: 10.0.0.0/8 does not fit the mode IPV6":                  {sets: prefixes("IPV6", "10.0.0.0/8", "exact")},
		`as-path-set[as-path-set-name=p]: AS path pattern "(1"`:                      {sets: bgpSets("(1", "'1:1'")},
		`community-set[community-set-name=c]: community "1:65536"`:                   {sets: bgpSets("1", "'1:65536'")},
		"statement[name=s]/conditions/match-prefix-set: it names no set":             {statement: "conditions: {match-prefix-set: {config: {match-set-options: INVERT}}}"},
		"as-path-length: it needs both":                                              {statement: "conditions: {bgp-conditions: {as-path-length: {config: {value: 1}}}}"},
		"set-med: set-med-action needs it":                                           actions("config: {set-med-action: ADD}"),
		"set-med: +4294967296 must fit":                                              actions("config: {set-med: '+4294967296'}"),
		"set-community: config/options must be":                                      actions("set-community: {inline: {config: {communities: ['1:1']}}}"),
		"set-community: the method is REFERENCE":                                     actions("set-community: {config: {method: REFERENCE, options: ADD}, inline: {config: {communities: ['1:1']}}}"),
		`actions/bgp-actions: community pattern "1:.*" can be matched`:               actions("set-community: {config: {options: ADD}, inline: {config: {communities: ['1:.*']}}}"),
	} {
		if _, err := Config(d.parse(t)); err == nil || !strings.HasPrefix(err.Error(), "/") || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestBFD(t *testing.T) {
	d := inheriting
	d.neighbor += "," + neighbor("198.51.100.2", "peer-group: g", "") + "," + neighbor("198.51.100.3", "peer-group: g, enabled: false", "")
	var got []bfd.SessionConfig
	for _, wish := range BFD(d.parse(t)) {
		got = append(got, bfd.SessionConfig{Key: wish.Key, Multiplier: wish.Multiplier})
	}
	equal(t, got, []bfd.SessionConfig{
		{Key: bfd.Key{Peer: address("192.0.2.2"), Local: address("192.0.2.1"), Multihop: true}, Multiplier: 5},
		{Key: bfd.Key{Peer: address("198.51.100.2")}, Multiplier: 5},
	})
}
