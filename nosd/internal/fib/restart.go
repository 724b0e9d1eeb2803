package fib

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// adopt takes over the tables of the daemon before this one, without a write to
// them. Its routes go on forwarding through its tags, beside the new ones. Only
// its failure state is undone, since nobody renews the evidence for that.
func (f *FIB) adopt(old *asic.Tables) {
	links := map[asic.LinkID]bool{}
	for _, tag := range old.Tags {
		f.eachPart(tag, func(asic.GroupID) {}, func(id asic.LinkID) { links[id] = true })
	}
	f.links.adopt(maps.Keys(links))
	f.tags.adopt(maps.Keys(old.Tags))
	f.groups.adopt(maps.Keys(old.Groups))
	f.nextHops.adopt(maps.Keys(old.NextHops))
	for _, route := range old.Routes {
		e, _ := f.prefixes.Entry(route.Key)
		f.setHave(f.family(route.Key), e, tagStale)
	}

	// A port that fails meanwhile must still move the old routes to their backups.
	names := map[asic.PortID]string{}
	for _, port := range old.Ports {
		names[port.ID] = port.Name
	}
	for id, hop := range old.NextHops {
		f.steering.addHop(id, hopKey{action: hop.Action, neighbor: ports.Neighbor{Port: names[hop.Port]}})
	}
	f.steering.assume(old.Failures)
	f.opts.Adopt = nil
	f.flush()
}

// awaitsBGP tells whether all that a prefix has is what BGP's route would replace,
// and could lose its traffic: the route that covers it, or a floating one that
// discards. Its stale route is the better guess until the sweep.
func (f *FIB) awaitsBGP(prefix netip.Prefix, e entry) bool {
	if e.flags&isSpecial == 0 || e.learned.id() != 0 {
		return false
	}
	routes := f.specials[prefix].routes
	return len(routes) == 0 || routes[0].Distance > DistanceEBGP &&
		slices.ContainsFunc(routes[0].Vias, func(v Via) bool { return v.Action == asic.Discard })
}

// Sweep removes what is left of the adopted tables, and returns the number of
// routes that routing did not bring back.
func (f *FIB) Sweep() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	swept := f.families[0].stale + f.families[1].stale
	if swept > 0 {
		f.distrust(func(e entry) bool { return e.have.id() == tagStale })
	}
	f.tags.disown()
	f.links.disown()
	f.groups.disown()
	f.nextHops.disown()
	f.flush()
	return swept
}

// Rewrite writes everything again, for a data plane that may have lost it.
func (f *FIB) Rewrite() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.nextHops.distrust()
	f.groups.distrust()
	f.tags.distrust()
	f.steering.distrust()
	f.distrust(func(e entry) bool { return isTag(e.have.id()) })
	f.flush()
}

// distrust queues the prefixes that match as if their last write had failed.
func (f *FIB) distrust(match func(entry) bool) {
	for prefix, e := range f.prefixes.All() {
		if match(e) {
			f.setHave(f.family(prefix), f.prefixes.Find(prefix), tagUnknown)
			f.requeue(prefix, 0)
		}
	}
}
