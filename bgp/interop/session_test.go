package interop_test

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/lab"
)

const ourAS, theirAS = 4200000001, 65002

// A pair is nosd and another router, each with a host behind it:
//
//	left ── nosd ── 192.168.1.0/24, fd00:1::/64 ── peer ── right
type pair struct {
	*lab.Lab
	nosd, peer  *router.Router
	left, right *lab.Node
	link        *lab.Link
}

// newPair starts the routers, after prepare has had its say. By default they
// have a session in each family, and each announces its host's prefixes.
func newPair(t *testing.T, l *lab.Lab, kind router.Kind, prepare func(p *pair, nosd, peer *router.Config)) *pair {
	a, b := l.Host("nosd"), l.Host("peer")
	p := &pair{Lab: l, left: l.Host("left"), right: l.Host("right"), link: topo.Connect(a, b, 1)}
	side := func(as, peerAS uint32, far *lab.Port, host *lab.Node, n int, prefixes ...string) router.Config {
		access, own := topo.Connect(far.Peer.Node, host, n), lab.Prefixes(prefixes...)
		host.Gateway(access.A)
		host.Loopback(lab.Hosts(own...)...)
		return router.Config{
			AS: as, Redistribute: true,
			Static:    []router.Static{{Prefix: own[0], Via: []netip.Addr{access.B.IPv4}}, {Prefix: own[1], Via: []netip.Addr{access.B.IPv6}}},
			Neighbors: []router.Neighbor{{Addr: far.IPv4, AS: peerAS, Export: true}, {Addr: far.IPv6, AS: peerAS, Export: true}},
		}
	}
	nosd, peer := side(ourAS, theirAS, p.link.B, p.left, 10, ours, ours6), side(theirAS, ourAS, p.link.A, p.right, 20, theirs, theirs6)
	// Hosts send from the address of their link, so replies need a route to that.
	nosd.Extra.Nosd = connected
	prepare(p, &nosd, &peer)
	p.peer, p.nosd = kind.Start(b, peer), labtest.Nosd(t).Start(a, nosd)
	return p
}

const connected = `
network-instances: {network-instance: [{name: DEFAULT, table-connections: {table-connection: [
  {src-protocol: DIRECTLY_CONNECTED, dst-protocol: BGP, address-family: IPV4,
   config: {src-protocol: DIRECTLY_CONNECTED, dst-protocol: BGP, address-family: IPV4, default-import-policy: ACCEPT_ROUTE}},
  {src-protocol: DIRECTLY_CONNECTED, dst-protocol: BGP, address-family: IPV6,
   config: {src-protocol: DIRECTLY_CONNECTED, dst-protocol: BGP, address-family: IPV6, default-import-policy: ACCEPT_ROUTE}}]}}]}
---
`

// carriesTCP checks both routers' routes with a transfer to each prefix.
func (p *pair) carriesTCP(prefixes ...string) {
	for _, dst := range lab.Hosts(lab.Prefixes(prefixes...)...) {
		p.Reach(p.left, p.right, dst)
		p.Transfer(p.left, p.right, dst, 1<<18)
	}
}

// session is the command that shows nosd's IPv4 session, and peerSession the
// same at the other end.
const session = "show bgp neighbor 192.168.1.2"

func (p *pair) peerSession() string {
	return say(p.peer, "show bgp neighbor 192.168.1.1", "show protocols all neighbor0")
}

// peerHeard waits for news of a NOTIFICATION. BIRD shows one only until its next attempt.
func (p *pair) peerHeard(pattern string) {
	if p.peer.Kind.Name == "FRR" {
		shows(p.peer, "show bgp neighbor 192.168.1.1 json", pattern)
	} else {
		logs(p.Lab, p.peer.Process, pattern)
	}
}

