package topo

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/ops"
	"github.com/nosd-router/nosd/lab"
)

// The ASes behind the upstreams of a [RemoteOutage].
const (
	NearAS   = 64505
	FarAS    = 64506
	DetourAS = 64503
	// firstOrigin is the AS of the first site. Each has its own.
	firstOrigin = 4_200_000_000
)

// SparedSites is the number of sites of a [RemoteOutage] that do not cross the
// link. They come last in [table.Sites].
const SparedSites = 4

// RemoteOutageSpec describes a [RemoteOutage].
type RemoteOutageSpec struct {
	Router router.Kind
	// Tables are the two upstreams' views of what lies beyond FarAS.
	Tables []table.Table
	// Behind is the number of sites behind the link that fails.
	Behind int
	Extra  router.Extra
}

// A RemoteOutage is a Border, as in Figure 1 of SWIFT's paper, where nearly all
// routes cross one link that is two ASes away.
//
//	          ┌─ upstream1 ── NearAS ─╳─┐
//	router ───┤                 │       FarAS ── 99% of the table, and Behind
//	          │       1%, and Spared    │
//	          └─ upstream2 ── DetourAS ─┘
type RemoteOutage struct {
	*Border
	// Behind are the sites that the link leads to, spread through the table.
	// Spared are reached through NearAS too, but not over the link.
	Behind, Spared []netip.Prefix
	// Lost is what upstream1 cannot reach without the link, Behind included.
	Lost table.Table
}

// NewRemoteOutage builds the network. The tables wait for [Border.Load].
func NewRemoteOutage(l *lab.Lab, spec RemoteOutageSpec) *RemoteOutage {
	sites := table.Sites(spec.Behind + SparedSites)
	o := &RemoteOutage{Behind: sites[:spec.Behind], Spared: sites[spec.Behind:]}
	var behind table.Table
	for i, site := range o.Behind {
		behind = append(behind, table.Each([]netip.Prefix{site}, uint32(firstOrigin+i))...)
	}
	near, far := splitOff(spec.Tables[0], spec.Tables[0].Len()/100)
	o.Lost = far.Spread(behind...).Via(NearAS, FarAS)
	aside := table.Each(o.Spared, SinkAS)
	o.Border = NewBorder(l, BorderSpec{Router: spec.Router, Sites: sites, Hold: true, Extra: spec.Extra, Tables: []table.Table{
		slices.Concat(slices.Concat(near, aside).Via(NearAS), o.Lost),
		slices.Concat(spec.Tables[1], aside, behind).Via(DetourAS, DetourAS, FarAS),
	}})
	return o
}

// splitOff cuts a table after at most n routes.
func splitOff(t table.Table, n int) (head, rest table.Table) {
	i := 0
	for ; i < len(t) && len(t[i].Prefixes) <= n; i++ {
		n -= len(t[i].Prefixes)
	}
	return t[:i], t[i:]
}

// AwaitTags waits until nosd's tags name the link for every site behind it.
func (o *RemoteOutage) AwaitTags() {
	o.Router.Manage(func(_ context.Context, c *client.Client) error {
		for _, site := range o.Behind {
			o.Lab.Await("SWIFT to encode the link", func() error {
				found, err := client.Collect[ops.Explanation](o.Lab.Context(), c, ops.Explain, ops.ExplainRequest{Prefix: site})
				if err == nil && !slices.Contains(found[0].Links, ops.ASLink{From: NearAS, To: FarAS}) {
					err = fmt.Errorf("%v has %v", site, found[0].Links)
				}
				return err
			})
		}
		return nil
	})
}

// Cut fails the link in the data plane. BGP hears nothing of it.
func (o *RemoteOutage) Cut() {
	for _, site := range o.Behind {
		o.Remote[0].A.Drop(lab.To(site), 1)
	}
}

// Withdraw has upstream1 withdraw what it has lost, so many routes a second, in
// the background. The channel is closed when it is done.
func (o *RemoteOutage) Withdraw(perSecond int) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		defer close(done)
		o.Upstreams[0].WithdrawAt(perSecond, o.Lost.Prefixes())
	}()
	return done
}

// SparedOnBackup returns a function that tells how many packets for the spared
// sites have taken upstream2 since this call.
func (o *RemoteOutage) SparedOnBackup() func() uint64 {
	var counters []lab.Counter
	for _, site := range o.Spared {
		counters = append(counters, o.Remote[1].A.Count(lab.To(site)))
	}
	return func() (n uint64) {
		for _, c := range counters {
			n += c.Passed()
		}
		return n
	}
}
