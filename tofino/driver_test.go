package tofino

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
	"github.com/nosd-router/nosd/tofino/p4"
)

// furnish writes something of every kind that outlives a daemon.
func (r *rig) furnish() {
	r.t.Helper()
	tunnel := asictest.Hop(3)
	tunnel.Label = 100
	weighted := asic.Group{Members: []asic.Member{{NextHop: 1, Weight: 700}, {NextHop: 2, Weight: 1}, {NextHop: 3, Weight: 300}}, Meter: 4}
	tag := asic.Tag{Paths: [4]asic.GroupID{1, 2, 5}}
	tag.Links[asic.MaxLinks-1] = asic.TagLink{ID: 9, Crossed: 4, Detour: 1}
	routes := append(someRoutes(600, 3), put(netip.MustParsePrefix("::/0"), asic.Route{Tag: 2, FancySlot: 3, BlinkSlot: 7})...)
	r.must(errors.Join(
		asictest.Wire(r, 4), r.SetFancyTree(rerouteTree), r.WriteNextHops(put(asic.NextHopID(3), tunnel)),
		r.SetCore(asic.Core{Router: 1, Neighbors: map[asic.PortID]asic.RouterID{3: 2}}),
		r.WriteLabels(put(uint32(100), asic.Label{Action: asic.Push})),
		r.WriteLabels(put(uint32(200), asic.Label{Action: asic.Swap, Out: 201, Port: 3, MAC: asictest.HopMAC(9)})),
		r.WriteMeters(put(asic.MeterID(4), asic.Meter{Rate: 1234567, Burst: 9999, Class: 3})),
		r.WriteGroups(put(asic.GroupID(5), weighted)), r.WriteTags(put(asic.TagID(1), tag)), r.WriteRoutes(routes),
		r.Steer(asic.Steering{Down: map[asic.NextHopID]bool{1: true}, Diverted: map[asic.LinkID]bool{9: true}}),
	))
}

func (r *rig) dump() *asic.Tables {
	r.t.Helper()
	tables, err := r.Dump()
	r.must(err)
	return tables
}

// awaitResync also checks that the outage was reported, and then its end.
func (r *rig) awaitResync() {
	r.t.Helper()
	var troubles []asic.Trouble
	for timeout := time.After(time.Minute); ; {
		select {
		case <-timeout:
			r.t.Fatalf("the driver has not come back: %v", troubles)
		case event := <-r.Events():
			if trouble, ok := event.(asic.Trouble); ok {
				troubles = append(troubles, trouble)
				continue
			}
			if n := len(troubles); event != (asic.Resync{}) || n < 2 || troubles[0].Text == "" || troubles[n-1].Text != "" {
				r.t.Fatalf("the driver raised %v and then %v", troubles, event)
			}
			return
		}
	}
}

func (r *rig) expectHeld(want map[place]string) {
	r.t.Helper()
	got := r.held()
	for _, at := range slices.AppendSeq(slices.Collect(maps.Keys(got)), maps.Keys(want)) {
		if got[at] != want[at] {
			r.t.Fatalf("%s%v is %q, want %q", at.table, at.key, got[at], want[at])
		}
	}
}

// onlyWrites fails the test if an entry of any other match table, or a port, is written.
func (r *rig) onlyWrites(tables ...string) {
	r.server.Refuse(func(u bfrt.Update) error {
		if t := r.schema.Tables[u.Table]; (t.IsMatch() || u.Table == bfrt.PortTable) && !slices.Contains(tables, u.Table) {
			r.t.Errorf("the driver disturbs %s: %v %v", u.Table, u.Op, u.Key)
		}
		return nil
	})
}

