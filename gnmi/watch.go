package gnmi

import (
	"net/netip"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/internal/tree"
)

const (
	// minInterval is the shortest sample or heartbeat interval.
	minInterval = 100 * time.Millisecond
	// changePoll is how soon a change that nothing announced is noticed.
	changePoll = time.Second
	// counterInterval is how often TARGET_DEFINED samples counters.
	counterInterval = 10 * time.Second
)

// leaves selects some of the leaves under a path.
type leaves uint8

const (
	allLeaves leaves = iota
	countersOnly
	allButCounters
)

func (l leaves) has(s *tree.Schema) bool {
	return l == allLeaves || (l == countersOnly) == s.IsCounter()
}

// watch is one subscription of a list. Every mode is a sample: ON_CHANGE is one
// that sends only differences, and is also taken when a source announces a change.
type watch struct {
	state *state
	*query
	out    notifier
	leaves leaves

	interval, heartbeat time.Duration
	differences         bool
	onChange            bool

	// last is what the subscriber has been told.
	last *tree.Node
	// backlogs has, in a STREAM, one backlog for each scan.
	backlogs           []*backlog
	sampleAt, resendAt time.Time
}

// schedule returns the watches that carry out a subscription of a STREAM.
func (w watch) schedule(s *gpb.Subscription) ([]*watch, error) {
	w.interval, w.heartbeat = time.Duration(s.GetSampleInterval()), time.Duration(s.GetHeartbeatInterval())
	for _, interval := range []time.Duration{w.interval, w.heartbeat} {
		if interval != 0 && interval < minInterval {
			return nil, status.Errorf(codes.InvalidArgument, "an interval of %v is too short: the least is %v, given in nanoseconds", interval, minInterval)
		}
	}
	changes := w
	changes.interval, changes.differences, changes.onChange = changePoll, true, true
	switch w.differences = s.GetSuppressRedundant(); s.GetMode() {
	case gpb.SubscriptionMode_ON_CHANGE:
		return []*watch{&changes}, nil
	case gpb.SubscriptionMode_SAMPLE:
		w.interval = max(w.interval, minInterval)
		return []*watch{&w}, nil
	case gpb.SubscriptionMode_TARGET_DEFINED:
		// The specification suggests refusing an interval here, but collectors send one.
		if w.interval == 0 {
			w.interval = counterInterval
		}
		counters := *w.query
		counters.scans = nil
		w.query, w.leaves, changes.leaves = &counters, countersOnly, allButCounters
		return []*watch{&changes, &w}, nil
	}
	return nil, status.Errorf(codes.InvalidArgument, "there is no subscription mode %d", s.GetMode())
}

// listen has changes that concern the watch wake a subscriber, until the
// functions that it returns are called.
func (w *watch) listen(changed waker) (stops []func()) {
	if !w.onChange {
		changed = nil
	} else {
		stops = append(stops, w.state.commits.changed.wakers.add(changed))
		for _, s := range w.sources {
			stops = append(stops, s.Changed.wakers.add(changed))
		}
		for _, lookup := range w.lookups {
			only := netip.MustParsePrefix(lookup.prefix())
			stops = append(stops, lookup.Feed.backlogs.add(&backlog{waker: changed, only: only}))
		}
	}
	for _, scan := range w.scans {
		b := &backlog{waker: changed}
		w.backlogs, stops = append(w.backlogs, b), append(stops, scan.Feed.backlogs.add(b))
	}
	return stops
}

// begin starts the watch's clocks.
func (w *watch) begin(now time.Time) {
	w.sampleAt, w.resendAt = now.Add(w.interval), now.Add(w.heartbeat)
}

// due returns when the watch must next run, if nothing wakes it.
func (w *watch) due() time.Time {
	if w.heartbeat > 0 && w.resendAt.Before(w.sampleAt) {
		return w.resendAt
	}
	return w.sampleAt
}

// run sends whatever is due. A subscriber that is slow skips the samples that it
// had no time for.
func (w *watch) run(now time.Time, woken bool) error {
	resend := w.heartbeat > 0 && passed(&w.resendAt, now, w.heartbeat)
	// Subscribers whose samples fall close together share one reading.
	maxAge := min(w.interval/10, minInterval/2)
	switch sample := passed(&w.sampleAt, now, w.interval); {
	case resend || sample && !w.differences:
		return w.sendAll(maxAge)
	case sample:
		return w.sendDifferences(maxAge)
	case woken && w.onChange:
		return w.sendDifferences(changePoll)
	}
	return nil
}

// passed reports whether a time has come, and if so moves it on past now.
func passed(at *time.Time, now time.Time, period time.Duration) bool {
	if now.Before(*at) {
		return false
	}
	*at = at.Add(now.Sub(*at).Truncate(period)).Add(period)
	return true
}

// remember takes the state as known to the subscriber, without sending it.
func (w *watch) remember() { w.last, _ = w.state.read(w.query, 0) }

// compare reads the state, which may be up to maxAge old, and sends what differs
// from the last time: deletes alone, or updates too.
func (w *watch) compare(maxAge time.Duration, updates bool) {
	old := w.last
	w.last, w.out.time = w.state.read(w.query, maxAge)
	for _, path := range w.paths {
		tree.Diff(old, w.last, path, func(at tree.Path, _, now *tree.Node) {
			if (updates || now == nil) && w.leaves.has(at.Schema()) {
				w.out.add(at, nil, now)
			}
		})
	}
}

func (w *watch) sendAll(maxAge time.Duration) error {
	w.compare(maxAge, false)
	for _, path := range w.paths {
		tree.Diff(nil, w.last, path, func(at tree.Path, _, now *tree.Node) {
			if w.leaves.has(at.Schema()) {
				w.out.add(at, nil, now)
			}
		})
	}
	w.out.flush()
	if err := w.sendBacklogs(false); err != nil {
		return err
	}
	for _, scan := range w.scans {
		w.inTurn(scan, func(out *notifier) {
			for chunk := range scan.chunks() {
				out.time = time.Now()
				tree.Diff(nil, chunk, scan.path, out.add)
				if out.flush(); out.err != nil {
					return
				}
			}
		})
	}
	return w.out.err
}

func (w *watch) sendDifferences(maxAge time.Duration) error {
	w.compare(maxAge, true)
	w.out.flush()
	return w.sendBacklogs(true)
}

// sendBacklogs sends what has changed in the streamed lists: deletes alone, or
// updates too.
func (w *watch) sendBacklogs(updates bool) error {
	for i, b := range w.backlogs {
		prefixes, complete := b.take()
		if !complete {
			return status.Errorf(codes.ResourceExhausted, "the subscriber fell more than %d changes behind; subscribe again", maxBacklog)
		}
		w.inTurn(w.scans[i], func(out *notifier) {
			add := func(at tree.Path, _, now *tree.Node) {
				if updates || now == nil {
					out.add(at, nil, now)
				}
			}
			for _, prefix := range prefixes {
				if out.time = time.Now(); out.err == nil {
					w.scans[i].change(prefix, add)
				}
			}
			out.flush()
		})
	}
	return w.out.err
}

// inTurn works on a streamed list while no other subscriber does. It gives up
// its turn for each send, which may take as long as the subscriber likes.
func (w *watch) inTurn(scan tableQuery, work func(*notifier)) {
	turn, out := &w.state.tableTurn, w.out
	out.shared = len(scan.list) - 1
	out.send = func(response *gpb.SubscribeResponse) error {
		turn.Unlock()
		defer turn.Lock()
		return w.out.send(response)
	}
	turn.Lock()
	defer turn.Unlock()
	work(&out)
	w.out.err = out.err
}
