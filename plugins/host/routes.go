package host

import (
	"errors"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/plugins/internal/feed"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

const (
	batchSize = 64 << 10
	// maxBacklog is how many bytes of updates may wait for a plugin: some three
	// million routes.
	maxBacklog = 32 << 20
	// batchDelay lets the updates of a busy session gather, so that the two
	// processes do not wake each other for every UPDATE.
	batchDelay = 2 * time.Millisecond
)

var errOverflow = errors.New("too far behind")

var feedKinds = [...]feed.Kind{
	bgp.Announced: feed.Announced, bgp.Withdrawn: feed.Withdrawn, bgp.Rejected: feed.Rejected,
	bgp.Held: feed.Held, bgp.DumpEnd: feed.Synced, bgp.PeerDown: feed.PeerDown,
}

// queue stands between BGP, which never waits, and a plugin, which may be slow.
type queue struct {
	ready chan struct{}

	mu     sync.Mutex
	full   [][]byte
	open   feed.Batch
	queued int // bytes in full
	// limit grows by the size of the first dump: a plugin that could not be sent
	// the table once would start over for ever.
	limit      int
	synced     bool
	overflowed bool
}

func newQueue(limit int) *queue {
	q := &queue{ready: make(chan struct{}, 1), limit: limit}
	q.open.Add(&feed.Update{Kind: feed.Reset})
	q.ready <- struct{}{}
	return q
}

// add runs under BGP's table lock.
func (q *queue) add(updates []bgp.Update) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for i := 0; i < len(updates) && !q.overflowed; i++ {
		u := &updates[i]
		item := feed.Update{Kind: feedKinds[u.Kind], Peer: u.Peer, Prefix: u.Prefix, PathID: u.PathID}
		if u.Kind == bgp.Announced || u.Kind == bgp.Held {
			item.ASPath = u.Path.ASPath()
		}
		if u.Kind != bgp.Held {
			item.Time = u.Time
		}
		q.synced = q.synced || u.Kind == bgp.DumpEnd
		if q.open.Add(&item); len(q.open.Records) >= batchSize {
			q.seal()
		}
	}
	select {
	case q.ready <- struct{}{}:
	default:
	}
}

func (q *queue) seal() {
	size := len(q.open.Records)
	q.full, q.queued = append(q.full, q.open.Records), q.queued+size
	q.open = feed.Batch{Records: make([]byte, 0, batchSize+batchSize/16)}
	if !q.synced {
		q.limit += size
	}
	if q.queued > q.limit {
		q.full, q.overflowed = nil, true
	}
}

// take returns the next batch, which is empty if there is none yet.
func (q *queue) take() (records []byte, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case q.overflowed:
		return nil, errOverflow
	case len(q.full) > 0:
		records, q.full[0], q.full = q.full[0], nil, q.full[1:]
		q.queued -= len(records)
	default:
		records, q.open = q.open.Records, feed.Batch{}
	}
	return records, nil
}

func (s *server) WatchRoutes(_ *emptypb.Empty, stream pluginv1.Host_WatchRoutesServer) error {
	for {
		if err := s.sendRoutes(stream); !errors.Is(err, errOverflow) {
			return err
		}
		s.log.Warn("plugin fell behind the route feed, and is sent the table again")
		s.update(func(st *Status) { st.Resyncs++ })
	}
}

func (s *server) sendRoutes(stream pluginv1.Host_WatchRoutesServer) error {
	q := newQueue(s.host.options.backlog)
	// The dump may be over before WatchBGP returns, so drain it meanwhile.
	watching := make(chan func(), 1)
	go func() { watching <- s.core.WatchBGP(q.add) }()
	defer func() { (<-watching)() }()
	for {
		records, err := q.take()
		if err == nil && len(records) > 0 {
			err = stream.Send(&pluginv1.RouteBatch{Records: records})
		}
		if err != nil {
			return err
		}
		if len(records) >= batchSize {
			continue
		}
		time.Sleep(batchDelay)
		select {
		case <-q.ready:
		case <-stream.Context().Done():
			return stream.Context().Err()
		}
	}
}
