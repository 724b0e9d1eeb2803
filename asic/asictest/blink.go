package asictest

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/nosd-router/nosd/asic"
)

func init() {
	for name, test := range map[string]func(*blinkSuite){
		"reroutes at the threshold": (*blinkSuite).testThreshold,
		"IPv6":                      func(b *blinkSuite) { b.shape.Dst = ip("2001:db8::1"); b.testThreshold() },
		"IPv4 options":              func(b *blinkSuite) { b.shape.Options = true; b.testThreshold() },
		"IPv6 extension headers":    func(b *blinkSuite) { b.shape = Packet{Dst: ip("2001:db8::1"), Options: true}; b.testThreshold() },
		"sequence wrap":             func(b *blinkSuite) { b.start = 1<<32 - blinkPayload*3/2; b.testBackupWorks() },
		"part of a segment":         (*blinkSuite).testPartialRetransmission,
		"ignores noise":             (*blinkSuite).testNoise,
		"window slides":             (*blinkSuite).testWindow,
		"eviction":                  (*blinkSuite).testEviction,
		"backup works":              (*blinkSuite).testBackupWorks,
		"blackhole":                 (*blinkSuite).testBlackhole,
		"loop":                      (*blinkSuite).testLoop,
		"no backup works":           (*blinkSuite).testNoBackupWorks,
		"avoids bad backups":        (*blinkSuite).testAvoidsBadBackups,
		"after a local reroute":     (*blinkSuite).testAfterLocalReroute,
		"backups change":            (*blinkSuite).testBackupsChange,
		"monitor only":              (*blinkSuite).testMonitorOnly,
		"cap":                       (*blinkSuite).testCap,
		"hold time":                 (*blinkSuite).testHoldTime,
		"traffic":                   (*blinkSuite).testTraffic,
	} {
		tests["blink: "+name] = func(s *suite) { test(newBlinkSuite(s)) }
	}
}

// blinkSuite watches prefixes whose paths are the next hops 1, 2 and 3.
type blinkSuite struct {
	*suite
	asic.Blink
	params asic.BlinkParams
	// shape is what all segments have in common.
	shape Packet
	start uint32
	// sent is, by source port, how many segments a flow has sent.
	sent map[uint16]uint32
}

const (
	blinkPayload = 100
	// manyFlows leaves hardly a cell empty.
	manyFlows = 400
)

func newBlinkSuite(s *suite) *blinkSuite {
	s.needPackets()
	blink, ok := s.Device.(asic.Blink)
	if !ok || s.capacity.BlinkSlots < 2 {
		s.Skip("the device has no Blink")
	}
	b := &blinkSuite{suite: s, Blink: blink, params: asic.DefaultBlinkParams(), shape: Packet{Dst: ip("10.1.0.1")}, sent: map[uint16]uint32{}}
	s.must(Wire(s, 3))
	s.must(blink.ConfigureBlink(b.params))
	s.must(blink.WriteBlinkSlots([]asic.Update[uint16, asic.BlinkSlot]{{Key: 1}, {Key: 2}}))
	s.must(s.WriteTags(put(asic.TagID(1), asic.Tag{Paths: [4]asic.GroupID{1, 2, 3}})))
	for p, slot := range map[string]uint16{"10.1.0.0/16": 1, "2001:db8::/32": 1, "10.2.0.0/16": 2, "10.3.0.0/16": 0} {
		s.must(s.WriteRoutes(put(netip.MustParsePrefix(p), asic.Route{Tag: 1, BlinkSlot: slot})))
	}
	return b
}

// segment returns a flow's last segment again.
func (b *blinkSuite) segment(flow int) Packet {
	p := b.shape
	p.SrcPort, p.Payload = uint16(1000+flow), blinkPayload
	p.TCP = &layers.TCP{ACK: true, Seq: b.start + (b.sent[p.SrcPort]-1)*blinkPayload}
	return p
}

// advance and repeat send a flow's next or last segment, and return its next hop.
func (b *blinkSuite) advance(flow int) asic.NextHopID {
	b.sent[uint16(1000+flow)]++
	return b.repeat(flow)
}

func (b *blinkSuite) repeat(flow int) asic.NextHopID { return b.hopTaken(b.segment(flow)) }

