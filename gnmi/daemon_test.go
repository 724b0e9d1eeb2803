package gnmi_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/fake"
	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/internal/lab/upstream"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/lab"
	"github.com/nosd-router/nosd/nosd"
)

const (
	protocols = "/network-instances/network-instance[name=DEFAULT]/protocols"
	bgpPath   = protocols + "/protocol[identifier=BGP][name=BGP]/bgp"
)

func addressPath(port string, address netip.Addr) string {
	return fmt.Sprintf("/interfaces/interface[name=%s]/subinterfaces/subinterface[index=0]/ipv4/addresses/address[ip=%s]/config/prefix-length", port, address)
}

func staticPath(prefix string) string {
	return protocols + "/protocol[identifier=STATIC][name=STATIC]/static-routes/static[prefix=" + prefix + "]/next-hops/next-hop[index=0]/config/next-hop"
}

func TestEmptyDaemonBecomesARouterThroughSet(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	source, node, peer := l.Host("source"), l.Host("router"), l.Host("peer")
	access, uplink := l.Connect(node, source, "192.168.0.0/24"), l.Connect(node, peer, "192.168.1.0/24")
	sites := table.Sites(3)
	source.Gateway(access.A)
	peer.Gateway(uplink.A)
	peer.Own(sites...)
	for _, address := range must(node.Netlink.AddrList(nil, unix.AF_INET)) {
		if !address.IP.IsLoopback() {
			l.Check(node.Netlink.AddrDel(must(node.Netlink.LinkByIndex(address.LinkIndex)), &address))
		}
	}
	r := labtest.Nosd(t).New(node, router.Config{})
	r.ConfigFile = node.WriteFile("empty.json", []byte("{}"))
	r.Start()

	h := &harness{T: t, Client: connect(t, client.Options{StateDir: r.StateDir()})}
	wantLines(t, []string{h.config("/")}, "{}")
	neighbor := fmt.Sprintf("%s/neighbors/neighbor[neighbor-address=%s]", bgpPath, uplink.B.IPv4)
	h.merge(addressPath("eth0", access.A.IPv4), "24")
	h.merge(addressPath("eth1", uplink.A.IPv4), "24")
	h.merge(bgpPath+"/global/config", `{"as": 65000, "router-id": "192.168.0.1"}`)
	h.merge(neighbor, `{"config": {"peer-as": 65001}, "transport": {"config": {"passive-mode": true}}, "enable-bfd": {"config": {"enabled": true, "detection-multiplier": 30}},
		"afi-safis": {"afi-safi": [{"afi-safi-name": "IPV4_UNICAST", "config": {"enabled": true}, "apply-policy": {"config": {"default-import-policy": "ACCEPT_ROUTE"}}}]}}`)
	speaker := upstream.Start(uplink.B, upstream.Config{AS: 65001, Table: table.Each(sites, 64500), BFD: time.Second})
	speaker.AwaitUp()
	l.Reach(source, peer, lab.Hosts(sites...)...)
	l.Transfer(source, peer, lab.Hosts(sites...)[0], 1<<20)

	// None of these concerns the session, so it must not notice them.
	h.check(h.rename("edge"))
	h.merge(eth0+"/config/description", `"to the source"`)
	h.merge(staticPath("198.18.200.0/24"), `"DROP"`)
	h.merge(neighbor+"/config/description", `"transit"`)
	h.merge(bgpPath+"/neighbors/neighbor[neighbor-address=192.168.0.2]", `{"config": {"peer-as": 65009}, "transport": {"config": {"passive-mode": true}}}`)
	h.check(h.Replace(t.Context(), "/", []byte(strings.Replace(h.config("/"), "edge", "border", 1))))
	l.Reach(source, peer, lab.Hosts(sites...)...)
	wantLines(t, []string{h.json(neighbor + "/state/session-state"), h.json(neighbor + "/state/established-transitions")}, `"ESTABLISHED"`, `"1"`)
	if status := speaker.Status(); status.Sessions != 1 || status.BFDFailures != 0 {
		t.Errorf("the peer saw %+v", status)
	}
}

