package xdp

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gaissmai/bart"
	"github.com/gopacket/gopacket"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/asic/xdp/internal/trie"
	"github.com/nosd-router/nosd/internal/input"
	"github.com/nosd-router/nosd/internal/testenv"
)

// The trie's writer has its own copy of the shape, and takes routes as they lie.
func TestTrieHasTheProgramsShape(t *testing.T) {
	for program, writer := range map[bpfTrie]int{
		bpfTrieTOP_BITS: trie.TopBits, bpfTrieROOT4BITS: trie.Root4Bits, bpfTrieROOT6BITS: trie.Root6Bits, bpfTrieNODE_BITS: trie.NodeBits,
		bpfTrieSLOT_NODE: trie.SlotNode, bpfTrieSLOT_MONITORED: trie.SlotMonitored, bpfTrieSLOT_LENGTH_SHIFT: trie.SlotLengthShift,
	} {
		if int(program) != writer {
			t.Errorf("the program has %d where the writer has %d", program, writer)
		}
	}
	o := newOffline(t)
	table[asic.Route](o.Device, bpfMapMonitored)[1] = asic.Route{Tag: 1, FancySlot: 2, BlinkSlot: 3}
	if got := table[bpfMonitored](o.Device, bpfMapMonitored)[1]; got != (bpfMonitored{Tag: 1, FancySlot: 2, BlinkSlot: 3}) {
		t.Errorf("the program reads a monitored route as %+v", got)
	}
}

// lookups compares the program with an independent longest-prefix match.
type lookups struct {
	*testing.T
	o     *Offline
	want  bart.Table[asic.NextHopID]
	r     *rand.Rand
	frame map[bool][]byte
}

const lookupHops = 1000

func newLookups(t *testing.T) *lookups {
	l := &lookups{T: t, o: newOffline(t), r: rand.New(rand.NewPCG(5, 5)), frame: map[bool][]byte{
		true:  asictest.Packet{Dst: netip.MustParseAddr("10.0.0.1")}.Frame(),
		false: asictest.Packet{Dst: netip.MustParseAddr("2001:db8::1")}.Frame(),
	}}
	must(t, asictest.Wire(l.o, lookupHops))
	return l
}

func (l *lookups) write(prefixes []netip.Prefix, remove bool) {
	batch := make([]asic.RouteUpdate, len(prefixes))
	for i, p := range prefixes {
		route := asic.Route{Tag: asic.TagID(1 + l.r.IntN(lookupHops))}
		if l.r.IntN(100) == 0 {
			route.BlinkSlot = 1
		}
		if batch[i] = (asic.RouteUpdate{Key: p, Value: route, Delete: remove}); remove {
			l.want.Delete(p)
		} else {
			l.want.Insert(p, asic.NextHopID(route.Tag))
		}
	}
	must(l, l.o.WriteRoutes(batch))
}

func (l *lookups) hop(dst netip.Addr) asic.NextHopID {
	frame := l.frame[dst.Is4()]
	if dst.Is4() {
		copy(frame[30:], dst.AsSlice())
		clear(frame[24:26])
		binary.BigEndian.PutUint16(frame[24:], gopacket.FoldChecksum(gopacket.ComputeChecksum(frame[14:34], 0)))
	} else {
		copy(frame[38:], dst.AsSlice())
	}
	if r := l.o.mustProcess(l, 1, frame); r.Verdict == Forwarded {
		return asictest.HopOf(r.Frame)
	}
	return 0
}

func (l *lookups) check(prefixes []netip.Prefix) {
	for _, p := range prefixes {
		for _, a := range asictest.Edges(p) {
			if want, _ := l.want.Lookup(a); l.hop(a) != want {
				l.Fatalf("%v takes next hop %d, want %d", a, l.hop(a), want)
			}
		}
	}
}

func (l *lookups) sample(prefixes []netip.Prefix, n int) (some []netip.Prefix) {
	for range n {
		some = append(some, prefixes[l.r.IntN(len(prefixes))])
	}
	return some
}