// The sessions have MD5, TTL security and, where noted, BFD throughout.
func TestSessionFeatures(t *testing.T) {
	eachPeer(t, func(t *testing.T, l *lab.Lab, kind router.Kind) {
		p := newPair(t, l, kind, func(_ *pair, nosd, peer *router.Config) {
			for i := range 2 {
				n, m := &nosd.Neighbors[i], &peer.Neighbors[i]
				if i == 1 || kind.Name == "BIRD" { // FRR forgets a shutdown message when BFD ends after it
					n.BFD, m.BFD = time.Second, time.Second
				}
				n.Passive, m.Passive = i == 0, i == 1 // so that nosd both accepts and connects
				n.Extra.Nosd = "config: {auth-password: s3cret, ttl-security-hops: 1}\n---\n"
				if kind.Name == "FRR" { // which takes a neighbor with TTL security for a distant one
					n.Extra.Nosd += fmt.Sprintf("enable-bfd: {multihop: {config: {local-address: '%v'}}}\n---\n", m.Addr)
				}
				m.Extra.BIRD = `password "s3cret"; ttl security on;`
				m.Extra.FRR = fmt.Sprintf("neighbor %v password s3cret\n neighbor %[1]v ttl-security hops 1", m.Addr)
			}
		})
		p.carriesTCP(theirs, theirs6)
		hasRoute(p.peer, ours, "4200000001")
		hasRoute(p.peer, ours6, "4200000001", "fe80::")
		shows(p.nosd, "show bfd", "!down", `fd00:1::2 .* up +up`)
		shows(p.nosd, session+" received", theirs+` +best +192.168.1.2 .* 65002`, "Routes: ")
		shows(p.nosd, session+" advertised "+ours, ours+` .* 192.168.1.1 .* 4200000001`, "Routes: 1")
		shows(p.nosd, "get /network-instances", "auth-password|peer-as", "!s3cret")

		p.checkDump(t)
		p.checkRefresh()
		p.checkPolicy()
		p.checkGracefulShutdown()
		shows(p.nosd, session, "established", "Sessions so far +1\n")
		p.checkShutdownMessages()
	})
}

func (p *pair) checkDump(t *testing.T) {
	file := filepath.Join(p.nosd.Node.Dir, "rib.mrt.gz")
	ctl(p.nosd, "dump", "bgp", file)
	t.Run("bgpdump", func(t *testing.T) {
		out, err := p.nosd.Node.Exec(testenv.Program(t, "bgpdump", "bgpdump"), "-q", "-m", file)
		if err != nil || !strings.Contains(out, "|fd00:1::2|65002|"+theirs6+"|65002|") {
			t.Errorf("bgpdump reads %s%v", out, err)
		}
	})
}

func (p *pair) updates() (received, sent uint64) {
	m := p.nosd.Read("/network-instances").DefaultInstance().GetProtocol(model.PolicyTypes_INSTALL_PROTOCOL_TYPE_BGP, "BGP").
		GetBgp().GetNeighbor("192.168.1.2").GetMessages()
	return m.GetReceived().GetUPDATE(), m.GetSent().GetUPDATE()
}

func (p *pair) checkRefresh() {
	received, sent := p.updates()
	ctl(p.nosd, "clear", "bgp", "192.168.1.2", "--in")
	ctl(p.peer, say(p.peer, "clear bgp ipv4 unicast 192.168.1.1 soft in", "reload in neighbor0"))
	p.Await("routes to be sent again, both ways", func() error {
		if r, s := p.updates(); r == received || s == sent {
			return fmt.Errorf("%d more UPDATEs were received and %d sent", r-received, s-sent)
		}
		return nil
	})
}

