package host

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nosd-router/nosd/plugins"
	"github.com/nosd-router/nosd/plugins/internal/feed"
	"github.com/nosd-router/nosd/plugins/internal/handshake"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// Limits on what a plugin may hand the daemon.
const (
	maxState    = 8 << 20
	maxAlarms   = 1024
	maxPrefixes = 1 << 16
	maxText     = 512
	maxCalls    = 64
)

// server is the Host service of one process. Each has its own, so a call
// needs no word on who makes it.
type server struct {
	pluginv1.UnimplementedHostServer
	*supervisor
	core Core
}

// serve offers the core and the granted resources on a socket. stop waits for
// all calls, and then takes away what only a running process may have.
func (s *supervisor) serve(socket string) (stop func(), err error) {
	g := grpc.NewServer(grpc.MaxRecvMsgSize(handshake.MaxMessage), grpc.MaxConcurrentStreams(maxCalls), grpc.WaitForHandlers(true),
		grpc.StaticStreamWindowSize(handshake.Window), grpc.StaticConnWindowSize(handshake.Window))
	core, name := s.host.options.Core, s.spec.Name
	pluginv1.RegisterHostServer(g, &server{supervisor: s, core: core})
	var attached []func()
	stop = func() {
		g.Stop()
		for _, detach := range attached {
			detach()
		}
		core.SetAlarms(name, nil)
		s.host.board.post(name, nil)
		s.update(func(st *Status) {
			*st = Status{Name: name, Restarts: st.Restarts, LastError: st.LastError, Resyncs: st.Resyncs}
		})
	}
	for _, grant := range s.spec.Grants {
		detach, err := s.host.options.Resources[grant].Attach(name, g)
		if err != nil {
			stop()
			return nil, fmt.Errorf("granting %s: %w", grant, err)
		}
		if detach != nil {
			attached = append(attached, detach)
		}
	}
	listener, err := new(net.ListenConfig).Listen(context.Background(), "unix", socket)
	if err != nil {
		stop()
		return nil, err
	}
	go func() {
		if err := g.Serve(listener); err != nil {
			s.log.Debug("serving the plugin", "error", err)
		}
	}()
	return stop, nil
}

// reply answers a call that returns nothing. An error is the caller's fault.
func reply(err error) (*emptypb.Empty, error) {
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	return &emptypb.Empty{}, nil
}

func atMost(n, limit int, what string) error {
	if n > limit {
		return status.Errorf(codes.ResourceExhausted, "%d %s is more than the limit of %d", n, what, limit)
	}
	return nil
}

// clip makes a plugin's text fit to be shown on one line of a terminal.
func clip(text string) string {
	text = strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
	return strings.ToValidUTF8(text[:min(len(text), maxText)], "")
}

func parseAll[T any](texts []string, parse func(string) (T, error)) ([]T, error) {
	if err := atMost(len(texts), maxPrefixes, "addresses"); err != nil {
		return nil, err
	}
	values := make([]T, len(texts))
	for i, text := range texts {
		var err error
		if values[i], err = parse(text); err != nil {
			return nil, status.Error(codes.InvalidArgument, err.Error())
		}
	}
	return values, nil
}

// follow sends what read returns, now and whenever that has changed.
func follow[M any, P interface {
	*M
	proto.Message
}](stream grpc.ServerStreamingServer[M], changed *signal, read func() P,
) error {
	var sent P
	for {
		next := changed.next()
		if m := read(); !proto.Equal(m, sent) {
			if err := stream.Send(m); err != nil {
				return err
			}
			sent = m
		}
		select {
		case <-next:
		case <-stream.Context().Done():
			return stream.Context().Err()
		}
	}
}

func (s *server) WatchPorts(_ *emptypb.Empty, stream pluginv1.Host_WatchPortsServer) error {
	return follow(stream, &s.host.ports, s.core.Ports)
}

func (s *server) WatchReroutes(_ *emptypb.Empty, stream pluginv1.Host_WatchReroutesServer) error {
	return follow(stream, &s.host.reroutes, s.core.Reroutes)
}

