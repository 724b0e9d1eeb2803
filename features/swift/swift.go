// Package swift is the plugin that reroutes a remote outage from its first few
// BGP withdrawals. It chooses the AS links that tags carry, and hands the
// arbiter evidence against those that it infers to have failed. The backups
// are the core's, so a reroute sends no BGP message and touches no route.
//
// The algorithm is in internal/infer, and package replay runs it offline.
package swift

import (
	"context"
	"log/slog"
	"net/netip"
	"time"

	"github.com/nosd-router/nosd/features/swift/internal/infer"
	"github.com/nosd-router/nosd/features/swift/internal/settings"
	"github.com/nosd-router/nosd/plugins"
)

// forgetAfter is how long a neighbor without routes keeps its links in the
// tags. A session that flaps would otherwise have the table tagged twice over.
const forgetAfter = time.Minute

// daemon is the part of plugins.Host that acts on the router.
type daemon interface {
	Assert(context.Context, ...plugins.Evidence) error
	Clear(context.Context, ...plugins.Subject) error
	EncodeLinks(context.Context, []plugins.Link) error
	SetBackupPolicy(ctx context.Context, prefer, forbid []netip.Addr) error
	Lookup(context.Context, ...netip.Prefix) ([]plugins.Route, error)
	Settle(context.Context) error
	SetState(context.Context, any) error
}

// plugin is all of SWIFT's state. One goroutine owns it.
type plugin struct {
	daemon   daemon
	settings settings.Settings
	// maxLinks is how many links the data plane has room for.
	maxLinks int

	neighbors map[netip.Addr]*neighbor
	// synced says that the tables are whole.
	synced bool
	// now follows the updates while they flow, so that a backlog does not look
	// like silence. fed says that some came since the last tick.
	now time.Time
	fed bool

	// encoded has the links in the tags. It is nil until the daemon has been told.
	encoded map[plugins.Link]bool
	// asserted is the evidence that the arbiter has, and stale says that it must change.
	asserted map[plugins.Subject]bool
	stale    bool
	// ended has the reroutes that wait for a Settle to be started, and settled
	// returns them when it is over.
	ended   []*reroute
	settled chan settlement

	observations plugins.Observations
	// failedOn has the path that each failed prefix was on when it failed.
	failedOn map[netip.Prefix]plugins.Path

	history history
}

// neighbor is a BGP session, and the links on its paths that are held to be bad.
type neighbor struct {
	addr netip.Addr
	*infer.Session
	// inferred comes from the burst in progress, settling from bursts that have
	// ended, and observed from the data plane.
	inferred, observed reroute
	settling           []*reroute
	lastHeard          time.Time
	bursts             int
}

// Check reports what is wrong with SWIFT's subtree of a configuration.
func Check(subtree []byte) error {
	_, err := settings.Parse(subtree)
	return err
}

// Run is the plugin. It needs the grant "as-links".
func Run(ctx context.Context, host *plugins.Host) error {
	capacity, err := host.Capacity(ctx)
	if err != nil {
		return err
	}
	p := newPlugin(host, capacity.Links)
	for watching := false; err == nil; {
		select {
		case <-ctx.Done():
			return nil
		case s := <-p.settled:
			err = p.fallBack(ctx, s)
		case e := <-host.Events():
			if _, configured := e.(plugins.Config); configured && !watching {
				watching = true
				host.WatchRoutes(ctx)
				host.WatchObservations(ctx)
			}
			err = p.handle(ctx, e)
		}
	}
	return err
}

func newPlugin(d daemon, maxLinks int) *plugin {
	return &plugin{daemon: d, maxLinks: maxLinks, neighbors: map[netip.Addr]*neighbor{}, settled: make(chan settlement)}
}