// The daemon runs in this process, to share the fake. So the test runs itself
// again, in a namespace that has a port.
func TestSetThatFailsInTheASICLeavesTheOldState(t *testing.T) {
	t.Parallel()
	const inside = "NOSD_TEST_IN_NAMESPACE"
	if os.Getenv(inside) == "" {
		l := labtest.New(t)
		node := l.Host("router")
		l.Connect(node, l.Host("peer"), "192.168.1.0/24")
		cmd := exec.Command(must(os.Executable()), "-test.run=^"+t.Name()+"$", "-test.v")
		cmd.Env = append(os.Environ(), inside+"=1")
		if p := node.StartCmd(cmd); p.Wait() != nil || !strings.Contains(p.Output(), "--- PASS") {
			t.Fatal(p.Output())
		}
		return
	}

	device := fake.New(fake.Options{})
	h := runOnFake(t, device)
	h.merge(addressPath("eth0", netip.MustParseAddr("192.168.1.1")), "24")
	h.merge(staticPath("10.0.0.0/24"), `"DROP"`)
	observe := func() []any {
		var routes []string
		for _, route := range must(device.Dump()).Routes {
			routes = append(routes, fmt.Sprint(route.Key, device.Resolve(route.Key.Addr())))
		}
		return []any{routes, fmt.Sprint(must(net.InterfaceAddrs())), must(net.InterfaceByName("eth0")).MTU, h.config("/"), h.json("/commits")}
	}
	before := observe()

	request := "delete {<<" + protocols + ">>}" + edit("update", eth0+"/config/mtu", "1400") + edit("update", addressPath("eth0", netip.MustParseAddr("192.168.7.1")), "24")
	for i := range 9 {
		request += edit("update", staticPath(fmt.Sprintf("10.1.%d.0/24", i)), `"DROP"`)
	}
	for _, failure := range []error{errors.New("parity error"), fake.ErrLost} {
		written := device.Writes(fake.Routes)
		// One route in the middle fails, for as long as the new MTU is in force.
		device.SetFault(func(_ fake.Table, key any) error {
			if key == netip.MustParsePrefix("10.1.4.0/24") && must(net.InterfaceByName("eth0")).MTU == 1400 {
				return failure
			}
			return nil
		})
		_, err := h.set(request)
		wantCode(t, failure.Error(), err, codes.Aborted)
		if after := observe(); !reflect.DeepEqual(after, before) || device.Writes(fake.Routes) == written {
			t.Errorf("after %v:\n%v\nbefore:\n%v", err, after, before)
		}
	}
	device.SetFault(nil)
	if must(h.set(request)); len(device.Resolve(netip.MustParseAddr("10.1.4.1"))) == 0 {
		t.Error("the same Set does not work on a healthy ASIC")
	}
}

func runOnFake(t *testing.T, device asic.Device) *harness {
	dir, done := t.TempDir(), make(chan error)
	open := func(context.Context, *model.Device, string, *slog.Logger) (asic.Device, error) { return device, nil }
	go func() {
		done <- nosd.Run(t.Context(), nosd.Options{Management: gnmi.Options{StateDir: dir}, Backends: []nosd.Backend{{Name: "linux", Open: open}}})
	}()
	h := &harness{T: t, Client: connect(t, client.Options{StateDir: dir})}
	t.Cleanup(func() { h.check(<-done) })
	must(h.GNMI.Capabilities(t.Context(), &gpb.CapabilityRequest{}, grpc.WaitForReady(true)))
	return h
}

// Each Set writes one number in three places, and the daemon is killed at a
// random point of a stream of them.
func TestKillLeavesTheOldOrTheNewConfiguration(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	node := l.Host("router")
	topo.Connect(node, l.Host("peer"), 1)
	r := labtest.Nosd(t).Start(node, router.Config{})
	generation := func(n int) *gpb.SetRequest {
		return fill(&gpb.SetRequest{}, "delete {<<"+protocols+">>}"+edit("update", hostname, fmt.Sprintf(`"%d"`, n))+
			edit("update", eth0+"/config/mtu", fmt.Sprint(1280+n%200))+edit("update", staticPath(fmt.Sprintf("10.%d.%d.0/24", n>>8, n&255)), `"DROP"`))
	}
	random, acknowledged := rand.New(rand.NewPCG(1, 2)), 0
	for range 12 {
		c := connect(t, client.Options{StateDir: r.StateDir()})
		began := time.Now()
		must(c.GNMI.Set(t.Context(), generation(acknowledged+1)))
		pid := r.Process.PID()
		time.AfterFunc(time.Duration(2*random.Float64()*float64(time.Since(began))), func() { _ = unix.Kill(pid, unix.SIGKILL) })
		for acknowledged++; ; acknowledged++ {
			if _, err := c.GNMI.Set(t.Context(), generation(acknowledged+1)); err != nil {
				wantCode(t, "the Set that was cut short", err, codes.Unavailable)
				break
			}
		}
		r.Process.Kill()
		r.Start()

		d := must(connect(t, client.Options{StateDir: r.StateDir()}).Read(t.Context(), hostname, eth0+"/state/mtu", protocols, afts))
		n := must(strconv.Atoi(d.GetSystem().GetHostname()))
		prefix, statics := fmt.Sprintf("10.%d.%d.0/24", n>>8, n&255), d.EnabledProtocol(model.PolicyTypes_INSTALL_PROTOCOL_TYPE_STATIC).Static
		if n != acknowledged && n != acknowledged+1 || int(d.GetInterface("eth0").GetMtu()) != 1280+n%200 ||
			len(statics) != 1 || statics[prefix] == nil || d.DefaultInstance().GetAfts().GetIpv4Entry(prefix) == nil {
			t.Fatalf("Set %d was the last acknowledged, and the daemon came back with %s", acknowledged, config.Marshal(d))
		}
		acknowledged = n
	}
}

