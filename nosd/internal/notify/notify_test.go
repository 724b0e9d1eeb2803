package notify

import (
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/fake"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

type idle struct{}

func (idle) Steer([]arbiter.Change) ([]arbiter.Effect, error) { return nil, nil }

var neighbor = ports.Neighbor{Port: "eth0", Addr: netip.MustParseAddr("10.0.0.2")}

// start returns router 1, whose one neighbor is 2, and a way to read its view.
func start(t *testing.T, device *fake.Device) (*Service, *arbiter.Arbiter, func() View) {
	log := slog.New(slog.DiscardHandler)
	verdicts := arbiter.New(log)
	verdicts.Register(arbiter.Port, idle{})
	verdicts.Register(arbiter.Neighbor, idle{})
	snapshot := &ports.Snapshot{Ports: []ports.Port{{Port: asic.Port{ID: 7, Name: "eth0", IfIndex: 2}, Up: true}}}
	s := New(log, device, verdicts, func() *ports.Snapshot { return snapshot })
	t.Cleanup(verdicts.Close)
	t.Cleanup(s.Close)
	if err := s.Configure(Config{1, map[asic.RouterID]ports.Neighbor{2: neighbor}}); err != nil {
		t.Fatal(err)
	}
	return s, verdicts, func() (view View) {
		synctest.Wait()
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.view
	}
}

func sentDuring(device *fake.Device, d time.Duration) []asic.Notification {
	time.Sleep(d)
	synctest.Wait()
	_, sent := device.Sent()
	return sent
}

func TestVerdictIsRepeatedRefreshedAndWithdrawn(t *testing.T) {
	for _, subject := range subjectsOf(neighbor) {
		synctest.Test(t, func(t *testing.T) {
			device := fake.New(fake.Options{})
			_, verdicts, view := start(t, device)
			last := sentDuring(device, 100*time.Millisecond)[3]
			if err := verdicts.Assert(arbiter.Evidence{Source: "test", Subject: subject}); err != nil {
				t.Fatal(err)
			}
			copies, refreshes := sentDuring(device, 16*time.Millisecond), sentDuring(device, 3*time.Second)
			if len(copies) != 4 || len(refreshes) != 3 || !view().Down[1].Has(2) {
				t.Fatalf("%v: %d copies and %d refreshes, view %v", subject, len(copies), len(refreshes), view())
			}
			for _, n := range append(copies, refreshes...) {
				if n.Origin != 1 || !n.Down.Has(2) || !asic.Newer(n.Sequence, last.Sequence) {
					t.Errorf("%+v follows %+v", n, last)
				}
				last = n
			}
			verdicts.Clear("test", subject)
			if sent := sentDuring(device, 2*time.Second); sent[len(sent)-1].Down.Has(2) || len(view().Down) > 0 {
				t.Error("the link is still down after the hold-down")
			}
		})
	}
}

func TestNewsIsAdoptedKeptInOrderAndExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		device := fake.New(fake.Options{})
		news := asic.Notification{Origin: 5, Sequence: 0}
		news.Down.Add(6)
		device.Hear(news) // before the daemon starts
		s, _, view := start(t, device)
		s.Handle(asic.Heard{Notification: asic.Notification{Origin: 5, Sequence: 1<<32 - 1}, Arrived: time.Now()})
		time.Sleep(3 * time.Second)
		if !view().Down[5].Has(6) {
			t.Errorf("view %v lacks the link 5-6", view())
		}
		time.Sleep(2 * time.Second)
		if len(view().Down) > 0 {
			t.Errorf("view %v outlives the hold time", view())
		}
	})
}

func TestCoreIsWrittenAgainAfterResync(t *testing.T) {
	device := fake.New(fake.Options{})
	s, _, _ := start(t, device)
	device.Wipe()
	s.Handle(asic.Resync{})
	if core, _ := device.Sent(); core.Router != 1 || core.Neighbors[7] != 2 {
		t.Errorf("core: %+v", core)
	}
}

func TestFromModelRefuses(t *testing.T) {
	for want, numbers := range map[string][]uint8{"needs a number": {0, 2}, "own number": {2, 2}, "already leads to router 2": {1, 2, 3}} {
		d := &model.Device{}
		core := d.GetOrCreateFeatures().GetOrCreateCore()
		core.Router = &numbers[0]
		for _, number := range numbers[1:] {
			n := core.GetOrCreateNeighbor(number)
			n.Interface, n.Address = new("eth0"), new("10.0.0.2")
		}
		if _, err := FromModel(d); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
