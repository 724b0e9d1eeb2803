package plugins

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/netip"
	"slices"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nosd-router/nosd/plugins/internal/feed"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// Host is the daemon, as a plugin sees it. It is safe for concurrent use.
type Host struct {
	// state spares the daemon a state that it has.
	state struct {
		sync.Mutex
		published []byte
	}
	name   string
	conn   *grpc.ClientConn
	client pluginv1.HostClient
	events chan Event
	fail   context.CancelCauseFunc
}

// Name is the name under which the operator configured the plugin.
func (h *Host) Name() string { return h.name }

// Events must be read all the time: a plugin that leaves it alone for ten
// seconds is taken to hang. It is never closed.
func (h *Host) Events() <-chan Event { return h.events }

// Conn reaches the services of the resources that the plugin was granted.
func (h *Host) Conn() grpc.ClientConnInterface { return h.conn }

// Capacity tells what the data plane has room for.
type Capacity struct {
	Backend                       string
	Links, FancySlots, BlinkSlots int
}

// Capacity returns what the data plane has room for.
func (h *Host) Capacity(ctx context.Context) (Capacity, error) {
	m, err := h.client.GetCapacity(ctx, &emptypb.Empty{})
	return Capacity{m.GetBackend(), int(m.GetLinks()), int(m.GetFancySlots()), int(m.GetBlinkSlots())}, failure("reading the capacity", err)
}

// Route is an entry of the routing table.
type Route struct {
	Prefix   netip.Prefix
	Protocol string
	// Paths are ranked, best first.
	Paths []Path
}

// Path is one way to a prefix. Peer and ASPath are set if BGP learned it.
type Path struct {
	Peer, NextHop netip.Addr
	ASPath        []uint32
}

// lookupSize keeps an answer within one message, even if each route has hundreds
// of paths.
const lookupSize = 512

// Lookup returns, for each prefix, the longest route that covers it, or the zero
// Route.
func (h *Host) Lookup(ctx context.Context, prefixes ...netip.Prefix) (routes []Route, _ error) {
	for some := range slices.Chunk(prefixes, lookupSize) {
		found, err := h.lookup(ctx, some)
		if err != nil {
			return nil, err
		}
		routes = append(routes, found...)
	}
	return routes, nil
}

func (h *Host) lookup(ctx context.Context, prefixes []netip.Prefix) ([]Route, error) {
	m, err := h.client.Lookup(ctx, &pluginv1.LookupRequest{Prefixes: each(prefixes, pluginv1.Text)})
	return each(m.GetRoutes(), func(m *pluginv1.Route) Route {
		return Route{prefixOf(m.GetPrefix()), m.GetProtocol(), each(m.GetPaths(), func(m *pluginv1.Path) Path {
			return Path{addrOf(m.GetPeer()), addrOf(m.GetNextHop()), m.GetAsPath()}
		})}
	}), failure("looking up routes", err)
}

