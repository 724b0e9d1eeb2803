package xdp

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/lab"
)

// rig is a router that a test programs by hand, between a source and a sink.
// Each of those owns networks that only the data plane has routes to.
type rig struct {
	*testing.T
	*Device
	lab                  *lab.Lab
	source, router, sink *lab.Node
	in, out              *lab.Link
	entries              int
}

var (
	nearNets = lab.Prefixes("10.1.0.0/24", "fd01::/64")
	farNets  = lab.Prefixes("10.2.0.0/16", "fd02::/48")
	near     = lab.Hosts(nearNets...)
	far      = lab.Hosts(farNets...)
)

func newRig(t *testing.T) *rig {
	l := labtest.New(t)
	r := &rig{T: t, lab: l, source: l.Host("source"), router: l.Host("router"), sink: l.Host("sink")}
	r.in = l.Connect(r.router, r.source, "192.168.1.0/24", "fd00:1::/64")
	r.out = l.Connect(r.router, r.sink, "192.168.2.0/24", "fd00:2::/64")
	r.source.Gateway(r.in.A)
	r.sink.Gateway(r.out.A)
	r.source.Loopback(near...)
	r.sink.Own(farNets...)
	r.sink.Loopback(far...)
	return r
}

func startRig(t *testing.T) *rig {
	r := newRig(t)
	r.open(layoutVersion)
	r.fill()
	return r
}

func (r *rig) open(layout uint32) {
	r.lab.Check(r.router.Do(func() (err error) {
		r.Device, err = open(Options{StateDir: r.router.Dir}, layout)
		return err
	}))
	r.lab.Defer(r.Close)
}

func (r *rig) setPorts() {
	var ports []asic.Port
	for i, p := range []*lab.Port{r.in.A, r.out.A} {
		link, err := r.router.Netlink.LinkByName(p.Name)
		r.lab.Check(err)
		a := link.Attrs()
		ports = append(ports, asic.Port{ID: asic.PortID(i + 1), Name: a.Name, IfIndex: a.Index, MAC: asic.MAC(a.HardwareAddr), MTU: a.MTU, Addresses: p.Addrs})
	}
	r.lab.Check(r.SetPorts(ports))
}

// fill writes what the core would. The connected subnets stay unresolved.
func (r *rig) fill() {
	r.setPorts()
	for _, p := range []*lab.Port{r.in.A, r.out.A} {
		for _, a := range p.Addrs {
			r.route(asic.NextHop{Action: asic.Glean}, a.Masked())
			r.route(asic.NextHop{Action: asic.Local}, netip.PrefixFrom(a.Addr(), a.Addr().BitLen()))
		}
	}
	r.route(asic.NextHop{Action: asic.Forward, Port: 1, MAC: asic.MAC(r.in.B.MAC)}, nearNets...)
	r.route(asic.NextHop{Action: asic.Forward, Port: 2, MAC: asic.MAC(r.out.B.MAC)}, farNets...)
}

func (r *rig) route(hop asic.NextHop, prefixes ...netip.Prefix) {
	r.entries++
	r.lab.Check(asictest.Install(r.Device, r.entries, hop, prefixes...))
}

// expect runs a program until it prints all of want.
func (r *rig) expect(n *lab.Node, command string, want ...string) {
	r.Helper()
	words := strings.Fields(command)
	packages := map[string]string{"ping": "iputils-ping", "ip": "iproute2", "traceroute": "traceroute", "ethtool": "ethtool"}
	path := testenv.Program(r, words[0], packages[words[0]])
	r.lab.Await(command, func() error {
		out, err := n.Exec(path, words[1:]...)
		for _, w := range want {
			if !strings.Contains(out, w) {
				return errors.Join(fmt.Errorf("no %q in %q", w, out), err)
			}
		}
		if len(want) == 0 && err != nil {
			return fmt.Errorf("%w: %s", err, out)
		}
		return nil
	})
}

func (r *rig) awaitMode(port asic.PortID, mode, reason string) {
	r.Helper()
	r.lab.Await("the port's mode", func() error {
		status, err := r.PortStatus()
		if s := status[port-1]; err == nil && (s.Mode != mode || !strings.Contains(s.ModeReason, reason)) {
			return fmt.Errorf("it is %s (%s), want %s", s.Mode, s.ModeReason, mode)
		}
		return err
	})
}