// checkPolicy has nosd set attributes for the peer to see, and match the peer's.
func (p *pair) checkPolicy() {
	reconfigure(p.nosd, func(c *router.Config) {
		c.Neighbors[0].Extra.Nosd += inIPv4("apply-policy: {config: {import-policy: [in], export-policy: [out]}}") + "\n---\n"
		c.Extra.Nosd += `routing-policy: {defined-sets: {bgp-defined-sets: {community-sets: {community-set: [
			{community-set-name: cheap, config: {community-set-name: cheap, community-member: ["65002:7", "65002:1:.*"]}}]}}}}` +
			policy("in", `conditions: {bgp-conditions: {config: {med-eq: 30}, match-community-set: {config: {community-set: cheap, match-set-options: ALL}}}},
				actions: {bgp-actions: {config: {set-local-pref: 250}}}`) +
			policy("out", `actions: {bgp-actions: {config: {set-med: 77, set-route-origin: EGP, set-next-hop: 192.168.1.9},
				set-as-path-prepend: {config: {repeat-n: 2}},
				set-community: {config: {options: ADD}, inline: {config: {communities: ["64500:1", "4200000001:2:3", NO_EXPORT]}}}}}`)
	})
	hasRoute(p.peer, ours, "4200000001 4200000001 4200000001", "EGP", `192\.168\.1\.9`, "(metric|med:) 77", "64500[:,]1", "4200000001(:|, )2(:|, )3", "no-export|65535,65281")

	p.peerExports("set community 65002:7\nset large-community 65002:1:2\nset metric 30\nset as-path prepend 65002",
		`bgp_community.add((65002,7)); bgp_large_community.add((65002,1,2)); bgp_med = 30; bgp_path.prepend(65002);`)
	hasRoute(p.nosd, theirs, `best +192.168.1.2 +250 +30 +\w+ +65002 65002 +65002:7 65002:1:2`)
}

// peerExports gives the peer's IPv4 session an export policy.
func (p *pair) peerExports(frr, bird string) {
	if p.peer.Kind.Name == "FRR" {
		configureFRR(p.peer, "route-map out permit 10", frr, "router bgp 65002", "address-family ipv4 unicast", "neighbor 192.168.1.1 route-map out out")
		ctl(p.peer, "clear bgp * soft out") // FRR itself waits five seconds
		return
	}
	p.editBIRD(`export (where source = RTS_BGP|filter).*;`, "export filter { if source != RTS_STATIC then reject; "+bird+" accept; };")
}

// editBIRD changes what the lab's description of a router cannot: the channels.
func (p *pair) editBIRD(pattern, replacement string) {
	text, err := os.ReadFile(p.peer.ConfigFile)
	p.Check(err)
	p.Check(os.WriteFile(p.peer.ConfigFile, regexp.MustCompile(pattern).ReplaceAllLiteral(text, []byte(replacement)), 0o600))
	ctl(p.peer, "configure")
}

func (p *pair) checkGracefulShutdown() {
	p.peerExports("set community graceful-shutdown", "bgp_community.add((65535,0));")
	hasRoute(p.nosd, theirs, `192.168.1.2 +0 .* 65535:0`)
	reconfigure(p.nosd, func(c *router.Config) { c.Neighbors[0].Extra.Nosd += "config: {graceful-shutdown: true}\n---\n" })
	// FRR acts on the community by itself; BIRD leaves that to a filter.
	hasRoute(p.peer, ours, say(p.peer, "(?s)localpref 0.*graceful-shutdown", `\(65535,0\)`))
}

func (p *pair) checkShutdownMessages() {
	reconfigure(p.nosd, func(c *router.Config) {
		c.Neighbors[0].Extra.Nosd += "config: {enabled: false, shutdown-message: back at four}\n---\n"
	})
	p.peerHeard("back at four")
	lacksRoute(p.peer, ours)
	if p.peer.Kind.Name == "FRR" {
		configureFRR(p.peer, "router bgp 65002", "neighbor fd00:1::1 shutdown message ticket 4711")
	} else {
		ctl(p.peer, `disable neighbor1 "ticket 4711"`)
	}
	shows(p.nosd, "show bgp", `received administrative shutdown: "ticket 4711"`)
	lacksRoute(p.nosd, theirs6)
}

