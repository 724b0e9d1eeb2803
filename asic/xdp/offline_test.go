package xdp

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/internal/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newOffline(t testing.TB) *Offline {
	t.Helper()
	testenv.Root(t)
	o, err := OpenOffline()
	must(t, err)
	t.Cleanup(func() { must(t, o.Close()) })
	return o
}

func (o *Offline) mustProcess(t testing.TB, port asic.PortID, frame []byte) Result {
	r, err := o.Process(port, frame)
	if err != nil {
		t.Fatalf("%v: %x", err, frame)
	}
	return r
}

func TestConformance(t *testing.T) {
	asictest.Run(t, func(t *testing.T) asictest.Target {
		o := newOffline(t)
		return asictest.Target{Device: o, Advance: o.Advance, Process: func(port asic.PortID, frame []byte) asictest.Result {
			switch r := o.mustProcess(t, port, frame); r.Verdict {
			case Forwarded:
				return asictest.Result{Verdict: asictest.Forwarded, Port: r.Ports[0], Frame: slices.Clone(r.Frame)}
			case Punted:
				return asictest.Result{Verdict: asictest.Punted}
			default:
				return asictest.Result{Verdict: asictest.Dropped}
			}
		}}
	})
}

func TestKernelGetsFramesAsTheyCame(t *testing.T) {
	o := newOffline(t)
	must(t, asictest.InstallCases(o))
	for _, vlan := range []uint16{0, 10, 99} {
		frame := asictest.Packet{Dst: netip.MustParseAddr("192.0.2.1"), VLAN: vlan}.Frame()
		if r := o.mustProcess(t, 1, frame); r.Verdict != Punted || !bytes.Equal(r.Frame, frame) {
			t.Errorf("VLAN %d: %+v, want %x punted", vlan, r, frame)
		}
	}
}

func TestEveryChecksumSurvivesTheTTL(t *testing.T) {
	o := newOffline(t)
	must(t, asictest.InstallCases(o))
	frame := asictest.Packet{Dst: netip.MustParseAddr("10.1.0.1")}.Frame()
	// The checksums around the carry are the ones that go wrong.
	for _, check := range []uint16{0, 1, 0xfdff, 0xfefe, 0xfeff, 0xff00, 0xff01, 0xfffe} {
		copy(frame[18:], []byte{0, 0})
		copy(frame[24:], []byte{byte(check >> 8), byte(check)})
		id := gopacket.FoldChecksum(gopacket.ComputeChecksum(frame[14:34], 0))
		copy(frame[18:], []byte{byte(id >> 8), byte(id)})
		r := o.mustProcess(t, 1, frame)
		if r.Verdict != Forwarded || gopacket.FoldChecksum(gopacket.ComputeChecksum(r.Frame[14:34], 0)) != 0 {
			t.Errorf("checksum %04x: %+v", check, r)
		}
	}
}

func TestErrorsAreRateLimited(t *testing.T) {
	o := newOffline(t)
	must(t, asictest.InstallCases(o))
	expired := asictest.Packet{Dst: netip.MustParseAddr("10.1.0.1"), TTL: 1}.Frame()
	limited := func() bool { return o.mustProcess(t, 1, expired).Reason == DropRateLimit }
	sent := 0
	for ; !limited(); sent++ {
		if sent > 100*ebpf.MustPossibleCPU() {
			t.Fatal("there is no limit")
		}
	}
	if o.Advance(time.Second); sent < 100 || limited() {
		t.Errorf("the limit came after %d errors, or did not end", sent)
	}
}

// checkFrame fails unless the program's treatment of any frame is sane: what it
// forwards is what came in, but for the addresses, the VLAN and the TTL.
func checkFrame(t testing.TB, o *Offline, frame []byte) {
	r := o.mustProcess(t, 1, frame)
	if r.Verdict == Dropped && r.Reason == "" && len(frame) >= 18 {
		t.Fatalf("%x was dropped without a reason", frame)
	}
	if r.Verdict != Forwarded {
		return
	}
	packet := func(frame []byte) []byte {
		if layers.EthernetType(frame[12])<<8|layers.EthernetType(frame[13]) == layers.EthernetTypeDot1Q {
			return slices.Clone(frame[18:])
		}
		return slices.Clone(frame[14:])
	}
	in, out := packet(frame), packet(r.Frame)
	ttl := 7
	if in[0]>>4 == 4 {
		if ttl = 8; gopacket.FoldChecksum(gopacket.ComputeChecksum(out[:out[0]&0xf*4], 0)) != 0 {
			t.Fatalf("%x left with a bad checksum", frame)
		}
		copy(in[10:12], out[10:])
	}
	if in[ttl]--; in[ttl] == 0 || in[ttl] == 0xff || !bytes.Equal(in, out) {
		t.Fatalf("%x left as %x", frame, r.Frame)
	}
}

// fuzzTarget has every kind of route, and Blink watching some.
func fuzzTarget(t testing.TB) *Offline {
	o := newOffline(t)
	must(t, asictest.InstallCases(o))
	params := asic.DefaultBlinkParams()
	params.Threshold, params.SampleOneIn = 1, 2
	must(t, o.ConfigureBlink(params))
	must(t, o.WriteBlinkSlots([]asic.Update[uint16, asic.BlinkSlot]{{Key: 1}}))
	must(t, o.WriteTags([]asic.Update[asic.TagID, asic.Tag]{{Key: 20, Value: asic.Tag{Paths: [4]asic.GroupID{1, 2, 4}}}}))
	for _, p := range []string{"10.1.0.0/24", "2001:db8:1::/64"} {
		must(t, o.WriteRoutes([]asic.RouteUpdate{{Key: netip.MustParsePrefix(p), Value: asic.Route{Tag: 20, BlinkSlot: 1}}}))
	}
	return o
}

func TestRandomFrames(t *testing.T) {
	o, seeds, r := fuzzTarget(t), asictest.Frames(), rand.New(rand.NewPCG(3, 3))
	for range 30_000 {
		frame := slices.Clone(seeds[r.IntN(len(seeds))])
		for range r.IntN(4) {
			frame[12+r.IntN(min(len(frame)-12, 80))] = byte(r.Uint32() >> (8 * r.IntN(4)) >> r.IntN(8))
		}
		if r.IntN(8) == 0 {
			frame = frame[:14+r.IntN(len(frame)-13)]
		}
		o.Advance(10 * time.Millisecond)
		checkFrame(t, o, frame)
	}
}

func FuzzPipeline(f *testing.F) {
	o := fuzzTarget(f)
	for _, frame := range asictest.Frames() {
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if len(frame) >= ethernetHeaderLen && len(frame) <= 16000 {
			o.Advance(10 * time.Millisecond)
			checkFrame(t, o, frame)
		}
	})
}
