package bgp

import (
	"time"

	"github.com/nosd-router/nosd/bgp/internal/session"
)

// converge waits for the tables of the first configuration's neighbors.
//
// Routes reach the Sink as they arrive, since any route beats a stale one. But
// after a restart, the peers that kept our routes hear nothing until then: our
// End-of-RIB makes them drop what we have not repeated (RFC 4724, section 4.1).
func (s *Speaker) converge(first *plan, limit time.Duration) {
	deadline := time.NewTimer(limit)
	defer deadline.Stop()
	for progress := session.Awaited; progress != session.Complete; {
		select {
		case <-s.ctx.Done():
			return
		case <-s.progress:
			progress = s.leastProgress(first)
		case <-deadline.C:
			s.options.Logger.Warn("gave up waiting for the tables of all BGP neighbors", "after", limit)
			progress = session.Complete
		}
		if progress != session.Awaited && s.restarting.Swap(false) {
			s.table.AfterSettling(s.table.EndDeferral)
		}
	}
	s.table.AfterSettling(s.options.Sink.Converged)
}

func (s *Speaker) leastProgress(first *plan) session.Progress {
	for _, c := range *s.caches.Load() {
		if !c.merged.Load() {
			return session.Awaited
		}
	}
	least := session.Complete
	for addr, n := range *s.neighbors.Load() {
		if _, ok := first.neighbors[addr]; ok {
			least = min(least, n.Progress())
		}
	}
	return least
}
