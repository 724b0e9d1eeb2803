package monitor

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
)

const (
	// maxTries is how often a Stop is sent before the neighbor is given up.
	maxTries = 5
	// minTimeout is added to the round trip, for the neighbor's own work.
	minTimeout = 10 * time.Millisecond
	// lastTimeout is the least wait after the last try.
	lastTimeout = 500 * time.Millisecond
	// searchInterval is the longest time between two Starts.
	searchInterval = time.Second
	// idleInterval is the time between Stops on a link without traffic.
	idleInterval = time.Second
	// pingInterval is the time between pings of a neighbor that has answered none.
	pingInterval = 10 * time.Second
	// For lossMemory after a message was lost, each Stop is sent in lossyCopies.
	lossMemory  = 30 * time.Second
	lossyCopies = 4
)

// upstream is the sending end of the counting protocol. Start and Start ACK open
// a run of sessions; in it, the dedicated slots and the tree each have a lane.
type upstream struct {
	*port
	layout   Layout
	detector *detector
	status   Status

	token, epoch uint32
	sequence     uint32
	// search is the Start in flight, while there is no run.
	search      *request
	slots, tree *lane
	lossyUntil  time.Time

	pinging     bool
	dropsAtPing uint32
	// pingable tells that the neighbor has answered a ping since the last run
	// began. Until then it may be filtering them, and its silence means nothing.
	pingable bool
	nextPing time.Time
}

// request is a message that is repeated until it is answered.
type request struct {
	message
	tries int
	// sentAt has the times of the latest tries, by their number on the wire.
	sentAt [8]time.Time
	due    time.Time
}

func newUpstream(p *port, layout Layout, d *detector) *upstream {
	u := &upstream{port: p, layout: layout, detector: d}
	u.restart(NoNeighbor)
	return u
}

// restart ends the run, with whatever it has not yet compared, and stops marking.
func (u *upstream) restart(state NeighborState) {
	u.state.Send, u.state.Zooms = asic.FancyPeer{}, nil
	u.plane.Set(u.state)
	u.status.Neighbor, u.slots, u.tree = state, nil, nil
	u.token, u.epoch = 1+(u.token+rand.Uint32N(maxToken-1))%maxToken, 0
	u.search = u.newRequest(message{kind: start, destination: broadcast, count: u.layout.Counters()})
}

func (u *upstream) newRequest(m message) *request {
	u.sequence++
	m.token, m.epoch, m.sequence = u.token, u.epoch, u.sequence
	return &request{message: m}
}

// transmit sends a request and sets its timer. Where requests get lost it sends
// several copies, which costs less time than waiting to repeat it.
func (u *upstream) transmit(r *request, now time.Time) {
	copies := 1
	if r.kind == stop && r.tries > 0 {
		u.status.Retransmissions++
	}
	if r.kind == stop && (r.tries > 1 || now.Before(u.lossyUntil)) {
		copies = lossyCopies
	}
	r.try = uint8(r.tries % len(r.sentAt))
	r.sentAt[r.try] = now
	u.send(&r.message, copies)

	wait := (minTimeout + u.status.RoundTrip*3/2) << min(max(r.tries-1, 0), 7)
	if r.tries++; r.kind == start {
		wait = min(wait, searchInterval)
	} else if r.tries == maxTries {
		wait = max(wait, lastTimeout)
	}
	r.due = now.Add(wait)
}

// heardFromNeighbor hastens the search: the neighbor's FANcY is running.
func (u *upstream) heardFromNeighbor(now time.Time) {
	if soon := now.Add(searchInterval / 10); u.search != nil && u.search.due.After(soon) {
		u.search.due = soon
	}
}

