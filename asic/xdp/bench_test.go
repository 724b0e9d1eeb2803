package xdp

//go:generate go tool bpf2go -target bpfel bench bpf/bench.c -- -mcpu=v3 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/lab"
)

const (
	benchRoutes = 1_000_000
	// benchCached is so few destinations that their routes stay in the cache.
	benchCached = 1000
)

// benchNetwork spreads /24s over the unicast space, around 127/8 and 169/8.
func benchNetwork(i int) netip.Prefix {
	n := 0x010000 + 13*i
	for _, hole := range []int{0x7f0000, 0xa90000} {
		if n >= hole {
			n += 0x10000
		}
	}
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(n >> 16), byte(n >> 8), byte(n)}), 24)
}

func benchTable(route func(i int) asic.Route) []asic.RouteUpdate {
	batch := make([]asic.RouteUpdate, benchRoutes)
	for i := range batch {
		batch[i] = asic.RouteUpdate{Key: benchNetwork(i), Value: route(i)}
	}
	return batch
}

// BenchmarkLoad writes 1,000,000 routes in random order. Its memory is all that
// the device takes: the tables and the heap.
func BenchmarkLoad(b *testing.B) {
	batch := benchTable(func(int) asic.Route { return asic.Route{Tag: 1} })
	rand.New(rand.NewPCG(4, 4)).Shuffle(len(batch), func(i, j int) { batch[i], batch[j] = batch[j], batch[i] })
	heap := func() (stats runtime.MemStats) {
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return stats
	}
	for b.Loop() {
		b.StopTimer()
		before, o := heap(), newOffline(b)
		b.StartTimer()
		must(b, o.WriteRoutes(batch))
		b.StopTimer()
		size := int(heap().HeapAlloc - before.HeapAlloc)
		for _, memory := range o.memory {
			size += len(memory)
		}
		b.ReportMetric(float64(size), "bytes")
		must(b, o.Close())
		b.StartTimer()
	}
}

// packetBench runs programs on a real port of a router with 1,000,000 routes.
// The frames stay in the test run: none is sent.
type packetBench struct {
	benchObjects
	*Device
	router  *lab.Node
	in, out *lab.Link
}

// BenchmarkPacket gives the time that a program spends on a TCP segment to a
// random route. "driver" is what each of the others includes for making it up.
func BenchmarkPacket(b *testing.B) {
	l := labtest.New(b)
	p := &packetBench{router: l.Router("router")}
	p.in = l.Connect(p.router, l.Host("source"), "203.0.113.0/25")
	p.out = l.Connect(p.router, l.Host("sink"), "203.0.113.128/25")
	must(b, loadBenchObjects(&p.benchObjects, nil))
	l.Defer(p.benchObjects.Close)
	must(b, p.router.Do(func() (err error) {
		p.Device, err = Open(Options{StateDir: p.router.Dir})
		return err
	}))
	l.Defer(p.Device.Close)
	must(b, p.SetPorts([]asic.Port{
		{ID: 1, Name: p.in.A.Name, IfIndex: p.in.A.Index, MAC: asic.MAC(p.in.A.MAC), MTU: 1500},
		{ID: 2, Name: p.out.A.Name, IfIndex: p.out.A.Index, MAC: asic.MAC(p.out.A.MAC), MTU: 1500},
	}))
	must(b, errors.Join(asictest.Install(p.Device, 1, asictest.Hop(1)), asictest.Install(p.Device, 2, asictest.Hop(1))))
	must(b, p.WriteRoutes(benchTable(func(int) asic.Route { return asic.Route{Tag: 1} })))
	p.fillKernel(b)

	b.Run("driver", func(b *testing.B) { p.measure(b, p.Nothing, benchRoutes) })
	b.Run("bpf_fib_lookup", func(b *testing.B) { p.measure(b, p.FibForwarder, benchRoutes) })
	b.Run("plain", func(b *testing.B) { p.measure(b, p.program(), benchRoutes) })
	b.Run("bpf_fib_lookup-cached", func(b *testing.B) { p.measure(b, p.FibForwarder, benchCached) })
	b.Run("cached", func(b *testing.B) { p.measure(b, p.program(), benchCached) })
	p.turnOnDetectors(b)
	b.Run("detectors", func(b *testing.B) { p.measure(b, p.program(), benchRoutes) })
	b.Run("watched", func(b *testing.B) { p.measure(b, p.program(), benchWatched) })
}

