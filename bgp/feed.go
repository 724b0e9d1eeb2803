package bgp

import (
	"context"
	"net/netip"
	"time"

	"github.com/nosd-router/nosd/bgp/internal/rib"
)

// A feeder gathers the table's changes into batches for the Sink.
type feeder struct {
	sink   Sink
	routes []Route
	paths  []Path
}

func (f *feeder) Add(prefix netip.Prefix, trails []*rib.Trail, equal int) {
	start := len(f.paths)
	for _, t := range trails {
		f.paths = append(f.paths, Path{t})
	}
	end := len(f.paths)
	f.routes = append(f.routes, Route{Prefix: prefix, Paths: f.paths[start:end:end], Equal: equal})
}

func (f *feeder) Flush() {
	if len(f.routes) > 0 {
		f.sink.RoutesChanged(f.routes)
	}
	f.routes, f.paths = f.routes[:0], f.paths[:0]
}

type noSink struct{}

func (noSink) RoutesChanged([]Route) {}
func (noSink) Converged()            {}
func (noSink) PeerChanged(PeerEvent) {}

// Route returns what the Sink would be told now of exactly this prefix.
func (s *Speaker) Route(prefix netip.Prefix) Route {
	var f feeder
	if prefix.IsValid() {
		s.table.Tell(&f, prefix.Masked())
	}
	if len(f.routes) == 0 {
		return Route{Prefix: prefix}
	}
	return f.routes[0]
}

// Resend feeds the prefixes, or all if none is given, to the Sink again. It
// does not block.
func (s *Speaker) Resend(prefixes ...netip.Prefix) { s.table.Resend(prefixes...) }

// NextHopsChanged makes the Speaker ask the Resolver again. It does not block.
func (s *Speaker) NextHopsChanged() { s.table.NextHopsChanged() }

// SetLocalRoutes replaces the routes that may be redistributed. It does not block.
func (s *Speaker) SetLocalRoutes(routes []LocalRoute) {
	locals := make([]rib.LocalRoute, len(routes))
	for i, r := range routes {
		locals[i] = rib.LocalRoute(r)
	}
	s.table.SetLocalRoutes(locals)
}

// Flush returns once the Sink has been given the effect of every update that
// has been received, and of every earlier call. The Sink must not call it.
func (s *Speaker) Flush(ctx context.Context) error {
	done := make(chan struct{})
	s.table.AfterSettling(func() { close(done) })
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-s.ctx.Done():
		return ErrClosed
	}
}

// Watch calls f with every update that arrives, in order. Among the first come
// the routes that are held, a batch at a time, and then DumpEnd. f runs under
// the table's lock, so it must only copy the slice's items away. It is not
// called after cancel has returned.
func (s *Speaker) Watch(f func([]Update)) (cancel func()) {
	var updates []Update
	return s.table.Watch(s.ctx, func(events []rib.Event) {
		now := time.Now()
		updates = updates[:0]
		for _, e := range events {
			updates = append(updates, Update{UpdateKind(e.Kind), e.Peer, e.Prefix, e.PathID, Path{e.Trail}, now})
		}
		f(updates)
	})
}
