package tofino_test

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/internal/hostpath"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/lab"
	"github.com/nosd-router/nosd/tofino"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
	"github.com/nosd-router/nosd/tofino/internal/interp"
	"github.com/nosd-router/nosd/tofino/internal/netdev"
	"github.com/nosd-router/nosd/tofino/internal/strict"
	"github.com/nosd-router/nosd/tofino/p4"
)

// putBehindChip makes a node a switch. Its links now end at the P4 program, which
// runs on a strict server's tables and has the interface cpu as its CPU port. It
// returns the server, and the configuration that selects it.
func putBehindChip(t *testing.T, n *lab.Node, program []byte) (*strict.Server, string) {
	l := n.Lab
	server, err := strict.Start(n.Listen("tcp", "127.0.0.1:0"), program)
	l.Check(err)
	t.Cleanup(server.Close)
	chip, err := interp.Load(server, p4.Source, p4.Main)
	l.Check(err)

	l.Check(n.Netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "pcie", MTU: 9600}, PeerName: "cpu"}))
	wires := map[uint64]*os.File{strict.CPUPort: takeOver(n, "pcie", "pcie")}
	var panel []string
	for i, p := range n.Ports {
		wires[strict.DevPort(i+1, 0)] = takeOver(n, p.Name, fmt.Sprint("wire", i))
		panel = append(panel, fmt.Sprintf("{name: %s, config: {name: %[1]s, front-panel: %d/0}}", p.Name, i+1))
		l.Check(p.Peer.Node.Do(func() error { return hostpath.SetOffload(p.Peer.Name, hostpath.TxChecksum, false) }))
	}
	var pumps sync.WaitGroup
	t.Cleanup(pumps.Wait)
	boot := time.Now().Add(-time.Hour)
	for port, wire := range wires {
		t.Cleanup(func() { _ = wire.Close() })
		pumps.Go(func() {
			netdev.Pump(wire, func(frame []byte) {
				outputs, err := chip.Process(port, frame, time.Since(boot))
				if err != nil {
					t.Error(err)
				}
				for _, out := range outputs {
					_, _ = wires[out.Port].Write(out.Frame) // A wire may lose a frame.
				}
			})
		})
	}
	return server, fmt.Sprintf(`
nosd:data-plane:
  config: {backend: tofino}
  tofino: {config: {address: %q, cpu-interface: cpu}, ports: {port: [%s]}}
`, server.Address(), strings.Join(panel, ", "))
}

// takeOver renames an interface, and keeps the kernel from answering on it.
func takeOver(n *lab.Node, name, newName string) (wire *os.File) {
	link, err := n.Netlink.LinkByName(name)
	n.Lab.Check(err)
	addrs, err := n.Netlink.AddrList(link, netlink.FAMILY_ALL)
	for _, addr := range addrs {
		err = errors.Join(err, n.Netlink.AddrDel(link, &addr))
	}
	n.Lab.Check(errors.Join(err, n.Netlink.LinkSetDown(link), n.Netlink.LinkSetName(link, newName), n.Netlink.LinkSetARPOff(link)))
	n.Sysctl("net/ipv6/conf/"+newName+"/disable_ipv6", "1")
	n.Lab.Check(n.Do(func() (err error) {
		if err = netlink.LinkSetUp(link); err == nil {
			wire, err = netdev.Listen(link)
		}
		return err
	}))
	return wire
}

var tunnelSite = netip.MustParsePrefix("10.9.0.0/24")

// The switch has a tunnel, with FANcY on its link, to a nosd router that runs on XDP.
const (
	switchFeatures = `---
nosd:features:
  fancy: {interfaces: {interface: [{name: eth3, config: {name: eth3, enabled: true}}]}}
  core: {config: {router: 1}, neighbors: {neighbor: [{router: 2, config: {router: 2, interface: eth3, address: 192.168.3.2}}]}}
  ffc:
    config: {enabled: true}
    flows:
      flow:
        - name: far
          config: {name: far, prefixes: [10.9.0.0/24], rate: "100000000", priority: 2}
          tunnels: {tunnel: [{label: 100, config: {label: 100, path: [2]}}]}
---
`
	peerFeatures = `
nosd:features:
  fancy: {interfaces: {interface: [{name: eth0, config: {name: eth0, enabled: true}}]}}
  core: {config: {router: 2}, neighbors: {neighbor: [{router: 1, config: {router: 1, interface: eth0, address: 192.168.3.1}}]}}
  ffc: {config: {enabled: true}, labels: {label: [{label: 100, config: {label: 100}}]}}
`
)

type network struct {
	*topo.Border
	server *strict.Server
	peer   *router.Router
	// crashed excuses a plugin that has quit because it could not read the switch.
	crashed bool
}

