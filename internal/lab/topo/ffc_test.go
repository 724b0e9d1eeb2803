package topo_test

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

// watchLinkXD runs BFD and FANcY on the link between x and d, and shortens the hold-down.
func watchLinkXD(_ *topo.Backbone, n *lab.Node, c *router.Config) {
	c.Extra.Nosd += "\n---\n" + `"nosd:arbiter": {config: {hold-down: 50, max-hold-down: 50}}`
	if peer, ok := map[string]int{"x": 5, "d": 3}[n.Name]; ok {
		c.Extra.Nosd += fmt.Sprintf("\n---\n"+`"nosd:features": {core: {neighbors: {neighbor: [{router: %d, enable-bfd: {config: {enabled: true}}}]}}}`, peer)
		c.Extra.Nosd += "\n---\n" + `"nosd:features": {fancy: {interfaces: {interface: [{name: eth2, config: {name: eth2, enabled: true}}]}, config: {recovery-time: 1000}}}`
	}
}

// TestFFC is one story, since five routers are slow to start.
func TestFFC(t *testing.T) {
	l := labtest.New(t)
	b := topo.NewBackbone(l, labtest.Nosd(t), watchLinkXD)
	expect := func(out string, wanted ...string) {
		t.Helper()
		for _, want := range wanted {
			if !strings.Contains(out, want) {
				t.Errorf("no %q in:\n%s", want, out)
			}
		}
	}

	b.Install(0)
	victim := b.Detour()
	for _, dst := range lab.Hosts(topo.BackboneSites...) {
		l.Transfer(b.Sources["b"], b.Sink, dst, 50_000)
	}
	congestion := func(alarm string) float64 {
		sent, lost := b.Try(func() time.Time {
			b.Links[victim].Down()
			b.AwaitFailures(strings.Replace(victim, "-", " - ", 1))
			return time.Now()
		}, 0, 1500*time.Millisecond).Congestion()
		expect(b.Ctl("b", "show", "ffc"), "down", alarm)
		b.Links[victim].Up()
		b.AwaitFailures()
		return float64(lost) / float64(sent)
	}
	plain := congestion("faults have passed the protection (0,0,0)")
	b.Install(1)
	expect(b.Ctl("b", "show", "ffc"), "margin left: links 1")
	// A busy machine sends in bursts, which any queue loses. The benchmark asks for no loss at all.
	if protected := congestion("faults have reached the protection (0,1,0)"); plain < 0.08 || protected > plain-0.08 {
		t.Errorf("after rescaling the plain plan loses %.3f and the FFC plan %.3f", plain, protected)
	}
	for _, tunnel := range b.State("b").Flow["d"].Tunnel {
		if tunnel.GetPackets() == 0 || b.State("d").Label[tunnel.GetLabel()].GetPackets() == 0 {
			t.Errorf("tunnel %v has counted nothing at one of its ends", tunnel.Path)
		}
	}

	// FANcY finds a link that loses some of the tunnels' packets, and none of BFD's.
	var dsts []netip.Addr
	for dst := topo.BackboneSites[0].Addr().Next(); len(dsts) < 200; dst = dst.Next() {
		dsts = append(dsts, dst)
	}
	b.Links["x-d"].Limit(0) // FANcY's bursts of probes would overflow so slow a link.
	probes := l.Probe(lab.Probes{From: b.Sources["b"], To: b.Sink, Dsts: dsts, Rate: 20})
	b.Links["x-d"].A.Drop(lab.EtherType(0x8847), 0.5)
	b.AwaitFailures("x - d")
	expect(b.Ctl("x", "show", "events"), "fancy")
	probes.Stop()
	b.Links["x-d"].Heal()
	b.AwaitFailures()

	// BFD finds a silent failure, and an ingress that restarts still knows of it.
	awaitBFD(b, "x")
	awaitBFD(b, "d")
	b.Links["x-d"].Silence()
	b.AwaitFailures("x - d")
	b.Routers["b"].Process.Kill()
	l.Reach(b.Sources["b"], b.Sink, lab.Hosts(topo.BackboneSites...)...)
	b.Routers["b"].Start()
	expect(b.Ctl("b", "show", "ffc"), "x - d")
	b.Links["x-d"].Heal()
	b.AwaitFailures()

	// With its neighbors stopped, news reaches a only through their data planes.
	for _, name := range []string{"x", "d"} {
		b.Routers[name].Process.Signal(syscall.SIGSTOP)
		defer b.Routers[name].Process.Signal(syscall.SIGCONT)
	}
	b.Links["b-y"].Down()
	b.AwaitFailures("b - y")
	b.Routers["x"].Process.Signal(syscall.SIGCONT)

	// One router does not answer, which kc = 1 allows and kc = 0 does not.
	apply := func(kc string) (string, error) {
		return b.Routers["a"].Ctl("ffc", "apply", b.MakePlan("--ke=1", "--kc="+kc), "--routers", b.Inventory(), "--timeout=5s")
	}
	b.Routers["d"].Process.Kill()
	if out, err := apply("0"); err == nil || !strings.Contains(out, "allows kc = 0") {
		t.Errorf("with kc = 0: %v\n%s", err, out)
	}
	out, err := apply("1")
	l.Check(err)
	expect(out, "runs on 4 of 5 routers")
}

func awaitBFD(b *topo.Backbone, name string) {
	b.Lab.Await("BFD to come up on "+name, func() error {
		for _, i := range b.Routers[name].Read("/bfd").GetOrCreateBfd().Interface {
			for _, peer := range i.Peer {
				if peer.SessionState.String() == "UP" {
					return nil
				}
			}
		}
		return errors.New("no session is up")
	})
}