func TestAdoptsWithoutWriting(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.furnish()
	tables, held := r.dump(), r.held()
	labels, errLabels := r.Labels()
	meters, errMeters := r.Meters()
	r.must(errors.Join(errLabels, errMeters, r.Close()))
	r.expectHop("10.0.0.1", 2)

	r.onlyWrites()
	r.open()
	asictest.SameTables(t, r.dump(), tables)
	labelsNow, errLabels := r.Labels()
	metersNow, errMeters := r.Meters()
	if r.must(errors.Join(errLabels, errMeters)); !maps.Equal(labelsNow, labels) || !maps.Equal(metersNow, meters) {
		t.Errorf("adopted %v and %v, want %v and %v", labelsNow, metersNow, labels, meters)
	}
	r.expectHeld(held)

	r.server.Refuse(nil)
	r.must(down(1)(r, false))
	r.expectHop("10.0.0.1", 1)
}

func TestAdoptionEndsTheDetectorsVerdicts(t *testing.T) {
	t.Parallel()
	r := newRerouteRig(t, 40)
	r.must(flagged("10.0.3.0/24", 0)(r, true))
	r.must(r.Close())
	r.server.Halt()
	r.process(1, blinkSegment)
	r.process(1, blinkSegment)
	r.expectHop("10.0.1.1", 2)
	r.server.Resume()
	r.open()
	r.expectHop("10.0.1.1", 1)
	r.expectHop("10.0.3.1", 1)
}

// The server dies at some point of a batch, and comes back with its tables or
// without. Either way it ends up as one that never failed.
func TestConvergesAfterACrashInMidWrite(t *testing.T) {
	t.Parallel()
	batch := append(deletions(someRoutes(100, 1)), someRoutes(700, 4)[500:]...)
	change := func(r *rig) error {
		return errors.Join(r.WriteGroups(put(asic.GroupID(5), group(2, 3, 4))), r.WriteRoutes(batch), down(2)(r, true))
	}
	prepare := func() *rig {
		r := newRig(t)
		r.furnish()
		r.must(errors.Join(r.ConfigureBlink(asic.DefaultBlinkParams()), flagged("10.0.3.0/24", 0)(r, true)))
		return r
	}
	healthy := prepare()
	writes := healthy.writesOf(func() { healthy.must(change(healthy)) })
	for i, after := range []int{3, writes / 2, writes / 2, writes - 2} {
		r, cold := prepare(), i%2 == 0
		crashed := r.server.CrashAfter(after)
		if err := change(r); err == nil || errors.As(err, new(*asic.BatchError)) {
			t.Fatalf("a crash after %d updates gave %v", after, err)
		}
		if <-crashed; cold {
			r.must(r.server.Load(nil))
		}
		r.server.Resume()
		r.awaitResync()
		r.must(change(r))
		if r.expectHeld(healthy.held()); r.server.Counts().Clears > 0 {
			t.Error("a table was cleared")
		}
	}
}

func TestReconnectsWithoutDisturbingAnything(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.furnish()
	r.server.Halt()
	if err := r.WriteRoutes(deletions(someRoutes(1, 1))); err == nil {
		t.Error("a write to a switch that is out of reach succeeds")
	}
	r.onlyWrites(routes4)
	r.server.Resume()
	r.awaitResync()
	r.expectHop("10.0.0.1", 0)
	r.expectHop("10.0.1.1", 2)
}

func TestCountersGrowAcrossAColdStart(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.furnish()
	for i, packets := range []int{3, 1} {
		for range packets {
			r.expectHop("10.0.1.1", 2)
		}
		status, err := r.PortStatus()
		if r.must(err); status[0].InPackets != uint64(3+i) {
			t.Errorf("port 1 has counted %d packets, want %d", status[0].InPackets, 3+i)
		}
		r.server.Halt()
		r.must(r.server.Load(nil))
		r.server.Resume()
		r.awaitResync()
	}
}