func TestListensOnAnAddressOfItsOwnConfiguration(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	node := l.Host("router")
	topo.Connect(node, l.Host("peer"), 1)
	r := labtest.Nosd(t).New(node, router.Config{})
	r.ConfigFile = node.WriteFile("own.yaml", []byte(`interfaces: {interface: [{name: eth0, subinterfaces: {subinterface: [
		{index: 0, ipv4: {addresses: {address: [{ip: 192.168.7.1, config: {prefix-length: 24}}]}}}]}}]}`))
	r.Args = []string{"--listen", "192.168.7.1:9339", "--insecure", "--metrics", "192.168.7.1:9340"}
	r.Start()
	must(node.Exec(filepath.Join(filepath.Dir(r.Kind.Program), "nosctl"), "--address", "192.168.7.1:9339", "--insecure", "show", "interfaces"))
}

func TestStateOfARunningRouter(t *testing.T) {
	t.Parallel()
	sites := append(table.Sites(2), lab.Prefixes("2001:db8:1::/48")...)
	b := topo.NewBorder(labtest.New(t), topo.BorderSpec{Router: labtest.Nosd(t), Sites: sites, BFD: time.Second})
	b.AwaitVia(0)
	c := connect(t, client.Options{StateDir: b.Router.StateDir()})
	read := func(check func(*model.Device) bool) {
		t.Helper()
		testenv.Eventually(t, func() error {
			if d := must(c.Read(t.Context(), "/")); !check(d) {
				return fmt.Errorf("the state is %s", config.Marshal(d))
			}
			return nil
		})
	}
	// hops follows a prefix through the AFT, to its next hop and that of its backup.
	hops := func(d *model.Device) string {
		table := d.DefaultInstance().GetAfts()
		var list []string
		for id := table.GetIpv4Entry(sites[0].String()).GetNextHopGroup(); table.GetNextHopGroup(id) != nil; id = table.GetNextHopGroup(id).GetBackupNextHopGroup() {
			for index := range table.GetNextHopGroup(id).NextHop {
				list = append(list, table.GetNextHop(index).GetIpAddress(), table.GetNextHop(index).GetInterfaceRef().GetInterface())
			}
		}
		return strings.Join(list, " ")
	}
	read(func(d *model.Device) bool {
		in, bfdUp := d.GetInterface("eth0"), false
		for _, peer := range d.GetOrCreateBfd().GetOrCreateInterface("eth1").Peer {
			bfdUp = peer.SessionState == model.Bfd_BfdSessionState_UP && peer.GetRemoteAddress() == "192.168.1.2" && peer.GetAsync().GetReceivedPackets() > 0
		}
		return hops(d) == "192.168.1.2 eth1 192.168.2.2 eth2" && bfdUp && in.GetCounters().GetInPkts() > 0 &&
			in.GetSubinterface(0).GetForwarding().GetMode() != "" && d.GetDataPlane().GetTable("ipv4-routes").GetUsed() > 2 &&
			d.DefaultInstance().GetAfts().GetIpv6Entry("2001:db8:1::/48").GetOriginProtocol() == model.PolicyTypes_INSTALL_PROTOCOL_TYPE_BGP
	})

	s := subscribe(t, c, "updates_only: true "+sub(ipv4Entry+"/state/origin-protocol", "mode: ON_CHANGE"))
	s.untilSync()
	for _, u := range b.Upstreams {
		u.Withdraw(sites[1])
	}
	for want := fmt.Sprintf("%s[prefix=%s]/state/origin-protocol gone", ipv4Entry, sites[1]); !slices.Contains(s.next(), want); {
	}

	b.Uplinks[0].Down()
	read(func(d *model.Device) bool {
		reroute := d.GetArbiter().GetReroute("port eth1")
		return reroute.GetActive() && reroute.GetClaim("link") != nil && hops(d) == "192.168.2.2 eth2" &&
			d.GetArbiter().GetTotal("link", model.Nosd_ArbiterAction_REROUTE).GetEvents() > 0 &&
			d.GetInterface("eth1").OperStatus == model.Interfaces_OperStatus_DOWN
	})
}
