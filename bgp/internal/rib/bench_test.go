package rib

import (
	"context"
	"fmt"
	"net/netip"
	"runtime"
	"sync"
	"testing"

	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
	"github.com/nosd-router/nosd/internal/lab/table"
)

const fullTable = 1_000_000

var generated = sync.OnceValue(func() []table.Table { return table.Generate(fullTable, 0) })

// stream returns the UPDATEs of a generated table, as neighbor n sends it.
func stream(n int) []byte {
	var out wire.Packer
	var a wire.Announcement
	for _, g := range generated()[n%2] {
		a.Reset(wire.IPv4, false)
		for _, p := range g.Prefixes {
			a.Add(p, 0)
		}
		out.Announce(&a, (&wire.Attrs{ASPath: wire.Sequence(g.Path...).Prepend(uint32(65001+n), 1), NextHop: addr(n + 1)}).Append(nil, false))
	}
	return out.Bytes
}

type nobody struct{}

func (nobody) Add(netip.Prefix, []*Trail, int) {}
func (nobody) Flush()                          {}

func newTable() *Table {
	t := New(func(netip.Addr) (uint32, bool) { return 0, true }, false)
	t.Configure(Config{AS: ourAS}, nil)
	return t
}

func heap() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc) / 1e6
}

// load has the neighbors send their streams at once, and feeds a reader.
func load(t *Table, streams [][]byte) {
	ctx, stop := context.WithCancel(context.Background())
	var senders, background sync.WaitGroup
	background.Go(func() { t.Maintain(ctx) })
	background.Go(func() { t.Feed(ctx, nobody{}) })
	for n, s := range streams {
		senders.Go(func() {
			receive(t.NewPeer(addr(n+1), peerConfig(lenient, rejectAll)).Open(linkTo(n+1)), s, wire.Dialect{})
		})
	}
	senders.Wait()
	t.AfterSettling(stop)
	background.Wait()
}

func BenchmarkLoad(b *testing.B) {
	for _, peers := range []int{2, 20} {
		b.Run(fmt.Sprint(peers, "peers"), func(b *testing.B) {
			var streams [][]byte
			for n := range peers {
				streams = append(streams, stream(n))
			}
			var t *Table
			before := heap()
			for b.Loop() {
				t = newTable()
				load(t, streams)
			}
			b.ReportMetric(heap()-before, "MB")
			runtime.KeepAlive([]any{t, streams})
		})
	}
}

func BenchmarkExport(b *testing.B) {
	t := newTable()
	load(t, [][]byte{stream(0)})
	out := accepting(policy.Statement{
		Conditions: policy.Conditions{ASPath: &policy.Set[policy.ASPathPattern]{Members: []policy.ASPathPattern{"_64512_"}}},
		Actions:    policy.Actions{Result: policy.Reject},
	}, policy.Statement{Actions: policy.Actions{Communities: &policy.CommunityChange{Operation: policy.Add, Communities: []policy.CommunityPattern{"100:1"}}}})
	for b.Loop() {
		drain(t.NewPeer(addr(50), peerConfig(lenient, out)).Open(linkTo(50)), func([]byte) {})
	}
}
