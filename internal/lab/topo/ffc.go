package topo

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/ffc"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/lab"
)

// The amounts of a [Backbone], in Mbit/s.
const (
	BackboneCapacity = 10
	// backboneLoad is the part of its demand that each source offers. The rest
	// is for Ethernet's overhead and for the unevenness of hashing.
	backboneLoad = 0.8
)

var (
	backboneRouters = []string{"a", "b", "x", "y", "d"} // numbered from 1
	backboneLinks   = []string{"a-d", "a-x", "b-d", "b-x", "b-y", "x-d", "y-d"}
	backboneDemands = map[string]float64{"a": 5, "b": 15}
	// BackboneSites are the prefixes behind d.
	BackboneSites = lab.Prefixes("198.18.0.0/24", "2001:db8:d::/48")
)

// A Backbone is five nosd routers on links of [BackboneCapacity]. A host behind
// a sends 5 Mbit/s to one behind d, and a host behind b sends 15.
//
//	a ───────────┐
//	└──── x ──── d ── sink
//	┌─────┘     ││
//	b ──────────┘│
//	└──── y ─────┘
//
// Nothing but an FFC plan tells the routers how to reach the sink. Replies take
// a link of their own.
type Backbone struct {
	Lab     *lab.Lab
	Routers map[string]*router.Router
	Links   map[string]*lab.Link // by name, as in "x-d"
	Sources map[string]*lab.Node // by ingress
	Sink    *lab.Node
	// Plan is the last that was applied, and PlanFile its file.
	Plan     *ffc.Plan
	PlanFile string

	plans int
}

// NewBackbone builds a backbone and starts its routers, with no plan. Prepare,
// unless nil, may add to each router's configuration.
func NewBackbone(l *lab.Lab, nosd router.Kind, prepare func(*Backbone, *lab.Node, *router.Config)) *Backbone {
	b := &Backbone{Lab: l, Routers: map[string]*router.Router{}, Links: map[string]*lab.Link{}, Sources: map[string]*lab.Node{}, Sink: l.Host("sink")}
	nodes := map[string]*lab.Node{}
	for _, name := range backboneRouters {
		nodes[name] = l.Host(name)
	}
	subnets := 0
	connect := func(from, to *lab.Node) *lab.Link {
		subnets++
		return l.Connect(from, to, fmt.Sprintf("10.0.%d.0/24", subnets), fmt.Sprintf("fd00:%d::/64", subnets))
	}
	for _, name := range backboneLinks {
		link := connect(nodes[name[:1]], nodes[name[2:]])
		link.SetMTU(1504) // room for the label
		link.Limit(BackboneCapacity * 1e6)
		b.Links[name] = link
	}
	for _, ingress := range []string{"a", "b"} {
		b.Sources[ingress] = l.Host("behind-" + ingress)
		access, replies := connect(nodes[ingress], b.Sources[ingress]), connect(b.Sink, b.Sources[ingress])
		b.Sources[ingress].Gateway(access.A)
		b.Sink.Route(access.B.IPv4.String()+"/32", replies.B.IPv4)
		b.Sink.Route(access.B.IPv6.String()+"/128", replies.B.IPv6)
	}
	exit := connect(nodes["d"], b.Sink)
	b.Sink.Own(BackboneSites...)

	for _, name := range backboneRouters {
		c := router.Config{Extra: router.Extra{Nosd: coreOf(nodes[name])}}
		if name == "d" {
			c.Static = []router.Static{{Prefix: BackboneSites[0], Via: []netip.Addr{exit.B.IPv4}}, {Prefix: BackboneSites[1], Via: []netip.Addr{exit.B.IPv6}}}
		}
		if prepare != nil {
			prepare(b, nodes[name], &c)
		}
		b.Routers[name] = nosd.Start(nodes[name], c)
	}
	return b
}

func backboneNumber(name string) int { return slices.Index(backboneRouters, name) + 1 }

func coreOf(n *lab.Node) string {
	var neighbors []string
	for _, p := range n.Ports {
		if number := backboneNumber(p.Peer.Node.Name); number > 0 {
			neighbors = append(neighbors, fmt.Sprintf("{router: %d, config: {router: %[1]d, interface: %s, address: %v}}", number, p.Name, p.Peer.IPv4))
		}
	}
	return fmt.Sprintf(`"nosd:features": {core: {config: {router: %d}, neighbors: {neighbor: [%s]}}}`, backboneNumber(n.Name), strings.Join(neighbors, ", "))
}

// Ctl runs nosctl against a router, and ends the run if it fails.
func (b *Backbone) Ctl(name string, args ...string) string {
	out, err := b.Routers[name].Ctl(args...)
	if err != nil {
		b.Lab.Fatalf("nosctl %s: %v\n%s", strings.Join(args, " "), err, out)
	}
	return out
}