func (p *packetBench) fillKernel(b *testing.B) {
	gateway := p.out.B.IPv4.AsSlice()
	must(b, p.router.Netlink.NeighSet(&netlink.Neigh{LinkIndex: p.out.A.Index, State: netlink.NUD_PERMANENT, IP: gateway, HardwareAddr: p.out.B.MAC}))
	for i := range benchRoutes {
		dst := &net.IPNet{IP: benchNetwork(i).Addr().AsSlice(), Mask: net.CIDRMask(24, 32)}
		if err := p.router.Netlink.RouteAdd(&netlink.Route{Dst: dst, Gw: gateway, LinkIndex: p.out.A.Index}); err != nil {
			b.Fatal(err)
		}
	}
}

const benchWatched = 10_000

// turnOnDetectors has FANcY count every packet in its tree, Blink watch 10,000
// routes and sample all, and SWIFT's links split the routes over 5,000 tags.
func (p *packetBench) turnOnDetectors(b *testing.B) {
	const firstTag, tags = 10, 5000
	var tagBatch []asic.Update[asic.TagID, asic.Tag]
	for i := range tags {
		tag := asic.Tag{Paths: [4]asic.GroupID{1, 2}}
		for depth := range tag.Links {
			tag.Links[depth] = asic.TagLink{ID: asic.LinkID(1 + (i+depth)%500), Crossed: 1 << (depth / asic.LinkDepth)}
		}
		tagBatch = append(tagBatch, asic.Update[asic.TagID, asic.Tag]{Key: asic.TagID(firstTag + i), Value: tag})
	}
	var slots []asic.Update[uint16, asic.BlinkSlot]
	routes := benchTable(func(i int) asic.Route {
		r := asic.Route{Tag: asic.TagID(firstTag + i%tags)}
		if i < benchWatched {
			r.BlinkSlot = uint16(i + 1)
			slots = append(slots, asic.Update[uint16, asic.BlinkSlot]{Key: r.BlinkSlot})
		}
		return r
	})
	params := asic.DefaultBlinkParams()
	params.SampleOneIn = 64
	must(b, errors.Join(
		p.WriteTags(tagBatch), p.ConfigureBlink(params), p.WriteBlinkSlots(slots), p.WriteRoutes(routes),
		p.SetFancyTree(asic.FancyTree{Base: 500, Width: 190, Depth: 3}),
		p.SetFancyPort(2, asic.FancyPort{Send: asic.FancyPeer{MAC: asictest.HopMAC(1), Token: 1}}),
	))
}

func (p *packetBench) measure(b *testing.B, subject *ebpf.Program, destinations int) {
	const packets = 2_000_000
	frame := asictest.Packet{Dst: benchNetwork(0).Addr(), TCP: &layers.TCP{ACK: true}, Payload: 10}.Frame()
	context := struct{ Data, DataEnd, DataMeta, Ifindex, Queue, Egress uint32 }{DataEnd: uint32(len(frame)), Ifindex: uint32(p.in.A.Index)}
	must(b, p.Subject.Put(uint32(0), subject))
	var times []float64
	for b.Loop() {
		run := benchRun{Destinations: uint32(destinations), Packets: packets, Mac: [6]byte(p.in.A.MAC)}
		must(b, p.Run.Put(uint32(0), &run))
		must(b, p.router.Do(func() error {
			verdict, err := p.Driver.Run(&ebpf.RunOptions{Data: frame, Context: context, Repeat: packets + 1})
			if err == nil && verdict != xdpRedirect {
				err = fmt.Errorf("the packet was not forwarded: verdict %d", verdict)
			}
			return err
		}))
		must(b, p.Run.Lookup(uint32(0), &run))
		times = append(times, float64(run.Ended-run.Started)/packets)
	}
	slices.Sort(times)
	b.ReportMetric(times[len(times)/2], "ns/op")
}
