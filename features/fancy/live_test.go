package fancy_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

const (
	counting = model.Interface_NeighborState_COUNTING
	silent   = model.Interface_NeighborState_SILENT
)

// sites has the dedicated ones first, then two of the tree's, and then some more.
var sites = slices.Concat(lab.Prefixes("10.200.0.0/24", "2001:db8:1::/48", "10.201.0.0/20", "2001:db8:2::/48"), table.Sites(12))

type network struct {
	*topo.Gray
	*testing.T
}

func newNetwork(t *testing.T, settings string, plain bool) network {
	t.Parallel()
	spec := topo.GraySpec{Router: labtest.Nosd(t), Sites: sites, Dedicated: sites[:2], Settings: "recovery-time: 1000, " + settings, Plain: plain}
	return network{topo.NewGray(labtest.New(t), spec), t}
}

func (n network) merge(path, text string) {
	n.Router.Manage(func(ctx context.Context, c *client.Client) error { return c.Merge(ctx, path, []byte(text)) })
}

// awaitReports waits until the reports that stand are these, as in "PREFIX [10.0.0.0/24]".
func (n network) awaitReports(want ...string) {
	slices.Sort(want)
	n.Lab.Await("FANcY's reports", func() error {
		var got []string
		for _, r := range n.Fancy().Report {
			if r.Cleared == nil {
				got = append(got, fmt.Sprint(r.Scope, " ", r.Prefixes))
			}
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			return fmt.Errorf("they are %q, want %q", got, want)
		}
		return nil
	})
}

func (n network) alarms() (texts []string) {
	for id, alarm := range n.Router.Read("/system/alarms").GetOrCreateSystem().Alarm {
		if strings.HasPrefix(id, "fancy/") {
			texts = append(texts, alarm.GetText())
		}
	}
	return texts
}

// awaitCounting waits until FANcY knows the fate of some more packets.
func (n network) awaitCounting() {
	n.AwaitNeighbor(counting)
	from := n.Fancy().GetCounters().GetSentPackets()
	n.Lab.Await("packets to be counted", func() error {
		got := n.Fancy().GetCounters().GetSentPackets()
		if from = min(from, got); got < from+100 {
			return fmt.Errorf("only %d have been", got-from)
		}
		return nil
	})
}

func (n network) wantNoSuspicion() {
	n.Helper()
	if f := n.Fancy(); len(f.Report) > 0 || len(n.alarms()) > 0 {
		shown, _ := n.Router.Ctl("show", "fancy")
		n.Fatalf("a healthy link is suspected:\n%s", shown)
	}
}

func plugin(r *router.Router) (pid int) {
	r.Node.Lab.Await("the plugin", func() error {
		if family := r.Process.Family(); len(family) > 1 {
			pid = family[1]
			return nil
		}
		return fmt.Errorf("%s has no child", r.Node.Name)
	})
	return pid
}

func TestOnlyHarmedPrefixesMoveAndComeBack(t *testing.T) {
	n := newNetwork(t, "", false)
	n.Link.Delay(10 * time.Millisecond)
	for _, p := range []*lab.Port{n.Link.A, n.Link.B} {
		p.Drop(lab.EtherType(0x88b5), 0.2)
	}
	others, harmed := n.DetouredOthers(), sites[:4]
	probes := n.Lab.Probe(lab.Probes{From: n.Source, To: n.Sink, Dsts: n.Dsts, Rate: 50, Size: 1500 - 48})
	var want []string
	for i, p := range harmed {
		detoured := n.Detoured(p)
		n.Link.A.Drop(lab.To(p), []float64{1, 0.3}[i%2])
		n.AwaitPackets("the harmed prefix to move", detoured)
		want = append(want, fmt.Sprint([]string{"PREFIX", "HASH_PATH"}[i/2], " [", p, "]"))
	}
	n.awaitReports(want...)
	probes.AwaitDelivery()
	n.Lab.Await("the alarms and the events", func() error {
		alarms, moved := strings.Join(n.alarms(), "\n"), 0
		for _, e := range n.Router.Decisions() {
			if e.GetSource() == "fancy" && e.GetPrefixes() == 1 && strings.Contains(strings.Join(e.To, ""), "eth2") {
				moved++
			}
		}
		if moved != len(harmed) || slices.ContainsFunc(harmed, func(p netip.Prefix) bool { return !strings.Contains(alarms, p.String()) }) {
			return fmt.Errorf("%d events moved a prefix, and the alarms are\n%s", moved, alarms)
		}
		return nil
	})
	n.wantShown(harmed[2])

	delivered := n.Remote[0].A.Count(lab.UDPPort(9))
	n.Link.Heal()
	for _, p := range harmed {
		n.AwaitPackets("the healed prefix to come back", n.Remote[0].A.Count(lab.To(p)))
	}
	n.awaitReports()
	if others() > 0 || delivered.Passed() > 0 {
		t.Errorf("%d packets of healthy prefixes left the link, and %d of FANcY's probes got past the neighbor", others(), delivered.Passed())
	}
}

// wantShown checks what nosctl says of a prefix in the tree that lost every packet.
func (n network) wantShown(p netip.Prefix) {
	text, err := n.Router.Ctl("show", "fancy")
	n.Lab.Check(err)
	if !strings.Contains(text, p.String()) || !strings.Contains(text, "100%") || !strings.Contains(text, "hash-path ") {
		n.Errorf("show fancy says\n%s", text)
	}
	text, err = n.Router.Ctl("show", "fancy", "--json")
	n.Lab.Check(err)
	var shown struct {
		Interfaces []struct {
			Reports []struct {
				FirstLoss time.Time `json:"first-loss"`
				Detected  time.Time
			}
		}
	}
	n.Lab.Check(json.Unmarshal([]byte(text), &shown))
	if r := shown.Interfaces[0].Reports[0]; r.FirstLoss.IsZero() || !r.FirstLoss.Before(r.Detected) {
		n.Errorf("show fancy --json says\n%s", text)
	}
	if text, err = n.Router.Ctl("explain", p.Addr().Next().String()); err != nil || !strings.Contains(text, "fancy-path") {
		n.Errorf("explain says\n%s (%v)", text, err)
	}
}

