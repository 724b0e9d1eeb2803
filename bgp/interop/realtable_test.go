package interop_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nosd-router/nosd/bgp/internal/bgptest"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/mrt"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/lab"
)

// A feed is the table of one peer of a route collector, as UPDATEs.
type feed struct {
	id      netip.Addr
	as      uint32
	updates wire.Packer
}

// All the scripted peers share one link with the router, which is 192.168.1.1.
func hostAddr(n int) netip.Addr { return netip.AddrFrom4([4]byte{192, 168, 1, byte(n)}) }

const (
	// The inside listener hears every best path over iBGP, and the outside one
	// what export policy lets through over eBGP.
	inside, outside, firstFeed = 2, 3, 10
	borderAS, outsideAS        = 65000, 65100
)

func readFeeds(t *testing.T, file string) (feeds []*feed, prefixes int) {
	archive, err := mrt.Open(file)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = archive.Close() }()
	seen := map[netip.Prefix]bool{}
	var a wire.Announcement
	for {
		e, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return feeds, len(seen)
		} else if err != nil {
			t.Fatal(err)
		}
		i := slices.IndexFunc(feeds, func(f *feed) bool { return f.id == e.Peer })
		if i < 0 {
			i, feeds = len(feeds), append(feeds, &feed{id: e.Peer, as: e.PeerAS})
		}
		a.Reset(wire.IPv4, false)
		for _, p := range e.Prefixes {
			a.Add(p, 0)
			seen[p] = true
		}
		feeds[i].updates.Announce(&a, attrsOf(&e.Attributes, hostAddr(firstFeed+i)).Append(nil, false))
	}
}

func attrsOf(from *mrt.Attributes, nextHop netip.Addr) *wire.Attrs {
	a := &wire.Attrs{Origin: from.Origin, NextHop: nextHop, MED: from.MED, HasMED: from.MED != 0}
	for _, segment := range from.ASPath {
		start := len(a.ASPath)
		if a.ASPath = append(a.ASPath, wire.Sequence(segment.ASNs...)...); segment.Set {
			a.ASPath[start] = 1
		}
	}
	for _, c := range from.Communities {
		a.AddCommunity(c)
	}
	return a
}

// describe ignores the order of communities, which BIRD changes.
func describe(a *wire.Attrs) string {
	var communities []uint32
	for c := range slices.Chunk(a.Communities, wire.StandardSize) {
		communities = append(communities, binary.BigEndian.Uint32(c))
	}
	slices.Sort(communities)
	return fmt.Sprintf("via %v path %v origin %d pref %d med %v %d communities %x large %x",
		a.NextHop, a.ASPath, a.Origin, a.LocalPref, a.HasMED, a.MED, communities, a.LargeCommunities)
}

// The same policy, in two languages. On import it drops long and reserved
// prefixes and very long paths, prefers Cogent, shuns routes that Level 3
// originates, and tags the rest. On export it holds back 200.0.0.0/6, prepends
// for paths through Level 3 and sets a MED and a large community.
var (
	nosdPolicy = `
routing-policy: {defined-sets: {
  prefix-sets: {prefix-set: [
    {name: unwanted, config: {name: unwanted}, prefixes: {prefix: [` + prefixRange("0.0.0.0/0", "25..32") + prefixRange("0.0.0.0/0", "exact") +
		prefixRange("10.0.0.0/8", "8..24") + prefixRange("192.168.0.0/16", "16..24") + `]}},
    {name: held, config: {name: held}, prefixes: {prefix: [` + prefixRange("200.0.0.0/6", "6..22") + `]}}]},
  bgp-defined-sets: {
    as-path-sets: {as-path-set: [
      {as-path-set-name: cogent, config: {as-path-set-name: cogent, as-path-set-member: [_174_]}},
      {as-path-set-name: level3, config: {as-path-set-name: level3, as-path-set-member: [_3356_]}},
      {as-path-set-name: from-level3, config: {as-path-set-name: from-level3, as-path-set-member: [_3356$]}}]},
    community-sets: {community-set: [{community-set-name: tag, config: {community-set-name: tag, community-member: ["65000:1"]}}]}}}}` +
		policy("in",
			"conditions: {match-prefix-set: {config: {prefix-set: unwanted}}}, "+rejected,
			"conditions: {bgp-conditions: {as-path-length: {config: {operator: ATTRIBUTE_GE, value: 15}}}}, "+rejected,
			onPath("cogent")+"actions: {config: {policy-result: ACCEPT_ROUTE}, bgp-actions: {config: {set-local-pref: 120}}}",
			onPath("from-level3")+"actions: {bgp-actions: {config: {set-local-pref: 80}}}",
			"actions: {bgp-actions: {set-community: {config: {options: ADD}, reference: {config: {community-set-refs: [tag]}}}}}") +
		policy("out",
			"conditions: {match-prefix-set: {config: {prefix-set: held}}}, "+rejected,
			onPath("level3")+"actions: {bgp-actions: {set-as-path-prepend: {config: {repeat-n: 2}}}}",
			`conditions: {bgp-conditions: {match-community-set: {config: {community-set: tag}}}},
			 actions: {bgp-actions: {config: {set-med: 50}, set-community: {config: {options: ADD}, inline: {config: {communities: ["65000:1:2"]}}}}}`)

	birdPolicy = `
filter inward {
	if net ~ [0.0.0.0/0{25,32}, 0.0.0.0/0, 10.0.0.0/8{8,24}, 192.168.0.0/16{16,24}] || bgp_path.len >= 15 then reject;
	if 174 ~ bgp_path then { bgp_local_pref = 120; accept; }
	if bgp_path.last = 3356 then bgp_local_pref = 80;
	bgp_community.add((65000,1));
	accept;
}
filter outward {
	if source != RTS_BGP || net ~ [200.0.0.0/6{6,22}] then reject;
	if 3356 ~ bgp_path then { bgp_path.prepend(65000); bgp_path.prepend(65000); }
	if (65000,1) ~ bgp_community then { bgp_med = 50; bgp_large_community.add((65000,1,2)); }
	accept;
}
`
)