func newNetwork(t *testing.T) *network {
	nosd, l, n := labtest.Nosd(t), labtest.New(t), &network{}
	n.Border = topo.NewBorder(l, topo.BorderSpec{
		Router: nosd, Sites: lab.Prefixes("10.1.0.0/24", "2001:db8:1::/48"), BFD: time.Second, GracefulRestart: true,
		Prepare: func(b *topo.Border) {
			peer := l.Host("peer")
			topo.Connect(b.Router.Node, peer, 3)
			exit := topo.Connect(peer, b.Sink, 4)
			b.Sink.Own(tunnelSite)
			n.peer = nosd.Start(peer, router.Config{
				Static: []router.Static{{Prefix: tunnelSite, Via: []netip.Addr{exit.B.IPv4}}}, Extra: router.Extra{Nosd: peerFeatures},
			})
			config := b.Router.Config
			n.server, config.Extra.Nosd = putBehindChip(t, b.Router.Node, p4.Schema)
			config.Extra.Nosd += switchFeatures + topo.AllDetectors
			b.Router.Configure(config)
		},
	})
	return n
}

func (n *network) awaitEntries(table string, want int) {
	n.Lab.Await(fmt.Sprintf("%d entries in %s", want, table), func() error {
		if got := len(n.server.Entries(table)); got != want {
			return fmt.Errorf("it has %d", got)
		}
		return nil
	})
}

// awaitFeatures waits until each feature is at work in the switch.
func (n *network) awaitFeatures() {
	n.AwaitVia(0)
	n.Lab.Reach(n.Source, n.Sink, lab.Hosts(tunnelSite)...)
	n.awaitEntries("Ingress.follow.slots", 1)
	n.awaitEntries("Ingress.fancy.peers", 2)
	n.awaitEntries("Egress.fancy.peers", 1)
	n.Lab.Await("the plugins to run, and the core to hear its routers", func() error {
		state := n.Router.Read("/plugins", "/features/core")
		for _, name := range []string{"swift", "fancy", "blink"} {
			if p := state.GetPlugin(name); !p.GetRunning() || p.GetRestarts() > 0 && !n.crashed {
				return fmt.Errorf("%s has restarted %d times: %s", name, p.GetRestarts(), p.GetLastError())
			}
		}
		if state.GetFeatures().GetCore().GetOrigin(2) == nil || n.peer.Read("/features/core").GetFeatures().GetCore().GetOrigin(1) == nil {
			return errors.New("a router has no notification from the other")
		}
		return nil
	})
}

// awaitSourceAddress waits for the driver's next look at where the routes lead.
func (n *network) awaitSourceAddress(dst, want netip.Addr) {
	n.Lab.Await(fmt.Sprintf("the router to send from %v", want), func() error {
		routes, err := n.Router.Node.Netlink.RouteGet(dst.AsSlice())
		if err == nil && !routes[0].Src.Equal(want.AsSlice()) {
			return fmt.Errorf("it sends from %v", routes[0].Src)
		}
		return err
	})
}

func (n *network) awaitAlarm(id string, raised bool) {
	n.Lab.Await(fmt.Sprintf("the alarm %s to be %v", id, raised), func() error {
		if system := n.Router.Read("/system/alarms").GetOrCreateSystem(); (system.GetAlarm(id) != nil) != raised {
			return fmt.Errorf("the alarms are %v", system.Alarm)
		}
		return nil
	})
}

const (
	routes4 = "Ingress.stage1.routes4"
	offline = "data-plane/switch-out-of-reach"
)

// remote returns consecutive /24s that no packet is sent to.
func remote(first, n int) (prefixes []netip.Prefix) {
	for i := first; i < first+n; i++ {
		prefixes = append(prefixes, netip.PrefixFrom(netip.AddrFrom4([4]byte{100, byte(64 + i>>8), byte(i)}), 24))
	}
	return prefixes
}

func (n *network) awaitRoutes(prefixes []netip.Prefix, present bool) {
	n.Lab.Await(fmt.Sprintf("%d routes to be in the switch: %v", len(prefixes), present), func() error {
		entries := n.server.Entries(routes4)
		if i := slices.IndexFunc(prefixes, func(p netip.Prefix) bool {
			_, held := entries[bfrt.OfBytes(p.Addr().AsSlice())+bfrt.Of(uint64(p.Bits()))]
			return held != present
		}); i >= 0 {
			return fmt.Errorf("not so %v", prefixes[i])
		}
		return nil
	})
}

