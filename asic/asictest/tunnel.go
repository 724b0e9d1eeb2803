package asictest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
)

func init() {
	tests["label and meter tables"] = testTunnelTables
	tests["push"] = testPush
	tests["swap and pop"] = testSwapAndPop
	tests["meter"] = testMeter
}

// joinCore makes the device router 1, with the neighbors 2 on port 1 and 3 on port 2.
func (s *suite) joinCore() asic.Notifier {
	notifier, ok := s.Device.(asic.Notifier)
	if !ok {
		s.Skip("the device joins no core")
	}
	s.must(Wire(s.Device, 1))
	s.must(notifier.SetCore(asic.Core{Router: 1, Neighbors: map[asic.PortID]asic.RouterID{1: 2, 2: 3}}))
	return notifier
}

func (s *suite) tunnels() asic.Tunnels {
	tunnels, ok := s.Device.(asic.Tunnels)
	if !ok {
		s.Skip("the device has no tunnels")
	}
	s.joinCore()
	return tunnels
}

// labelEntry is the last entry of a label stack.
func labelEntry(label, class, ttl uint32) uint32 { return label<<12 | class<<9 | 1<<8 | ttl }

// labelled returns a packet's frame under a label stack entry.
func labelled(p Packet, entry uint32) []byte {
	frame := p.Frame()
	return slices.Concat(frame[:12], []byte{0x88, 0x47}, binary.BigEndian.AppendUint32(nil, entry), frame[14:])
}

// viaHop1 is a packet as it leaves for Hop(1).
func viaHop1(p Packet, ttl uint8) Packet {
	p.DstMAC, p.SrcMAC, p.TTL = HopMAC(1), PortMAC(Hop(1).Port), ttl
	return p
}

func (s *suite) expectFrame(what string, got Result, want []byte) {
	s.Helper()
	if got.Verdict != Forwarded || got.Port != Hop(1).Port || !bytes.Equal(got.Frame, want) {
		s.Errorf("%s: %s on port %d as\n%x, want\n%x", what, got.Verdict, got.Port, got.Frame, want)
	}
}

func (s *suite) expectCarried(tunnels asic.Tunnels, label uint32, want asic.Count) {
	s.Helper()
	labels, err := tunnels.Labels()
	s.must(err)
	if got := labels[label].Carried; got != want {
		s.Errorf("label %d has carried %+v, want %+v", label, got, want)
	}
}

var (
	tunnelPrefixes = prefixes("10.1.0.0/16", "2001:db8:1::/48")
	tunnelPackets  = []Packet{{Dst: netip.MustParseAddr("10.1.0.1"), Size: 1000}, {Dst: netip.MustParseAddr("2001:db8:1::1"), Size: 1000}}
)

// startTunnel routes tunnelPrefixes into a tunnel with label 100 and meter 1.
func (s *suite) startTunnel(meter asic.Meter) asic.Tunnels {
	s.needPackets()
	tunnels, hop := s.tunnels(), Hop(1)
	hop.Label = 100
	s.must(tunnels.WriteLabels(put(uint32(100), asic.Label{Action: asic.Push})))
	s.must(tunnels.WriteMeters(put(asic.MeterID(1), meter)))
	s.must(Install(s.Device, 1, hop, tunnelPrefixes...))
	s.must(s.WriteGroups(put(asic.GroupID(1), asic.Group{Members: []asic.Member{{NextHop: 1, Weight: 1}}, Meter: 1})))
	return tunnels
}

func testTunnelTables(s *suite) {
	tunnels := s.tunnels()
	swap, meter := asic.Label{Action: asic.Swap, Out: 17, Port: 2, MAC: HopMAC(1)}, asic.Meter{Rate: 8e6, Burst: 10_000, Class: 5}
	err := tunnels.WriteLabels([]asic.Update[uint32, asic.Label]{{Key: 3, Value: swap}, {Key: 16, Value: swap}, {Key: 99, Delete: true}})
	if batch, ok := errors.AsType[*asic.BatchError](err); !ok || len(batch.Failed) != 1 || !errors.Is(err, asic.ErrInvalid) {
		s.Errorf("writing a reserved label beside good ones: %v", err)
	}
	s.must(tunnels.WriteMeters(put(asic.MeterID(1), meter)))
	for _, want := range []int{1, 0} {
		labels, labelErr := tunnels.Labels()
		meters, meterErr := tunnels.Meters()
		s.must(errors.Join(labelErr, meterErr))
		if len(labels) != want || len(meters) != want || want == 1 && (labels[16].Label != swap || meters[1].Meter != meter) {
			s.Errorf("the tables hold %v and %v, want %d of each", labels, meters, want)
		}
		s.must(tunnels.WriteLabels([]asic.Update[uint32, asic.Label]{{Key: 16, Delete: true}}))
		s.must(tunnels.WriteMeters([]asic.Update[asic.MeterID, asic.Meter]{{Key: 1, Delete: true}}))
	}
}

