package topo_test

import (
	"testing"
	"time"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

// The benchmarks are fair only if the scripted upstreams, and the
// configurations written for the other routers, do what they say.
func TestOtherRoutersFollowTheScript(t *testing.T) {
	for name, kind := range map[string]func(testing.TB) router.Kind{"FRR": labtest.FRR, "BIRD": labtest.BIRD} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			sites := append(table.Sites(3), lab.Prefixes("2001:db8:1::/48")...)
			b := topo.NewBorder(labtest.New(t), topo.BorderSpec{
				Router: kind(t), Tables: table.Generate(2000, 200), Sites: sites, BFD: 300 * time.Millisecond,
			})
			b.AwaitVia(0)

			primary := b.Upstreams[0]
			primary.WithdrawAt(1000, sites)
			b.AwaitVia(1)
			primary.Announce(table.Each(sites))
			b.AwaitVia(0)

			// Only a BFD session that the router too has seen up can fail.
			if name == "FRR" {
				awaitShown(b.Router, "Status: Up", "show", "bgp", "neighbors", "192.168.1.2")
			} else {
				awaitShown(b.Router, "192.168.1.2 eth1 Up", "show", "bfd", "sessions")
			}
			b.Uplinks[0].Silence()
			b.AwaitVia(1)
			b.Uplinks[0].Heal()
			b.AwaitVia(0)
			if st := primary.Status(); st.Sessions < 2 || st.BFDFailures == 0 || st.Announced != 0 {
				t.Errorf("the primary upstream saw %+v", st)
			}
		})
	}
}