func TestDaemon(t *testing.T) {
	n := newNetwork(t)
	l := n.Lab
	n.awaitFeatures()
	l.Transfer(n.Source, n.Sink, n.Dsts[1], 50_000)
	n.awaitSourceAddress(n.Dsts[0], n.Uplinks[0].A.IPv4)
	l.Transfer(n.Router.Node, n.Sink, n.Dsts[0], 50_000)

	t.Log("A link goes down at the switch's MAC.")
	n.server.SetCable(strict.DevPort(2, 0), false)
	n.AwaitVia(1)
	n.server.SetCable(strict.DevPort(2, 0), true)

	for i, cold := range []bool{false, true} {
		t.Log("The server crashes among the routes. It loses its tables:", cold)
		n.crashed = true
		crashed, fresh := n.server.CrashAfter(700), remote(i*2000, 2000)
		n.Upstreams[1].Announce(table.Each(fresh, 64600, 64601))
		if <-crashed; cold {
			l.Check(n.server.Load(nil))
			n.Upstreams[1].Withdraw(remote(0, 100)...)
		}
		n.awaitAlarm(offline, true)
		n.server.Resume()
		n.awaitRoutes(fresh, true)
		n.awaitAlarm(offline, false)
		n.awaitFeatures()
	}
	n.awaitRoutes(remote(0, 100), false)
	n.awaitRoutes(remote(100, 3900), true)

	t.Log("The daemon is killed, and the next adopts the switch.")
	n.Router.Process.Kill()
	l.Reach(n.Source, n.Sink, n.Dsts...)
	n.Router.Start()
	n.AwaitSessions()
	n.awaitFeatures()
	if clears := n.server.Counts().Clears; clears > 0 {
		t.Errorf("%d tables were cleared", clears)
	}

	t.Log("Reset leaves nothing.")
	l.Check(n.Router.Process.Stop())
	if out, err := n.Router.Node.Exec(n.Router.Kind.Program, "reset", "--state-dir", n.Router.StateDir()); err != nil {
		t.Fatalf("nosd reset: %v\n%s", err, out)
	}
	n.awaitEntries(routes4, 0)
	n.awaitEntries(bfrt.PortTable, 0)
	if _, err := n.Router.Node.Netlink.LinkByName("eth0"); err == nil {
		t.Error("a host interface is left")
	}
}

// newPlainNetwork has one upstream, and no features.
func newPlainNetwork(t *testing.T, program []byte, routes table.Table, extra string) *network {
	n := &network{}
	n.Border = topo.NewBorder(labtest.New(t), topo.BorderSpec{
		Router: labtest.Nosd(t), Sites: lab.Prefixes("10.1.0.0/16", "2001:db8:1::/48"), Tables: []table.Table{routes},
		Prepare: func(b *topo.Border) {
			config := b.Router.Config
			n.server, config.Extra.Nosd = putBehindChip(t, b.Router.Node, program)
			config.Extra.Nosd += extra
			b.Router.Configure(config)
		},
	})
	return n
}

func TestDaemonWithTooManyRoutes(t *testing.T) {
	t.Parallel()
	const size, full = 300, "fib/full/ipv4-routes"
	small := tofino.WithIPv4Routes(p4.Schema, size)
	n := newPlainNetwork(t, small, table.Each(remote(0, 2*size), 64600), "")
	n.awaitAlarm(full, true)
	n.AwaitVia(0) // The shortest prefixes get the room.
	n.awaitEntries(routes4, size)

	n.Upstreams[0].Withdraw(remote(0, size+100)...)
	n.awaitRoutes(remote(size+100, size-100), true)
	n.awaitAlarm(full, false)
}

func TestDaemonAnswersAndFragments(t *testing.T) {
	t.Parallel()
	ping := testenv.Program(t, "ping", "iputils-ping")
	n := newPlainNetwork(t, p4.Schema, nil, `openconfig-interfaces:interfaces: {interface: [{name: eth1, config: {mtu: 1400}}]}`)
	n.Sink.Own(lab.Prefixes("10.99.0.0/24")...) // No upstream announces it.
	n.AwaitVia(0)
	for _, c := range []struct{ args, want string }{
		{"-t 1 10.1.0.1", "From 192.168.0.1 icmp_seq=1 Time to live exceeded"},
		{"-t 1 2001:db8:1::1", "From fd00::1 icmp_seq=1 Time exceeded"},
		{"10.99.0.1", "Net Unreachable"},
		{"-M dont -s 1450 10.1.0.2", "1 received"},
		{"-M do -s 1450 10.1.0.1", "mtu = 1400"},
		{"-M do -s 1400 2001:db8:1::1", "mtu=1400"},
	} {
		if out, _ := n.Source.Exec(ping, strings.Fields("-n -c 1 -W 30 "+c.args)...); !strings.Contains(out, c.want) {
			t.Errorf("ping %s printed %s, want %s", c.args, out, c.want)
		}
	}
}