func TestBadLinks(t *testing.T) {
	n := newNetwork(t, "", false)
	probes := n.Probe(100)
	n.Link.A.Drop(lab.All(), 0.3)
	n.Link.A.Count(lab.EtherType(0x88b5))
	n.awaitReports("UNIFORM_LOSS []")
	n.AwaitVia(1)
	n.Link.Heal()
	n.awaitReports()
	probes.Stop()

	n.Link.Silence()
	n.awaitReports("LINK_FAILURE []")
	n.AwaitVia(1)
	n.Link.Heal()
	n.awaitReports()
}

func TestMonitorOnlyAndADeadPlugin(t *testing.T) {
	n := newNetwork(t, "", false)
	const port = "/features/fancy/interfaces/interface[name=eth1]/config"
	n.merge(port, `{"monitor-only": true}`)
	n.Probe(50)
	n.awaitCounting()
	detoured := n.Detoured(sites[0])
	n.Link.A.Drop(lab.To(sites[0]), 1)
	n.awaitReports("PREFIX [10.200.0.0/24]")
	if detoured.Passed() > 0 {
		t.Error("monitor-only moved traffic")
	}
	n.merge(port, `{"monitor-only": false}`)
	n.AwaitPackets("the prefix to move", detoured)

	// Only the lease can bring the traffic back now.
	n.Lab.Check(syscall.Kill(plugin(n.Router), syscall.SIGSTOP))
	n.Link.Heal()
	n.AwaitPackets("the evidence to expire", n.Remote[0].A.Count(lab.To(sites[0])))
}

func TestHealthyLinkRaisesNoAlarm(t *testing.T) {
	n := newNetwork(t, "", false)
	n.Lab.Probe(lab.Probes{From: n.Source, To: n.Sink, Dsts: n.Dsts, Rate: 50, Size: 1500 - 48})
	n.awaitCounting()

	stopped := plugin(n.Far)
	n.Lab.Check(syscall.Kill(stopped, syscall.SIGSTOP))
	n.AwaitNeighbor(silent)
	n.Lab.Sleep(time.Second) // for the ping's verdict
	n.Lab.Check(syscall.Kill(stopped, syscall.SIGKILL))
	n.awaitCounting()
	n.wantNoSuspicion()

	n.Far.Process.Kill()
	n.Far.Start()
	n.awaitCounting()
	n.awaitCounting()
	n.wantNoSuspicion()

	n.Router.Process.Kill()
	n.Router.Start()
	n.awaitCounting()
	n.wantNoSuspicion()
	if far := n.Far.Read("/features/fancy").GetFeatures().GetFancy().GetInterface(n.Link.B.Name); len(far.Report) > 0 {
		t.Errorf("the far end has %d reports", len(far.Report))
	}
}

func TestCongestedEgressRaisesNoAlarm(t *testing.T) {
	n := newNetwork(t, "", false)
	n.Link.A.Congest(100 * time.Millisecond)
	probes := n.Probe(400)
	n.Lab.Await("the egress to overflow", func() error {
		if f := n.Fancy(); f.GetCounters().GetExcusedPackets() < 2000 && len(f.Report) == 0 {
			return fmt.Errorf("%d packets were excused, and the neighbor is %v", f.GetCounters().GetExcusedPackets(), f.NeighborState)
		}
		return nil
	})
	n.Link.A.Congest(0)
	n.awaitCounting()
	n.wantNoSuspicion()
	if probes.Stop().Lost() < 1000 {
		t.Error("the probes saw no congestion")
	}
}

func TestPlainNeighbor(t *testing.T) {
	n := newNetwork(t, "", true)
	n.AwaitNeighbor(model.Interface_NeighborState_NONE)
	n.Lab.Transfer(n.Source, n.Sink, n.Dsts[0], 100_000)
	if text, err := n.Router.Ctl("show", "fancy"); err != nil || !strings.Contains(text, "no FANcY neighbor") {
		t.Errorf("show fancy says\n%s (%v)", text, err)
	}

	n.Router.Manage(func(ctx context.Context, c *client.Client) error {
		err := c.Merge(ctx, "/features/fancy/config", []byte(`{"memory": 200000, "width": 1000}`))
		if err == nil || !strings.Contains(err.Error(), "the data plane has 65536") {
			t.Errorf("a tree that does not fit: %v", err)
		}
		return nil
	})
}

func TestHeaviestPrefixesGetCounters(t *testing.T) {
	n := newNetwork(t, "auto-dedicated: 1", false)
	n.Probe(10)
	n.Lab.Probe(lab.Probes{From: n.Source, To: n.Sink, Dsts: n.Dsts[5:6], Rate: 1000})
	n.Lab.Await("the heaviest prefix", func() error {
		if got := n.Router.Read("/features/fancy").GetFeatures().GetFancy().HeaviestPrefixes; !slices.Equal(got, []string{sites[5].String()}) {
			return fmt.Errorf("they are %v", got)
		}
		return nil
	})
	n.Link.A.Drop(lab.To(sites[5]), 1)
	n.awaitReports(fmt.Sprintf("PREFIX [%v]", sites[5]))
}