func (r *rig) transfer() {
	r.Helper()
	for _, dst := range far {
		r.lab.Transfer(r.source, r.sink, dst, 1<<20)
	}
}

func TestForwardsNatively(t *testing.T) {
	r := startRig(t)
	r.awaitMode(1, "native", "")
	r.transfer()
}

func TestJumboFrames(t *testing.T) {
	r := newRig(t)
	r.in.SetMTU(9000)
	r.out.SetMTU(9000)
	r.open(layoutVersion)
	r.fill()
	r.awaitMode(2, "native", "")
	r.transfer()
	r.expect(r.source, "ping -c1 -W1 -M do -s 8972 -I 10.1.0.1 10.2.0.1", "1 received")
}

// plainLink joins two nodes as "ip link add type veth" does, with all offloads on.
func (r *rig) plainLink(to *lab.Node, subnet int) *lab.Link {
	var ns *os.File
	r.lab.Check(to.Do(func() (err error) {
		ns, err = os.Open("/proc/thread-self/ns/net")
		return err
	}))
	r.lab.Defer(ns.Close)
	name := fmt.Sprint("plain", subnet)
	pair := netlink.NewVeth(netlink.LinkAttrs{Name: name, TxQLen: -1})
	pair.PeerName, pair.PeerNamespace = name, netlink.NsFd(ns.Fd())
	r.lab.Check(r.router.Netlink.LinkAdd(pair))
	end := func(n *lab.Node, host int) *lab.Port {
		link, err := n.Netlink.LinkByName(name)
		r.lab.Check(errors.Join(err, n.Netlink.LinkSetUp(link)))
		p := &lab.Port{Node: n, Name: name, Index: link.Attrs().Index, MAC: link.Attrs().HardwareAddr}
		p.AddAddr(netip.MustParsePrefix(fmt.Sprintf("192.168.%d.%d/24", subnet, host)))
		p.AddAddr(netip.MustParsePrefix(fmt.Sprintf("fd00:%d::%d/64", subnet, host)))
		return p
	}
	k := &lab.Link{A: end(r.router, 1), B: end(to, 2)}
	to.Gateway(k.A)
	return k
}

func TestPlainVeths(t *testing.T) {
	for _, mtu := range []int{1500, 9000} {
		r := newRig(t)
		r.in, r.out = r.plainLink(r.source, 3), r.plainLink(r.sink, 4)
		for _, p := range []*lab.Port{r.in.A, r.in.B, r.out.A, r.out.B} {
			r.lab.Check(p.Node.Netlink.LinkSetMTU(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: p.Index}}, mtu))
		}
		r.open(layoutVersion)
		r.fill()
		r.awaitMode(2, "generic-transmit", "does not poll")
		r.transfer()
		r.lab.Reach(r.source, r.sink, far...)

		r.expect(r.sink, "ethtool -K plain4 gro on")
		r.awaitMode(2, "native", "")
		r.transfer()
		r.expect(r.sink, "ethtool -K plain4 gro off")
		r.awaitMode(2, "generic-transmit", "does not poll")
		r.transfer()
	}
}

func TestFallsBackToGeneric(t *testing.T) {
	r := newRig(t)
	// A bridge has no XDP of its own.
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0", HardwareAddr: r.out.A.MAC, TxQLen: -1}}
	r.lab.Check(r.router.Netlink.LinkAdd(bridge))
	r.expect(r.router, "ip address flush eth1 scope global")
	r.expect(r.router, "ip link set eth1 master br0")
	r.lab.Check(r.router.Netlink.LinkSetUp(bridge))
	port := &lab.Port{Node: r.router, Name: "br0", Index: bridge.Index}
	for _, a := range r.out.A.Addrs {
		port.AddAddr(a)
	}
	r.out = &lab.Link{A: port, B: r.out.B}
	r.open(layoutVersion)
	r.fill()
	r.awaitMode(2, "generic", "refused native XDP")
	r.lab.Reach(r.source, r.sink, far...)
}

