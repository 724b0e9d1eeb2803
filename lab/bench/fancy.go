package main

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"path"
	"syscall"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

func init() {
	register(benchmark{
		name:  "fancy",
		title: "FANcY: a link that silently drops one prefix",
		method: `Two routers of one kind run BGP and BFD at 3 x 50 ms over a link that carries 100 prefixes,
			at 100 packets a second each; in nosd, ten have a dedicated counter. The link starts to drop one
			prefix's packets, at a random moment. The time runs from then until the first packet of that
			prefix that took the backup was sent, or is given up after 3 s. nosd repeats this with 10 ms of
			delay each way, and with a fifth of FANcY's messages lost each way as well.`,
		run: benchFancy,
	})
	register(benchmark{
		name:  "fancy-healthy",
		title: "FANcY: no alarm on a healthy link",
		method: `The same two nosd routers and prefixes, with packets of 1,500 bytes, through all of this:
			1,000 routes, and ten of the prefixes with traffic, are announced and withdrawn; the upstream
			router's egress queue overflows; each plugin is killed; each daemon is killed and started again.`,
		run: benchFancyHealthy,
	})
	register(benchmark{
		name:  "fancy-accuracy",
		title: "FANcY: accuracy on Zipf traffic",
		method: `One row of the paper's Table 3, through the shipped BPF program on a virtual clock. The
			figures depend on no clock, so they are measured once; docs/fancy.md has the method and all rows.`,
		run: benchFancyAccuracy,
	})
}

var fancyHarms = []struct {
	row    string
	site   int // the first of those that are harmed
	loss   float64
	target time.Duration
}{
	{"dedicated prefix, 100% loss", 0, 1, 150 * time.Millisecond},
	{"best-effort prefix, 100% loss", 20, 1, time.Second},
	{"best-effort prefix, 10% loss", 40, 0.1, 2 * time.Second},
}

var fancyLinks = []struct {
	row     string
	delay   time.Duration
	control float64
}{{"Short link", 0, 0}, {"10 ms link", 10 * time.Millisecond, 0}, {"10 ms link, 20% of messages lost", 10 * time.Millisecond, 0.2}}

func fancyNetwork(t *trial) (*topo.Gray, []netip.Prefix) {
	sites := table.Sites(100)
	return topo.NewGray(t.lab, topo.GraySpec{Router: t.router, Sites: sites, Dedicated: sites[:10], BFD: bfdInterval}), sites
}

func benchFancy(s *session) {
	const others, flaps, idle = "Packets of other prefixes that left the link", "BFD flaps", "CPU of the upstream router without traffic, of one core"
	s.compare(func(t *trial) {
		g, sites := fancyNetwork(t)
		t.record(idle, number(100*cpuShare(t, g.Border, 2*time.Second), "%"))
		detoured, links, each := g.DetouredOthers(), fancyLinks, 2
		if t.column != nosd {
			links, each = links[:1], 1
		}
		g.Probe(100).AwaitDelivery()
		for i, link := range links {
			g.Link.Delay(link.delay)
			g.Link.A.Drop(lab.EtherType(asic.FancyEtherType), link.control)
			g.Link.B.Drop(lab.EtherType(asic.FancyEtherType), link.control)
			t.lab.Sleep(time.Second)
			for _, harm := range fancyHarms {
				for _, site := range sites[harm.site+i*each:][:each] {
					before := detoured()
					if took := fancyReroute(t, g, site, harm.loss); detoured() == before {
						t.record(link.row+": "+harm.row, took)
					} else {
						s.note("A time of %s's was left out, because other prefixes moved too.", t.column)
					}
				}
			}
		}
		t.record(others, number(float64(detoured()), ""))
		if t.column == nosd {
			t.record(flaps, number(float64(g.BFDFailures()), ""))
		}
	})
	for _, link := range fancyLinks {
		for _, harm := range fancyHarms {
			row := link.row + ": " + harm.row
			s.target(fmt.Sprintf("%s: rerouted within %v", row, harm.target), s.median(row, nosd) <= harm.target.Seconds())
		}
	}
	s.target("the other prefixes stay on the link", never(s.section.Cell(others, nosd)))
	s.target("BFD stays up", never(s.section.Cell(flaps, nosd)))
}