func each(flows int, send func(flow int) asic.NextHopID) (hops []asic.NextHopID) {
	for flow := range flows {
		hops = append(hops, send(flow))
	}
	return hops
}

// fail makes all flows retransmit until probing begins, and once more. It
// returns where those last segments went.
func (b *blinkSuite) fail() []asic.NextHopID {
	b.Helper()
	each(manyFlows, b.advance)
	b.Advance(200 * time.Millisecond)
	each(manyFlows, b.repeat)
	b.expectEvent(asic.BlinkFailure, 0)
	b.Advance(100 * time.Millisecond)
	return each(manyFlows, b.repeat)
}

// probe lets the flows restart that have been sent to a working next hop, and
// ends the probing.
func (b *blinkSuite) probe(taken []asic.NextHopID, works ...asic.NextHopID) {
	b.Advance(400 * time.Millisecond)
	for flow, hop := range taken {
		if slices.Contains(works, hop) {
			b.advance(flow)
		} else {
			b.repeat(flow)
		}
	}
	b.Advance(600 * time.Millisecond)
	b.hopTaken(b.shape)
}

func (b *blinkSuite) expectEvent(kind asic.BlinkEventKind, path int) asic.BlinkEvent {
	b.Helper()
	select {
	case got := <-b.Events():
		e, _ := got.(asic.BlinkEvent)
		if e.Kind != kind || e.Path != path {
			b.Fatalf("the device raised %+v, want kind %d on path %d", got, kind, path)
		}
		return e
	case <-time.After(30 * time.Second):
		b.Fatalf("no event came, want kind %d on path %d", kind, path)
		return asic.BlinkEvent{}
	}
}

func (b *blinkSuite) slot() asic.BlinkStatus {
	b.Helper()
	status, err := b.ReadBlinkSlots([]uint16{1})
	b.must(err)
	return status[0]
}

// expect checks the phase of slot 1, and where traffic that is not followed goes.
func (b *blinkSuite) expect(phase asic.BlinkPhase, hop asic.NextHopID) {
	b.Helper()
	if got, status := b.hopTaken(b.shape), b.slot(); got != hop || status.Phase != phase {
		b.Fatalf("traffic takes next hop %d and the slot is %+v, want next hop %d in phase %d", got, status, hop, phase)
	}
}

// followed starts flows, and returns those that get a cell.
func (b *blinkSuite) followed(want int) (flows []int) {
	for flow := 0; len(flows) < want; flow++ {
		if b.advance(flow); b.slot().Flows > len(flows) {
			flows = append(flows, flow)
		} else if flow > manyFlows {
			b.Fatalf("only %d of %d flows got a cell", len(flows), flow)
		}
	}
	return flows
}

func (b *blinkSuite) testThreshold() {
	flows := b.followed(b.params.Threshold)
	for range 3 {
		for _, flow := range flows[1:] {
			b.repeat(flow)
		}
	}
	b.expect(asic.BlinkWatching, 1)
	b.repeat(flows[0])
	if e := b.expectEvent(asic.BlinkFailure, 0); e.Slot != 1 || e.Stalled != 1 || e.Retransmitting != len(flows) {
		b.Errorf("the event is %+v", e)
	}
	b.expect(asic.BlinkProbing, 2)
	b.expectHops("10.2.0.1", 1)
	b.expectHops("10.3.0.1", 1)

	b.must(b.WriteBlinkSlots(put(uint16(1), asic.BlinkSlot{})))
	b.expect(asic.BlinkWatching, 1)
}

// A retransmission is told by where its payload ends, whatever the headers.
func (b *blinkSuite) testPartialRetransmission() {
	each(manyFlows, b.advance)
	for flow := range manyFlows {
		p := b.segment(flow)
		p.TCP.Seq, p.Payload = p.TCP.Seq+30, p.Payload-30
		p.TCP.Options = []layers.TCPOption{{OptionType: layers.TCPOptionKindTimestamps, OptionData: make([]byte, 8)}}
		b.hopTaken(p)
	}
	b.expectEvent(asic.BlinkFailure, 0)
}

