package fancy

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/features/fancy/internal/monitor"
	"github.com/nosd-router/nosd/plugins"
)

const (
	// lease is how long evidence outlives the plugin, and upkeep how often it is renewed.
	lease  = 5 * time.Second
	upkeep = time.Second
	// maxNamed bounds the prefixes that are kept for one report.
	maxNamed = 256
	// recentReports is how many cleared reports a link remembers.
	recentReports = 32
)

// orders are what a link is told by the plugin.
type orders struct {
	monitor.Settings
	slots       []netip.Prefix
	monitorOnly bool
}

// view is what the plugin is told by a link. It is never changed.
type view struct {
	monitor.Status
	reports []report
	err     error
}

// link runs the monitor of one port on a goroutine of its own, so that a port
// whose counters are slow to read delays no other.
type link struct {
	name     string
	host     *plugins.Host
	layout   monitor.Layout
	bankSize int
	news     chan<- struct{}
	inbox    chan orders
	stop     func()

	mu    sync.Mutex
	shown view

	// The rest belongs to the goroutine.
	orders  orders
	reports []report
	lastID  uint32
}

func (p *plugin) startLink(ctx context.Context, name string, o orders) *link {
	l := &link{
		name: name, host: p.host, layout: p.layout, bankSize: p.limits.Counters, news: p.news,
		inbox: make(chan orders, 1), orders: o, shown: view{Status: monitor.Status{Neighbor: monitor.NoNeighbor}},
	}
	running, cancel := context.WithCancel(ctx)
	var done sync.WaitGroup
	l.stop = func() { cancel(); done.Wait() }
	done.Go(func() {
		for running.Err() == nil {
			err := l.watch(running)
			l.reconcile(ctx, nil)
			l.show(monitor.Status{Neighbor: monitor.NoNeighbor}, err)
			select {
			case <-running.Done():
			case <-time.After(upkeep):
			}
		}
	})
	return l
}

// instruct replaces any orders that the link has not yet taken.
func (l *link) instruct(o orders) {
	select {
	case <-l.inbox:
	default:
	}
	l.inbox <- o
}

func (l *link) view() view {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.shown
}

func (l *link) show(status monitor.Status, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if status.Neighbor != l.shown.Neighbor {
		slog.Info("neighbor changed", "port", l.name, "state", status.Neighbor)
	}
	l.shown = view{status, slices.Clone(l.reports), err}
}

// watch runs one monitor until the port is lost.
func (l *link) watch(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	port, err := l.host.Fancy().Attach(ctx, l.name)
	if err != nil {
		return err
	}
	w := &watcher{link: l, Monitor: monitor.New(port, l.layout, l.bankSize, l.orders.Settings)}
	w.Dedicate(l.orders.slots, time.Now())
	timer, ticker := time.NewTimer(0), time.NewTicker(upkeep)
	defer timer.Stop()
	defer ticker.Stop()
	for err == nil {
		renew := false
		select {
		case <-timer.C:
		case frame := <-port.Frames():
			err = w.Receive(frame, time.Now())
		case answered := <-port.Pings():
			err = w.Pinged(answered, time.Now())
		case l.orders = <-l.inbox:
			w.Configure(l.orders.Settings)
			w.Dedicate(l.orders.slots, time.Now())
		case named := <-w.naming:
			w.learn(named)
			renew = true
		case <-ticker.C:
			w.witness(ctx)
			renew = true
		case <-port.Done():
			return port.Err()
		}
		if err == nil {
			var next time.Time
			next, err = w.Advance(time.Now())
			timer.Reset(time.Until(next))
			w.follow(ctx, renew)
		}
	}
	return err
}

// watcher is a link's state for as long as one monitor lasts.
type watcher struct {
	*link
	*monitor.Monitor
	// What the monitor said when it was last followed.
	revision uint64
	neighbor monitor.NeighborState
	// naming delivers the prefixes of findings, while the table is being walked.
	naming chan map[uint64][]netip.Prefix
}

