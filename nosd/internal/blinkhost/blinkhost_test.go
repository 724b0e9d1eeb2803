package blinkhost

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/fake"
	"github.com/nosd-router/nosd/nosd/internal/alarm"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/fancyhost"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/nosd/internal/ports"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// Neighbor n is AS n, on port n. There are fewer slots than sites, so that they
// change hands.
const neighbors, sites, capacity = 4, 6, 4

var tree = asic.FancyTree{Base: 32, Width: 100, Depth: 3}

func peer(n int) netip.Addr   { return netip.AddrFrom4([4]byte{192, 168, byte(n), 2}) }
func site(i int) netip.Prefix { return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i)}), 24) }
func portName(n int) string   { return fmt.Sprint("eth", n) }

// against returns what BFD and FANcY can hold against a site's way through a neighbor.
func against(n int, site netip.Prefix) []arbiter.Evidence {
	return []arbiter.Evidence{
		{Source: "bfd", Subject: arbiter.Subject{Kind: arbiter.Neighbor, Addr: peer(n)}},
		{Source: "fancy", Subject: arbiter.Subject{Kind: arbiter.Port, Port: portName(n)}},
		{Source: "fancy", Subject: arbiter.Subject{Kind: fancyhost.KindPath, Port: portName(n), Name: tree.Path(site).String()}},
	}
}

// history is a seeded run of all the detectors over one forwarding table.
type history struct {
	*testing.T
	*rand.Rand
	device  *fake.Device
	arbiter *arbiter.Arbiter
	host    *Host
	links   []fib.Link
	detach  func()

	bgp    sync.Mutex
	routes map[netip.Prefix]fib.Learned
}

type noServer struct{}

func (noServer) RegisterService(*grpc.ServiceDesc, any) {}

func newHistory(t *testing.T, seed uint64) *history {
	log := slog.New(slog.DiscardHandler)
	h := &history{
		T: t, Rand: rand.New(rand.NewPCG(seed, 0)), device: fake.New(fake.Options{}), arbiter: arbiter.New(log),
		detach: func() {}, routes: map[netip.Prefix]fib.Learned{},
	}
	h.arbiter.Configure(arbiter.Settings{HoldDown: time.Second, MaxHoldDown: 4 * time.Second})
	topology := &ports.Snapshot{Neighbors: map[ports.Neighbor]asic.MAC{}}
	var devicePorts []asic.Port
	for n := 1; n <= neighbors; n++ {
		port := asic.Port{ID: asic.PortID(n), Name: portName(n), IfIndex: n, MTU: 1500, Addresses: []netip.Prefix{netip.PrefixFrom(peer(n).Prev(), 24)}}
		devicePorts, topology.Ports = append(devicePorts, port), append(topology.Ports, ports.Port{Port: port, Up: true})
		topology.Neighbors[ports.Neighbor{Port: port.Name, Addr: peer(n)}] = asic.MAC{2, 5: byte(n)}
		h.links = append(h.links, fib.Link{Peer: peer(n), From: 10, To: 20}, fib.Link{Peer: peer(n), From: 11, To: 20})
	}
	h.check(h.device.SetPorts(devicePorts))
	table := fib.New(fib.Options{Device: h.device, Arbiter: h.arbiter, Alarms: alarm.NewSet(log), Relearn: func(...netip.Prefix) { go h.learn() }})
	t.Cleanup(func() { table.Close(); h.arbiter.Close() })
	h.host = New(h.device, capacity, table, h.arbiter, log)
	table.SetTopology(topology)
	table.EncodeLinks(h.links)
	fancy, err := fancyhost.New(fancyhost.Options{Device: h.device, FIB: table, Arbiter: h.arbiter, Ports: func() *ports.Snapshot { return topology }})
	h.check(err)
	_, err = fancy.SetTree(t.Context(), &pluginv1.FancyTree{Base: uint32(tree.Base), Width: uint32(tree.Width), Depth: uint32(tree.Depth)})
	h.check(err)
	return h
}

func (h *history) check(err error) {
	h.Helper()
	if err != nil {
		h.Fatal(err)
	}
}

// learn changes some routes, and gives the table all of them.
func (h *history) learn(changed ...fib.Learned) {
	h.bgp.Lock()
	defer h.bgp.Unlock()
	for _, route := range changed {
		h.routes[route.Prefix] = route
	}
	h.host.fib.Learn(slices.SortedFunc(maps.Values(h.routes), func(a, b fib.Learned) int { return a.Prefix.Compare(b.Prefix) }))
}

func (h *history) changeRoute() {
	route := fib.Learned{Prefix: site(h.IntN(sites))}
	for _, i := range h.Perm(neighbors)[:h.IntN(neighbors+1)] {
		route.Paths = append(route.Paths, fib.Path{Peer: peer(i + 1), NextHop: peer(i + 1), AS: []uint32{uint32(i + 1), 10 + h.Uint32N(2), 20}})
	}
	h.learn(route)
}