func TestKernelResolvesNeighbors(t *testing.T) {
	r := newRig(t)
	r.router.Sysctl("net/ipv4/conf/all/rp_filter", "1")
	r.open(layoutVersion)
	r.fill()
	r.expect(r.source, "ping -c1 -W1 -I 10.1.0.1 192.168.2.2", "1 received")
	r.expect(r.source, "ping -c1 -W1 -I fd01::1 fd00:2::2", "1 received")
}

func TestRoutersOwnTraffic(t *testing.T) {
	r := startRig(t)
	r.expect(r.router, "ip route get 10.2.0.1", "src 192.168.2.1")
	r.expect(r.router, "ip route get fd02::1", "src fd00:2::1")
	for _, dst := range far {
		r.lab.Transfer(r.router, r.sink, dst, 1<<20)
	}
	r.expect(r.source, "ping -c1 -W1 -I 10.1.0.1 192.168.2.1", "ttl=64")
	r.expect(r.source, "ping -c1 -W1 -I fd01::1 fd00:2::1", "ttl=64")
	r.expect(r.router, "ping -c1 -W1 10.99.0.1", "Net Unreachable")
}

func TestManagementDefaultRouteStays(t *testing.T) {
	r := newRig(t)
	office := r.lab.Host("office")
	management := r.lab.Connect(r.router, office, "172.16.0.0/24", "fd00:9::/64")
	r.router.Gateway(management.B)
	office.Gateway(management.A)
	admin := lab.Hosts(lab.Prefixes("172.17.0.0/24", "fd09::/64")...)
	office.Loopback(admin...)
	r.open(layoutVersion)
	r.fill()

	r.lab.Reach(r.router, office, admin...)
	r.expect(r.router, "ping -c1 -W1 -I 192.168.2.1 10.2.0.1", "1 received")
	r.expect(r.router, "ping -c1 -W1 -I fd00:2::1 fd02::1", "1 received")
	r.expect(r.source, "ping -c1 -W1 -t1 -I 10.1.0.1 10.2.0.1", "From 192.168.1.1")
	r.expect(r.source, "ping -c1 -W1 -t1 -I fd01::1 fd02::1", "From fd00:1::1")
	// What the kernel gets from a port never leaks into the management network.
	r.expect(r.router, "ip route get 172.17.0.1 from 10.1.0.1 iif eth0", "dev nosd0")
}

func TestTracerouteAndPathMTU(t *testing.T) {
	r := newRig(t)
	r.out.SetMTU(1400)
	r.open(layoutVersion)
	r.fill()
	r.expect(r.source, "traceroute -n -q1 -w1 -m3 -s 10.1.0.1 10.2.0.1", "1  192.168.1.1", "2  10.2.0.1")
	r.expect(r.source, "traceroute -n -q1 -w1 -m3 -s fd01::1 fd02::1", "1  fd00:1::1", "2  fd02::1")
	r.expect(r.source, "ping -c1 -W1 -M dont -s 1450 10.2.0.2", "1 received")
	r.expect(r.source, "ping -c1 -W1 -M do -s 1450 10.2.0.1", "mtu", "1400")
	r.expect(r.source, "ping -c1 -W1 -M do -s 1400 fd02::1", "mtu", "1400")
	r.expect(r.source, "ping -c1 -W1 10.99.0.1", "Net Unreachable")
	r.expect(r.source, "ping -c1 -W1 fd99::1", "No route")
}

func (r *rig) probe() *lab.Stream {
	r.lab.Reach(r.source, r.sink, far...)
	return r.lab.Probe(lab.Probes{From: r.source, To: r.sink, Dsts: far, Rate: 500})
}

func (r *rig) expectNoLoss(s *lab.Stream) {
	r.Helper()
	r.lab.Sleep(50 * time.Millisecond)
	if d := s.Stop(); d.Lost() > 0 || d.Sent() == 0 {
		r.Errorf("probes were lost: %v", d)
	}
}

func (r *rig) dump() *asic.Tables {
	tables, err := r.Dump()
	r.lab.Check(err)
	return tables
}

func (r *rig) attachedProgram() uint32 {
	link, err := r.router.Netlink.LinkByName("eth0")
	r.lab.Check(err)
	return link.Attrs().Xdp.ProgId
}

