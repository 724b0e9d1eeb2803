package demo

import (
	"fmt"
	"time"

	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

func init() {
	register(scenario{
		name:    "pathvector",
		summary: "Five data planes find new paths and a new exit by themselves",
		story: `Five nosd routers compute their paths in XDP. A customer and a peer both send to a prefix
			that leaves by another customer. First a link inside fails. Then that customer withdraws the
			prefix: the best exit that is left is a peer, which only the customer's traffic may use.`,
		play: playPathVector,
	})
}

func playPathVector(s *stage) {
	var study *topo.ExitStudy
	s.step("Building the network and starting five routers", func() { study = topo.NewExitStudy(s.lab, s.nosd) })
	s.step("Probing, and cutting the link between routers 2 and 3", func() {
		customer, peer := study.Probe(study.Customer, 2000), study.Probe(study.Peer, 2000)
		s.fault("the link between routers 2 and 3 goes down", study.Links[1].Down)
		s.lab.Sleep(time.Second)
		s.outage("Link failure, the customer's flow", customer.Stop())
		s.outage("Link failure, the peer's flow", peer.Stop())
	})
	s.step("Probing, and withdrawing the prefix at router 1", func() {
		customer, peer := study.Probe(study.Customer, 2000), study.Probe(study.Peer, 2000)
		byPeer := study.Exits[5].A.Count(lab.To(topo.AgreedPrefix))
		withdrawn := s.fault("AS3 withdraws the prefix from router 1", func() { study.Upstreams[1].Withdraw(topo.AgreedPrefix) })
		s.lab.Sleep(time.Second)
		s.outage("Withdrawal, the customer's flow", customer.Stop())
		blocked := peer.Stop()
		s.strip("Withdrawal, the peer's flow", fmt.Sprintf("%s of %s probes blocked by export policy",
			report.Count(blocked.Since(withdrawn).Lost()), report.Count(blocked.Since(withdrawn).Sent())), blocked)
		s.results = append(s.results, fmt.Sprintf("Router 5 sent %s probes to its peer, AS5.", report.Count(int(byPeer.Passed()))))
	})
}