func (h *history) give(e arbiter.Evidence) {
	e.Lease = time.Duration(1+h.IntN(5000)) * time.Millisecond
	h.check(h.arbiter.Assert(e))
}

func (h *history) giveOtherEvidence() {
	link := h.links[h.IntN(len(h.links))]
	all := append(against(1+h.IntN(neighbors), site(h.IntN(sites))), arbiter.Evidence{
		Source: "swift", Subject: arbiter.Subject{Kind: arbiter.ASLink, Addr: link.Peer, From: link.From, To: link.To},
	})
	h.give(all[h.IntN(len(all))])
}

func (h *history) withdrawEvidence() {
	if all := h.arbiter.Reroutes(); len(all) > 0 {
		r := all[h.IntN(len(all))]
		for _, e := range r.Evidence {
			h.arbiter.Clear(e.Source, r.Subject)
		}
	}
}

// stall has the data plane reroute a site. The plugin backs that with evidence,
// or dies before it can.
func (h *history) stall() {
	prefix := site(h.IntN(sites))
	verdict := asic.BlinkStatus{Phase: asic.BlinkRerouted, Stalled: uint8(h.IntN(4))<<1 | 1}
	if !h.host.attended || !h.device.SetBlinkStatus(h.host.slots[prefix], verdict) {
		return
	}
	if h.IntN(5) == 0 {
		h.detach()
	} else {
		h.give(arbiter.Evidence{Source: "blink", Subject: arbiter.Subject{Kind: Kind, Prefix: prefix}})
	}
}

// restart starts a new process of the plugin, which watches other sites.
func (h *history) restart() {
	h.detach()
	var err error
	h.detach, err = h.host.Attach("blink", noServer{})
	h.check(err)
	var watched []netip.Prefix
	for _, i := range h.Perm(sites)[:capacity] {
		watched = append(watched, site(i))
	}
	h.check(h.host.watch(asic.DefaultBlinkParams(), watched, asic.BlinkSlot{}))
}

// pause lets evidence expire, at times while the data plane refuses to end reroutes.
func (h *history) pause() {
	if h.IntN(3) == 0 {
		h.device.SetFault(func(table fake.Table, _ any) error {
			if table == fake.BlinkSlots {
				return errors.New("refused")
			}
			return nil
		})
	}
	time.Sleep(time.Duration(h.IntN(2000)) * time.Millisecond)
	synctest.Wait()
	h.device.SetFault(nil)
}

// exit returns the neighbors by which a site leaves, and by which BGP would have it.
func (h *history) exit(site netip.Prefix) (got, best int) {
	for _, hop := range h.device.Resolve(site.Addr()) {
		got = int(hop.Port)
	}
	if paths := h.routes[site].Paths; len(paths) > 0 {
		best = int(paths[0].AS[0])
	}
	return got, best
}

func (h *history) avoided() map[arbiter.Subject]bool {
	avoided := map[arbiter.Subject]bool{}
	for _, r := range h.arbiter.Reroutes() {
		avoided[r.Subject] = r.Active
	}
	return avoided
}

// Whatever the order of evidence, expiry, route changes and crashes, no traffic
// moves to a backup that BFD or FANcY holds to be bad, and all of it ends where
// BGP alone would have it.
func TestEveryHistoryOfAllDetectorsEndsAsBGPAlone(t *testing.T) {
	movedByBlink := 0
	for seed := range uint64(40) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				h := newHistory(t, seed)
				steps := []func(){h.changeRoute, h.giveOtherEvidence, h.withdrawEvidence, h.stall, h.stall, h.restart, h.pause}
				for range 150 {
					steps[h.IntN(len(steps))]()
					synctest.Wait()
					avoided := h.avoided()
					for i := range sites {
						got, best := h.exit(site(i))
						if got == best {
							continue
						}
						if avoided[arbiter.Subject{Kind: Kind, Prefix: site(i)}] {
							movedByBlink++
						}
						if got == 0 || slices.ContainsFunc(against(got, site(i)), func(e arbiter.Evidence) bool { return avoided[e.Subject] }) {
							t.Fatalf("%v moved from neighbor %d to %d, against %v", site(i), best, got, avoided)
						}
					}
				}
				time.Sleep(time.Minute)
				synctest.Wait()
				for i := range sites {
					if got, best := h.exit(site(i)); got != best {
						t.Errorf("%v ends on neighbor %d, and BGP has %d", site(i), got, best)
					}
				}
			})
		})
	}
	if movedByBlink == 0 {
		t.Error("Blink moved no traffic in any history")
	}
}