func (b *blinkSuite) testNoise() {
	for _, change := range []func(*Packet){
		func(p *Packet) { p.Payload = 0 },
		func(p *Packet) { p.TCP.SYN = true },
		func(p *Packet) { p.TCP = nil },
		func(p *Packet) { p.Fragment = 1 },
		func(p *Packet) { p.Fragment = 2 },
	} {
		for flow := range manyFlows / 4 {
			p := b.segment(flow)
			change(&p)
			b.hopTaken(p)
			b.hopTaken(p)
		}
		b.expect(asic.BlinkWatching, 1)
	}
	each(manyFlows, b.advance)
	each(manyFlows, b.advance)
	if b.expect(asic.BlinkWatching, 1); b.slot().Progressing < b.params.Cells-4 || b.slot().Retransmitting > 0 {
		b.Errorf("the slot is %+v", b.slot())
	}
}

func (b *blinkSuite) testWindow() {
	flows := b.followed(b.params.Threshold)
	repeat := func(flows []int) {
		for _, flow := range flows {
			b.repeat(flow)
		}
	}
	repeat(flows[:10])
	b.Advance(b.params.Window + time.Millisecond)
	repeat(flows[10:])
	b.expect(asic.BlinkWatching, 1)
	b.Advance(b.params.Window * 7 / 10)
	repeat(flows[:10])
	b.expectEvent(asic.BlinkFailure, 0)
}

func (b *blinkSuite) testEviction() {
	b.params.Cells, b.params.Threshold, b.params.MaxFlowAge = 1, 1, 8*time.Second
	b.must(b.ConfigureBlink(b.params))
	holdsCell := func(flow int) bool {
		b.advance(flow)
		b.repeat(flow)
		return b.slot().Phase != asic.BlinkWatching
	}
	for name, lose := range map[string]func(){
		"FIN": func() {
			p := b.segment(0)
			p.TCP.FIN = true
			b.hopTaken(p)
		},
		"idleness": func() { b.Advance(b.params.IdleTimeout + 100*time.Millisecond) },
		"age": func() {
			for range 7 {
				b.Advance(time.Second)
				b.advance(0)
			}
			b.Advance(1500 * time.Millisecond)
		},
	} {
		b.must(b.WriteBlinkSlots(put(uint16(1), asic.BlinkSlot{})))
		if b.advance(0); holdsCell(1) {
			b.Fatal("a flow took the cell of an active one")
		}
		if lose(); !holdsCell(1) {
			b.Errorf("a flow kept its cell in spite of %s", name)
		}
	}
}

func (b *blinkSuite) testBackupWorks() {
	taken, onSecond := b.fail(), 0
	for _, hop := range taken {
		if hop == 3 {
			onSecond++
		}
	}
	if half := b.params.Cells / 2; onSecond > half || onSecond < half-4 || slices.Contains(taken, 1) {
		b.Errorf("%d flows probe the second backup, want half of the followed ones, and none on the primary", onSecond)
	}
	b.probe(taken, 2, 3)
	b.expectEvent(asic.BlinkSettled, 1)
	b.expect(asic.BlinkRerouted, 2)
	if slices.Contains(each(manyFlows, b.advance), 3) {
		b.Error("flows still probe")
	}

	// The backup is watched like the primary.
	each(manyFlows, b.repeat)
	b.expectEvent(asic.BlinkFailure, 1)
	b.expect(asic.BlinkProbing, 3)
}

func (b *blinkSuite) testBlackhole() {
	b.probe(b.fail(), 3)
	b.expectEvent(asic.BlinkBlackhole, 1)
	b.expectEvent(asic.BlinkSettled, 2)
	b.expect(asic.BlinkRerouted, 3)
}

func (b *blinkSuite) testLoop() {
	flows := b.followed(b.params.Threshold)
	for _, flow := range flows {
		b.repeat(flow)
	}
	b.expectEvent(asic.BlinkFailure, 0)
	looping := flows[slices.IndexFunc(flows, func(flow int) bool { return b.advance(flow) == 2 })]
	for range b.params.LoopDuplicates {
		b.repeat(looping)
	}
	b.expect(asic.BlinkProbing, 2)
	b.repeat(looping)
	b.expectEvent(asic.BlinkLoop, 1)
	if b.expect(asic.BlinkProbing, 3); b.repeat(looping) != 3 {
		b.Error("the flow stays in the loop")
	}
}

