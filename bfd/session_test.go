package bfd

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestTransitions(t *testing.T) {
	for _, tc := range []struct {
		from, hears, to State
		diagnostic      Diagnostic
		failure         bool
	}{
		{Down, AdminDown, Down, DiagNone, false},
		{Down, Down, Init, DiagNone, false},
		{Down, Init, Up, DiagNone, false},
		{Down, Up, Down, DiagNone, false},
		{Init, AdminDown, Down, DiagNeighborDown, false},
		{Init, Down, Init, DiagNone, false},
		{Init, Init, Up, DiagNone, false},
		{Init, Up, Up, DiagNone, false},
		{Up, AdminDown, Down, DiagNeighborDown, false},
		{Up, Down, Down, DiagNeighborDown, true},
		{Up, Init, Up, DiagNone, false},
		{Up, Up, Up, DiagNone, false},
	} {
		fakeTime(t, fmt.Sprintf("%v hears %v", tc.from, tc.hears), func(t *testing.T) {
			s := scripted(t, fast(addrB), tc.from)
			s.say(tc.hears, 0)
			s.want(tc.to)
			sent, events := s.take()
			var want []Event
			if tc.from != tc.to {
				want = []Event{{Key: Key{Peer: addrB}, From: tc.from, To: tc.to, Failure: tc.failure, Time: time.Now(), Diagnostic: tc.diagnostic}}
			}
			if !slices.Equal(events, want) {
				t.Errorf("events %+v, want %+v", events, want)
			}
			if len(sent) != len(want) || len(sent) == 1 && sent[0].state != tc.to {
				t.Errorf("sent %+v, want a packet only to tell of a change", sent)
			}
		})
	}
}

func TestDetectionTime(t *testing.T) {
	for _, tc := range []struct {
		name       string
		state      State
		remoteTx   time.Duration
		multiplier uint8
		flags      flags
		want       time.Duration
	}{
		{"our receive interval is larger", Up, 10 * ms, 5, 0, 250 * ms},
		{"its transmit interval is larger", Up, 80 * ms, 2, flagIndependent, 160 * ms},
		{"never up", Init, time.Second, 3, 0, 3 * time.Second},
	} {
		fakeTime(t, tc.name, func(t *testing.T) {
			s := scripted(t, fast(addrB), tc.state)
			s.next.tx, s.next.multiplier = tc.remoteTx, tc.multiplier
			s.say(map[State]State{Up: Up, Init: Down}[tc.state], tc.flags)
			want := Event{
				Key: Key{Peer: addrB}, From: tc.state, To: Down, Failure: tc.state == Up, Time: time.Now().Add(tc.want),
				Diagnostic: DiagDetectionTimeExpired, RemoteControlPlaneIndependent: tc.flags != 0,
			}
			time.Sleep(tc.want)
			sent, events := s.take()
			if !slices.Equal(events, []Event{want}) {
				t.Errorf("events %+v, want %+v", events, want)
			}
			if p := sent[len(sent)-1]; p.state != Down || p.yourDiscriminator != 0 || p.tx != slowInterval || p.diagnostic != want.Diagnostic {
				t.Errorf("the last packet is %+v", p)
			}
		})
	}
}

func TestUnreadPacketPreventsTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := scripted(t, fast(addrB), Up)
		s.next.rx = 0 // No transmit timer wakes the server either.
		s.say(Up, 0)
		time.Sleep(100 * ms)
		s.arrive(port{}, s.datagram(Up, 0), false)
		time.Sleep(149 * ms)
		s.want(Up)
		time.Sleep(ms) // Detection runs from the arrival, not from the reading.
		s.want(Down)
	})
}

func TestTransmitInterval(t *testing.T) {
	for _, tc := range []struct {
		name           string
		multiplier     uint8
		remoteRx       time.Duration
		shortest, most time.Duration
	}{
		{"ours is larger", 3, 10 * ms, 37500 * time.Microsecond, 50 * ms},
		{"the peer's is larger", 3, 100 * ms, 75 * ms, 100 * ms},
		{"multiplier of one", 1, 100 * ms, 75 * ms, 90 * ms},
	} {
		fakeTime(t, tc.name, func(t *testing.T) {
			c := fast(addrB)
			c.Multiplier = tc.multiplier
			s := scripted(t, c, Up)
			s.next.rx = tc.remoteRx
			s.chat(5*time.Second, 0) // Arrivals must not restart the timer.
			sent, _ := s.take()
			wantGaps(t, sent, tc.shortest, tc.most)
		})
	}
	fakeTime(t, "down", func(t *testing.T) {
		s := scripted(t, fast(addrB), Down)
		time.Sleep(time.Minute)
		sent, _ := s.take()
		wantGaps(t, sent, 750*ms, time.Second)
	})
}

func wantGaps(t *testing.T, sent []sentPacket, shortest, longest time.Duration) {
	t.Helper()
	var gaps []time.Duration
	for i := 1; i < len(sent); i++ {
		gaps = append(gaps, sent[i].at.Sub(sent[i-1].at))
	}
	if len(gaps) < 40 {
		t.Fatalf("only %d packets were sent", len(sent))
	}
	if low, high := slices.Min(gaps), slices.Max(gaps); low < shortest || high > longest || high-low < (longest-shortest)/2 {
		t.Errorf("gaps from %v to %v, want them spread from %v to %v", low, high, shortest, longest)
	}
}

func TestLowerRemoteReceiveIntervalActsAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := scripted(t, fast(addrB), Up)
		s.next.rx = time.Minute
		s.chat(time.Second, 0)
		s.next.rx = 50 * ms
		s.say(Up, 0)
		if sent, _ := s.take(); len(sent) != 1 {
			t.Errorf("sent %d packets, want 1", len(sent))
		}
	})
}

func TestPeerCanStopPeriodicPackets(t *testing.T) {
	for name, tc := range map[string]struct {
		rx    time.Duration
		flags flags
	}{"zero receive interval": {0, 0}, "demand mode": {50 * ms, flagDemand}} {
		fakeTime(t, name, func(t *testing.T) {
			s := scripted(t, fast(addrB), Up)
			s.next.rx = tc.rx
			s.chat(time.Second, tc.flags)
			s.say(Up, tc.flags|flagPoll)
			if sent, _ := s.take(); len(sent) != 1 || sent[0].flags != flagFinal {
				t.Errorf("sent %+v, want only the Final", sent)
			}
			time.Sleep(3 * time.Second)
			if sent, _ := s.take(); len(sent) < 3 {
				t.Errorf("sent %d packets after the peer fell silent, want the slow ones to resume", len(sent))
			}
		})
	}
}

func TestPollSequence(t *testing.T) {
	for _, tc := range []struct {
		name               string
		to                 timers
		txDuring, rxDuring time.Duration
	}{
		{"slower", timers{200 * ms, 200 * ms}, 50 * ms, 200 * ms},
		{"faster", timers{20 * ms, 20 * ms}, 20 * ms, 50 * ms},
	} {
		fakeTime(t, tc.name, func(t *testing.T) {
			c := fast(addrB)
			s := scripted(t, c, Up)
			inForce := func(tx, rx time.Duration) {
				t.Helper()
				if got := s.status(); got.TxInterval != tx || got.DetectionTime != 3*rx {
					t.Errorf("interval %v and detection time %v, want %v and %v", got.TxInterval, got.DetectionTime, tx, 3*rx)
				}
			}
			s.next.timers = timers{10 * ms, 10 * ms}
			c.TxInterval, c.RxInterval = tc.to.tx, tc.to.rx
			s.apply(c)
			s.chat(200*ms, 0)
			inForce(tc.txDuring, tc.rxDuring)
			s.wantAll(flagPoll, tc.to)

			s.say(Up, flagPoll) // Poll and Final never share a packet.
			s.wantAll(flagFinal, tc.to)

			s.say(Up, flagFinal)
			inForce(tc.to.tx, tc.to.rx)
			s.chat(500*ms, 0)
			s.wantAll(0, tc.to)
		})
	}
}

func (s *script) wantAll(f flags, advertised timers) {
	s.t.Helper()
	sent, events := s.take()
	other := func(p sentPacket) bool { return p.flags != f || p.timers != advertised }
	if len(sent) == 0 || len(events) > 0 || slices.ContainsFunc(sent, other) {
		s.t.Errorf("sent %+v with events %+v, want flags %#x and %v", sent, events, f, advertised)
	}
}

func TestSecondChangeWaitsForTheFirstPoll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := fast(addrB)
		s := scripted(t, c, Up)
		for _, c.TxInterval = range []time.Duration{60 * ms, 900 * ms} {
			s.apply(c)
		}
		s.chat(100*ms, 0)
		s.wantAll(flagPoll, timers{60 * ms, 50 * ms})
		s.chat(100*ms, flagFinal) // Late answers to the first must not end the second.
		s.wantAll(0, timers{60 * ms, 50 * ms})
		s.chat(100*ms, 0)
		s.wantAll(flagPoll, timers{900 * ms, 50 * ms})
	})
}

func TestTwoServers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := fast(addrB)
		a, b := pair(t, c, fast(addrA))
		for _, c.TxInterval = range []time.Duration{time.Second, 10 * ms, 50 * ms} {
			c.RxInterval = c.TxInterval
			a.apply(c)
			time.Sleep(5 * time.Second)
			if got, want := b.status(), 3*max(c.TxInterval, 50*ms); got.DetectionTime != want || got.UpTransitions != 1 {
				t.Fatalf("with %v, want one session that detects in %v, got %+v", c.TxInterval, want, got)
			}
		}

		a.sendTo(nil) // A failure of one direction takes both ends down.
		time.Sleep(150 * ms)
		if x, y := a.status(), b.status(); x.Diagnostic != DiagNeighborDown || y.Diagnostic != DiagDetectionTimeExpired || x.Failures+y.Failures != 2 {
			t.Fatalf("after a one-way failure: %+v and %+v", x, y)
		}
		a.sendTo(b)
		time.Sleep(time.Second)
		b.want(Up)

		b.take()
		a.Close()
		time.Sleep(time.Minute)
		if _, events := b.take(); len(events) != 1 || events[0].Failure || b.status().RemoteDiagnostic != DiagAdminDown {
			t.Errorf("after Close the peer saw %+v, want one change that is no failure", events)
		}
	})
}