// follow acts on whatever has changed in the monitor.
func (w *watcher) follow(ctx context.Context, renew bool) {
	status := w.Status()
	changed := w.Revision() != w.revision || status.Neighbor != w.neighbor
	if !changed && !renew {
		return
	}
	w.revision, w.neighbor = w.Revision(), status.Neighbor
	findings := w.Findings()
	w.reconcile(ctx, findings)
	w.show(status, nil)
	if changed || len(findings) > 0 {
		select {
		case w.news <- struct{}{}:
		default:
		}
	}
	unnamed := slices.DeleteFunc(findings, func(f monitor.Finding) bool { return f.Named })
	if len(unnamed) > 0 && w.naming == nil {
		w.naming = make(chan map[uint64][]netip.Prefix, 1)
		go func(done chan<- map[uint64][]netip.Prefix, slots []netip.Prefix) {
			done <- w.behind(ctx, unnamed, slots)
		}(w.naming, w.orders.slots)
	}
}

func (w *watcher) learn(named map[uint64][]netip.Prefix) {
	w.naming = nil
	for id, prefixes := range named {
		w.Name(id, prefixes)
	}
}

func (w *watcher) witness(ctx context.Context) {
	if !slices.ContainsFunc(w.reports, report.stands) {
		return
	}
	// Without an answer the probes only lose their preference.
	if destinations, err := w.host.Fancy().Diverted(ctx, w.name); err == nil {
		w.Witness(destinations)
	}
}

// behind walks the table for the prefixes behind the findings' paths. It prefers
// the routes that lead to the port; the traffic of others is there only while
// the port is their backup.
func (l *link) behind(ctx context.Context, findings []monitor.Finding, slots []netip.Prefix) map[uint64][]netip.Prefix {
	named, dedicated := map[uint64][]netip.Prefix{}, map[netip.Prefix]bool{}
	for _, p := range slots {
		dedicated[p] = true
	}
	for _, port := range []string{l.name, ""} {
		owners := map[asic.FancyPath]uint64{}
		for _, f := range findings {
			if len(named[f.ID]) == 0 {
				named[f.ID] = nil
				for _, path := range f.Paths {
					owners[path] = f.ID
				}
			}
		}
		if len(owners) == 0 {
			break
		}
		for prefix, err := range l.host.Walk(ctx, port) {
			if err != nil {
				slog.Warn("cannot name the prefixes of a report", "port", l.name, "error", err)
				return named
			}
			path := l.layout.Tree.Path(prefix)
			for _, owned := range [...]asic.FancyPath{path, asic.FancyPath{}.Child(int(path.Index[0])), {}} {
				id := owners[owned]
				if id != 0 && !dedicated[prefix] && len(named[id]) < maxNamed && !slices.Contains(named[id], prefix) {
					named[id] = append(named[id], prefix)
				}
			}
		}
	}
	return named
}

// reconcile makes the reports, and the arbiter's evidence, follow the findings.
// If the daemon cannot be reached, the next renewal or the lease puts that right.
func (l *link) reconcile(ctx context.Context, findings []monitor.Finding) {
	ended := l.update(findings)
	var evidence []plugins.Evidence
	for _, r := range l.reports {
		if r.stands() {
			evidence = append(evidence, plugins.Evidence{
				Subject: r.subject(l.name), Reason: r.reason(), Lease: lease, Detected: r.Detected, MonitorOnly: l.orders.monitorOnly,
			})
			ended = slices.DeleteFunc(ended, func(s plugins.Subject) bool { return s == r.subject(l.name) })
		}
	}
	var err error
	if len(evidence) > 0 {
		err = l.host.Assert(ctx, evidence...)
	}
	if len(ended) > 0 && err == nil {
		err = l.host.Clear(ctx, ended...)
	}
	if err != nil && ctx.Err() == nil {
		slog.Error("the arbiter was not told", "port", l.name, "error", err)
	}
}

// update returns the subjects of the reports that it has cleared.
func (l *link) update(findings []monitor.Finding) (ended []plugins.Subject) {
	fresh := make(map[uint64]monitor.Finding, len(findings))
	for _, f := range findings {
		fresh[f.ID] = f
	}
	var cleared, standing []report
	for _, r := range l.reports {
		if f, lasts := fresh[r.ID]; r.stands() && lasts {
			r.Finding = f
			standing = append(standing, r)
			delete(fresh, r.ID)
			continue
		}
		if r.stands() {
			r.cleared = time.Now()
			ended = append(ended, r.subject(l.name))
		}
		cleared = append(cleared, r)
	}
	for _, f := range findings {
		if _, isNew := fresh[f.ID]; isNew {
			l.lastID++
			standing = append(standing, report{Finding: f, id: l.lastID})
		}
	}
	l.reports = slices.Concat(cleared[max(len(cleared)-recentReports, 0):], standing)
	return ended
}
