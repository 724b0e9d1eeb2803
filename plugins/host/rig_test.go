package host

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/plugins"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// TestMain makes the test program its own plugin.
func TestMain(m *testing.M) {
	if len(os.Args) == 2 && os.Args[1] == "plugin" {
		plugins.Serve(puppet)
		return
	}
	m.Run()
}

// sight is the puppet's state: all that it has seen.
type sight struct {
	Order, Result  string
	Routes, Resets int
	Heard          string
}

// puppet is a plugin that does what its configuration says.
func puppet(ctx context.Context, host *plugins.Host) (err error) {
	var s sight
	host.WatchRoutes(ctx)
	host.WatchPorts(ctx)
	host.WatchReroutes(ctx)
	host.WatchObservations(ctx)
	heard := map[string]plugins.Event{}
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case event := <-host.Events():
			switch e := event.(type) {
			case plugins.Config:
				if s.Order = string(e); s.Order == "return" {
					return errors.New("bad\nsettings")
				}
				s.Result = obey(ctx, host, s.Order)
			case plugins.Routes:
				s.count(e)
			case plugins.Tick:
			default:
				heard[fmt.Sprintf("%T", e)] = e
			}
			s.Heard = fmt.Sprint(heard)
			err = host.SetState(ctx, s)
		}
	}
	return err
}

func (s *sight) count(routes plugins.Routes) {
	for u, err := range routes.All() {
		if err != nil {
			panic(err)
		}
		switch u.Kind {
		case plugins.Reset:
			s.Routes, s.Resets = 0, s.Resets+1
		case plugins.Announced, plugins.Held:
			s.Routes++
		default:
		}
	}
}

var (
	peer = netip.MustParseAddr("192.0.2.1")
	site = netip.MustParsePrefix("10.1.0.0/24")
)

func obey(ctx context.Context, host *plugins.Host, order string) string {
	subject := plugins.Subject{Kind: plugins.KindASLink, Addr: peer, From: 5, To: 6}
	switch order {
	case "panic":
		panic("on purpose")
	case "hang":
		time.Sleep(time.Hour)
	case "act":
		slog.Warn("acting", "count", 12345678)
		return fmt.Sprint(errors.Join(
			host.Assert(ctx, plugins.Evidence{Subject: subject, Reason: "a\x1b[2Jb", Lease: time.Second}),
			host.Clear(ctx, subject),
			host.SetBackupPolicy(ctx, []netip.Addr{peer}, nil),
			host.SetAlarms(ctx, []plugins.Alarm{{ID: "x", Severity: plugins.Minor}}),
			host.SetObservations(ctx, []plugins.Observation{{Prefix: site, Failed: true}}),
			host.Settle(ctx)))
	case "read":
		walked := 0
		for _, err := range host.Walk(ctx, "") {
			if err == nil {
				walked++
			}
		}
		// These take more than one message.
		routes, err1 := host.Lookup(ctx, slices.Repeat([]netip.Prefix{site}, maxPrefixes+1)...)
		capacity, err2 := host.Capacity(ctx)
		return fmt.Sprint(walked, routes[min(len(routes), maxPrefixes):], capacity, errors.Join(err1, err2))
	case "overstep":
		return fmt.Sprint(errors.Join(
			host.Assert(ctx, plugins.Evidence{Subject: subject}),
			host.Assert(ctx, plugins.Evidence{Subject: subject, Lease: time.Hour}),
			host.SetState(ctx, 7),
			host.SetState(ctx, map[string]string{"": strings.Repeat("x", maxState)}),
			host.SetAlarms(ctx, []plugins.Alarm{{Severity: "dire"}}),
			host.EncodeLinks(ctx, nil)))
	}
	return ""
}

// rig is a host around a core that keeps a journal of what is done to it.
type rig struct {
	*Host
	t *testing.T

	mu       sync.Mutex
	journal  []string
	alarms   map[string]int
	port     string
	routes   int
	watchers map[*int]func([]bgp.Update)
}

func newRig(t *testing.T, o Options) *rig {
	t.Helper()
	t.Parallel()
	r := &rig{t: t, alarms: map[string]int{}, watchers: map[*int]func([]bgp.Update){}}
	o.Core, o.Dir, o.Log = r, t.TempDir(), slog.New(slog.NewTextHandler(r, nil))
	o.Resources = map[string]Resource{"widget": {
		Attach: func(plugin string, _ grpc.ServiceRegistrar) (func(), error) {
			r.note("attach ", plugin)
			return func() { r.note("detach ", plugin) }, nil
		},
		Revoke: func() { r.note("revoke") },
	}}
	r.Host = New(o)
	t.Cleanup(r.Close)
	return r
}

func spec(name, order string) Spec {
	return Spec{Name: name, Path: "/proc/self/exe", Args: []string{"plugin"}, Config: []byte(order)}
}

