package asictest

import (
	"math"
	"time"

	"github.com/nosd-router/nosd/asic"
)

func init() {
	tests["notifications"] = testNotifications
	tests["bad notifications"] = testBadNotifications
}

// Offsets in the frame of a notification.
const (
	versionAt  = 14
	senderAt   = 16
	originAt   = 17
	hopLimitAt = 18
)

// relayed returns the frame of a notification as neighbor 2 sends it.
func relayed(n asic.Notification) []byte {
	frame := n.Frame()
	frame[senderAt] = 2
	return frame
}

func (s *suite) nextHeard() asic.Heard {
	s.Helper()
	for timeout := time.After(30 * time.Second); ; {
		select {
		case event := <-s.Events():
			if heard, ok := event.(asic.Heard); ok {
				return heard
			}
		case <-timeout:
			s.Fatal("the daemon is told of no notification")
		}
	}
}

func testNotifications(s *suite) {
	s.needPackets()
	notifier := s.joinCore()
	for _, step := range []struct {
		what     string
		after    time.Duration
		origin   asic.RouterID
		sequence uint32
		flooded  bool
	}{
		{"the first", 0, 9, math.MaxUint32 - 1, true},
		{"the same again, round a cycle", 0, 9, math.MaxUint32 - 1, false},
		{"this router's own", 0, 1, 5, false},
		{"one past the wrap", 0, 9, 2, true},
		{"one that was overtaken", time.Second, 9, math.MaxUint32, false},
		{"another origin's", 0, 255, 1, true},
		{"that of an origin which has rebooted", 2 * asic.NotificationHold, 9, 1, true},
	} {
		s.Advance(step.after)
		n := asic.Notification{Origin: step.origin, Sequence: step.sequence}
		n.Down.Add(200)
		r := s.Process(1, relayed(n))
		if (r.Verdict == Forwarded) != step.flooded {
			s.Fatalf("%s is %s", step.what, r.Verdict)
		}
		if !step.flooded {
			continue
		}
		if got, sender, err := asic.ParseNotification(r.Frame); err != nil || got != n || sender != 1 || r.Frame[hopLimitAt] != 254 {
			s.Errorf("%s is flooded as %x", step.what, r.Frame)
		}
		if heard := s.nextHeard(); heard.Notification != n {
			s.Errorf("for %s the daemon hears %+v", step.what, heard)
		}
	}
	if held, err := notifier.Notifications(); err != nil || len(held) != 1 || held[0].Origin != 9 || held[0].Sequence != 1 {
		s.Errorf("the device holds %+v, %v; want only the last", held, err)
	}
}

func testBadNotifications(s *suite) {
	s.needPackets()
	notifier := s.joinCore()
	good := func() []byte { return relayed(asic.Notification{Origin: 9, Sequence: 1}) }
	with := func(at int, value byte) []byte {
		frame := good()
		frame[at] = value
		return frame
	}
	for what, c := range map[string]struct {
		port  asic.PortID
		frame []byte
	}{
		"from outside the core":     {3, good()},
		"from another neighbor":     {2, good()},
		"cut short":                 {1, good()[:40]},
		"of another version":        {1, with(versionAt, 2)},
		"without an origin":         {1, with(originAt, 0)},
		"whose hop limit is all up": {1, with(hopLimitAt, 0)},
	} {
		if r := s.Process(c.port, c.frame); r.Verdict != Dropped {
			s.Errorf("a notification %s is %s", what, r.Verdict)
		}
	}
	if held, err := notifier.Notifications(); err != nil || len(held) > 0 {
		s.Errorf("the device holds %+v, %v", held, err)
	}
}