// Whichever entry of a group the switch refuses, that group stays as it was and
// the rest of the batch is applied.
func TestRefusedUpdateIsUndone(t *testing.T) {
	t.Parallel()
	r, want := newRig(t), newRig(t)
	r.furnish()
	want.furnish()
	batch := append(put(asic.GroupID(5), group(2, 3, 4)), put(asic.GroupID(6), group(4))...)
	want.must(want.WriteGroups(batch[1:]))
	for _, nth := range rand.New(rand.NewPCG(1, 2)).Perm(12) {
		seen := 0
		r.server.Refuse(func(bfrt.Update) error {
			if seen++; seen == nth+1 {
				return status.Error(codes.ResourceExhausted, "no room in the stage")
			}
			return nil
		})
		failed, _ := errors.AsType[*asic.BatchError](r.WriteGroups(batch))
		if failed == nil || len(failed.Failed) != 1 || failed.Failed[0].Index != 0 || !errors.Is(failed, asic.ErrFull) {
			t.Fatalf("refusing write %d gave %v", nth, failed)
		}
		r.expectHeld(want.held())
		asictest.SameTables(t, r.dump(), want.dump())
	}
}

func TestRoutesThatTheChipHasNoRoomFor(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.furnish()
	routes := someRoutes(1000, 2)[600:]
	crowded := bfrt.OfBytes(routes[300].Key.Addr().AsSlice()) + bfrt.Of(24)
	r.server.Refuse(func(u bfrt.Update) error {
		if u.Table == routes4 && u.Key == crowded {
			return status.Error(codes.ResourceExhausted, "the partition is full")
		}
		return nil
	})
	failed, _ := errors.AsType[*asic.BatchError](r.WriteRoutes(routes))
	if failed == nil || len(failed.Failed) != 1 || failed.Failed[0].Index != 300 || !errors.Is(failed, asic.ErrFull) {
		t.Fatalf("the write gave %v", failed)
	}
	r.expectHop(routes[300].Key.Addr().String(), 0)
	r.expectHop(routes[301].Key.Addr().String(), 2)
	if got := len(r.dump().Routes); got != 1000 {
		t.Errorf("the device has %d routes, want all but one of 1,001", got)
	}
}

func TestRepairsWhatSomeoneElseHasChanged(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.furnish()
	held := r.held()
	r.must(r.session.Load().WriteAll(bfrt.Update{Op: bfrt.Delete, Entry: bfrt.Entry{Table: tags}}))
	if err := r.WriteTags([]asic.Update[asic.TagID, asic.Tag]{{Key: 4, Delete: true}}); err == nil {
		t.Error("the driver has not noticed")
	}
	r.awaitResync()
	delete(held, place{tags, bfrt.Of(4)})
	r.expectHeld(held)
}

func TestRefusesAnotherProgram(t *testing.T) {
	t.Parallel()
	edit := func(pattern, with string) []byte {
		changed := regexp.MustCompile(pattern).ReplaceAll(p4.Schema, []byte(with))
		if bytes.Equal(changed, p4.Schema) {
			t.Fatalf("bf-rt.json has no %s", pattern)
		}
		return changed
	}
	for want, program := range map[string][]byte{
		"it is not nosd's":                     []byte(`{"tables": []}`),
		"no table Ingress.stage1.routes6":      edit(`routes6`, "routes"),
		"table Ingress.stage2.tags is":         edit(`("width" ?: ?)14\b`, "${1}15"),
		"table Ingress.stage1.routes4 is":      edit(`"LPM"`, `"Exact"`),
		"no digest IngressDeparser.blink":      edit(`IngressDeparser.blink`, "IngressDeparser.other"),
		"table Ingress.fancy.received is Regi": edit(`\b131072\b`, "65536"),
	} {
		server := startServer(t, program)
		if _, err := Open(Options{Address: server.Address()}); err == nil || !strings.Contains(err.Error(), want) || server.Counts().Writes > 0 {
			t.Errorf("after %d writes the error is %v, want %q", server.Counts().Writes, err, want)
		}
	}

	// Identifiers are the compiler's business, and the size of a table the operator's.
	resized := WithIPv4Routes(edit(`("id" ?: ?)\d(\d{7,})`, "${1}1${2}"), 70000)
	d, err := Open(Options{Address: startServer(t, resized).Address()})
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(asictest.Wire(d, 1), d.Close()); err != nil || d.Info().Capacity.IPv4Routes != 70000 {
		t.Errorf("the device has room for %d routes: %v", d.Info().Capacity.IPv4Routes, err)
	}
}