// fancyReroute harms a site for good, and times its first packet on the backup.
func fancyReroute(t *trial, g *topo.Gray, site netip.Prefix, loss float64) report.Value {
	detoured := g.Detoured(site)
	t.lab.Sleep(rand.N(200 * time.Millisecond))
	began := time.Now()
	g.Link.A.Drop(lab.To(site), loss)
	for detoured.Passed() == 0 && time.Since(began) < 3*time.Second {
		t.lab.Sleep(time.Millisecond)
	}
	took := duration(time.Since(began))
	took.AtLeast = detoured.Passed() == 0
	return took
}

func benchFancyHealthy(s *session) {
	const reports, counted, excused = "Reports, at either end", "Packets counted", "Packets lost to congestion, and excused"
	s.measure(nosd, func(t *trial) {
		g, sites := fancyNetwork(t)
		t.lab.Probe(lab.Probes{From: g.Source, To: g.Sink, Dsts: g.Dsts, Rate: 100, Size: 1500 - 28})
		// A restart forgets the state, so the totals are taken before each.
		totals := map[string]uint64{}
		collect := func(r *router.Router) {
			t.lab.Sleep(2 * time.Second)
			for _, port := range r.Read("/features/fancy").GetFeatures().GetFancy().Interface {
				totals[reports] += uint64(len(port.Report))
				totals[counted] += port.GetCounters().GetSentPackets()
				totals[excused] += port.GetCounters().GetExcusedPackets()
			}
		}
		began := time.Now()
		fancyChurn(t, g, sites[5:15])
		g.Link.A.Congest(50 * time.Millisecond)
		t.lab.Sleep(3 * time.Second)
		g.Link.A.Congest(0)
		for _, r := range []*router.Router{g.Far, g.Router} {
			collect(r)
			t.lab.Check(syscall.Kill(r.Process.Family()[1], syscall.SIGKILL))
			collect(r)
			r.Process.Kill()
			r.Start()
			g.AwaitNeighbor(model.Interface_NeighborState_COUNTING)
		}
		g.Backup.AwaitUp()
		collect(g.Far)
		collect(g.Router)
		t.record("Length of the run", duration(time.Since(began)))
		for _, row := range []string{counted, excused, reports} {
			t.record(row, number(float64(totals[row]), ""))
		}
	})
	s.target("no report", never(s.section.Cell(reports, nosd)) && s.median(excused, nosd) > 0)
}

// fancyChurn has the backup announce and withdraw many routes, among them longer
// ones that pull some sites' traffic off the link and let it fall back.
func fancyChurn(t *trial, g *topo.Gray, pulled []netip.Prefix) {
	routes := table.Sites(1100)[100:]
	for _, site := range pulled {
		routes = append(routes, netip.PrefixFrom(site.Addr(), site.Bits()+1))
	}
	for range 10 {
		g.Backup.Announce(table.Each(routes, topo.SinkAS))
		t.lab.Sleep(130 * time.Millisecond)
		g.Backup.Withdraw(routes...)
		t.lab.Sleep(170 * time.Millisecond)
	}
}

func benchFancyAccuracy(s *session) {
	rows := []struct{ metric, name, unit string }{
		{"%bytes", "bytes found", "%"}, {"%prefixes", "prefixes found", "%"}, {"s", "time to find", report.Seconds}, {"false", "false positives", ""},
	}
	const scope = "One prefix at 1% loss: "
	for _, r := range s.goBench("./features/fancy/internal/monitor", "Accuracy/one/^1%", "-count=1", "-benchtime=1x") {
		for _, row := range rows {
			s.record(scope+row.name, path.Base(r.name), number(r.metrics[row.metric], row.unit))
		}
	}
	for _, row := range rows[:2] {
		s.target(scope+"more "+row.name+" than with the paper's zooming", s.median(scope+row.name, nosd) > s.median(scope+row.name, "paper"))
	}
}