func (u *upstream) advance(now time.Time) (time.Time, error) {
	next := now.Add(searchInterval)
	if !u.Up {
		return next, nil
	}
	if u.search != nil {
		return u.advanceSearch(now)
	}
	if !u.pingable && !now.Before(u.nextPing) {
		u.nextPing = now.Add(pingInterval)
		if err := u.ping(); err != nil {
			return now, err
		}
	}
	for _, l := range []*lane{u.slots, u.tree} {
		switch due, active := u.deadline(l); {
		case !active || now.Before(due):
		case l.stop == nil:
			if err := u.endSession(l, now); err != nil {
				return now, err
			}
		case l.stop.tries < maxTries:
			u.transmit(l.stop, now)
		default:
			u.restart(Silent)
			return now, u.ping()
		}
		if due, active := u.deadline(l); active && due.Before(next) {
			next = due
		}
	}
	return next, nil
}

func (u *upstream) advanceSearch(now time.Time) (time.Time, error) {
	var err error
	if !now.Before(u.search.due) {
		u.transmit(u.search, now)
		if u.detector.unreachable() {
			err = u.ping()
		}
	}
	return u.search.due, err
}

// deadline tells when a lane next has work. The lane of the slots rests while
// there is nothing to count in it.
func (u *upstream) deadline(l *lane) (due time.Time, active bool) {
	switch {
	case l.stop != nil:
		return l.stop.due, true
	case l == u.slots:
		return l.began.Add(u.SlotInterval), u.detector.dedicated > 0 || len(u.detector.findings) > 0
	case l.hurry:
		return l.began, true
	}
	return l.began.Add(u.TreeInterval), true
}

// endSession switches a lane to its other bank, so that counting never pauses,
// and asks for the neighbor's counts of the bank that it left.
func (u *upstream) endSession(l *lane, now time.Time) error {
	s := session{began: l.began, ended: now, hurried: l.hurry}
	l.began, l.hurry = now, false
	stopped := message{kind: stop, destination: u.status.NeighborMAC, bank: u.state.SlotBank, count: u.layout.Tree.Base}
	if l == u.slots {
		s.probes = u.detector.planProbes(now)
	} else {
		s.zooms = u.state.Zooms
		stopped.bank, stopped.first, stopped.count = u.state.TreeBank, u.layout.Tree.Base, (1+len(s.zooms))*u.layout.Tree.Width
	}
	if empty, err := u.empty(l, &s, &stopped); empty || err != nil {
		return err
	}
	if l == u.slots {
		u.sendProbes(s.probes)
		u.state.SlotBank ^= 1
	} else {
		u.state.TreeBank, u.state.Zooms = u.state.TreeBank^1, u.detector.zoomer.zooms()
	}
	u.plane.Set(u.state)
	l.closed, l.recounting = s, false
	l.ask(u.newRequest(stopped))
	u.transmit(l.stop, now)
	return nil
}

// empty tells whether a session can simply go on, because there is nothing to
// compare and the neighbor has been heard from lately.
func (u *upstream) empty(l *lane, s *session, stopped *message) (bool, error) {
	switch {
	case len(s.probes) > 0 || s.hurried:
		return false, nil
	case l == u.slots && u.detector.dedicated == 0:
		return true, nil
	case !l.idle || s.ended.Sub(l.closed.ended) >= idleInterval:
		return false, nil
	}
	sent, err := u.read(asic.FancySent, stopped.bank, stopped.first, stopped.count)
	return slices.Equal(sent.counts, l.sent[stopped.bank].counts[stopped.first:][:stopped.count]), err
}

func (u *upstream) receive(m *message, now time.Time) error {
	if m.token != u.token {
		return nil
	}
	if u.search != nil {
		if m.kind != startAck || m.sequence != u.search.sequence || m.epoch == 0 {
			return nil
		}
		u.status.RoundTrip = 0
		u.measure(u.search, m, now)
		return u.open(m, now)
	}
	for _, l := range []*lane{u.slots, u.tree} {
		if m.kind != report || m.source != u.status.NeighborMAC || l.stop == nil || m.sequence != l.stop.sequence {
			continue
		}
		if m.epoch != u.epoch { // The neighbor has restarted, and its counts have a gap.
			u.restart(Silent)
			return nil
		}
		if l.collect(m) {
			if m.try > 0 { // The first try was lost, and not merely slow.
				u.lossyUntil = now.Add(lossMemory)
			}
			u.measure(l.stop, m, now)
			return u.compare(l, now)
		}
	}
	return nil
}