func TestRefusals(t *testing.T) {
	eachPeer(t, func(t *testing.T, l *lab.Lab, kind router.Kind) {
		// The IPv4 session fails for its password, and the IPv6 one because the peer sends a TTL of 1.
		p := newPair(t, l, kind, func(_ *pair, nosd, peer *router.Config) {
			nosd.Neighbors[0].Extra.Nosd = "config: {auth-password: wrong}"
			nosd.Neighbors[1].Extra.Nosd = "config: {ttl-security-hops: 1}"
			peer.Neighbors[0].Extra = router.Extra{BIRD: `password "s3cret";`, FRR: "neighbor 192.168.1.1 password s3cret"}
			peer.Static = append(peer.Static, discard("10.3.0.0/24")...)
		})
		l.Await("the kernel to drop segments for their signature and TTL", func() error {
			out, err := p.nosd.Node.Exec("cat", "/proc/net/netstat")
			lines := strings.Split(out, "\n")
			names, counts := strings.Fields(lines[0]), strings.Fields(lines[1])
			for _, name := range []string{"TCPMD5Failure", "TCPMinTTLDrop"} {
				if counts[slices.Index(names, name)] == "0" {
					return errors.Join(err, fmt.Errorf("%s is 0", name))
				}
			}
			return nil
		})
		shows(p.nosd, "show bgp", "192.168.1.2", "!established")

		reconfigure(p.nosd, func(c *router.Config) {
			c.Neighbors[0].Extra.Nosd = "config: {auth-password: s3cret}\n---\n" + inIPv4("ipv4-unicast: {prefix-limit: {config: {max-prefixes: 1}}}")
		})
		shows(p.nosd, session, "idle", "sent maximum number of prefixes")
		p.peerHeard("(?i)maximum number of prefixes")
		lacksRoute(p.nosd, theirs)

		// And the other way round.
		if kind.Name == "FRR" {
			configureFRR(p.peer, "router bgp 65002", "address-family ipv4 unicast", "neighbor 192.168.1.1 maximum-prefix 1")
		} else {
			p.editBIRD("import all;", "import all; import limit 1 action disable;")
		}
		reconfigure(p.nosd, func(c *router.Config) { c.Neighbors[0].Extra.Nosd = "config: {auth-password: s3cret}" })
		shows(p.nosd, session, "received maximum number of prefixes")
	})
}

func TestLinkLocalAndMultihop(t *testing.T) {
	eachPeer(t, func(t *testing.T, l *lab.Lab, kind router.Kind) {
		ourLoopback, theirLoopback := netip.MustParsePrefix("10.255.0.1/32"), netip.MustParsePrefix("10.255.0.2/32")
		p := newPair(t, l, kind, func(p *pair, nosd, peer *router.Config) {
			// The link has no global IPv6 address, and IPv4 runs between loopbacks.
			for i, port := range []*lab.Port{p.link.A, p.link.B} {
				link, err := port.Node.Netlink.LinkByIndex(port.Index)
				l.Check(err)
				global, err := netlink.ParseAddr(port.Addrs[1].String())
				l.Check(errors.Join(err, port.Node.Netlink.AddrDel(link, global)))
				port.Addrs = port.Addrs[:1]
				port.AddAddr(netip.MustParsePrefix(fmt.Sprintf("fe80::%d/64", i+1)))
			}
			p.link.A.Node.Loopback(ourLoopback.Addr())
			p.link.B.Node.Loopback(theirLoopback.Addr())
			nosd.Static = append(nosd.Static, router.Static{Prefix: theirLoopback, Via: []netip.Addr{p.link.B.IPv4}})
			peer.Static = append(peer.Static, router.Static{Prefix: ourLoopback, Via: []netip.Addr{p.link.A.IPv4}})

			nosd.Neighbors[0].Addr, peer.Neighbors[0].Addr = theirLoopback.Addr(), ourLoopback.Addr()
			nosd.Neighbors[0].Extra.Nosd = "{ebgp-multihop: {config: {enabled: true, multihop-ttl: 2}}, transport: {config: {local-address: 10.255.0.1}}}"
			peer.Neighbors[0].Extra = router.Extra{
				BIRD: "multihop 2; source address 10.255.0.2;",
				FRR:  "neighbor 10.255.0.1 ebgp-multihop 2\n neighbor 10.255.0.1 update-source 10.255.0.2",
			}
			nosd.Neighbors[1].Addr, peer.Neighbors[1].Addr = netip.MustParseAddr("fe80::2%eth0"), netip.MustParseAddr("fe80::1")
			peer.Neighbors[1].Passive = true
			nosd.Neighbors[1].Extra.Nosd = "transport: {config: {local-address: 'fe80::1'}}"
			peer.Neighbors[1].Extra = router.Extra{BIRD: `interface "eth0";`, FRR: "neighbor fe80::1 interface eth0"}
		})
		p.carriesTCP(theirs, theirs6)
		if v4, v6 := paths(p.nosd, theirs)[0].NextHop, paths(p.nosd, theirs6)[0].NextHop; v4 != theirLoopback.Addr() || v6.Zone() != "eth0" {
			t.Errorf("the next hops are %v and %v", v4, v6)
		}
	})
}

