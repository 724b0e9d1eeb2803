package e2e

import (
	"bufio"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

var (
	soakFor  = flag.Duration("soak", 0, "how long TestSoak goes on after its first two rounds")
	soakSeed = flag.Uint64("seed", 1, "the seed of TestSoak")
)

const (
	soakUpstreams = 3
	soakSites     = 1000
	metricsAddr   = "127.0.0.1:9100" // in the router's own namespace
)

// A soak is a border whose first upstream is a second nosd, so that FANcY, the
// tunnels and the path vectors have a neighbor. It keeps a model of what the
// border router should do.
type soak struct {
	*topo.Border
	rng      *rand.Rand
	neighbor *router.Router

	sites  []netip.Prefix                 // announced by BGP
	paths  []map[netip.Prefix]int         // the length of each upstream's path
	pinned map[netip.Prefix]int           // the upstream that a static route names
	fixed  map[netip.Prefix]int           // the upstream of a prefix that is not BGP's
	counts map[netip.Prefix][]lab.Counter // what each upstream passes on
}

// TestSoak harms a router in every way at once, round after round, and checks
// after each that it has come back to exactly the right state.
func TestSoak(t *testing.T) {
	t.Parallel()
	s := newSoak(t)
	var atRest int
	s.Lab.Await("the routes to be written", func() error { atRest = s.routes(); return expect(atRest > 0, "some wait") })

	var first footprint
	start := time.Now()
	for round := 1; round <= 2 || time.Since(start) < *soakFor; round++ {
		harms := []func(){s.churn, s.churn, s.burst, s.flap, s.silence, s.grayLoss, s.resetSession, s.pin, s.toggle, s.killPlugin}
		// A new daemon forgets its leaks, so the second half has only one.
		victim := []*router.Router{s.Router, s.neighbor, nil}[s.rng.IntN(3)]
		if round == 1 {
			victim = s.Router
		} else if victim == s.Router && time.Since(start) >= *soakFor/2 {
			victim = s.neighbor
		}
		harms = append(harms, func() { s.killDaemon(victim) })
		s.rng.Shuffle(len(harms), func(i, j int) { harms[i], harms[j] = harms[j], harms[i] })
		for _, harm := range harms {
			harm()
			s.Lab.Sleep(time.Duration(s.rng.IntN(200)) * time.Millisecond)
		}
		s.heal()
		s.converge()
		s.awaitRoutes(atRest - s.unrouted())

		// Only in the same state are footprints comparable.
		s.restore()
		s.converge()
		s.awaitRoutes(atRest)
		if round == 1 {
			first = s.footprint()
		}
		var now footprint
		s.Lab.Await("the footprint to shrink", func() error { now = s.footprint(); return now.within(first) })
		t.Logf("round %d after %v: %+v", round, time.Since(start).Round(time.Second), now)
	}
	if a := s.Router.Read("/arbiter/totals").GetArbiter(); a != nil {
		for key, total := range a.Total {
			t.Logf("since the last restart: %d times %v by %s", total.GetEvents(), key.Action, key.Source)
		}
	}
}

func newSoak(t *testing.T) *soak {
	s := &soak{
		rng: rand.New(rand.NewPCG(*soakSeed, 0)), sites: table.Sites(soakSites),
		pinned: map[netip.Prefix]int{}, fixed: map[netip.Prefix]int{tunneled: 0, interior: 0},
		counts: map[netip.Prefix][]lab.Counter{},
	}
	for i := range soakSites / 20 {
		s.sites = append(s.sites, netip.MustParsePrefix(fmt.Sprintf("2001:db8:%x::/48", i+1)))
	}
	nosd := labtest.Nosd(t)
	s.Border = topo.NewBorder(labtest.New(t), topo.BorderSpec{
		Router: nosd, Tables: make([]table.Table, soakUpstreams), BFD: 150 * time.Millisecond, GracefulRestart: true,
		Extra: router.Extra{Nosd: topo.AllDetectors + impatient + soakIngress},
		Prepare: func(b *topo.Border) {
			b.Router.Args = []string{"--metrics", metricsAddr}
			sink := b.Remote[0].B
			s.neighbor = nosd.Start(b.Remote[0].A.Node, router.Config{
				Extra: router.Extra{Nosd: soakEgress},
				Static: []router.Static{
					{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Via: []netip.Addr{sink.IPv4}},
					{Prefix: netip.MustParsePrefix("::/0"), Via: []netip.Addr{sink.IPv6}},
				},
			})
		},
	})
	all := slices.AppendSeq(slices.Clone(s.sites), maps.Keys(s.fixed))
	s.Sink.Own(all...)
	s.Dsts = lab.Hosts(all...)
	for _, p := range all {
		for _, remote := range s.Remote {
			s.counts[p] = append(s.counts[p], remote.A.Count(lab.To(p)))
		}
	}
	for range soakUpstreams {
		s.paths = append(s.paths, map[netip.Prefix]int{})
	}
	s.restore()
	s.converge()
	s.Lab.StartFlows(lab.Flows{From: s.Source, To: s.Sink, Dsts: s.Dsts[:1], Count: 80, Interval: 200 * time.Millisecond})
	s.Probe(2) // gives FANcY something to count
	return s
}

// The prefixes of an FFC flow and of the path-vector protocol.
var (
	tunneled = netip.MustParsePrefix("198.51.100.0/24")
	interior = netip.MustParsePrefix("203.0.113.0/24")
)

// impatient scales the detectors down to a small table and short rounds.
const impatient = `
---
nosd:arbiter: {config: {hold-down: 100, max-hold-down: 400}}
nosd:features:
  swift: {config: {lease: 3000, burst-window: 1000, burst-start: 100, inference-interval: 100, min-link-prefixes: 50}}
  blink: {config: {hold-time: 2000, lease: 3000}}
  fancy: {config: {recovery-time: 1000, dedicated-prefixes: [172.16.0.0/24]}}
`

const soakIngress = `
---
nosd:features:
  core:
    config: {router: 1}
    neighbors: {neighbor: [{router: 2, config: {router: 2, interface: eth1, address: 192.168.1.2}}]}
  pathvector:
    config: {enabled: true}
    routers: {router: [{number: 2, config: {number: 2, prefixes: [203.0.113.0/24]}}]}
  ffc:
    config: {enabled: true}
    flows:
      flow:
        - name: soak
          config: {name: soak, prefixes: [198.51.100.0/24], rate: "1000000000"}
          tunnels: {tunnel: [{label: 1012, config: {label: 1012, path: [2]}}]}
`

const soakEgress = `
nosd:arbiter: {config: {hold-down: 100, max-hold-down: 400}}
nosd:features:
  core:
    config: {router: 2}
    neighbors: {neighbor: [{router: 1, config: {router: 1, interface: eth0, address: 192.168.1.1}}]}
  pathvector: {config: {enabled: true}}
  ffc:
    config: {enabled: true}
    labels: {label: [{label: 1012, config: {label: 1012}}]}
  fancy:
    config: {recovery-time: 1000}
    interfaces: {interface: [{name: eth0, config: {name: eth0, enabled: true}}]}
`

// want returns the upstream that a prefix should leave by, or -1 for none.
func (s *soak) want(p netip.Prefix) int {
	for _, overriding := range []map[netip.Prefix]int{s.fixed, s.pinned} {
		if upstream, ok := overriding[p]; ok {
			return upstream
		}
	}
	best := -1
	for i, lengths := range s.paths {
		// Between equal paths the choice may be that of the older, so none are equal.
		if length, ok := lengths[p]; ok && (best < 0 || length < s.paths[best][p]) {
			best = i
		}
	}
	return best
}

func (s *soak) unrouted() (n int) {
	for _, p := range s.sites {
		if s.want(p) < 0 {
			n++
		}
	}
	return n
}

// converge waits until the arbiter is at rest and every prefix is forwarded as
// the model says.
func (s *soak) converge() {
	s.AwaitSessions()
	s.Lab.Await("the arbiter to let go", func() error {
		if a := s.Router.Read("/arbiter/reroutes").GetArbiter(); a != nil && len(a.Reroute) > 0 {
			return fmt.Errorf("it holds %q", slices.Sorted(maps.Keys(a.Reroute)))
		}
		return nil
	})
	s.Lab.Await("forwarding to agree with the model", s.agrees)
}

func (s *soak) agrees() error {
	before := s.passed()
	probes := s.Probe(10)
	probes.AwaitRounds(2)
	delivery, after := probes.Stop(), s.passed()
	var routed []netip.Prefix
	for p := range s.counts {
		want := s.want(p)
		for upstream := range soakUpstreams {
			if took := after[p][upstream] > before[p][upstream]; took != (upstream == want) {
				return fmt.Errorf("%v should take upstream%d (0 is none); upstream%d carried it: %v", p, want+1, upstream+1, took)
			}
		}
		if want >= 0 {
			routed = append(routed, p)
		}
	}
	d := delivery.To(lab.Hosts(routed...)...)
	return expect(d.Lost() == 0, "%v", d)
}

func (s *soak) passed() map[netip.Prefix][]uint64 {
	passed := make(map[netip.Prefix][]uint64, len(s.counts))
	for p, counters := range s.counts {
		for _, c := range counters {
			passed[p] = append(passed[p], c.Passed())
		}
	}
	return passed
}

// routes returns how many routes the data plane holds, or -1 while some are
// stale or unwritten. Routes to neighbors come and go, and are not counted.
func (s *soak) routes() (n int) {
	state := s.Router.Read("/data-plane/tables", "/network-instances/network-instance/afts")
	for _, table := range state.GetDataPlane().Table {
		if table.GetStale()+table.GetWaiting() > 0 {
			return -1
		}
	}
	afts := state.GetNetworkInstance("DEFAULT").GetAfts()
	for _, prefix := range slices.AppendSeq(slices.Collect(maps.Keys(afts.Ipv4Entry)), maps.Keys(afts.Ipv6Entry)) {
		if !netip.MustParsePrefix(prefix).IsSingleIP() {
			n++
		}
	}
	return n
}

func (s *soak) awaitRoutes(want int) {
	s.Lab.Await("the number of routes", func() error {
		got := s.routes()
		return expect(got == want, "there are %d, and should be %d", got, want)
	})
}

// A footprint is what must not grow.
type footprint struct{ Goroutines, Descriptors, Processes, Tags, Groups, MB int }

func (s *soak) footprint() footprint {
	s.Lab.Await("every plugin to run", func() error {
		for name, p := range s.Router.Read("/plugins").Plugin {
			if !p.GetRunning() {
				return fmt.Errorf("%s does not: %s", name, p.GetLastError())
			}
		}
		return nil
	})
	plane, usage := s.Router.Read("/data-plane/tables").GetDataPlane(), s.Router.Node.Usage()
	return footprint{
		Goroutines: s.metric("go_goroutines"), Descriptors: usage.Descriptors, Processes: len(s.Router.Process.Family()),
		Tags: int(plane.GetTable("tags").GetUsed()), Groups: int(plane.GetTable("groups").GetUsed()), MB: int(usage.Memory / 1e6),
	}
}

func (f footprint) within(first footprint) error {
	return expect(f.Goroutines <= first.Goroutines+10 && f.Descriptors <= first.Descriptors+5 && f.Processes <= first.Processes &&
		f.Tags <= first.Tags+20 && f.Groups <= first.Groups+10 && f.MB <= first.MB+60, "it was %+v and is %+v", first, f)
}

func (s *soak) metric(name string) (value int) {
	web := http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       s.Router.Node.Dial,
	}}
	response, err := web.Get("http://" + metricsAddr + "/metrics")
	s.Lab.Check(err)
	defer func() { _ = response.Body.Close() }()
	lines := bufio.NewScanner(response.Body)
	for lines.Scan() {
		if text, ok := strings.CutPrefix(lines.Text(), name+" "); ok {
			_, err := fmt.Sscan(text, &value)
			s.Lab.Check(err)
			return value
		}
	}
	s.Lab.Check(cmp.Or(lines.Err(), errors.New("there is no metric "+name)))
	return 0
}
