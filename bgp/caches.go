package bgp

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/nosd-router/nosd/bgp/internal/rpki"
)

// A cache is a running client of an RPKI cache.
type cache struct {
	rpki.Client
	addr netip.AddrPort
	stop context.CancelFunc
	// merged is set once the outcome of its first attempt is in the table.
	merged atomic.Bool
}

func (s *Speaker) applyCaches(addrs []netip.AddrPort) {
	old, all := *s.caches.Load(), []*cache(nil)
	for _, addr := range addrs {
		if i := slices.IndexFunc(old, func(c *cache) bool { return c.addr == addr }); i >= 0 {
			all = append(all, old[i])
		} else {
			all = append(all, s.startCache(addr))
		}
	}
	for _, c := range old {
		if !slices.Contains(all, c) {
			c.stop()
		}
	}
	if !slices.Equal(old, all) {
		s.caches.Store(&all)
		signal(s.records)
	}
}

func (s *Speaker) startCache(addr netip.AddrPort) *cache {
	ctx, stop := context.WithCancel(s.ctx)
	dialer := net.Dialer{Timeout: defaultConnectRetry}
	c := &cache{addr: addr, stop: stop, Client: rpki.Client{
		Dial:    func(ctx context.Context) (net.Conn, error) { return dialer.DialContext(ctx, "tcp", addr.String()) },
		Changed: func() { signal(s.records) },
		Log:     s.options.Logger.With("cache", addr),
	}}
	s.workers.Go(func() { c.Run(ctx) })
	return c
}

// mergeRecords keeps the table supplied with the union of the caches' records.
func (s *Speaker) mergeRecords() {
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-s.records:
		}
		var sets [][]rpki.Record
		var tried []*cache
		for _, c := range *s.caches.Load() {
			if status := c.Status(); status.Tried {
				sets, tried = append(sets, status.Records), append(tried, c)
			}
		}
		s.table.SetRecords(rpki.NewTable(sets...))
		for _, c := range tried {
			c.merged.Store(true)
		}
		signal(s.progress)
	}
}

// Caches returns the status of every RPKI cache.
func (s *Speaker) Caches() (all []CacheStatus) {
	for _, c := range *s.caches.Load() {
		status := c.Status()
		all = append(all, CacheStatus{
			Address: c.addr, Connected: status.Connected, Records: len(status.Records),
			Serial: status.Serial, LastError: status.LastError,
		})
	}
	return all
}