func TestGracefulRestart(t *testing.T) {
	const extra, theirExtra = "10.3.0.0/24", "10.4.0.0/24"
	eachPeer(t, func(t *testing.T, l *lab.Lab, kind router.Kind) {
		p := newPair(t, l, kind, func(_ *pair, nosd, peer *router.Config) {
			nosd.Static, peer.Static = append(nosd.Static, discard(extra)...), append(peer.Static, discard(theirExtra)...)
			for i := range 2 {
				nosd.Neighbors[i].GracefulRestart, peer.Neighbors[i].GracefulRestart = true, true
			}
		})
		p.carriesTCP(theirs, theirs6)
		hasRoute(p.peer, extra, "4200000001")
		hasRoute(p.nosd, theirExtra, "best")
		dsts := lab.Hosts(lab.Prefixes(theirs, theirs6)...)
		there := l.Probe(lab.Probes{From: p.left, To: p.right, Dsts: dsts, Rate: 50})
		back := l.Probe(lab.Probes{From: p.right, To: p.left, Dsts: lab.Hosts(lab.Prefixes(ours, ours6)...), Rate: 50})

		// Each router in turn is killed, and returns without one of its routes.
		p.nosd.Process.Kill()
		shows(p.peer, p.peerSession(), "!Established,|BGP state: +Established")
		hasRoute(p.peer, extra, "4200000001")
		restartWithout(p.nosd)
		lacksRoute(p.peer, extra)

		hasRoute(p.nosd, theirExtra, "best")
		p.peer.Process.Kill()
		hasRoute(p.nosd, theirExtra, "best,stale")
		back.AwaitDelivery()
		lostBack := back.Stop() // what the peer's own restart does to its routes is its affair
		restartWithout(p.peer)
		lacksRoute(p.nosd, theirExtra)
		hasRoute(p.nosd, theirs, "best", "!stale")
		there.AwaitDelivery()
		if lost := there.Stop(); lost.Lost()+lostBack.Lost() > 0 {
			t.Errorf("through the restarts: %v; and back: %v", lost, lostBack)
		}
	})
}

// restartWithout starts a router again, without its last static route.
func restartWithout(r *router.Router) {
	c := r.Config
	if r.Kind.Name == "FRR" { // whose staticd is still running
		c.Extra.FRR = fmt.Sprintf("no ip route %v blackhole", c.Static[len(c.Static)-1].Prefix)
	}
	c.Static = c.Static[:len(c.Static)-1]
	r.Configure(c)
	r.Start()
}
