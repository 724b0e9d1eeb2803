package tofino

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
	"github.com/nosd-router/nosd/tofino/internal/interp"
	"github.com/nosd-router/nosd/tofino/internal/strict"
	"github.com/nosd-router/nosd/tofino/p4"
)

// rig is the driver, a strict server, and the P4 program running on that
// server's tables, all on a virtual clock.
type rig struct {
	*Device
	t       testing.TB
	server  *strict.Server
	chip    *interp.Switch
	elapsed atomic.Int64
	digests int
	// injected has what has left the switch because the driver sent something.
	injected []interp.Output
}

const rigPorts = 5

// wireOf puts the odd ports in one pipe and the even ones in the other.
func wireOf(port asic.PortID) uint64 { return strict.DevPort(int(port), 0) }

func startServer(t testing.TB, program []byte) *strict.Server {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server, err := strict.Start(listener, program)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Close)
	return server
}

// WithIPv4Routes gives a bf-rt.json an IPv4 route table of another size.
func WithIPv4Routes(program []byte, size int) []byte {
	return regexp.MustCompile(`(?s)(routes4".*?"size" ?: ?)\d+`).ReplaceAll(program, fmt.Append(nil, "${1}", size))
}

func newRig(t testing.TB) *rig {
	t.Helper()
	r := &rig{t: t, server: startServer(t, p4.Schema)}
	r.elapsed.Store(int64(time.Hour))
	var err error
	r.chip, err = interp.Load(r.server, p4.Source, p4.Main)
	r.must(err)
	r.open()
	return r
}

func (r *rig) options() Options {
	opts := Options{
		Address: r.server.Address(), FrontPanel: map[string]string{}, Logger: slog.New(slog.DiscardHandler),
		now: func() time.Time { return time.Unix(0, r.elapsed.Load()) },
	}
	for port := 1; port <= rigPorts; port++ {
		opts.FrontPanel[fmt.Sprint("eth", port)] = fmt.Sprint(port, "/0")
	}
	return opts
}

// open waits, if it must, until the server has noticed that the last client left.
func (r *rig) open() {
	r.t.Helper()
	var d *Device
	testenv.Eventually(r.t, func() (err error) {
		d, err = Open(r.options())
		return err
	})
	r.t.Cleanup(func() { r.must(d.Close()) })
	r.Device, d.toChip = d, r
	var ports []asic.PortSettings
	for name := range d.opts.FrontPanel {
		ports = append(ports, asic.PortSettings{Name: name, Enabled: true})
	}
	r.must(d.CreatePorts(ports))
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// Write is the CPU port.
func (r *rig) Write(frame []byte) (int, error) {
	r.injected = append(r.injected, r.run(strict.CPUPort, frame)...)
	return len(frame), nil
}

// run returns once the driver has acted on the digests that the frame caused.
func (r *rig) run(devPort uint64, frame []byte) []interp.Output {
	r.t.Helper()
	out, err := r.chip.Process(devPort, frame, time.Duration(r.elapsed.Load()))
	r.must(err)
	for ; r.digests < r.server.Counts().Digests; r.digests++ {
		r.must(r.blink.handle(<-r.blink.findings))
	}
	return out
}

func (r *rig) process(port asic.PortID, frame []byte) asictest.Result {
	r.t.Helper()
	result := asictest.Result{Verdict: asictest.Dropped}
	for _, out := range r.run(wireOf(port), frame) {
		if out.Port == strict.CPUPort {
			r.fromChip(out.Frame, func(p punt) {
				if p.fate != puntNoRoute { // That one is dropped, and only answered.
					result.Verdict = asictest.Punted
				}
			})
		}
		for to := asic.PortID(1); to <= rigPorts; to++ {
			if out.Port == wireOf(to) {
				result = asictest.Result{Verdict: asictest.Forwarded, Port: to, Frame: out.Frame}
			}
		}
	}
	return result
}

func (r *rig) advance(d time.Duration) {
	r.elapsed.Add(int64(d))
	r.must(r.blink.upkeep())
}

// hopOf returns the next hop that a flow takes, or zero.
func (r *rig) hopOf(dst netip.Addr, flow int) asic.NextHopID {
	r.t.Helper()
	if out := r.process(1, asictest.Packet{Dst: dst, SrcPort: uint16(1000 + flow)}.Frame()); out.Verdict == asictest.Forwarded {
		return asictest.HopOf(out.Frame)
	}
	return 0
}

func (r *rig) expectHop(dst string, want asic.NextHopID) {
	r.t.Helper()
	if got := r.hopOf(netip.MustParseAddr(dst), 0); got != want {
		r.t.Errorf("%s takes next hop %d, want %d", dst, got, want)
	}
}

// writesOf counts the updates that the server gets while f runs.
func (r *rig) writesOf(f func()) int {
	before := r.server.Counts().Updates
	f()
	return r.server.Counts().Updates - before
}

// held returns all that the switch has been given.
func (r *rig) held() map[place]string {
	all := map[place]string{}
	for name, t := range r.schema.Tables {
		if t.IsMatch() || t.IsParam() || t.Type == "Meter" || slices.Contains([]string{bfrt.PortTable, multicastNodes, "tm.queue.sched_cfg"}, name) {
			for key, e := range r.server.Entries(name) {
				all[place{name, key}] = fmt.Sprint(e.Call, e.Fields)
			}
		}
	}
	return all
}

func put[K comparable, V any](key K, value V) []asic.Update[K, V] {
	return []asic.Update[K, V]{{Key: key, Value: value}}
}

// someRoutes returns consecutive /24s from 10.0.0.0 on, in the first of tags tags.
func someRoutes(n, tags int) []asic.RouteUpdate {
	routes := make([]asic.RouteUpdate, n)
	for i := range routes {
		addr := netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i)})
		routes[i] = asic.RouteUpdate{Key: netip.PrefixFrom(addr, 24), Value: asic.Route{Tag: asic.TagID(1 + i%tags)}}
	}
	return routes
}

func deletions(routes []asic.RouteUpdate) []asic.RouteUpdate {
	routes = slices.Clone(routes)
	for i := range routes {
		routes[i].Delete = true
	}
	return routes
}

func group(hops ...asic.NextHopID) (g asic.Group) {
	for _, hop := range hops {
		g.Members = append(g.Members, asic.Member{NextHop: hop, Weight: 1})
	}
	return g
}