func (s *server) Lookup(_ context.Context, r *pluginv1.LookupRequest) (*pluginv1.Routes, error) {
	prefixes, err := parseAll(r.GetPrefixes(), netip.ParsePrefix)
	routes := &pluginv1.Routes{}
	for _, p := range prefixes {
		routes.Routes = append(routes.Routes, s.core.Lookup(p.Masked()))
	}
	return routes, err
}

func (s *server) Walk(r *pluginv1.WalkRequest, stream pluginv1.Host_WalkServer) error {
	var packed []byte
	for p := range s.core.Walk(r.GetPort()) {
		if packed = feed.AppendPrefix(packed, p); len(packed) >= batchSize {
			if err := stream.Send(&pluginv1.Prefixes{Packed: packed}); err != nil {
				return err
			}
			packed = nil
		}
	}
	return stream.Send(&pluginv1.Prefixes{Packed: packed})
}

func (s *server) Settle(ctx context.Context, _ *emptypb.Empty) (*emptypb.Empty, error) {
	return &emptypb.Empty{}, s.core.Settle(ctx)
}

func (s *server) GetCapacity(context.Context, *emptypb.Empty) (*pluginv1.Capacity, error) {
	return s.core.Capacity(), nil
}

func (s *server) Assert(_ context.Context, r *pluginv1.AssertRequest) (*emptypb.Empty, error) {
	for _, e := range r.GetEvidence() {
		if lease := e.GetLease().AsDuration(); lease <= 0 || lease > plugins.MaxLease {
			return reply(fmt.Errorf("a lease of %v: it must be more than zero, and at most %v", lease, plugins.MaxLease))
		}
		if subject := e.GetSubject(); clip(subject.GetName()) != subject.GetName() || clip(subject.GetPort()) != subject.GetPort() {
			return reply(fmt.Errorf("a subject's name and port must be plain text of at most %d bytes", maxText))
		}
		e.Reason, e.MonitorOnly = clip(e.GetReason()), e.GetMonitorOnly() || s.spec.MonitorOnly
	}
	return reply(s.core.Assert(s.spec.Name, r.GetEvidence()))
}

func (s *server) Clear(_ context.Context, r *pluginv1.ClearRequest) (*emptypb.Empty, error) {
	return reply(s.core.Clear(s.spec.Name, r.GetSubjects()))
}

func (s *server) SetBackupPolicy(_ context.Context, r *pluginv1.BackupPolicy) (*emptypb.Empty, error) {
	both, err := parseAll(slices.Concat(r.GetPrefer(), r.GetForbid()), netip.ParseAddr)
	if n := len(r.GetPrefer()); err == nil && !s.spec.MonitorOnly {
		s.core.SetBackupPolicy(s.spec.Name, both[:n:n], both[n:])
	}
	return &emptypb.Empty{}, err
}

func (s *server) SetState(_ context.Context, r *pluginv1.State) (*emptypb.Empty, error) {
	state := bytes.TrimSpace(r.GetJson())
	if err := atMost(len(state), maxState, "bytes of state"); err != nil {
		return nil, err
	}
	if !json.Valid(state) || state[0] != '{' {
		return reply(fmt.Errorf("state must be a JSON object, not %.20q", state))
	}
	if !bytes.Equal(state, s.snapshot().State) {
		s.update(func(st *Status) { st.State = state })
	}
	return reply(nil)
}

func (s *server) SetAlarms(_ context.Context, r *pluginv1.Alarms) (*emptypb.Empty, error) {
	if err := atMost(len(r.GetAlarms()), maxAlarms, "alarms"); err != nil {
		return nil, err
	}
	for _, a := range r.GetAlarms() {
		switch plugins.Severity(a.GetSeverity()) {
		case plugins.Warning, plugins.Minor, plugins.Major, plugins.Critical:
		default:
			return reply(fmt.Errorf("alarm %.40q: unknown severity %.20q", a.GetId(), a.GetSeverity()))
		}
		a.Id, a.Resource, a.Text = clip(a.GetId()), clip(a.GetResource()), clip(a.GetText())
	}
	s.core.SetAlarms(s.spec.Name, r.GetAlarms())
	return reply(nil)
}