func (p *plugin) handle(ctx context.Context, event plugins.Event) error {
	switch e := event.(type) {
	case plugins.Config:
		return p.configure(ctx, e)
	case plugins.Tick:
		return p.tick(ctx)
	case plugins.Observations:
		p.observations = e
		if err := p.weighObservations(ctx); err != nil {
			return err
		}
		return p.steer(ctx)
	case plugins.Routes:
		for u, err := range e.All() {
			if err == nil {
				err = p.update(ctx, &u)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *plugin) configure(ctx context.Context, config []byte) (err error) {
	if p.settings, err = settings.Parse(config); err != nil {
		return err
	}
	prefer, forbid := p.settings.Prefer, p.settings.Forbid
	if p.settings.MonitorOnly {
		prefer, forbid = nil, nil // They would move other detectors' traffic.
	}
	if err := p.daemon.SetBackupPolicy(ctx, prefer, forbid); err != nil || !p.synced {
		return err
	}
	for _, n := range p.neighbors {
		if n.phase() == quiet {
			n.Encode()
		}
	}
	p.encoded, p.stale = nil, true
	if err := p.encode(ctx); err != nil {
		return err
	}
	return p.steer(ctx)
}

func (p *plugin) update(ctx context.Context, u *plugins.Update) error {
	route := infer.Route{Prefix: u.Prefix, PathID: u.PathID}
	switch u.Kind {
	case plugins.Held:
		p.neighbor(u.Peer).Announce(route, u.ASPath)
	case plugins.Announced:
		p.heard(u).Announce(route, u.ASPath)
	case plugins.Withdrawn:
		p.heard(u).Withdraw(route)
	case plugins.Rejected:
		p.neighbor(u.Peer).Forget(route)
	case plugins.PeerDown:
		if n := p.neighbors[u.Peer]; n != nil {
			n.Clear()
		}
	case plugins.Reset:
		p.synced = false
		for _, n := range p.neighbors {
			n.Clear()
		}
	case plugins.Synced:
		// Not even a burst may delay this: it may be why the plugin was restarted.
		p.synced = true
		for _, n := range p.neighbors {
			n.Encode()
		}
		if err := p.encode(ctx); err != nil {
			return err
		}
	}
	return p.steer(ctx)
}

func (p *plugin) heard(u *plugins.Update) *neighbor {
	n := p.neighbor(u.Peer)
	p.now, p.fed = u.Time, true
	n.Advance(u.Time)
	return n
}

func (p *plugin) neighbor(addr netip.Addr) *neighbor {
	n := p.neighbors[addr]
	if n == nil {
		n = &neighbor{addr: addr, lastHeard: time.Now()}
		n.Session = infer.NewSession(&p.settings.Params, func(b infer.Burst) { p.burstChanged(n, b) })
		p.neighbors[addr] = n
	}
	return n
}

func (p *plugin) tick(ctx context.Context) error {
	if !p.fed {
		p.now = time.Now().Round(0)
	}
	p.fed = false
	for addr, n := range p.neighbors {
		n.Advance(p.now)
		switch {
		case n.Len() > 0 || n.phase() != quiet:
			n.lastHeard = time.Now()
			if p.synced && n.phase() == quiet { // A link that is diverted must stay in the tags.
				n.Review()
			}
		case time.Since(n.lastHeard) > forgetAfter:
			delete(p.neighbors, addr)
		}
	}
	if err := p.encode(ctx); err != nil {
		return err
	}
	p.stale = true // to renew the leases
	return p.steer(ctx)
}

// burstChanged is called from within the session, and leaves acting to steer.
func (p *plugin) burstChanged(n *neighbor, b infer.Burst) {
	p.history.record(n.addr, b)
	p.stale = true
	switch {
	case b.Ended:
		slog.Info("burst ended", "neighbor", n.addr, "withdrawals", b.Withdrawals, "lasted", b.Last.Sub(b.Start).String())
		for _, r := range []reroute{n.inferred, n.observed} {
			if len(r.links) > 0 {
				n.settling, p.ended = append(n.settling, &r), append(p.ended, &r)
			}
		}
		n.inferred, n.observed = reroute{}, reroute{}
	case b.Inferences == 0:
		n.bursts++
		slog.Info("burst started", "neighbor", n.addr)
	default:
		n.inferred = inferredFrom(b)
		slog.Info("failure inferred", "neighbor", n.addr, "links", linkNames(b.Links), "in-tags", len(n.Divertible(b.Links)),
			"withdrawals", b.Withdrawals, "predicted", b.Predicted)
	}
}