func TestRefusesASwitchThatHasAnOwner(t *testing.T) {
	t.Parallel()
	opts := newRig(t).options()
	for _, want := range []string{"subscribed already", "owns the program"} {
		if _, err := Open(opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("client %d: got %v, want %q", opts.ClientID, err, want)
		}
		opts.ClientID++
	}
}

func TestPathVectorIsUnsupported(t *testing.T) {
	t.Parallel()
	if err := newRig(t).WriteNextHops(put(asic.NextHopID(1), asic.NextHop{Action: asic.ToRouter, Router: 2})); !errors.Is(err, asic.ErrUnsupported) {
		t.Errorf("got %v", err)
	}
}

func TestSpreadsFollowTheWeights(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	for range 300 {
		members, total := group().Members, 0.0
		for id := range asic.NextHopID(1 + random.IntN(asic.MaxMembers)) {
			members = append(members, asic.Member{NextHop: id + 1, Weight: uint16(20 + random.IntN(80))})
			total += float64(members[id].Weight)
		}
		whole, covered := spreadOver(members, members), spread{}
		for _, row := range whole.rows(1, 0) {
			key, hop := row.key.Uints(), asic.NextHopID(row.call.Params.Uints()[0])
			for bucket := range uint64(1) << (hashBits - key[2]) {
				covered[key[1]+bucket] += hop
			}
		}
		if covered != *whole {
			t.Fatalf("the rows of %v cover the hash as %v", members, covered)
		}
		for _, m := range members {
			got := len(slices.DeleteFunc(slices.Clone(whole[:]), func(hop asic.NextHopID) bool { return hop != m.NextHop }))
			if want := float64(m.Weight) / total * float64(len(whole)); float64(got) < want-1 || float64(got) > want+1 {
				t.Fatalf("of %v, %v has %d buckets, want %.1f", members, m, got, want)
			}
		}
	}
	if s := spreadOver([]asic.Member{{NextHop: 1, Weight: 65535}, {NextHop: 2, Weight: 1}}, group(1, 2).Members); s[len(s)-1] != 2 {
		t.Error("a light member has no share")
	}
}

// A window that is too long would raise false alarms, and one that begins late
// would miss a failure.
func TestCalendarWindows(t *testing.T) {
	for _, length := range []time.Duration{34 * time.Millisecond, 800 * time.Millisecond, 3 * time.Second, 8 * time.Second} {
		t.Run(fmt.Sprint(length), func(t *testing.T) {
			rows, starts := calendarRows(length), map[int32]bool{}
			for i, row := range rows {
				var oldest time.Duration
				for _, minus := range row.call.Params.Uints() {
					oldest = max(oldest, time.Duration(-int32(minus))*tick)
					starts[(int32(i)+int32(minus)/sliceTicks+cycleSlices)%cycleSlices] = true
				}
				if row.key != bfrt.Of(uint64(i)) || oldest+sliceTicks*tick > length || oldest < length/3 {
					t.Fatalf("in slice %v the oldest window began %v ago", row.key, oldest)
				}
			}
			if len(rows) != cycleSlices || len(starts)%windows != 0 {
				t.Errorf("%d slices have %d windows", len(rows), len(starts))
			}
		})
	}
}

// Whatever a record says, the daemon starts.
func FuzzLedger(f *testing.F) {
	r := newRig(f)
	r.furnish()
	records, err := readLedger(r.session.Load())
	r.must(err)
	for o, text := range records {
		f.Add(uint8(o.kind), uint16(o.id), []byte(text))
	}
	f.Fuzz(func(t *testing.T, k uint8, id uint16, text []byte) {
		defer r.turns.take(routine)()
		r.adoptRecords(map[owner]bfrt.Tuple{{kind(k), uint64(id)}: bfrt.Tuple(text)})
		if err := r.renderAll(); err != nil && !errors.Is(err, asic.ErrFull) {
			t.Error(err)
		}
	})
}
