package fancyhost

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/fake"
	"github.com/nosd-router/nosd/nosd/internal/alarm"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/nosd/internal/ports"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// The routes lead to port 1, and all but the last have a backup on port 2.
var (
	dedicated, inTree, alone = netip.MustParsePrefix("10.0.0.0/24"), netip.MustParsePrefix("10.1.0.0/24"), netip.MustParsePrefix("10.2.0.0/24")
	tree                     = asic.FancyTree{Base: 32, Width: 100, Depth: 3}
)

type rig struct {
	*Host
	*testing.T
	device *fake.Device
}

func (r rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func newRig(t *testing.T, device *fake.Device) rig {
	r, log := rig{T: t, device: device}, slog.New(slog.DiscardHandler)
	topology := &ports.Snapshot{Neighbors: map[ports.Neighbor]asic.MAC{}}
	var routes []fib.Route
	for n := 1; n <= 2; n++ {
		name, peer := fmt.Sprint("eth", n), netip.AddrFrom4([4]byte{192, 168, byte(n), 2})
		port := asic.Port{ID: asic.PortID(n), Name: name, IfIndex: n, MTU: 1500, Addresses: []netip.Prefix{netip.PrefixFrom(peer.Prev(), 24)}}
		topology.Ports = append(topology.Ports, ports.Port{Port: port, Up: true})
		topology.Neighbors[ports.Neighbor{Port: name, Addr: peer}] = asic.MAC{2, 5: byte(n)}
		for _, p := range []netip.Prefix{dedicated, inTree, alone}[:4-n] {
			routes = append(routes, fib.Route{Prefix: p, Distance: uint32(n), Vias: []fib.Via{{Addr: peer}}})
		}
	}
	r.check(device.SetPorts([]asic.Port{topology.Ports[0].Port, topology.Ports[1].Port}))
	a := arbiter.New(log)
	a.Configure(arbiter.Settings{})
	table := fib.New(fib.Options{Device: device, Arbiter: a, Alarms: alarm.NewSet(log)})
	t.Cleanup(func() { table.Close(); a.Close() })
	table.SetTopology(topology)
	table.SetRoutes("static", routes)
	var err error
	r.Host, err = New(Options{Device: device, FIB: table, Arbiter: a, Ports: func() *ports.Snapshot { return topology }})
	r.check(err)
	return r
}

func run(t *testing.T, test func(rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, fake.New(fake.Options{}))
		r.setTree(tree)
		r.setSlots(dedicated.String())
		r.wantPorts(1, 1, 1)
		test(r)
	})
}

func (r rig) setTree(t asic.FancyTree) {
	_, err := r.SetTree(r.Context(), &pluginv1.FancyTree{Base: uint32(t.Base), Width: uint32(t.Width), Depth: uint32(t.Depth)})
	r.check(err)
}

func (r rig) setSlots(prefixes ...string) {
	_, err := r.Dedicate(r.Context(), &pluginv1.FancySlots{Prefixes: prefixes})
	r.check(err)
}

func (r rig) accuse(prefixes ...netip.Prefix) {
	for _, p := range prefixes {
		s := arbiter.Subject{Kind: KindPath, Port: "eth1", Name: tree.Path(p).String()}
		if p == dedicated {
			s = arbiter.Subject{Kind: KindPrefix, Port: "eth1", Prefix: p}
		}
		r.check(r.Arbiter.Assert(arbiter.Evidence{Source: "fancy", Subject: s, Lease: time.Minute}))
	}
}

// wantPorts checks where each route goes, in the data plane and as the FIB explains it.
func (r rig) wantPorts(want ...asic.PortID) {
	r.Helper()
	r.check(r.FIB.Sync())
	for i, p := range []netip.Prefix{dedicated, inTree, alone} {
		entry, _ := r.FIB.Get(p)
		if got := r.device.Resolve(p.Addr())[0].Port; got != want[i] || entry.Choice.Path != int(got)-1 {
			r.Errorf("%v takes port %d, explained as path %d; want port %d", p, got, entry.Choice.Path, want[i])
		}
	}
}

func TestFlagsFollowEvidence(t *testing.T) {
	run(t, func(r rig) {
		r.accuse(inTree)
		r.wantPorts(1, 2, 1)
		r.accuse(dedicated, alone)
		r.wantPorts(2, 2, 1)
		time.Sleep(2 * time.Minute)
		r.wantPorts(1, 1, 1)

		var got []string
		for _, e := range r.Arbiter.Events() {
			got = append(got, fmt.Sprint(e.Action, " ", e.Prefixes, e.Unprotected, len(e.From), len(e.To)))
		}
		want := []string{"reroute 0 1 0 0", "reroute 1 0 1 1", "reroute 1 0 1 1", "restore 0 0 0 0", "restore 1 0 1 1", "restore 1 0 1 1"}
		if slices.Sort(got); !slices.Equal(got, want) {
			r.Errorf("the events are %q, want %q", got, want)
		}
	})
}

func TestFlagsSurviveWhatTheyCan(t *testing.T) {
	run(t, func(r rig) {
		r.accuse(dedicated, inTree)
		r.setSlots("", dedicated.String())
		r.wantPorts(2, 2, 1)
		r.setSlots()
		r.wantPorts(2, 2, 1)
		r.setTree(tree)
		r.wantPorts(2, 2, 1)

		r.device.Wipe()
		r.FIB.Rewrite()
		r.check(r.Resync())
		r.wantPorts(2, 2, 1)

		r.setTree(asic.FancyTree{Base: 32, Width: 101, Depth: 3})
		r.wantPorts(2, 1, 1)
	})
}

func TestRefusedAndMeaninglessFlags(t *testing.T) {
	run(t, func(r rig) {
		for _, s := range []arbiter.Subject{
			{Kind: KindPath, Port: "eth1", Name: "1.2.300"}, {Kind: KindPath, Port: "eth1", Name: "x"},
			{Kind: KindPrefix, Port: "eth1"}, {Kind: KindPrefix, Port: "eth9", Prefix: dedicated},
		} {
			r.check(r.Arbiter.Assert(arbiter.Evidence{Source: "other", Subject: s, Lease: time.Minute}))
		}
		r.device.SetFault(func(fake.Table, any) error { return errors.New("refused") })
		r.accuse(inTree)
		r.device.SetFault(nil)
		r.wantPorts(1, 1, 1)
		time.Sleep(10 * time.Second)
		r.wantPorts(1, 2, 1)
	})
}

func TestNewDaemonLeavesNothingInForce(t *testing.T) {
	run(t, func(r rig) {
		r.accuse(dedicated, inTree)
		r.check(r.device.SetFancyPort(1, asic.FancyPort{Send: asic.FancyPeer{Token: 1}}))
		_, err := New(r.Options)
		r.check(err)
		if r.device.FancyPort(1).On() || r.device.Resolve(inTree.Addr())[0].Port != 1 {
			r.Error("a mark or a flag outlived its daemon")
		}
	})
}