func TestAdoptionLosesNothing(t *testing.T) {
	r := startRig(t)
	r.lab.Check(r.Steer(asic.Steering{Down: map[asic.NextHopID]bool{100: true}, Diverted: map[asic.LinkID]bool{7: true}}))
	stream, before, program := r.probe(), r.dump(), r.attachedProgram()
	r.lab.Check(r.Close())
	r.open(layoutVersion)
	if r.Rebuilding() || r.attachedProgram() == program {
		t.Error("the program was not replaced")
	}
	asictest.SameTables(t, r.dump(), before)
	r.setPorts()
	r.expectNoLoss(stream)

	r.lab.Check(r.WriteRoutes([]asic.RouteUpdate{{Key: farNets[0], Delete: true}}))
	r.expect(r.source, "ping -c1 -W1 10.2.0.1", "Net Unreachable")
}

func TestOtherLayoutIsRebuiltBesideTheOld(t *testing.T) {
	r := startRig(t)
	stream, program := r.probe(), r.attachedProgram()
	r.lab.Check(r.Close())
	r.open(layoutVersion + 1)
	if !r.Rebuilding() || len(r.dump().Routes) != 0 {
		t.Fatal("tables of another layout were adopted")
	}
	r.fill()
	if r.attachedProgram() != program {
		t.Error("the old program went before the switch")
	}
	r.lab.Check(r.Switch())
	if r.Rebuilding() || r.attachedProgram() == program {
		t.Error("the old program stayed after the switch")
	}
	r.expectNoLoss(stream)
}

func TestResetRestoresTheKernel(t *testing.T) {
	r := newRig(t)
	r.router.Sysctl("net/ipv4/conf/all/rp_filter", "1")
	testenv.Program(t, "ip", "iproute2")
	describe := func() string {
		out, err := r.router.Exec("sh", "-c", "ip -o link | cut -d'<' -f1; ip link | grep xdp; ip rule; ip -6 rule; ip route show table all | grep 1179; "+
			"cd /proc/sys/net; grep . ipv4/icmp_* ipv?/conf/*/*forwarding ipv?/conf/*/rp_filter ipv6/conf/*/accept_ra")
		r.lab.Check(err)
		return out
	}
	before := describe()
	r.open(layoutVersion)
	r.fill()
	if describe() == before {
		t.Fatal("the description misses the data plane")
	}
	r.lab.Check(r.Close())
	// The namespace has to be found from outside.
	r.router.Start("sleep", "600")
	for range 2 {
		r.lab.Check(Reset(r.router.Dir))
	}
	if after := describe(); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}

func TestOneOwnerANamespace(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	err := r.router.Do(func() error { return Reset(r.router.Dir) })
	if err == nil || !strings.Contains(err.Error(), "another nosd is running") {
		t.Errorf("reset under a running owner gave %v", err)
	}
	r.lab.Reach(r.source, r.sink, far...)
}

func TestSendInjectAndFlood(t *testing.T) {
	r := startRig(t)
	const experimental = 0x88b5
	frame := append([]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 2, 0, 0, 0, 0, 1, experimental >> 8, experimental & 0xff}, make([]byte, 50)...)
	in, out, routed := r.in.A.Count(lab.EtherType(experimental)), r.out.A.Count(lab.EtherType(experimental)), r.out.A.Count(lab.To(farNets[0]))

	r.lab.Check(r.send(2, frame))
	r.lab.Check(r.setFloodPorts([]asic.PortID{1, 2}))
	envelope := []byte{byte(bpfEnvelopeKindENVELOPE_FLOOD), 12: ethertypeEnvelope >> 8, ethertypeEnvelope & 0xff, 0, 0}
	r.lab.Check(r.medium.inject(append(envelope, frame...)))
	r.lab.Check(r.inject(1, asictest.Packet{DstMAC: asic.MAC(r.in.A.MAC), Src: near[0], Dst: far[0]}.Frame()))
	r.lab.Await("the frames", func() error {
		if got := [3]uint64{in.Passed(), out.Passed(), routed.Passed()}; got != [3]uint64{1, 2, 1} {
			return fmt.Errorf("counted %v", got)
		}
		return nil
	})
}
