package demo

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/internal/lab/upstream"
	"github.com/nosd-router/nosd/lab"
)

func init() {
	register(scenario{
		name:    "all",
		summary: "Four kinds of failure in a row, each met by its own detector",
		story: `nosd runs BFD, FANcY, Blink and SWIFT at once, and has three upstreams, of which the first is
			another nosd. Four prefixes are probed, and four things go wrong, one after the other. Nothing is
			repaired, so in the end all four detectors hold traffic on the third upstream, through one table.`,
		play: playAll,
	})
}

// allNetwork has a site for each detector to save. The gray and the local one
// are behind the first upstream, the others behind the second.
type allNetwork struct {
	*topo.Border
	gray, silent, burst, local netip.Prefix
	second                     *upstream.Speaker
	// behind are the prefixes that share a remote AS link with the burst site,
	// which is the last of them.
	behind []netip.Prefix
}

func playAll(s *stage) {
	var n *allNetwork
	s.step("Building the network and starting two nosd routers", func() { n = newAllNetwork(s) })
	s.dataPlane(n.Router)
	for _, act := range []struct {
		detector, fault string
		site            netip.Prefix
		cause           func()
	}{
		{"FANcY", "the link to upstream1 starts to drop one prefix", n.gray, func() { n.Uplinks[0].A.Drop(lab.To(n.gray), 1) }},
		{"Blink", "upstream2 starts to lose a prefix, and says nothing", n.silent, func() { n.Remote[1].A.Drop(lab.To(n.silent), 1) }},
		{"SWIFT", "an AS link behind upstream2 dies, and 9,000 withdrawals start to trickle in", n.burst, func() {
			n.Remote[1].A.Drop(lab.To(n.burst), 1)
			go n.second.WithdrawAt(3000, n.behind)
		}},
		{"BFD", "the link to upstream1 falls silent", n.local, n.Uplinks[0].Silence},
	} {
		s.step("Waiting for "+act.detector, func() {
			probes := s.lab.Probe(lab.Probes{From: n.Source, To: n.Sink, Dsts: lab.Hosts(act.site), Rate: 500})
			s.fault(act.fault, act.cause)
			probes.AwaitDelivery()
			s.lab.Sleep(300 * time.Millisecond)
			s.outage(fmt.Sprintf("%v, saved by %s", act.site, act.detector), probes.Stop())
		})
	}
	s.decisions(n.Router)
}

func newAllNetwork(s *stage) *allNetwork {
	const bfd = 100 * time.Millisecond
	sites := table.Sites(4)
	n := &allNetwork{Border: topo.WireBorder(s.lab, 3, sites), gray: sites[0], silent: sites[1], burst: sites[2], local: sites[3]}
	link := n.Uplinks[0]
	border := router.Config{AS: topo.BorderAS, Extra: router.Extra{Nosd: fmt.Sprintf(
		"nosd:features: {swift: {config: {enabled: true}}, blink: {config: {enabled: true, prefixes: [%v]}}, %s}", n.silent, allFancyOn(link.A))}}
	for i, uplink := range n.Uplinks {
		border.Neighbors = append(border.Neighbors, router.Neighbor{Addr: uplink.B.IPv4, AS: uint32(topo.BorderAS + 1 + i), Passive: i > 0, BFD: bfd})
	}
	n.Router = s.nosd.Start(link.A.Node, border)
	via := []netip.Addr{n.Remote[0].B.IPv4}
	s.nosd.Start(link.B.Node, router.Config{
		AS: topo.BorderAS + 1, Redistribute: true, Extra: router.Extra{Nosd: "nosd:features: {" + allFancyOn(link.B) + "}"},
		Neighbors: []router.Neighbor{{Addr: link.A.IPv4, AS: topo.BorderAS, Export: true, BFD: bfd}},
		Static:    []router.Static{{Prefix: n.gray, Via: via}, {Prefix: n.local, Via: via}},
	})

	n.behind = append(table.Generate(9000, 0)[0].Prefixes()[1:], n.burst)
	second := table.Table{{Path: []uint32{64510, 64511, topo.SinkAS}, Prefixes: n.behind}, {Path: []uint32{64512}, Prefixes: []netip.Prefix{n.silent}}}
	third := table.Table{{Path: []uint32{64520, 64521, 64522, topo.SinkAS}, Prefixes: slices.Concat(n.behind, []netip.Prefix{n.gray, n.silent, n.local})}}
	n.second = upstream.Start(n.Uplinks[1].B, upstream.Config{AS: topo.BorderAS + 2, Table: second, BFD: bfd})
	n.second.AwaitUp()
	upstream.Start(n.Uplinks[2].B, upstream.Config{AS: topo.BorderAS + 3, Table: third, BFD: bfd}).AwaitUp()
	s.lab.Reach(n.Source, n.Sink, n.Dsts...)
	s.lab.StartFlows(lab.Flows{From: n.Source, To: n.Sink, Dsts: lab.Hosts(n.silent), Count: topo.SilentFlows})
	topo.AwaitBlink(n.Border, n.silent)
	s.lab.Await("FANcY and SWIFT", n.ready)
	first := link.A.Count(lab.To(n.local))
	s.lab.Await("the routes of upstream1", func() error {
		if s.lab.Reach(n.Source, n.Sink, n.Dsts...); first.Passed() == 0 {
			return errors.New("traffic takes the backup")
		}
		return nil
	})
	return n
}

func allFancyOn(p *lab.Port) string {
	return fmt.Sprintf("fancy: {interfaces: {interface: [{name: %s, config: {name: %[1]s, enabled: true}}]}}", p.Name)
}

func (n *allNetwork) ready() error {
	state := n.Router.Read("/features").GetFeatures()
	if state.GetFancy().GetInterface(n.Uplinks[0].A.Name).GetNeighborState() != model.Interface_NeighborState_COUNTING {
		return errors.New("FANcY has no neighbor")
	}
	if state.GetSwift().GetNeighbor(n.Uplinks[1].B.IPv4.String()).GetLink("64510-64511") == nil {
		return errors.New("the AS link is not in the tags")
	}
	return nil
}
