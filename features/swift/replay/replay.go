// Package replay runs SWIFT over BGP archives, offline, and tells what it
// would have done.
package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/bgp/mrt"
	"github.com/nosd-router/nosd/features/swift/internal/infer"
	"github.com/nosd-router/nosd/features/swift/internal/settings"
)

// Options say what to replay, and how.
type Options struct {
	// Peers, if any, are the only ones replayed.
	Peers []netip.Addr
	// Config is SWIFT's subtree of a configuration, as the plugin gets it. If it
	// is empty, the defaults apply.
	Config []byte
	// Warn, if set, is told of damage in the archives and of gaps in what they cover.
	Warn func(string)
}

// Burst is a burst of withdrawals from one peer, and SWIFT's answer to it.
type Burst struct {
	Peer   netip.Addr `json:"peer"`
	PeerAS uint32     `json:"peer-as"`
	// Start is in Unix seconds, and Duration in seconds.
	Start    int64   `json:"start"`
	Duration float64 `json:"duration"`
	// Withdrawals counts them all, and Unknown those of routes that the archives
	// had not announced.
	Withdrawals int `json:"withdrawals"`
	Unknown     int `json:"unknown"`
	// Links are the pairs of AS numbers that the last inference blamed.
	Links [][2]uint32 `json:"links"`
	// Inferences counts the times that the links changed. The first came after
	// InferredAfter withdrawals, Delay seconds into the burst.
	Inferences    int     `json:"inferences"`
	InferredAfter int     `json:"inferred-after"`
	Delay         float64 `json:"delay"`
	// CPR is the share of the routes withdrawn after the first inference that
	// crossed a link that was blamed by then. FPR is the share of the routes
	// that were not withdrawn that ever did.
	CPR float64 `json:"cpr"`
	FPR float64 `json:"fpr"`
	// TaggedCPR and TaggedFPR count only the links that the tags held.
	TaggedCPR float64 `json:"tagged-cpr"`
	TaggedFPR float64 `json:"tagged-fpr"`
}

// Summary counts what was replayed.
type Summary struct {
	Peers, Announcements, Withdrawals int
}

type replayer struct {
	Options
	params  infer.Params
	report  func(Burst)
	judges  map[netip.Addr]*infer.Judge
	seen    map[netip.Addr]bool
	now     time.Time
	summary Summary
	// blind counts the bursts that were mostly of unknown routes.
	blind int
}

// Run replays files in order, and calls report as each burst ends. They are
// MRT or `bgpdump -m` text: table dumps, updates, or both.
func Run(ctx context.Context, files []string, o Options, report func(Burst)) (Summary, error) {
	config, err := settings.Parse(o.Config)
	if err != nil {
		return Summary{}, err
	}
	if o.Warn == nil {
		o.Warn = func(string) {}
	}
	r := &replayer{Options: o, params: config.Params, report: report, judges: map[netip.Addr]*infer.Judge{}, seen: map[netip.Addr]bool{}}
	for _, file := range files {
		if err := r.read(ctx, file); err != nil {
			return r.summary, err
		}
	}
	for _, peer := range sorted(r.judges) {
		r.judges[peer].End()
	}
	if r.blind > 0 {
		r.Warn(fmt.Sprintf("in %d of the bursts most withdrawals were of routes that had not been announced; give a table dump before the updates", r.blind))
	}
	for _, peer := range o.Peers {
		if !r.seen[peer] {
			return r.summary, fmt.Errorf("no peer %v in the archives; they have %v", peer, sorted(r.seen))
		}
	}
	return r.summary, nil
}

func sorted[V any](byPeer map[netip.Addr]V) []netip.Addr {
	return slices.SortedFunc(maps.Keys(byPeer), netip.Addr.Compare)
}

func (r *replayer) read(ctx context.Context, file string) (err error) {
	archive, err := mrt.Open(file)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, archive.Close()) }()
	for first := true; err == nil; first = false {
		var e mrt.Event
		if e, err = archive.Next(); err == nil {
			if first && r.now.Sub(e.Time) > r.params.Window {
				r.Warn(fmt.Sprintf("%s starts %v before the end of the file before it; give files in order of time", file, r.now.Sub(e.Time)))
			}
			r.take(&e)
		}
		err = cmp.Or(err, ctx.Err())
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	stats := archive.Stats()
	if stats.Records == 0 {
		r.Warn(file + ": the file has no records")
	}
	for _, warning := range stats.Warnings() {
		r.Warn(file + ": " + warning)
	}
	return nil
}

func (r *replayer) take(e *mrt.Event) {
	r.advance(e.Time)
	first := !r.seen[e.Peer]
	if r.seen[e.Peer] = true; len(r.Peers) > 0 && !slices.Contains(r.Peers, e.Peer) {
		return
	}
	if first {
		r.summary.Peers++
	}
	j := r.judges[e.Peer]
	if e.Kind == mrt.State {
		if j != nil && e.OldState == mrt.Established && e.NewState != mrt.Established {
			j.End()
			delete(r.judges, e.Peer)
		}
		return
	}
	if j == nil {
		peer, as := e.Peer, e.PeerAS
		j = infer.NewJudge(&r.params, func(o infer.Outcome) { r.finish(peer, as, o) })
		r.judges[peer] = j
	}
	j.Advance(e.Time)
	for i, prefix := range e.Prefixes {
		route := infer.Route{Prefix: prefix}
		if e.PathIDs != nil {
			route.PathID = e.PathIDs[i]
		}
		if e.Kind == mrt.Announce {
			r.summary.Announcements++
			j.Announce(route, e.ASPath.Sequence())
		} else {
			r.summary.Withdrawals++
			j.Withdraw(route)
		}
	}
}

// advance lets time pass for the peers that are silent, so that their bursts
// are reported when they end.
func (r *replayer) advance(now time.Time) {
	if now.Sub(r.now).Abs() < r.params.Window {
		return
	}
	r.now = now
	for _, peer := range sorted(r.judges) {
		r.judges[peer].Advance(now)
	}
}

func (r *replayer) finish(peer netip.Addr, as uint32, o infer.Outcome) {
	b := Burst{
		Peer: peer, PeerAS: as, Start: o.Start.Unix(), Duration: o.Last.Sub(o.Start).Seconds(),
		Withdrawals: o.Withdrawals, Unknown: o.Unknown, Links: [][2]uint32{}, Inferences: o.Inferences, InferredAfter: o.InferredAfter,
		CPR: o.Inference.CPR(), FPR: o.Inference.FPR(), TaggedCPR: o.Tagged.CPR(), TaggedFPR: o.Tagged.FPR(),
	}
	if o.Inferences > 0 {
		b.Delay = o.Inferred.Sub(o.Start).Seconds()
	}
	for _, l := range o.Links {
		b.Links = append(b.Links, [2]uint32{l.From, l.To})
	}
	if 2*o.Unknown > o.Withdrawals {
		r.blind++
	}
	r.report(b)
}
