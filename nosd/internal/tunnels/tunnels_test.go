package tunnels

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/fake"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/ffc"
	"github.com/nosd-router/nosd/features/ffc/agent"
	"github.com/nosd-router/nosd/nosd/internal/alarm"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/nosd/internal/notify"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

var planned = netip.MustParsePrefix("198.18.0.0/24")

// rig is router 1 with a real FIB and arbiter. Its neighbors 2, 3 and 4 each lead to router 9.
type rig struct {
	*Service
	t        testing.TB
	device   *fake.Device
	alarms   *alarm.Set
	snapshot *ports.Snapshot
	core     notify.Config
}

func plan() *agent.Config {
	tunnel := func(via asic.RouterID, weight uint16) agent.Tunnel {
		return agent.Tunnel{Name: fmt.Sprint(via), Label: 100 * uint32(via), Path: []asic.RouterID{1, via, 9}, Weight: weight}
	}
	return &agent.Config{
		Enabled: true, Levels: map[uint8]ffc.Protection{0: {Ke: 1}}, Labels: map[uint32]agent.Label{50: {}, 60: {Next: 2, Out: 61}},
		Flows: []agent.Flow{{
			Name: "f", Prefixes: []netip.Prefix{planned}, Meter: asic.Meter{Rate: 1e6, Burst: 1e4},
			Tunnels: []agent.Tunnel{tunnel(2, 3), tunnel(3, 1), tunnel(4, 0)},
		}},
	}
}

func run(t *testing.T, config *agent.Config, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) { test(newRig(t, config)) })
}

func newRig(t testing.TB, config *agent.Config) *rig {
	log := slog.New(slog.DiscardHandler)
	r := &rig{
		t: t, device: fake.New(fake.Options{}), alarms: alarm.NewSet(log),
		snapshot: &ports.Snapshot{Neighbors: map[ports.Neighbor]asic.MAC{}}, core: notify.Config{Router: 1, Neighbors: map[asic.RouterID]ports.Neighbor{}},
	}
	for id := byte(2); id <= 4; id++ {
		n := ports.Neighbor{Port: fmt.Sprint("eth", id), Addr: netip.AddrFrom4([4]byte{10, 0, id, 2})}
		r.snapshot.Ports = append(r.snapshot.Ports, ports.Port{Port: asic.Port{ID: asic.PortID(id), Name: n.Port}, Up: true})
		r.snapshot.Neighbors[n], r.core.Neighbors[asic.RouterID(id)] = asic.MAC{5: id}, n
	}
	verdicts := arbiter.New(log)
	t.Cleanup(verdicts.Close)
	table := fib.New(fib.Options{Device: r.device, Arbiter: verdicts, Alarms: r.alarms})
	t.Cleanup(table.Close)
	table.SetTopology(r.snapshot)
	table.SetRoutes("static", []fib.Route{{Prefix: planned, Distance: fib.DistanceStatic, Vias: []fib.Via{{Addr: r.core.Neighbors[4].Addr, Port: "eth4"}}}})
	r.Service = New(Options{
		Log: log, Device: r.device, Arbiter: verdicts, Alarms: r.alarms, Changed: func() {},
		Ports: func() *ports.Snapshot { return r.snapshot }, SetRoutes: func(routes []fib.Route) { table.SetRoutes(Source, routes) },
	})
	if err := r.Configure(config, r.core); err != nil {
		t.Fatal(err)
	}
	return r
}

// lose reports that router 9 has lost exactly these neighbors.
func (r *rig) lose(neighbors ...asic.RouterID) {
	var down asic.RouterSet
	for _, n := range neighbors {
		down.Add(n)
	}
	r.Rescale(notify.View{Down: map[asic.RouterID]asic.RouterSet{9: down}, Learned: time.Now()})
}