// measure updates the round trip. It rises slowly, so that one late answer does
// not delay the retransmissions after it.
func (u *upstream) measure(r *request, answer *message, now time.Time) {
	if int(answer.try) >= min(r.tries, len(r.sentAt)) {
		return
	}
	sample := now.Sub(r.sentAt[answer.try])
	if rtt := u.status.RoundTrip; rtt > 0 && sample > rtt {
		sample = rtt + (sample-rtt)/8
	}
	u.status.RoundTrip = sample
}

// open begins a run: the neighbor has answered, so packets may be marked.
func (u *upstream) open(ack *message, now time.Time) error {
	// The counters can be read only while the port is on. No packet goes to the
	// broadcast address, so none is marked yet.
	u.state.Send = asic.FancyPeer{MAC: broadcast, Token: u.token}
	u.plane.Set(u.state)
	u.slots, u.tree = &lane{began: now}, &lane{began: now}
	for bank := range uint8(2) {
		origin, err := u.read(asic.FancySent, bank, 0, u.layout.Counters())
		if err != nil {
			return err
		}
		u.slots.setOrigin(bank, origin)
		u.tree.setOrigin(bank, origin)
	}
	u.search, u.epoch = nil, ack.epoch
	u.pingable, u.nextPing = false, now
	u.status.Neighbor, u.status.NeighborMAC, u.status.NeighborAddress = Counting, ack.source, ack.address
	u.state.Send.MAC = ack.source
	u.plane.Set(u.state)
	return nil
}

// compare finishes a session whose Report is complete.
func (u *upstream) compare(l *lane, now time.Time) error {
	sent, err := u.read(asic.FancySent, l.stop.bank, l.stop.first, l.stop.count)
	if err != nil {
		return err
	}
	s := l.difference(sent, u.layout.Slots)
	if !l.recounting && slices.ContainsFunc(s.counts, count.lossy) {
		l.recounting = true
		l.ask(u.newRequest(l.stop.message))
		l.stop.due = s.ended.Add(reorderWindow)
		return nil
	}
	l.settle(sent)

	traffic := s.counts
	if l == u.slots {
		traffic = traffic[:u.layout.Slots]
		u.detector.observeSlots(&s, now)
	} else {
		u.detector.observeTree(&s, now)
		// The session that is running began with the old zooms. Cut it short,
		// or each level of the tree would take two sessions.
		l.hurry = !s.hurried && slices.ContainsFunc(u.detector.zoomer.zooms(), func(p asic.FancyPath) bool {
			return !slices.Contains(u.state.Zooms, p)
		})
	}
	total := sum(traffic)
	l.idle = total.sent == 0
	u.status.Sessions++
	u.status.Sent += total.sent
	u.status.Lost += total.lost
	u.status.Excused += s.excused
	return nil
}

// ping asks the neighbor's kernel, which answers even while its FANcY is
// stopped. Only if that is silent too has the link failed.
func (u *upstream) ping() error {
	if u.pinging || !u.status.NeighborAddress.IsValid() {
		return nil
	}
	drops, err := u.ownDrops()
	u.pinging, u.dropsAtPing = true, drops
	u.plane.Ping(u.status.NeighborAddress)
	return err
}

func (u *upstream) ownDrops() (uint32, error) {
	r, err := u.read(asic.FancySent, 0, 0, 0)
	return r.drops, err
}

func (u *upstream) pinged(answered bool, now time.Time) error {
	u.pinging, u.pingable = false, u.pingable || answered
	// A link failure that stands is followed up even after the port has been down.
	suspected := u.detector.unreachable() || u.status.Neighbor != NoNeighbor && u.pingable
	if u.search == nil || !suspected {
		return nil
	}
	if answered {
		u.status.Neighbor = Silent
		u.detector.reached(now)
		return nil
	}
	drops, err := u.ownDrops()
	switch {
	case err != nil:
		return err
	case drops != u.dropsAtPing: // Our own queue may have lost it.
		return u.ping()
	}
	u.status.Neighbor = Unreachable
	u.detector.lostContact(now)
	return nil
}