// MakePlan runs `nosctl ffc plan` with some more flags, and returns the plan's file.
func (b *Backbone) MakePlan(flags ...string) string {
	network := "unit: Mbps\nlinks:\n"
	for _, name := range backboneLinks {
		network += fmt.Sprintf("- {src: %s, dst: %s, capacity: %d}\n", name[:1], name[2:], BackboneCapacity)
	}
	network += fmt.Sprintf("demands:\n- {src: a, dst: d, demand: %v}\n- {src: b, dst: d, demand: %v}\n", backboneDemands["a"], backboneDemands["b"])
	b.plans++
	file, out := b.Sink.WriteFile("network.yaml", []byte(network)), filepath.Join(b.Sink.Dir, fmt.Sprintf("plan%d.json", b.plans))
	if b.PlanFile != "" {
		flags = append(flags, "--previous", b.PlanFile)
	}
	b.Ctl("d", append([]string{"ffc", "plan", "--topology", file, "--demands", file, "--out", out}, flags...)...)
	return out
}

// Inventory writes the file of routers that `nosctl ffc apply` takes, and returns its path.
func (b *Backbone) Inventory() string {
	text := "routers:\n"
	for _, name := range backboneRouters {
		text += fmt.Sprintf("  %s:\n    number: %d\n    state-dir: %q\n", name, backboneNumber(name), b.Routers[name].StateDir())
	}
	text += fmt.Sprintf("    prefixes: [%q, %q]\n", BackboneSites[0], BackboneSites[1])
	return b.Sink.WriteFile("routers.yaml", []byte(text))
}

// Install plans for ke link failures, applies the plan, and waits until every
// tunnel is up and both sources reach the sink.
func (b *Backbone) Install(ke int) {
	b.PlanFile = b.MakePlan("--ke", fmt.Sprint(ke))
	var err error
	b.Plan, err = ffc.ReadPlan(b.PlanFile)
	b.Lab.Check(err)
	b.Ctl("d", "ffc", "apply", b.PlanFile, "--routers", b.Inventory(), "--timeout", "1m")
	b.AwaitFailures()
	for _, source := range b.Sources {
		b.Lab.Reach(source, b.Sink, lab.Hosts(BackboneSites...)...)
	}
}

// State reads what a router reports of FFC.
func (b *Backbone) State(name string) *model.Features_Ffc {
	return b.Routers[name].Read("/features/ffc").GetOrCreateFeatures().GetOrCreateFfc()
}

// AwaitFailures waits until both ingresses hold exactly the given links, named
// as in "x - d", to be down; with none, until they use all their tunnels.
func (b *Backbone) AwaitFailures(links ...string) {
	for ingress := range b.Sources {
		b.Lab.Await(fmt.Sprintf("%s to hold %q to be down", ingress, links), func() error {
			state := b.State(ingress)
			if !slices.Equal(state.FailedLinks, links) {
				return fmt.Errorf("it has %q", state.FailedLinks)
			}
			for label, t := range state.Flow["d"].Tunnel {
				if len(links) == 0 && !t.GetUp() {
					return fmt.Errorf("tunnel %d is down", label)
				}
			}
			return nil
		})
	}
}

// Detour returns the name of a link into d that carries traffic of b's under
// the plan, and that b does not touch: only a notification tells b of its failure.
func (b *Backbone) Detour() string {
	for _, f := range b.Plan.Flows {
		for _, t := range f.Tunnels {
			if f.Src == "b" && len(t.Path) > 2 && t.Allocation > 0 {
				return t.Path[1] + "-d"
			}
		}
	}
	b.Lab.Fatalf("the plan sends all of b's traffic directly")
	return ""
}

// Offer starts the traffic of one ingress, as many flows of large datagrams.
func (b *Backbone) Offer(ingress string) *lab.Stream {
	const size, headers = 1200, 28
	return b.Lab.Probe(lab.Probes{
		From: b.Sources[ingress], To: b.Sink, Dsts: lab.Hosts(BackboneSites[0]), Size: size, Flows: 400,
		Rate: int(backboneLoad * backboneDemands[ingress] * 1e6 / 8 / (size + headers)),
	})
}

// A Trial is what the failure of one link did to the traffic of a Backbone.
type Trial struct {
	// Traffic is the delivery from each ingress, from a second before the failure.
	Traffic map[string]lab.Delivery
	// Rescale is b's own account of the time from the notification's arrival to
	// the change in its data plane.
	Rescale time.Duration
	// Settled is a moment by which b had rescaled: what is lost later is lost
	// to congestion.
	Settled time.Time
}

// Congestion returns how many packets were sent after the rescaling, and how many of them lost.
func (t Trial) Congestion() (sent, lost int) {
	for _, d := range t.Traffic {
		sent, lost = sent+d.Since(t.Settled).Sent(), lost+d.Since(t.Settled).Lost()
	}
	return sent, lost
}

// Try offers the traffic, calls fail, which must return when it broke a link of
// b's tunnels, and goes on for the given time after settle.
func (b *Backbone) Try(fail func() time.Time, settle, watch time.Duration) Trial {
	streams := map[string]*lab.Stream{"a": b.Offer("a"), "b": b.Offer("b")}
	trial := Trial{Traffic: map[string]lab.Delivery{}, Settled: fail().Add(settle)}
	b.Lab.Sleep(time.Until(trial.Settled.Add(watch)))
	for ingress, stream := range streams {
		trial.Traffic[ingress] = stream.Stop()
	}
	trial.Rescale = time.Duration(b.State("b").GetLastRescaleTime()) * time.Microsecond
	return trial
}