// expect checks the labels on which the flow leaves, and the severities of the alarms.
func (r *rig) expect(want string) {
	r.t.Helper()
	var labels []uint32
	for _, hop := range r.device.Resolve(planned.Addr()) {
		labels = append(labels, hop.Label)
	}
	slices.Sort(labels)
	var severities []alarm.Severity
	for _, a := range r.alarms.List() {
		severities = append(severities, a.Severity)
	}
	if got := fmt.Sprint(labels, severities); got != want {
		r.t.Errorf("labels and alarms are %s, want %s", got, want)
	}
}

func TestFaultsUpToAndPastTheProtection(t *testing.T) {
	run(t, plan(), func(r *rig) {
		r.expect("[200 300] []")
		before := r.device.Writes()
		r.lose(2)
		r.expect("[300] [MAJOR]")
		if writes := r.device.Writes() - before; writes != 1 {
			t.Errorf("rescaling took %d writes, want 1", writes)
		}
		d := &model.Device{}
		r.Fill(d)
		if s := d.Features.Ffc; s.Level[0].GetLinkMargin() != 0 || s.Flow["f"].Tunnel[300].GetShare() != 10_000 || s.Flow["f"].Tunnel[200].GetUp() || s.GetRescales() != 1 {
			t.Errorf("state: %+v", s)
		}
		r.lose(2, 3)
		r.expect("[400] [CRITICAL]")
		r.lose(2, 3, 4)
		r.expect("[0] [MAJOR CRITICAL]") // the static route
		r.lose()
		r.expect("[0] [MAJOR]") // held down
		time.Sleep(time.Minute)
		synctest.Wait()
		r.expect("[200 300] []")
	})
}

func TestMonitorOnlyMovesNothing(t *testing.T) {
	config := plan()
	config.MonitorOnly = true
	run(t, config, func(r *rig) {
		r.lose(2)
		r.expect("[200 300] [MAJOR]")
	})
}

func TestTablesFollowNeighborsWipesAndPlans(t *testing.T) {
	run(t, plan(), func(r *rig) {
		holds := func(wantLabels, wantMeters int) asic.Label {
			t.Helper()
			labels, _ := r.device.Labels()
			meters, _ := r.device.Meters()
			if len(labels) != wantLabels || len(meters) != wantMeters {
				t.Errorf("%d labels and %d meters, want %d and %d", len(labels), len(meters), wantLabels, wantMeters)
			}
			return labels[60].Label
		}
		r.snapshot.Neighbors[r.core.Neighbors[2]] = asic.MAC{7}
		r.FollowPorts()
		if got, want := holds(5, 1), (asic.Label{Action: asic.Swap, Out: 61, Port: 2, MAC: asic.MAC{7}}); got != want {
			t.Errorf("label 60 is %+v, want %+v", got, want)
		}

		huge := plan()
		huge.Flows = slices.Repeat(huge.Flows, 256)
		if err := r.Configure(huge, r.core); !errors.Is(err, asic.ErrFull) {
			t.Errorf("a plan that does not fit: %v", err)
		}
		r.expect("[200 300] []")

		r.device.Wipe()
		r.Reprogram()
		holds(5, 1)
		if err := r.Configure(&agent.Config{}, r.core); err != nil {
			t.Fatal(err)
		}
		holds(0, 0)
	})
}

// BenchmarkRescale times one notification that breaks a tunnel of every flow of
// an ingress in a core of the largest size, until the data plane has it.
func BenchmarkRescale(b *testing.B) {
	config := plan()
	config.Flows = nil
	for i := range 254 {
		f := plan().Flows[0]
		f.Name, f.Prefixes = fmt.Sprint(i), []netip.Prefix{netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, byte(i)}), 24)}
		for j := range f.Tunnels {
			f.Tunnels[j].Name += "/" + f.Name
			f.Tunnels[j].Label += 1000 * uint32(i)
		}
		config.Flows = append(config.Flows, f)
	}
	r := newRig(b, config)
	r.opts.Arbiter.Configure(arbiter.Settings{})
	var total time.Duration
	for b.Loop() {
		r.lose(2)
		total += r.lastRescale
		r.lose()
	}
	b.ReportMetric(total.Seconds()*1000/float64(b.N), "ms/rescale")
}
