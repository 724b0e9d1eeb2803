package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"testing"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	"github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/server"
	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/topo"
)

// gobgpEnv turns the test binary into a GoBGP router with that configuration.
// The server opens sockets from many goroutines, so it needs a whole process in
// the namespace.
const gobgpEnv = "NOSD_TEST_GOBGP"

func TestMain(m *testing.M) {
	if config := os.Getenv(gobgpEnv); config != "" {
		fmt.Println(runGoBGP(context.Background(), config))
		os.Exit(1)
	}
	m.Run()
}

func TestBGPWithGoBGP(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	a, b := newAS(l, 1), newAS(l, 2)
	link := topo.Connect(a.router, b.router, 0)

	c := b.config(link.A, a.as, 0)
	c.ID = link.B.IPv4
	b.router.Forward()
	for _, s := range c.Static {
		b.router.Route(s.Prefix.String(), s.Via...)
	}
	config, err := json.Marshal(c)
	l.Check(err)
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), gobgpEnv+"="+string(config))
	gobgp := b.router.StartCmd(cmd)
	l.Await("GoBGP", func() error { return contains(gobgp.Output(), "ready") })

	labtest.Nosd(t).Start(a.router, a.config(link.B, b.as, 0))
	talk(l, a, b)
}

func runGoBGP(ctx context.Context, config string) error {
	var c router.Config
	if err := json.Unmarshal([]byte(config), &c); err != nil {
		return err
	}
	s := server.NewBgpServer()
	go s.Serve()
	failed := make(chan error, 1)
	best := &api.WatchEventRequest{Table: &api.WatchEventRequest_Table{
		Filters: []*api.WatchEventRequest_Table_Filter{{Type: api.WatchEventRequest_Table_Filter_BEST}},
	}}
	err := errors.Join(
		s.StartBgp(ctx, &api.StartBgpRequest{Global: &api.Global{Asn: c.AS, RouterId: c.ID.String(), ListenPort: bgp.BGP_PORT}}),
		s.WatchEvent(ctx, best, func(e *api.WatchEventResponse) {
			for _, path := range e.GetTable().GetPaths() {
				if err := install(path); err != nil {
					failed <- err
				}
			}
		}),
	)
	for _, n := range c.Neighbors {
		peer := &api.Peer{Conf: &api.PeerConf{NeighborAddress: n.Addr.String(), PeerAsn: n.AS}}
		err = errors.Join(err, s.AddPeer(ctx, &api.AddPeerRequest{Peer: peer}))
	}
	for _, static := range c.Static {
		err = errors.Join(err, originate(ctx, s, static))
	}
	if err != nil {
		return err
	}
	fmt.Println("ready")
	return <-failed
}

func originate(ctx context.Context, s *server.BgpServer, static router.Static) error {
	bits, addr := uint8(static.Prefix.Bits()), static.Prefix.Addr().String()
	var nlri bgp.AddrPrefixInterface = bgp.NewIPAddrPrefix(bits, addr)
	var self bgp.PathAttributeInterface = bgp.NewPathAttributeNextHop("0.0.0.0")
	if static.Prefix.Addr().Is6() {
		nlri = bgp.NewIPv6AddrPrefix(bits, addr)
		self = bgp.NewPathAttributeMpReachNLRI("::", []bgp.AddrPrefixInterface{nlri})
	}
	path, err := apiutil.NewPath(nlri, false, []bgp.PathAttributeInterface{bgp.NewPathAttributeOrigin(0), self}, time.Now())
	if err == nil {
		_, err = s.AddPath(ctx, &api.AddPathRequest{Path: path})
	}
	return err
}

// install puts a learned route in the kernel, as zebra would.
func install(path *api.Path) error {
	if net.ParseIP(path.GetNeighborIp()) == nil || path.GetIsWithdraw() {
		return nil
	}
	nlri, err := apiutil.GetNativeNlri(path)
	if err != nil {
		return err
	}
	attrs, err := apiutil.GetNativePathAttributes(path)
	if err != nil {
		return err
	}
	route := new(netlink.Route)
	if _, route.Dst, err = net.ParseCIDR(nlri.String()); err != nil {
		return err
	}
	for _, attr := range attrs {
		switch a := attr.(type) {
		case *bgp.PathAttributeNextHop:
			route.Gw = a.Value
		case *bgp.PathAttributeMpReachNLRI:
			route.Gw = a.Nexthop
		}
	}
	return netlink.RouteReplace(route)
}
