package plugins

import (
	"context"
	"fmt"
	"iter"
	"net/netip"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nosd-router/nosd/plugins/internal/feed"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// Event is a [Config] or a [Tick] or, once watched, [Routes], [Ports],
// [Reroutes] or [Observations]. Later versions may add more.
type Event interface{ event() }

// Config is the plugin's whole configuration, as JSON. It is the first event
// that the daemon sends, and comes again after each change.
type Config []byte

// Tick comes every second. Taking it tells the daemon that the plugin is alive.
type Tick struct{}

// Ports is all the ports.
type Ports []Port

// Reroutes is all the subjects that the data plane avoids.
type Reroutes []Reroute

// Observations is all that the other plugins observe.
type Observations []Observation

// Routes is a batch of BGP updates.
type Routes struct{ records []byte }

func (Config) event()       {}
func (Tick) event()         {}
func (Ports) event()        {}
func (Reroutes) event()     {}
func (Observations) event() {}
func (Routes) event()       {}

// Port is a routed interface.
type Port struct {
	// ID identifies the port in the data plane.
	ID        uint16
	Name      string
	Up        bool
	MAC       [6]byte
	MTU       int
	Addresses []netip.Prefix
}

// Reroute is a subject that the data plane avoids.
type Reroute struct {
	Subject Subject
	// Sources are the detectors that hold it to be bad; none in a hold-down.
	Sources []string
}

// Observation tells whether traffic gets through on a prefix's primary path.
type Observation struct {
	Prefix netip.Prefix
	Failed bool
	// Source is the plugin that made it. The daemon fills it in.
	Source string
}

// UpdateKind says what an [Update] reports.
type UpdateKind uint8

// The kinds of [Update].
const (
	// Announced is a route that arrived and that import policy accepted.
	Announced = UpdateKind(feed.Announced)
	// Withdrawn is a withdrawal that arrived, even for an unknown prefix.
	Withdrawn = UpdateKind(feed.Withdrawn)
	// Rejected is a route that import policy no longer accepts.
	Rejected = UpdateKind(feed.Rejected)
	// Held is a route that arrived some time ago.
	Held = UpdateKind(feed.Held)
	// Reset voids all routes. The feed starts with it, and starts over with it
	// when the plugin has fallen too far behind.
	Reset = UpdateKind(feed.Reset)
	// Synced follows the last of the routes from before the Reset.
	Synced = UpdateKind(feed.Synced)
	// PeerDown voids the routes of Peer.
	PeerDown = UpdateKind(feed.PeerDown)
)

// Update is one thing that a BGP neighbor said.
type Update struct {
	Kind   UpdateKind
	Peer   netip.Addr
	Prefix netip.Prefix
	// PathID tells a peer's routes for one prefix apart under ADD-PATH.
	PathID uint32
	// ASPath, for Announced and Held, is nearest first, without prepending, and
	// ends before the first AS_SET. It is reused for the next update.
	ASPath []uint32
	// Time is when an announcement or a withdrawal arrived.
	Time time.Time
}

// All visits the updates in order. An error is the last thing that it yields.
func (r Routes) All() iter.Seq2[Update, error] {
	return func(yield func(Update, error) bool) {
		err := feed.Read(r.records, func(u *feed.Update) bool {
			return yield(Update{UpdateKind(u.Kind), u.Peer, u.Prefix, u.PathID, u.ASPath, u.Time}, nil)
		})
		if err != nil {
			yield(Update{}, err)
		}
	}
}

// WatchRoutes has [Routes] delivered until ctx ends.
func (h *Host) WatchRoutes(ctx context.Context) {
	go watch(ctx, h, "routes", h.client.WatchRoutes, func(m *pluginv1.RouteBatch) Event { return Routes{m.GetRecords()} })
}

// WatchPorts has [Ports] delivered at once and after changes, until ctx ends.
func (h *Host) WatchPorts(ctx context.Context) {
	go watch(ctx, h, "ports", h.client.WatchPorts, func(m *pluginv1.Ports) Event {
		return Ports(each(m.GetPorts(), func(m *pluginv1.Port) Port {
			p := Port{ID: uint16(m.GetId()), Name: m.GetName(), Up: m.GetUp(), MTU: int(m.GetMtu()), Addresses: each(m.GetAddresses(), prefixOf)}
			copy(p.MAC[:], m.GetMac())
			return p
		}))
	})
}

// WatchReroutes has [Reroutes] delivered at once and after changes, until ctx ends.
func (h *Host) WatchReroutes(ctx context.Context) {
	go watch(ctx, h, "reroutes", h.client.WatchReroutes, func(m *pluginv1.Reroutes) Event {
		return Reroutes(each(m.GetReroutes(), func(m *pluginv1.Reroute) Reroute {
			return Reroute{subjectOf(m.GetSubject()), m.GetSources()}
		}))
	})
}

// WatchObservations has [Observations] delivered at once and after changes,
// until ctx ends.
func (h *Host) WatchObservations(ctx context.Context) {
	go watch(ctx, h, "observations", h.client.WatchObservations, func(m *pluginv1.Observations) Event {
		return Observations(each(m.GetObservations(), func(m *pluginv1.Observation) Observation {
			return Observation{prefixOf(m.GetPrefix()), m.GetFailed(), m.GetSource()}
		}))
	})
}

// watch turns a stream into events. A plugin that lost one would act on stale
// state without knowing, so that ends its run.
func watch[M any](ctx context.Context, h *Host, topic string,
	open func(context.Context, *emptypb.Empty, ...grpc.CallOption) (grpc.ServerStreamingClient[M], error), convert func(*M) Event,
) {
	stream, err := open(ctx, &emptypb.Empty{})
	for err == nil {
		var m *M
		if m, err = stream.Recv(); err == nil {
			err = deliver(ctx, h.events, convert(m))
		}
	}
	if ctx.Err() == nil {
		h.fail(fmt.Errorf("watching %s: %w", topic, err))
	}
}
