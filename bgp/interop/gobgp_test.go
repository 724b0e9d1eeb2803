package interop_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/server"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

// asGoBGP makes the test program be GoBGP's server, so that a node can run it.
const asGoBGP = "NOSD_TEST_AS_GOBGP"

func TestMain(m *testing.M) {
	if os.Getenv(asGoBGP) != "" {
		fmt.Println(runGoBGP(context.Background()))
		os.Exit(1)
	}
	m.Run()
}

// runGoBGP announces their prefixes, and prints each best path that changes.
func runGoBGP(ctx context.Context) error {
	s := server.NewBgpServer()
	go s.Serve()
	peer := &api.Peer{Conf: &api.PeerConf{NeighborAddress: "192.168.1.1", PeerAsn: ourAS}}
	for _, afi := range []api.Family_Afi{api.Family_AFI_IP, api.Family_AFI_IP6} {
		peer.AfiSafis = append(peer.AfiSafis, &api.AfiSafi{Config: &api.AfiSafiConfig{Family: &api.Family{Afi: afi, Safi: api.Family_SAFI_UNICAST}, Enabled: true}})
	}
	announce := func(nlri gobgp.AddrPrefixInterface, nextHop gobgp.PathAttributeInterface) error {
		path, err := apiutil.NewPath(nlri, false, []gobgp.PathAttributeInterface{gobgp.NewPathAttributeOrigin(0), nextHop}, time.Now())
		if err == nil {
			_, err = s.AddPath(ctx, &api.AddPathRequest{Path: path})
		}
		return err
	}
	best := &api.WatchEventRequest{Table: &api.WatchEventRequest_Table{Filters: []*api.WatchEventRequest_Table_Filter{{Type: api.WatchEventRequest_Table_Filter_BEST}}}}
	v6 := gobgp.NewIPv6AddrPrefix(64, "fd02::")
	if err := errors.Join(
		s.StartBgp(ctx, &api.StartBgpRequest{Global: &api.Global{Asn: theirAS, RouterId: "192.168.1.2", ListenPort: 179}}),
		s.WatchEvent(ctx, best, printPaths),
		announce(gobgp.NewIPAddrPrefix(24, "10.2.0.0"), gobgp.NewPathAttributeNextHop("192.168.1.2")),
		announce(v6, gobgp.NewPathAttributeMpReachNLRI("fd00:1::2", []gobgp.AddrPrefixInterface{v6})),
		s.AddPeer(ctx, &api.AddPeerRequest{Peer: peer}),
	); err != nil {
		return err
	}
	select {}
}

func printPaths(event *api.WatchEventResponse) {
	for _, path := range event.GetTable().GetPaths() {
		nlri, _ := apiutil.GetNativeNlri(path)
		attrs, _ := apiutil.GetNativePathAttributes(path)
		fmt.Println(nlri, "withdrawn:", path.IsWithdraw, attrs)
	}
}

func TestGoBGP(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	node, peer, host := l.Host("nosd"), l.Host("gobgp"), l.Host("left")
	link := topo.Connect(node, peer, 1)
	host.Gateway(topo.Connect(node, host, 10).A)
	peer.Gateway(link.A) // GoBGP programs no routes
	dsts := lab.Hosts(lab.Prefixes(theirs, theirs6)...)
	peer.Loopback(dsts...)

	program, err := os.Executable()
	l.Check(err)
	cmd := exec.CommandContext(t.Context(), program)
	cmd.Env, cmd.Cancel = append(os.Environ(), asGoBGP+"=1"), nil
	process := peer.StartCmd(cmd)
	r := labtest.Nosd(t).Start(node, router.Config{
		AS: ourAS, Static: discard(ours, ours6), Redistribute: true,
		Neighbors: []router.Neighbor{{Addr: link.B.IPv4, AS: theirAS, IPv6: true, Export: true}},
	})
	logs(l, process, ours+" withdrawn: false .*4200000001.*192.168.1.1")
	logs(l, process, ours6+" withdrawn: false .*fd00:1::1")
	l.Reach(host, peer, dsts...)
	for _, dst := range dsts {
		l.Transfer(host, peer, dst, 1<<18)
	}
	reconfigure(r, func(c *router.Config) { c.Static = c.Static[:1] })
	logs(l, process, ours6+" withdrawn: true")
}
