package demo

import (
	"fmt"
	"strings"
	"time"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

func init() {
	register(scenario{
		name:    "silent",
		summary: "A remote link dies with no word from BGP, and Blink hears it from TCP",
		story: `nosd has three upstreams, and carries 200 TCP connections to a prefix by way of the first.
			Then that upstream loses all that it forwards, while its BGP and BFD sessions stay up. The
			best backup is no use either: it sends the traffic straight back.`,
		play: playSilent,
	})
}

func playSilent(s *stage) {
	var n *topo.Silent
	s.step(fmt.Sprintf("Building the network and starting %d TCP connections", topo.SilentFlows), func() {
		n = topo.NewSilent(s.lab, topo.SilentSpec{Router: s.nosd, Upstreams: 3, BFD: 300 * time.Millisecond})
		n.Loop(1)
	})
	s.dataPlane(n.Router)
	var delivery lab.Delivery
	s.step("Probing, and breaking the link behind the primary upstream", func() {
		probes := n.Probe(500)
		s.fault("upstream1 starts to lose all that it forwards", func() { n.Blackhole(0) })
		probes.AwaitDelivery()
		s.lab.Sleep(1500 * time.Millisecond)
		delivery = probes.Stop()
	})
	s.blinkFindings(n.Router)
	s.outage("Traffic to the prefix", delivery)
}

// blinkFindings puts on the timeline what Blink has found in the data plane.
func (s *stage) blinkFindings(r *router.Router) {
	for _, f := range r.Read("/features/blink").GetFeatures().GetBlink().Finding {
		text := map[model.E_Finding_Kind]string{
			model.Finding_Kind_FAILURE:   fmt.Sprintf("%d flows retransmit by way of %%s, so the prefix moves and the flows test the backups", f.GetRetransmittingFlows()),
			model.Finding_Kind_LOOP:      "%s is a loop",
			model.Finding_Kind_BLACKHOLE: "%s is a blackhole",
			model.Finding_Kind_SETTLED:   "the flows have restarted, and all settle on %s",
		}[f.Kind]
		if text != "" {
			s.note(time.Unix(0, int64(f.GetTime())), "%s: Blink: "+text, r.Node.Name, strings.Join(f.NextHops, ", "))
		}
	}
}
