package bfd

import (
	"math/rand/v2"
	"slices"
	"time"
)

// farewells is how many AdminDown packets a session sends as it ends. They go
// at once, because a closing daemon cannot wait out a detection time.
const farewells = 3

// session is the state machine of RFC 5880, section 6.8. It has no goroutine
// and no timer: the server calls advance at the time that deadline gives.
type session struct {
	config        SessionConfig
	discriminator uint32
	sender        sender
	notify        func(Event)
	auth          authenticator

	state      State
	diagnostic Diagnostic
	// remote is the peer's last packet, as far as it still holds.
	remote packet
	// heard tells that the detection timer runs.
	heard bool

	// advertised is what the packets say. inForce lags behind it during a poll
	// sequence, wherever the change is not safe before the peer knows of it.
	advertised, inForce timers
	polling             bool
	// awaitingQuiet holds back a new poll sequence until a packet without Final
	// shows that no answer to the last one is still on its way.
	awaitingQuiet bool

	// The next periodic packet is due at periodStart plus this share, jitter,
	// of the transmit interval.
	periodStart time.Time
	jitter      float64

	lastChange, lastFailure, lastSent, lastReceived time.Time
	counters                                        Counters
	lastError                                       error

	due       time.Time // position in the server's schedule
	heapIndex int
	buf       [maxPacketLen]byte
}

func newSession(c SessionConfig, discriminator uint32, out sender, notify func(Event), now time.Time) *session {
	s := &session{discriminator: discriminator, sender: out, notify: notify, state: Down, lastChange: now}
	s.auth.sent = rand.Uint32()
	s.forgetPeer()
	s.configure(c)
	return s
}

func (s *session) configure(c SessionConfig) {
	s.config = c.withDefaults()
	s.auth.Auth = Auth{Type: c.Auth.Type, Keys: slices.Clone(c.Auth.Keys)}
	s.negotiate()
}

// negotiate moves the advertised timers to the configured ones (section 6.8.3).
func (s *session) negotiate() {
	want := timers{tx: s.config.TxInterval, rx: s.config.RxInterval}
	if s.state != Up {
		want.tx = max(want.tx, slowInterval)
		s.advertised, s.inForce = want, want
		s.polling, s.awaitingQuiet = false, false
		return
	}
	if want == s.advertised || s.polling || s.awaitingQuiet {
		return
	}
	s.advertised, s.polling = want, true
	s.inForce = timers{tx: min(s.inForce.tx, want.tx), rx: max(s.inForce.rx, want.rx)}
}

func (s *session) txInterval() time.Duration { return max(s.inForce.tx, s.remote.rx) }

func (s *session) detectionTime() time.Duration {
	return time.Duration(s.remote.multiplier) * max(s.inForce.rx, s.remote.tx)
}

// receive handles a packet that has been matched to this session, or tells why
// it is discarded (section 6.8.6).
func (s *session) receive(p *packet, d *datagram, now time.Time) error {
	if err := s.admit(p, d); err != nil {
		s.counters.Discarded++
		s.lastError = err
		return err
	}
	s.counters.Received++
	s.remote, s.heard, s.lastReceived = *p, true, d.arrived

	final := p.flags.has(flagFinal)
	if final && s.polling {
		s.polling, s.inForce = false, s.advertised
	}
	s.awaitingQuiet = final

	next, diagnostic := s.transition(p.state)
	changed := next != s.state
	if changed {
		s.enter(next, diagnostic, now)
	}
	s.negotiate()
	if p.flags.has(flagPoll) {
		s.send(flagFinal, now)
	}
	if changed {
		s.transmit(now)
	}
	return nil
}

func (s *session) admit(p *packet, d *datagram) error {
	if d.ttl < s.config.MinTTL {
		return errTTL
	}
	// A peer that has restarted begins a new sequence (section 6.8.1).
	if d.arrived.Sub(s.lastReceived) >= 2*s.detectionTime() {
		s.auth.receivedKnown = false
	}
	return s.auth.verify(p, d.payload)
}

// transition is the state diagram of section 6.2.
func (s *session) transition(remote State) (State, Diagnostic) {
	switch {
	case remote == AdminDown && s.state != Down, remote == Down && s.state == Up:
		return Down, DiagNeighborDown
	case remote == Down && s.state == Down:
		return Init, s.diagnostic
	case remote == Init, remote == Up && s.state == Init:
		return Up, DiagNone
	}
	return s.state, s.diagnostic
}

