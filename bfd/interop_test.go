package bfd

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/lab"
)

var upWords = regexp.MustCompile(`\s[uU]p\b`)

// interop joins our node to another router's by a direct link, and by a path
// through a third node.
type interop struct {
	*lab.Lab
	direct   *lab.Link
	near     *lab.Link // from our node to the third
	far      *lab.Port // the other router's end of the longer path
	sessions []SessionConfig
}

func newInterop(t *testing.T, auth Auth) *interop {
	l := labtest.New(t)
	us, between, them := l.Host("us"), l.Router("between"), l.Host("them")
	n := &interop{Lab: l, direct: l.Connect(us, them, "192.168.0.0/24", "fd00::/64", "fe80::/64")}
	n.near = l.Connect(us, between, "192.168.1.0/24", "fd00:1::/64")
	n.far = l.Connect(them, between, "192.168.2.0/24", "fd00:2::/64").A
	us.Gateway(n.near.B)
	them.Gateway(n.far.Peer)
	add := func(k Key) {
		n.sessions = append(n.sessions, SessionConfig{Key: k, TxInterval: 100 * ms, RxInterval: 100 * ms, Multiplier: 10, MinTTL: 60, Auth: auth})
	}
	for i, addr := range n.direct.B.Addrs {
		add(Key{Peer: addr.Addr(), Local: n.direct.A.Addrs[i].Addr(), Interface: "eth0"})
	}
	for i, addr := range n.far.Addrs {
		add(Key{Peer: addr.Addr(), Local: n.near.A.Addrs[i].Addr(), Multihop: true})
	}
	return n
}

// lines writes a line of the other router's configuration for each session.
func (n *interop) lines(singleHop, multihop string) string {
	var text strings.Builder
	for _, s := range n.sessions {
		fmt.Fprintf(&text, map[bool]string{false: singleHop, true: multihop}[s.Multihop]+"\n", s.Local, s.Peer)
	}
	return text.String()
}

// exercise takes every session up, through new timers, through a failure and
// to a shutdown, and watches both ends.
func (n *interop) exercise(them *router.Router, show string) {
	theySee := func(up int) {
		n.Await(fmt.Sprint(them.Kind.Name, " to have ", up, " sessions up"), func() error {
			out, err := them.Ctl(show)
			if err == nil && len(upWords.FindAllString(out, -1)) != up {
				return fmt.Errorf("it shows\n%s", out)
			}
			return err
		})
	}
	s := serve(n.direct.A.Node, n.sessions...)
	awaitAll(n.Lab, s, Up)
	theySee(len(n.sessions))

	for i := range n.sessions {
		n.sessions[i].TxInterval = 350 * ms
	}
	n.Check(s.Apply(n.sessions))
	n.Await("the poll sequences", func() error {
		for _, got := range s.Sessions() {
			if got.TxInterval != 350*ms || got.RemoteTxInterval != 100*ms || got.State != Up {
				return fmt.Errorf("status %+v", got)
			}
		}
		return nil
	})

	n.direct.B.Drop(lab.UDPPort(singleHopPort), 1)
	n.near.B.Drop(lab.UDPPort(multihopPort), 1)
	awaitAll(n.Lab, s, Down)
	theySee(0)
	n.direct.Heal()
	n.near.Heal()
	theySee(len(n.sessions))
	s.Close()
	theySee(0)
}

func TestAgainstBIRD(t *testing.T) {
	t.Parallel()
	for _, kind := range append([]AuthType{AuthNone}, authTypes...) {
		t.Run(kind.String(), func(t *testing.T) {
			t.Parallel()
			auth := Auth{Type: kind}
			if kind != AuthNone {
				auth.Keys = []AuthKey{{7, "secret"}}
			}
			n := newInterop(t, auth)
			n.exercise(n.startBIRD(t, kind), "show bfd sessions")
		})
	}
}

func (n *interop) startBIRD(t *testing.T, kind AuthType) *router.Router {
	options := "interval 100 ms; idle tx interval 200 ms; multiplier 8; authentication " + strings.ReplaceAll(kind.String(), "-", " ") + ";"
	if kind != AuthNone {
		options += ` password "secret" { id 7; };`
	}
	bird := labtest.BIRD(t).New(n.far.Node, router.Config{})
	bird.ConfigFile = n.far.Node.WriteFile("bfd.conf", fmt.Appendf(nil,
		"router id 192.168.0.2; protocol device {}\nprotocol bfd { interface \"*\" { %s }; multihop { %[1]s };\n%s}",
		options, n.lines(`neighbor %v dev "eth0" local %v;`, "neighbor %v local %v multihop;")))
	bird.Start()
	return bird
}

// The settings of docs/bfd.md reach the wire.
func TestDaemonAgainstBIRD(t *testing.T) {
	t.Parallel()
	n := newInterop(t, Auth{})
	n.startBIRD(t, AuthMeticulousSHA1)
	neighbor := func(peer netip.Addr, more string) router.Neighbor {
		return router.Neighbor{Addr: peer, AS: 65001, BFD: 300 * ms, Extra: router.Extra{Nosd: `enable-bfd:
  nosd:authentication: {config: {type: METICULOUS_KEYED_SHA1, key-id: 7, key: secret}}
  ` + more}}
	}
	daemon := labtest.Nosd(t).Start(n.direct.A.Node, router.Config{AS: 65000, Neighbors: []router.Neighbor{
		neighbor(n.direct.B.IPv6, ""),
		neighbor(n.far.IPv4, fmt.Sprintf("nosd:multihop: {config: {local-address: %v, minimum-ttl: 60}}", n.near.A.IPv4)),
	}})
	n.Await("both sessions", func() error {
		out, err := daemon.Ctl("show", "bfd")
		if err == nil && len(upWords.FindAllString(out, -1)) != 4 { // here and at the peer
			return fmt.Errorf("nosd shows\n%s", out)
		}
		return err
	})
}

// FRR 8.4 has no authentication.
func TestAgainstFRR(t *testing.T) {
	t.Parallel()
	n := newInterop(t, Auth{})
	const options = "\n  transmit-interval 100\n  detect-multiplier 8\n exit"
	peers := n.lines(" peer %v local-address %v interface eth0"+options, " peer %v multihop local-address %v"+options)
	frr := labtest.FRR(t).Start(n.far.Node, router.Config{Extra: router.Extra{FRR: "bfd\n" + peers + "exit"}})
	n.exercise(frr, "show bfd peers brief")
}