// Walk visits the prefixes whose primary path leaves by port or, if port is
// empty, all of them. An error is the last thing that it yields.
func (h *Host) Walk(ctx context.Context, port string) iter.Seq2[netip.Prefix, error] {
	return func(yield func(netip.Prefix, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		stream, err := h.client.Walk(ctx, &pluginv1.WalkRequest{Port: port})
		for err == nil {
			var prefixes []netip.Prefix
			if prefixes, err = receivePrefixes(stream); err != nil {
				break
			}
			for _, p := range prefixes {
				if !yield(p, nil) {
					return
				}
			}
		}
		if !errors.Is(err, io.EOF) {
			yield(netip.Prefix{}, failure("walking the routes", err))
		}
	}
}

func receivePrefixes(stream pluginv1.Host_WalkClient) ([]netip.Prefix, error) {
	m, err := stream.Recv()
	if err != nil {
		return nil, err
	}
	return feed.Prefixes(m.GetPacked())
}

// Settle returns when all that BGP has received so far is in the data plane.
// That can take seconds.
func (h *Host) Settle(ctx context.Context) error {
	_, err := h.client.Settle(ctx, &emptypb.Empty{})
	return failure("waiting for the forwarding table", err)
}

// Link is an AS link, on the paths from one BGP neighbor.
type Link struct {
	Peer     netip.Addr
	From, To uint32
}

// EncodeLinks names all the AS links that tags shall carry; evidence against
// any other moves nothing. The daemon then tags the table anew, in the
// background, so call it seldom. It needs the grant "as-links".
func (h *Host) EncodeLinks(ctx context.Context, links []Link) error {
	_, err := pluginv1.NewLinksClient(h.conn).Encode(ctx, &pluginv1.EncodeRequest{Links: each(links, func(l Link) *pluginv1.Link {
		return &pluginv1.Link{Peer: pluginv1.Text(l.Peer), FromAs: l.From, ToAs: l.To}
	})})
	if status.Code(err) == codes.Unimplemented {
		return errors.New(`encoding links needs the grant "as-links"`)
	}
	return failure("encoding links", err)
}

// SetBackupPolicy ranks the BGP neighbors in prefer ahead of the others as
// backups, and never lets those in forbid be one.
func (h *Host) SetBackupPolicy(ctx context.Context, prefer, forbid []netip.Addr) error {
	_, err := h.client.SetBackupPolicy(ctx, &pluginv1.BackupPolicy{Prefer: each(prefer, pluginv1.Text), Forbid: each(forbid, pluginv1.Text)})
	return failure("setting the backup policy", err)
}

// SetObservations replaces all that the plugin observes, up to 65,536
// prefixes, for other plugins to hear.
func (h *Host) SetObservations(ctx context.Context, observations []Observation) error {
	_, err := h.client.SetObservations(ctx, &pluginv1.Observations{Observations: each(observations, func(o Observation) *pluginv1.Observation {
		return &pluginv1.Observation{Prefix: pluginv1.Text(o.Prefix), Failed: o.Failed}
	})})
	return failure("posting observations", err)
}

// SetState replaces what operators see of the plugin in gNMI. The state must
// marshal to a JSON object of at most 8 MiB.
func (h *Host) SetState(ctx context.Context, state any) error {
	text, err := json.Marshal(state)
	h.state.Lock()
	defer h.state.Unlock()
	if err == nil && !bytes.Equal(text, h.state.published) {
		h.state.published = nil
		if _, err = h.client.SetState(ctx, &pluginv1.State{Json: text}); err == nil {
			h.state.published = text
		}
	}
	return failure("publishing state", err)
}

// Severity is one of OpenConfig's alarm severities.
type Severity string

// The severities, from the least.
const (
	Warning  Severity = "WARNING"
	Minor    Severity = "MINOR"
	Major    Severity = "MAJOR"
	Critical Severity = "CRITICAL"
)

// Alarm is a condition that needs an operator's attention.
type Alarm struct {
	// ID is unique within the plugin. The daemon puts the plugin's name before it.
	ID string
	// Resource is the port, neighbor or prefix concerned.
	Resource string
	Severity Severity
	Text     string
}

// SetAlarms raises these alarms, up to 1,024, and clears the plugin's others.
func (h *Host) SetAlarms(ctx context.Context, alarms []Alarm) error {
	_, err := h.client.SetAlarms(ctx, &pluginv1.Alarms{Alarms: each(alarms, func(a Alarm) *pluginv1.Alarm {
		return &pluginv1.Alarm{Id: a.ID, Resource: a.Resource, Severity: string(a.Severity), Text: a.Text}
	})})
	return failure("raising alarms", err)
}

func failure(doing string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", doing, err)
}

func each[A, B any](items []A, convert func(A) B) []B {
	var out []B
	for _, item := range items {
		out = append(out, convert(item))
	}
	return out
}

// addrOf and prefixOf read what the daemon wrote, which is valid or empty.
func addrOf(s string) netip.Addr {
	addr, _ := netip.ParseAddr(s)
	return addr
}

func prefixOf(s string) netip.Prefix {
	p, _ := netip.ParsePrefix(s)
	return p
}