func (s *session) enter(next State, diagnostic Diagnostic, now time.Time) {
	event := Event{
		Key: s.config.Key, From: s.state, To: next, Time: now, Diagnostic: diagnostic,
		Failure:                       s.state == Up && next == Down && s.remote.state != AdminDown,
		RemoteControlPlaneIndependent: s.remote.flags.has(flagIndependent),
	}
	s.state, s.diagnostic, s.lastChange = next, diagnostic, now
	if event.Failure {
		s.counters.Failures++
		s.lastFailure = now
	}
	if next == Up {
		s.counters.UpTransitions++
		s.lastError = nil
	}
	s.negotiate()
	s.notify(event)
}

// forgetPeer drops what must not outlive a detection time without packets.
func (s *session) forgetPeer() {
	s.heard = false
	s.remote.state, s.remote.myDiscriminator, s.remote.rx = Down, 0, time.Microsecond
}

// advance runs the timers that have expired by now.
func (s *session) advance(now time.Time) {
	if s.heard && !now.Before(s.lastReceived.Add(s.detectionTime())) {
		s.forgetPeer()
		if s.state != Down {
			s.enter(Down, DiagDetectionTimeExpired, now)
			s.transmit(now)
		}
	}
	if s.periodic() && !now.Before(s.nextTransmit()) {
		s.transmit(now)
	}
}

// deadline is when advance next has work. A session that sends nothing has
// heard its peer, so one of the two timers always runs.
func (s *session) deadline() time.Time {
	expiry := s.lastReceived.Add(s.detectionTime())
	if next := s.nextTransmit(); s.periodic() && (!s.heard || next.Before(expiry)) {
		return next
	}
	return expiry
}

// periodic tells whether the peer wants periodic packets (section 6.8.7).
func (s *session) periodic() bool {
	onDemand := s.remote.flags.has(flagDemand) && s.state == Up && s.remote.state == Up
	return s.remote.rx != 0 && (!onDemand || s.polling)
}

func (s *session) nextTransmit() time.Time {
	return s.periodStart.Add(time.Duration(s.jitter * float64(s.txInterval())))
}

// transmit sends a packet and starts the next period.
func (s *session) transmit(now time.Time) {
	var f flags
	if s.polling {
		f = flagPoll
	}
	s.send(f, now)
	spread := 0.25
	if s.config.Multiplier == 1 {
		spread = 0.15
	}
	s.periodStart, s.jitter = now, 0.75+spread*rand.Float64()
}

func (s *session) send(f flags, now time.Time) {
	p := packet{
		diagnostic: s.diagnostic, state: s.state, flags: f, multiplier: s.config.Multiplier,
		myDiscriminator: s.discriminator, yourDiscriminator: s.remote.myDiscriminator,
		timers: s.advertised,
	}
	if err := s.sender.send(s.auth.sign(p.append(s.buf[:0]))); err != nil {
		s.counters.SendErrors++
		s.lastError = err
		return
	}
	s.counters.Sent++
	s.lastSent = now
}

// end tells the peer that the session stops on purpose (section 6.8.16).
func (s *session) end(now time.Time) {
	s.enter(AdminDown, DiagAdminDown, now)
	for range farewells {
		s.send(0, now)
	}
	s.sender.close()
}

func (s *session) status() Status {
	return Status{
		Key: s.config.Key, State: s.state, RemoteState: s.remote.state,
		Diagnostic: s.diagnostic, RemoteDiagnostic: s.remote.diagnostic,
		Discriminator: s.discriminator, RemoteDiscriminator: s.remote.myDiscriminator,
		Auth: s.auth.Type, TxInterval: s.txInterval(), DetectionTime: s.detectionTime(),
		RemoteTxInterval: s.remote.tx, RemoteRxInterval: s.remote.rx, RemoteMultiplier: s.remote.multiplier,
		RemoteDemand:                  s.remote.flags.has(flagDemand),
		RemoteControlPlaneIndependent: s.remote.flags.has(flagIndependent),
		LastChange:                    s.lastChange, LastFailure: s.lastFailure,
		LastSent: s.lastSent, LastReceived: s.lastReceived,
		Counters: s.counters, LastError: s.lastError,
	}
}

// schedule is a heap of sessions, the one with the earliest deadline first.
type schedule []*session

func (h schedule) Len() int           { return len(h) }
func (h schedule) Less(i, j int) bool { return h[i].due.Before(h[j].due) }

func (h schedule) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].heapIndex, h[j].heapIndex = i, j
}

func (h *schedule) Push(x any) {
	s := x.(*session)
	s.heapIndex = len(*h)
	*h = append(*h, s)
}

func (h *schedule) Pop() any {
	last := len(*h) - 1
	s := (*h)[last]
	*h = slices.Delete(*h, last, last+1)
	return s
}
