package gnmi_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/value"
	"github.com/openconfig/ygot/ygot"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/internal/client"
)

// stub is a router whose state the tests set. It cannot apply the hostname
// "unappliable", and its check refuses "refused" and panics at "panics".
type stub struct {
	mu      sync.Mutex
	applied *model.Device
	applies int
	alarms  map[string]string
	routes  map[netip.Prefix]uint64
	packets uint64

	changed gnmi.Signal
	feed    gnmi.Feed
}

func (r *stub) Check(d *model.Device) error {
	switch d.GetSystem().GetHostname() {
	case "refused":
		return errors.New("the stub refuses this name")
	case "panics":
		panic("the stub has a bug")
	}
	return nil
}

func (r *stub) Apply(_ context.Context, d *model.Device) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.applied, r.applies = d, r.applies+1; d.GetSystem().GetHostname() == "unappliable" {
		return errors.New("the stub failed halfway")
	}
	return nil
}

func (r *stub) hostname() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.applied.GetSystem().GetHostname()
}

// alarm raises an alarm, or clears it if it has no text.
func (r *stub) alarm(id, text string) {
	r.mu.Lock()
	if r.alarms[id] = text; text == "" {
		delete(r.alarms, id)
	}
	r.mu.Unlock()
	r.changed.Notify()
}

// route points a prefix at a group, or removes it for the group 0.
func (r *stub) route(prefix netip.Prefix, group uint64) {
	r.mu.Lock()
	if r.routes[prefix] = group; group == 0 {
		delete(r.routes, prefix)
	}
	r.mu.Unlock()
	r.feed.Notify(prefix)
}

func (r *stub) addRoutes(n int) {
	for i := range n {
		r.route(netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 0}), 24), 1)
	}
}

const (
	afts      = "/network-instances/network-instance[name=DEFAULT]/afts"
	ipv4Entry = afts + "/ipv4-unicast/ipv4-entry"
)

func (r *stub) Sources() []gnmi.Source {
	return []gnmi.Source{
		{Paths: []string{"/system/alarms"}, Changed: &r.changed, Fill: func(d *model.Device) {
			r.mu.Lock()
			defer r.mu.Unlock()
			for id, text := range r.alarms {
				d.GetOrCreateSystem().GetOrCreateAlarm(id).Text = &text
			}
		}},
		{Paths: []string{"/interfaces"}, Fill: func(d *model.Device) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.packets++
			for name := range r.applied.Interface {
				in := d.GetOrCreateInterface(name)
				in.OperStatus, in.GetOrCreateCounters().InPkts = model.Interfaces_OperStatus_UP, new(1<<60+r.packets)
			}
		}},
		{Paths: []string{"/network-instances/network-instance/afts/ipv4-unicast/ipv4-entry"}, Stream: r.stream, Feed: &r.feed},
	}
}

func (r *stub) stream(only string) iter.Seq[*model.Device] {
	return func(yield func(*model.Device) bool) {
		r.mu.Lock()
		routes := map[netip.Prefix]uint64{}
		if prefix, err := netip.ParsePrefix(only); err != nil {
			maps.Copy(routes, r.routes)
		} else if group := r.routes[prefix]; group != 0 {
			routes[prefix] = group
		}
		r.mu.Unlock()
		d := &model.Device{}
		table := d.GetOrCreateNetworkInstance("DEFAULT").GetOrCreateAfts()
		for prefix, group := range routes {
			if table.GetOrCreateIpv4Entry(prefix.String()).NextHopGroup = &group; len(table.Ipv4Entry) == 200 {
				if !yield(d) {
					return
				}
				clear(table.Ipv4Entry)
			}
		}
		yield(d)
	}
}