func testPush(s *suite) {
	tunnels := s.startTunnel(asic.Meter{Class: 5})
	for _, p := range tunnelPackets {
		s.expectFrame("push", s.Process(1, p.Frame()), labelled(viaHop1(p, 63), labelEntry(100, 5, asic.LabelTTL)))
	}
	s.must(tunnels.WriteLabels(put(uint32(100), asic.Label{Action: asic.Push})))
	s.expectCarried(tunnels, 100, asic.Count{Packets: 2, Octets: 2000})
}

func testSwapAndPop(s *suite) {
	s.needPackets()
	tunnels := s.tunnels()
	s.must(Install(s.Device, 1, Hop(1), tunnelPrefixes...))
	s.must(tunnels.WriteLabels([]asic.Update[uint32, asic.Label]{
		{Key: 100, Value: asic.Label{Action: asic.Push}},
		{Key: 200, Value: asic.Label{Action: asic.Swap, Out: asic.MaxLabel, Port: Hop(1).Port, MAC: HopMAC(1)}},
		{Key: 300, Value: asic.Label{Action: asic.Pop}},
	}))
	for _, p := range tunnelPackets {
		s.expectFrame("swap", s.Process(1, labelled(p, labelEntry(200, 6, 9))), labelled(viaHop1(p, 64), labelEntry(asic.MaxLabel, 6, 8)))
		s.expectFrame("pop", s.Process(1, labelled(p, labelEntry(300, 6, 9))), viaHop1(p, 63).Frame())
	}
	s.expectCarried(tunnels, 200, asic.Count{Packets: 2, Octets: 2000})
	s.expectCarried(tunnels, 300, asic.Count{Packets: 2, Octets: 2000})

	p := tunnelPackets[0]
	for what, entry := range map[string]uint32{
		"an unknown label": labelEntry(400, 0, 9), "a label that is only pushed": labelEntry(100, 0, 9),
		"a label whose TTL runs out": labelEntry(200, 0, 1), "a stack": labelEntry(200, 0, 9) &^ (1 << 8),
	} {
		if r := s.Process(1, labelled(p, entry)); r.Verdict != Dropped {
			s.Errorf("%s is %s", what, r.Verdict)
		}
	}
	p.DstMAC = PortMAC(3)
	if r := s.Process(3, labelled(p, labelEntry(200, 0, 9))); r.Verdict != Dropped {
		s.Errorf("a label from outside the core is %s", r.Verdict)
	}
}

func testMeter(s *suite) {
	tunnels := s.startTunnel(asic.Meter{Rate: 8e6, Burst: 10_000}) // 1,000 packets a second, and 10 at once
	offer := func(packets int, gap time.Duration) (passed int) {
		for range packets {
			if s.Advance(gap); s.Process(1, tunnelPackets[0].Frame()).Verdict == Forwarded {
				passed++
			}
		}
		return passed
	}
	s.Advance(time.Minute)
	burst, double := offer(30, 0), offer(400, 500*time.Microsecond)
	s.Advance(time.Minute)
	if within := offer(100, time.Millisecond); burst < 9 || burst > 11 || double < 192 || double > 208 || within != 100 {
		s.Errorf("passed %d of a burst of 30, %d of 400 at twice the rate and %d of 100 at the rate", burst, double, within)
	}
	meters, err := tunnels.Meters()
	s.must(err)
	if want := uint64(430 - burst - double); meters[1].Dropped != (asic.Count{Packets: want, Octets: 1000 * want}) {
		s.Errorf("the meter has dropped %+v, want %d packets", meters[1].Dropped, want)
	}
	s.must(tunnels.WriteMeters(put(asic.MeterID(1), asic.Meter{Burst: 10_000})))
	if passed := offer(3, time.Second); passed > 0 {
		s.Errorf("a rate of 0 passed %d packets", passed)
	}
}
