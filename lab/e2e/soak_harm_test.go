package e2e

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/lab"
)

const staticProtocol = "/network-instances/network-instance[name=DEFAULT]/protocols/protocol[identifier=STATIC][name=STATIC]"

func (s *soak) anyUpstream() int { return s.rng.IntN(soakUpstreams) }

// someSites returns a run of up to n sites. The first site, which has the TCP
// flows, is never among them.
func (s *soak) someSites(n int) []netip.Prefix {
	rest := s.sites[1+s.rng.IntN(len(s.sites)-1):]
	return rest[:min(1+s.rng.IntN(n), len(rest))]
}

// announce sends sites through one of four transit ASes. The longer paths of
// higher ranks, and each upstream's own share of length, leave no ties.
func (s *soak) announce(upstream int, sites []netip.Prefix, transit, rank int) {
	origin := uint32(3000 + s.rng.IntN(1000))
	path := append([]uint32{uint32(1000 + upstream), uint32(2000 + 10*upstream + transit)},
		slices.Repeat([]uint32{origin}, 1+upstream+rank*soakUpstreams)...)
	s.Upstreams[upstream].Announce(table.Table{{Path: path, Prefixes: sites}})
	for _, p := range sites {
		s.paths[upstream][p] = len(path)
	}
}

func (s *soak) withdraw(upstream, perSecond int, sites []netip.Prefix) {
	s.Upstreams[upstream].WithdrawAt(perSecond, sites)
	for _, p := range sites {
		delete(s.paths[upstream], p)
	}
}

// quarter returns the sites that rest behind one transit AS.
func (s *soak) quarter(transit int) []netip.Prefix {
	return s.sites[len(s.sites)*transit/4 : len(s.sites)*(transit+1)/4]
}

// restore returns to the routes and the configuration of the start.
func (s *soak) restore() {
	for upstream := range soakUpstreams {
		for transit := range 4 {
			s.announce(upstream, s.quarter(transit), transit, 0)
		}
	}
	s.Router.Manage(func(ctx context.Context, c *client.Client) error { return c.Delete(ctx, staticProtocol) })
	clear(s.pinned)
}

func (s *soak) churn() {
	for range 20 {
		s.announce(s.anyUpstream(), s.someSites(100), s.rng.IntN(4), s.rng.IntN(3))
		s.withdraw(s.anyUpstream(), 1e6, s.someSites(40))
	}
	gone := s.someSites(10)
	for upstream := range soakUpstreams {
		s.withdraw(upstream, 1e6, gone)
	}
}

// burst is a remote link's failure, for SWIFT.
func (s *soak) burst() { s.withdraw(0, 2000, s.quarter(1+s.rng.IntN(3))) }

func (s *soak) flap() {
	link := s.Uplinks[s.anyUpstream()]
	for range 1 + s.rng.IntN(3) {
		link.Down()
		s.Lab.Sleep(time.Duration(s.rng.IntN(100)) * time.Millisecond)
		link.Up()
	}
}

// silence lasts for the rest of the round. Beyond an upstream, only Blink sees it.
func (s *soak) silence() {
	links := slices.Concat(s.Uplinks, s.Remote[:1])
	links[s.rng.IntN(len(links))].Silence()
}

func (s *soak) grayLoss() {
	for _, p := range slices.Concat(s.someSites(5), s.sites[s.rng.IntN(2):2]) {
		s.Uplinks[0].A.Drop(lab.To(p), []float64{0.1, 0.5, 1}[s.rng.IntN(3)])
	}
}

func (s *soak) heal() {
	for _, link := range slices.Concat(s.Uplinks, s.Remote) {
		link.Heal()
	}
}

func (s *soak) resetSession() { s.Upstreams[s.anyUpstream()].Reset() }

// pin overrides BGP with a static route, by a Set.
func (s *soak) pin() {
	site, upstream := s.someSites(1)[0], s.anyUpstream()
	hop := s.Uplinks[upstream].B.IPv4
	if site.Addr().Is6() {
		hop = s.Uplinks[upstream].B.IPv6
	}
	s.set(staticProtocol, fmt.Sprintf(`{"config": {"identifier": "STATIC", "name": "STATIC"}, "static-routes": {"static": [{
		"prefix": %[1]q, "config": {"prefix": %[1]q},
		"next-hops": {"next-hop": [{"index": "0", "config": {"index": "0", "next-hop": %[2]q}}]}}]}}`, site, hop))
	s.pinned[site] = upstream
}

// toggle turns a feature off and on again, by Sets.
func (s *soak) toggle() {
	features := []string{"swift", "blink", "fancy/interfaces/interface[name=eth1]", "ffc", "pathvector"}
	path := "/features/" + features[s.rng.IntN(len(features))] + "/config/enabled"
	s.set(path, "false")
	s.set(path, "true")
}

func (s *soak) set(path, json string) {
	s.Router.Manage(func(ctx context.Context, c *client.Client) error { return c.Merge(ctx, path, []byte(json)) })
}

func (s *soak) killPlugin() {
	plugins := s.Router.Read("/plugins").Plugin
	names := slices.Sorted(maps.Keys(plugins))
	pid := int(plugins[names[s.rng.IntN(len(names))]].GetPid())
	// A plugin that is being restarted has no process.
	if slices.Contains(s.Router.Process.Family()[1:], pid) {
		s.Lab.Check(syscall.Kill(pid, syscall.SIGKILL))
	}
}

func (s *soak) killDaemon(r *router.Router) {
	if r != nil {
		r.Process.Kill()
		r.Start()
	}
}