func prefixRange(prefix, lengths string) string {
	return fmt.Sprintf("{ip-prefix: %s, masklength-range: %s, config: {ip-prefix: %[1]s, masklength-range: %[2]s}},", prefix, lengths)
}

func onPath(set string) string {
	return "conditions: {bgp-conditions: {match-as-path-set: {config: {as-path-set: " + set + "}}}}, "
}

func borderConfig(feeds []*feed) router.Config {
	c := router.Config{AS: borderAS, Extra: router.Extra{Nosd: nosdPolicy, BIRD: birdPolicy + "ipv4 table bgp4;\n"}}
	add := func(n int, as uint32, nosd, bird string) {
		c.Extra.Nosd += "\n---\n" + inBGP(fmt.Sprintf(`neighbors: {neighbor: [{neighbor-address: %v, config: {neighbor-address: %[1]v, peer-as: %d},
			transport: {config: {passive-mode: true}}, apply-policy: {config: {%s}}}]}`, hostAddr(n), as, nosd))
		c.Extra.BIRD += birdSession(fmt.Sprint("peer", n), fmt.Sprintf(
			"local as %d; neighbor %v as %d; passive; direct; deterministic med on; ipv4 { table bgp4; %s };", borderAS, hostAddr(n), as, bird))
	}
	add(inside, borderAS, "", "import none; export all;")
	// BIRD would otherwise pass on next hops that share the listener's link.
	add(outside, outsideAS, "export-policy: [out], default-export-policy: ACCEPT_ROUTE", "import none; export filter outward; next hop self;")
	for i, f := range feeds {
		add(firstFeed+i, f.as, "import-policy: [in], default-import-policy: ACCEPT_ROUTE", "import filter inward; export none;")
	}
	return c
}

// connect opens a session to the router from one of the host's addresses.
func connect(host *lab.Node, n int, as uint32, id netip.Addr) (p *bgptest.Peer) {
	l := host.Lab
	l.Await("the router to answer", func() error {
		return host.Do(func() error {
			d := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(hostAddr(n), 0))}
			conn, err := d.DialContext(l.Context(), "tcp", "192.168.1.1:179")
			if err != nil {
				return err
			}
			l.Defer(conn.Close)
			p = bgptest.New(conn, as, id)
			p.Ours.GracefulRestart = true // to be sent End-of-RIB
			return p.Handshake()
		})
	})
	return p
}

// advertisedBy returns what a router tells the inside and the outside listener.
func advertisedBy(l *lab.Lab, kind router.Kind, feeds []*feed) (tables [2]map[netip.Prefix]string) {
	link := l.Connect(l.Host(kind.Name), l.Host(kind.Name+"-peers"), "192.168.1.0/24")
	host := link.B.Node
	link.B.AddAddr(netip.PrefixFrom(hostAddr(outside), 24))
	for i := range feeds {
		link.B.AddAddr(netip.PrefixFrom(hostAddr(firstFeed+i), 24))
	}
	r := kind.Start(link.A.Node, borderConfig(feeds))
	for i, f := range feeds {
		// A last route of its own shows when the router has read each feed.
		p, last := connect(host, firstFeed+i, f.as, f.id), fmt.Sprintf("198.19.%d.0/24", i)
		_, err := p.Write(f.updates.Bytes)
		l.Check(errors.Join(err, p.Announce(netip.MustParsePrefix(last), wire.Attrs{ASPath: wire.Sequence(f.as), NextHop: hostAddr(firstFeed + i)})))
		shows(r, map[bool]string{true: "show bgp route ", false: "show route table bgp4 "}[kind.Name == "nosd"]+last, strings.ReplaceAll(hostAddr(firstFeed+i).String(), ".", `\.`))
	}
	listeners := []*bgptest.Peer{connect(host, inside, borderAS, hostAddr(inside)), connect(host, outside, outsideAS, hostAddr(outside))}
	for _, p := range listeners {
		go p.Collect(describe)
	}
	for i, p := range listeners {
		l.Await("End-of-RIB", func() error {
			if l.Check(p.Err()); !p.Complete() {
				return errors.New("it has not come")
			}
			return nil
		})
		tables[i] = p.Routes()
	}
	return tables
}

func TestRealTableGivesTheSameRoutesAsBIRD(t *testing.T) {
	t.Parallel()
	l, nosd, bird := labtest.New(t), labtest.Nosd(t), labtest.BIRD(t)
	l.Patience = 3 * time.Minute
	feeds, prefixes := readFeeds(t, testenv.Shared(t, "data/bgp/bview.20100701.0759.gz.bgp.gz"))
	got, want := advertisedBy(l, nosd, feeds), advertisedBy(l, bird, feeds)
	for i, name := range []string{"best paths", "routes passed on"} {
		differences := 0
		for prefix, route := range want[i] {
			if got[i][prefix] != route {
				if differences++; differences <= 5 {
					t.Errorf("%s, %v:\nnosd: %s\nBIRD: %s", name, prefix, got[i][prefix], route)
				}
			}
		}
		t.Logf("%s: nosd has %d and BIRD %d, of %d prefixes from %d peers; %d differ", name, len(got[i]), len(want[i]), prefixes, len(feeds), differences)
		if len(got[i]) != len(want[i]) || len(want[i]) < prefixes*9/10 {
			t.Errorf("%s: the numbers are wrong", name)
		}
	}
}