func (r *rig) apply(specs ...Spec) {
	r.t.Helper()
	if err := r.Apply(specs); err != nil {
		r.t.Fatal(err)
	}
}

// await waits until the first plugin is as wanted.
func (r *rig) await(want func(Status, sight) bool) (status Status, seen sight) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		status, seen = r.Status()[0], sight{}
		if status.State != nil {
			if err := json.Unmarshal(status.State, &seen); err != nil {
				return err
			}
		}
		if !want(status, seen) {
			return fmt.Errorf("pid %d, %d restarts (%s), %d resyncs, state %s", status.PID, status.Restarts, status.LastError, status.Resyncs, status.State)
		}
		return nil
	})
	return status, seen
}

func (r *rig) awaitOrder(order string) (Status, sight) {
	r.t.Helper()
	return r.await(func(_ Status, s sight) bool { return s.Order == order })
}

func (r *rig) awaitNotes(notes ...string) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		for _, note := range notes {
			if !r.noted(note) {
				return fmt.Errorf("no %q in %q", note, locked(r, func() []string { return slices.Clone(r.journal) }))
			}
		}
		return nil
	})
}

func (r *rig) signal(pid int, sig syscall.Signal) {
	r.t.Helper()
	if err := syscall.Kill(pid, sig); err != nil {
		r.t.Fatal(err)
	}
}

func locked[T any](r *rig, f func() T) T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return f()
}

func (r *rig) note(words ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.journal = append(r.journal, fmt.Sprint(words...))
}

func (r *rig) noted(part string) bool {
	return locked(r, func() bool { return strings.Contains(strings.Join(r.journal, "\n"), part) })
}

func (r *rig) raised(owner string) int { return locked(r, func() int { return r.alarms[owner] }) }

func (r *rig) Write(line []byte) (int, error) {
	r.note(string(line))
	return len(line), nil
}

func prefix(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(n >> 16), byte(n >> 8), byte(n)}), 24)
}

func send(to func([]bgp.Update), kind bgp.UpdateKind, from, until int) {
	path := bgp.NewPath(peer, peer, false, []uint32{2, 5})
	for n := from; n < until; n++ {
		to([]bgp.Update{{Kind: kind, Peer: peer, Prefix: prefix(n), Path: path}})
	}
}

// learn has BGP receive n more routes.
func (r *rig) learn(n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, watcher := range r.watchers {
		send(watcher, bgp.Announced, r.routes, r.routes+n)
	}
	r.routes += n
}

func (r *rig) WatchBGP(watcher func([]bgp.Update)) func() {
	r.mu.Lock()
	defer r.mu.Unlock()
	send(watcher, bgp.Held, 0, r.routes)
	watcher([]bgp.Update{{Kind: bgp.DumpEnd}})
	key := new(int)
	r.watchers[key] = watcher
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.watchers, key)
	}
}

func (r *rig) Ports() *pluginv1.Ports {
	return &pluginv1.Ports{Ports: []*pluginv1.Port{{Id: 1, Name: locked(r, func() string { return r.port }), Addresses: []string{"192.0.2.2/24"}}}}
}

func (*rig) Reroutes() *pluginv1.Reroutes {
	return &pluginv1.Reroutes{Reroutes: []*pluginv1.Reroute{{Subject: &pluginv1.Subject{Kind: "port", Port: "eth9"}, Sources: []string{"link"}}}}
}

func (*rig) Capacity() *pluginv1.Capacity { return &pluginv1.Capacity{Backend: "rig", Links: 9} }

func (*rig) Lookup(p netip.Prefix) *pluginv1.Route {
	return &pluginv1.Route{Prefix: p.String(), Protocol: "bgp", Paths: []*pluginv1.Path{{Peer: peer.String(), NextHop: "::1", AsPath: []uint32{2, 5}}}}
}

func (*rig) Walk(string) iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		for n := 0; n < 50_000 && yield(prefix(n)); {
			n++
		}
	}
}

func (*rig) Settle(context.Context) error { return nil }

func (r *rig) Assert(plugin string, evidence []*pluginv1.Evidence) error {
	e := evidence[0]
	r.note(fmt.Sprintln("assert", plugin, e.GetSubject().GetToAs(), e.GetReason(), e.GetLease().AsDuration(), e.GetMonitorOnly()))
	return nil
}

func (r *rig) Clear(plugin string, subjects []*pluginv1.Subject) error {
	r.note("clear ", plugin, " ", subjects[0].GetAddress())
	return nil
}

func (r *rig) SetBackupPolicy(plugin string, prefer, forbid []netip.Addr) {
	r.note("policy ", plugin, prefer, forbid)
}

func (r *rig) SetAlarms(owner string, alarms []*pluginv1.Alarm) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.alarms[owner] = len(alarms)
}

func (r *rig) Dismiss(plugin string) { r.note("dismiss ", plugin) }