func (b *blinkSuite) testNoBackupWorks() {
	b.probe(b.fail())
	b.expectEvent(asic.BlinkBlackhole, 1)
	b.expectEvent(asic.BlinkBlackhole, 2)
	b.expectEvent(asic.BlinkNoBackup, 0)
	b.expect(asic.BlinkStranded, 1)
}

func (b *blinkSuite) testAvoidsBadBackups() {
	b.must(b.Steer(asic.Steering{Down: map[asic.NextHopID]bool{2: true}}))
	if slices.ContainsFunc(b.fail(), func(hop asic.NextHopID) bool { return hop != 3 }) {
		b.Error("flows take another next hop than the only good backup")
	}
	b.must(b.Steer(asic.Steering{Down: map[asic.NextHopID]bool{2: false, 3: true}}))
	if slices.Contains(each(manyFlows, b.advance), 3) {
		b.Error("flows probe a backup that has gone down")
	}
}

// Flows repeat on the backup what they lost before BFD moved them there.
func (b *blinkSuite) testAfterLocalReroute() {
	each(manyFlows, b.advance)
	b.must(b.Steer(asic.Steering{Down: map[asic.NextHopID]bool{1: true}}))
	each(manyFlows, b.repeat)
	b.expect(asic.BlinkWatching, 2)
}

func (b *blinkSuite) testBackupsChange() {
	b.probe(b.fail(), 3)
	b.expect(asic.BlinkRerouted, 3)
	b.must(b.WriteTags(put(asic.TagID(1), asic.Tag{Paths: [4]asic.GroupID{1, 3, 2}})))
	b.expect(asic.BlinkRerouted, 3)
}

func (b *blinkSuite) testMonitorOnly() {
	b.must(b.WriteBlinkSlots(put(uint16(1), asic.BlinkSlot{MonitorOnly: true})))
	each(manyFlows, b.advance)
	if slices.ContainsFunc(each(manyFlows, b.repeat), func(hop asic.NextHopID) bool { return hop != 1 }) {
		b.Error("flows have moved")
	}
	b.expectEvent(asic.BlinkObserved, 0)
	if b.expect(asic.BlinkWatching, 1); len(b.Events()) > 0 {
		b.Error("the failure was reported more than once")
	}
}

func (b *blinkSuite) testCap() {
	b.params.MaxReroutes = 1
	b.must(b.ConfigureBlink(b.params))
	b.shape.Dst = ip("10.2.0.1")
	b.fail()
	b.shape.Dst = ip("10.1.0.1")
	each(manyFlows, b.advance)
	each(manyFlows, b.repeat)
	b.expectEvent(asic.BlinkCapped, 0)
	b.expect(asic.BlinkWatching, 1)

	b.must(b.WriteBlinkSlots([]asic.Update[uint16, asic.BlinkSlot]{{Key: 2, Delete: true}}))
	b.Advance(b.params.ReroutePeriod)
	b.fail()
}

func (b *blinkSuite) testHoldTime() {
	b.probe(b.fail(), 2, 3)
	b.expectEvent(asic.BlinkSettled, 1)
	b.Advance(b.params.HoldTime - 2*time.Second)
	b.expect(asic.BlinkRerouted, 2)
	b.Advance(2 * time.Second)
	b.expect(asic.BlinkWatching, 1)
	b.expectEvent(asic.BlinkExpired, 0)
}

func (b *blinkSuite) testTraffic() {
	if _, err := b.BlinkTraffic(); errors.Is(err, asic.ErrUnsupported) {
		b.Skip(err)
	}
	b.params.SampleOneIn = 1
	b.must(b.ConfigureBlink(b.params))
	want := map[netip.Prefix]uint64{netip.MustParsePrefix("10.3.0.0/16"): 30, netip.MustParsePrefix("2001:db8::/32"): 7}
	for p, segments := range want {
		b.shape.Dst = p.Addr().Next()
		each(int(segments), b.advance)
		b.hopTaken(b.shape)
	}
	for range 2 {
		got, err := b.BlinkTraffic()
		if b.must(err); !maps.Equal(got, want) {
			b.Errorf("the traffic is %v, want %v", got, want)
		}
		want = nil
	}
}
