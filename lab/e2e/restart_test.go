package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

func TestRestartLosesNoPacket(t *testing.T) {
	t.Parallel()
	kept := append(table.Sites(9), dualSites[1])
	gone := lab.Prefixes("10.200.0.0/24", "2001:db8:200::/48")
	b := topo.NewBorder(labtest.New(t), topo.BorderSpec{
		Router: labtest.Nosd(t), Tables: table.Generate(90_000, 10_000), Sites: append(kept, gone...),
		BFD: relaxedBFD, GracefulRestart: true, Hold: true,
	})
	b.Load()
	probes := b.Lab.Probe(lab.Probes{From: b.Source, To: b.Sink, Dsts: lab.Hosts(kept...), Rate: 200})
	for i, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		probes.AwaitDelivery()
		b.Router.Process.Signal(signal)
		if err := b.Router.Process.Wait(); (err == nil) != (signal == syscall.SIGTERM) {
			t.Errorf("after %v nosd ended with: %v", signal, err)
		}
		for _, u := range b.Upstreams {
			u.Withdraw(gone[i])
		}
		b.Lab.Reach(b.Source, b.Sink, lab.Hosts(gone[i])...)
		b.Router.Start()
		b.AwaitSessions()
		b.Lab.Await("the sweep", func() error { return b.Unreachable(lab.Hosts(gone[i])...) })
	}
	probes.AwaitDelivery()
	if d := probes.Stop(); d.Lost() != 0 {
		t.Errorf("across two restarts: %v", d)
	}
}

func TestResetLeavesNothing(t *testing.T) {
	t.Parallel()
	var before string
	b := border(t, topo.BorderSpec{
		GracefulRestart: true,
		Prepare:         func(b *topo.Border) { before = inventory(b.Router) },
	})
	b.Router.Process.Kill()
	b.AwaitVia(0)
	if inventory(b.Router) == before {
		t.Fatal("the inventory does not see the data plane")
	}
	for range 2 {
		_, err := b.Router.Node.Exec(b.Router.Kind.Program, "reset", "--state-dir", b.Router.StateDir())
		b.Lab.Check(err)
	}
	b.Lab.Await("the kernel to let go", func() error {
		after := inventory(b.Router)
		return expect(after == before, "before:\n%s\nafter:\n%s", before, after)
	})
	b.Lab.Check(b.Unreachable(b.Dsts...))
}

// inventory lists what a router may have added to its node.
func inventory(r *router.Router) string {
	l, nl := r.Node.Lab, r.Node.Netlink
	var list strings.Builder
	links, err := nl.LinkList()
	l.Check(err)
	for _, link := range links {
		xdp := link.Attrs().Xdp
		fmt.Fprintln(&list, "link", link.Attrs().Name, "XDP", xdp != nil && xdp.Attached)
	}
	routes, err := nl.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)
	l.Check(err)
	for _, route := range routes {
		if route.Protocol != syscall.RTPROT_KERNEL {
			fmt.Fprintln(&list, "route", route)
		}
	}
	rules, err := nl.RuleList(netlink.FAMILY_ALL)
	l.Check(err)
	fmt.Fprintln(&list, len(rules), "rules")
	mounts, err := r.Node.Exec("cat", "/proc/self/mounts")
	l.Check(err)
	fmt.Fprintln(&list, strings.Count(mounts, r.Node.Dir), "mounts")
	return list.String()
}
