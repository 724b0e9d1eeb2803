package host

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// board is where plugins post their observations for one another, so that
// none needs to know which others run.
type board struct {
	changed signal
	mu      sync.Mutex
	posts   map[string][]*pluginv1.Observation
}

func (b *board) post(plugin string, observations []*pluginv1.Observation) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.posts == nil {
		b.posts = map[string][]*pluginv1.Observation{}
	}
	if b.posts[plugin] = observations; len(observations) == 0 {
		delete(b.posts, plugin)
	}
	b.changed.raise()
}

// read returns what all but the reader have posted.
func (b *board) read(reader string) *pluginv1.Observations {
	b.mu.Lock()
	defer b.mu.Unlock()
	all := &pluginv1.Observations{}
	for _, plugin := range slices.Sorted(maps.Keys(b.posts)) {
		if plugin != reader {
			all.Observations = append(all.Observations, b.posts[plugin]...)
		}
	}
	return all
}

func (s *server) SetObservations(_ context.Context, r *pluginv1.Observations) (*emptypb.Empty, error) {
	if err := atMost(len(r.GetObservations()), maxPrefixes, "observations"); err != nil {
		return nil, err
	}
	for _, o := range r.GetObservations() {
		if _, err := netip.ParsePrefix(o.GetPrefix()); err != nil {
			return reply(err)
		}
		o.Source = s.spec.Name
	}
	// Others would move traffic on the word of a plugin that may not.
	if !s.spec.MonitorOnly {
		s.host.board.post(s.spec.Name, r.GetObservations())
	}
	return reply(nil)
}

func (s *server) WatchObservations(_ *emptypb.Empty, stream pluginv1.Host_WatchObservationsServer) error {
	return follow(stream, &s.host.board.changed, func() *pluginv1.Observations { return s.host.board.read(s.spec.Name) })
}
