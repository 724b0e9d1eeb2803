// Example is a small outside plugin. It distrusts a BGP neighbor that withdraws
// too many routes: traffic avoids that neighbor, where it has a backup, until
// the neighbor has calmed down.
//
// Its settings are {"limit": 1000}, in withdrawals a second.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"time"

	"github.com/nosd-router/nosd/plugins"
)

func main() { plugins.Serve(run) }

type watchdog struct {
	Limit int `json:"limit"`
	// withdrawals counts those since the last tick.
	withdrawals map[netip.Addr]int
	trips       int
}

func run(ctx context.Context, host *plugins.Host) (err error) {
	w := watchdog{withdrawals: map[netip.Addr]int{}}
	host.WatchRoutes(ctx)
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case event := <-host.Events():
			switch e := event.(type) {
			case plugins.Config:
				w.Limit = 1000
				err = json.Unmarshal(e, &w)
			case plugins.Routes:
				err = w.count(e)
			case plugins.Tick:
				err = w.judge(ctx, host)
			}
		}
	}
	return err
}

func (w *watchdog) count(routes plugins.Routes) error {
	for u, err := range routes.All() {
		if err != nil {
			return err
		}
		if u.Kind == plugins.Withdrawn {
			w.withdrawals[u.Peer]++
		}
	}
	return nil
}

// judge never clears its evidence: it stops renewing it, and the lease runs out.
func (w *watchdog) judge(ctx context.Context, host *plugins.Host) error {
	defer clear(w.withdrawals)
	for peer, n := range w.withdrawals {
		if n <= w.Limit {
			continue
		}
		w.trips++
		if err := host.Assert(ctx, plugins.Evidence{
			Subject: plugins.Subject{Kind: plugins.KindNeighbor, Addr: peer},
			Reason:  fmt.Sprintf("%d withdrawals in a second", n),
			Lease:   3 * time.Second,
		}); err != nil {
			return err
		}
	}
	return host.SetState(ctx, map[string]int{"limit": w.Limit, "trips": w.trips})
}