func (*stub) Operations() []gnmi.Operation {
	run := func(_ context.Context, n int, send func(int) error) error { return send(100 / n) }
	return []gnmi.Operation{gnmi.NewOperation("divide", gnmi.ReadOnly, run), gnmi.NewOperation("divide-for-writers", gnmi.ReadWrite, run)}
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// harness is a server on a stub, with a client on its socket.
type harness struct {
	*testing.T
	*client.Client
	options gnmi.Options
	router  *stub
	server  *gnmi.Server
	log     *logBuffer
	stop    func()
}

func serve(t *testing.T, options gnmi.Options) *harness {
	t.Helper()
	if options.StateDir == "" {
		options.StateDir = t.TempDir()
	}
	h := &harness{T: t, options: options, router: &stub{alarms: map[string]string{}, routes: map[netip.Prefix]uint64{}}, log: &logBuffer{}}
	options.Router, options.Logger, options.Version = h.router, slog.New(slog.NewTextHandler(h.log, nil)), "test"
	ctx, cancel := context.WithCancel(t.Context())
	h.server = must(gnmi.New(ctx, options))
	done := make(chan error)
	go func() { done <- h.server.Serve(ctx) }()
	h.stop = sync.OnceFunc(func() {
		cancel()
		h.check(<-done)
	})
	t.Cleanup(h.stop)
	h.Client = connect(t, client.Options{StateDir: options.StateDir})
	return h
}

// start serves two interfaces.
func start(t *testing.T) *harness {
	t.Parallel()
	h := serve(t, gnmi.Options{})
	h.merge("/interfaces", `{"interface": [{"name": "eth0", "config": {"type": "ethernetCsmacd", "mtu": 1500}}, {"name": "eth1"}]}`)
	return h
}

func (h *harness) restart() *harness {
	h.stop()
	return serve(h.T, h.options)
}

func connect(t *testing.T, options client.Options) *client.Client {
	c := must(client.New(options))
	t.Cleanup(c.Close)
	return c
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (h *harness) check(err error) {
	h.Helper()
	if err != nil {
		h.Fatal(err)
	}
}

func (h *harness) merge(path, json string) {
	h.Helper()
	h.check(h.Merge(h.Context(), path, []byte(json)))
}

const hostname = "/system/config/hostname"

func (h *harness) rename(name string) error {
	return h.Merge(h.Context(), hostname, fmt.Appendf(nil, "%q", name))
}

// json returns the RFC 7951 value at a path.
func (h *harness) json(path string) string {
	h.Helper()
	reply, err := h.GNMI.Get(h.Context(), &gpb.GetRequest{Path: []*gpb.Path{pathOf(path)}, Encoding: gpb.Encoding_JSON_IETF})
	if status.Code(err) == codes.NotFound {
		return ""
	}
	h.check(err)
	return string(reply.Notification[0].Update[0].Val.GetJsonIetfVal())
}

func pathOf(text string) *gpb.Path { return must(client.Path(text)) }

// fill reads a text proto into a message. In it, <<PATH>> stands for the elements of a path.
func fill[M proto.Message](message M, text string) M {
	for {
		before, rest, found := strings.Cut(text, "<<")
		if !found {
			break
		}
		path, after, _ := strings.Cut(rest, ">>")
		text = before + prototext.Format(pathOf(path)) + after
	}
	return must(message, prototext.Unmarshal([]byte(text), message))
}

// lines returns "PATH=VALUE" for each update, and "PATH gone" for each delete.
func lines(notifications ...*gpb.Notification) (list []string) {
	for _, n := range notifications {
		text := func(p *gpb.Path) string {
			return must(ygot.PathToString(&gpb.Path{Elem: slices.Concat(n.GetPrefix().GetElem(), p.GetElem())}))
		}
		for _, path := range n.GetDelete() {
			list = append(list, text(path)+" gone")
		}
		for _, u := range n.GetUpdate() {
			if json := slices.Concat(u.Val.GetJsonVal(), u.Val.GetJsonIetfVal()); json != nil {
				list = append(list, text(u.Path)+"="+string(json))
			} else {
				list = append(list, fmt.Sprintf("%s=%#v", text(u.Path), must(value.ToScalar(u.Val))))
			}
		}
	}
	return list
}

func wantLines(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("got\n  %s\nwant\n  %s", strings.Join(got, "\n  "), strings.Join(want, "\n  "))
	}
}

func wantCode(t *testing.T, what string, err error, code codes.Code) {
	t.Helper()
	if status.Code(err) != code {
		t.Errorf("%.200s: got %v, want %v", what, err, code)
	}
}

// subscription is an open Subscribe RPC, which fails the test if it is kept waiting.
type subscription struct {
	t *testing.T
	gpb.GNMI_SubscribeClient
}

func subscribe(t *testing.T, c *client.Client, list string) subscription {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	s := subscription{t, must(c.GNMI.Subscribe(ctx))}
	_ = s.Send(fill(&gpb.SubscribeRequest{}, "subscribe {"+list+"}")) // Recv tells of a refusal.
	return s
}

func (h *harness) subscribe(list string) subscription { return subscribe(h.T, h.Client, list) }

func (s subscription) response() *gpb.SubscribeResponse {
	s.t.Helper()
	response, err := s.Recv()
	if err != nil {
		s.t.Fatal(err)
	}
	return response
}

// next returns the lines of the next notification.
func (s subscription) next() []string {
	s.t.Helper()
	return lines(s.response().GetUpdate())
}

// untilSync returns the lines of all notifications before the next sync.
func (s subscription) untilSync() (list []string) {
	s.t.Helper()
	for response := s.response(); !response.GetSyncResponse(); response = s.response() {
		list = append(list, lines(response.GetUpdate())...)
	}
	return list
}

// end reads until the RPC ends, and returns why it did.
func (s subscription) end() error {
	for {
		if _, err := s.Recv(); err != nil {
			return err
		}
	}
}