func TestLookupUnderChurn(t *testing.T) {
	l := newLookups(t)
	var seen []netip.Prefix
	for range 30 {
		added := make([]netip.Prefix, 60)
		for i := range added {
			added[i] = asictest.RandomPrefix(l.r)
		}
		seen = append(seen, added...)
		l.write(added, false)
		removed := l.sample(seen, 60)
		l.write(removed, true)
		l.check(slices.Concat(added, removed, l.sample(seen, 60)))
	}
}

// readPrefixes reads a list of prefixes, or the text of "bgpdump -m".
func readPrefixes(t *testing.T, path string) (all []netip.Prefix) {
	file, err := input.Open(path, input.MaxArchive)
	must(t, err)
	lines := input.NewScanner(file, path)
	for lines.Scan() {
		fields := strings.SplitN(lines.Text(), "|", 7)
		all = append(all, netip.MustParsePrefix(fields[min(5, len(fields)-1)]).Masked())
	}
	must(t, errors.Join(lines.Err(), file.Close()))
	return slices.Compact(all)
}

// With NOSD_EXHAUSTIVE set, this looks up both edges of every prefix.
func TestLookupOfRealTables(t *testing.T) {
	for _, name := range []string{"bview.20100701.0759.gz.bgp.gz", "prefixes.txt.gz"} {
		t.Run(name, func(t *testing.T) {
			all, l := readPrefixes(t, testenv.Shared(t, "data/bgp/"+name)), newLookups(t)
			l.write(all, false)
			if os.Getenv("NOSD_EXHAUSTIVE") != "" {
				l.check(all)
			}
			l.check(l.sample(all, 10_000))
			removed, added := l.sample(all, len(all)/10), l.sample(all, len(all)/20)
			for i, p := range added {
				added[i] = netip.PrefixFrom(p.Addr(), min(max(p.Bits()-6+l.r.IntN(13), 8), p.Addr().BitLen())).Masked()
			}
			l.write(removed, true)
			l.write(added, false)
			l.check(l.sample(slices.Concat(removed, added), 10_000))
			t.Logf("%d routes", len(all))
		})
	}
}

// While routes come and go around an address, it never loses its own, and never
// takes another's. The churn goes on until nodes have been used again.
func TestLookupDuringWrites(t *testing.T) {
	l := newLookups(t)
	var steady []netip.Addr
	var churn []asic.RouteUpdate
	for a, prefixes := range map[string][]string{
		"10.1.2.3":    {"10.1.0.0/16", "10.1.2.0/25", "10.1.2.0/24", "10.1.2.2/31"},
		"2001:db8::3": {"2001:db8::/32", "2001:db8::/47", "2001:db8::/64", "2001:db8::2/127"},
	} {
		steady = append(steady, netip.MustParseAddr(a))
		for _, p := range prefixes {
			churn = append(churn, asic.RouteUpdate{Key: netip.MustParsePrefix(p), Value: asic.Route{Tag: 1, BlinkSlot: uint16(len(churn) % 2)}})
		}
		for _, p := range prefixes[1:] {
			churn = append(churn, asic.RouteUpdate{Key: netip.MustParsePrefix(p), Delete: true})
		}
	}
	for _, p := range []string{"10.9.9.8/30", "2001:db9::2/127"} {
		other := asic.RouteUpdate{Key: netip.MustParsePrefix(p), Value: asic.Route{Tag: 2, BlinkSlot: 1}}
		churn = append(churn, other, asic.RouteUpdate{Key: other.Key, Delete: true})
	}
	must(t, l.o.WriteRoutes(churn))

	var writer sync.WaitGroup
	var done atomic.Bool
	defer writer.Wait()
	writer.Go(func() {
		defer done.Store(true)
		for range 6000 {
			if err := errors.Join(l.o.WriteRoutes(churn), asictest.Install(l.o, 1, asictest.Hop(1))); err != nil {
				t.Error(err)
				return
			}
		}
	})
	for !done.Load() {
		for _, a := range steady {
			if hop := l.hop(a); hop != 1 {
				t.Fatalf("%v took next hop %d", a, hop)
			}
		}
	}
}
