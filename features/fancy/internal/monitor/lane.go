package monitor

import (
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
)

// reorderWindow is how far a Stop may overtake marked packets, which take
// another way through both routers. A Report that shows loss is believed only
// after a recount, asked for at least this long after the session ended.
const reorderWindow = 10 * time.Millisecond

// count is what became of the packets of one counter.
type count struct{ sent, lost uint64 }

func (c count) lossy() bool { return c.lost > 0 }

func (c *count) add(other count) {
	c.sent += other.sent
	c.lost += other.lost
}

func (c count) rate() float64 { return float64(c.lost) / float64(max(c.sent, 1)) }

func sum(counts []count) (total count) {
	for _, c := range counts {
		total.add(c)
	}
	return total
}

// session is the outcome of one counting session.
type session struct {
	began, ended time.Time
	hurried      bool
	// counts starts at the lane's first counter. zooms, or probes, tell what the
	// counters after the root, or after the slots, stood for.
	counts []count
	zooms  []asic.FancyPath
	probes []probeBatch
	// excused is the number of missing packets that own drops may explain.
	excused uint64
}

// lane is a series of sessions over one range of counters.
type lane struct {
	began time.Time // of the session that is counting
	hurry bool      // it is to end at once
	idle  bool      // the last that was compared had no packets
	// sent and received are the totals of each bank when it was last compared,
	// by the index of the counter in the bank.
	sent, received [2]reading

	// The session before, until it has been compared.
	closed     session
	stop       *request
	recounting bool
	report     reading
	missing    []bool // the counts that no part of the Report has given yet
}

func (l *lane) setOrigin(bank uint8, sent reading) {
	l.sent[bank] = reading{slices.Clone(sent.counts), sent.drops}
	l.received[bank] = reading{counts: make([]uint32, len(sent.counts))}
}

func (l *lane) ask(stop *request) {
	l.stop = stop
	l.report = reading{make([]uint32, stop.count), l.received[stop.bank].drops}
	l.missing = slices.Repeat([]bool{true}, stop.count)
}

// collect takes a part of the Report, and tells whether that completes it. The
// bank is at rest, so the parts may answer different tries.
func (l *lane) collect(m *message) bool {
	at := m.first - l.stop.first
	if at < 0 || at+m.count > l.stop.count {
		return false
	}
	copy(l.report.counts[at:], m.counts)
	clear(l.missing[at : at+m.count])
	if int32(m.drops-l.report.drops) > 0 {
		l.report.drops = m.drops
	}
	return !slices.Contains(l.missing, true)
}

// difference works out the closed session. The routers cannot tell whose packets
// they dropped themselves, so each counter is excused for all of them.
func (l *lane) difference(sent reading, firstProbe int) session {
	s, first := l.closed, l.stop.first
	sentBefore, receivedBefore := l.sent[l.stop.bank], l.received[l.stop.bank]
	ownDrops := uint64(sent.drops-sentBefore.drops) + uint64(l.report.drops-receivedBefore.drops)

	s.counts = make([]count, len(sent.counts))
	for i, batch := range s.probes {
		s.counts[firstProbe+i].sent = uint64(batch.size)
	}
	for i := range s.counts {
		c := &s.counts[i]
		c.sent += uint64(sent.counts[i] - sentBefore.counts[first+i])
		missing := c.sent - min(uint64(l.report.counts[i]-receivedBefore.counts[first+i]), c.sent)
		excused := min(missing, ownDrops)
		c.sent, c.lost = c.sent-excused, missing-excused
		s.excused += excused
	}
	return s
}

// settle makes the closed session's totals the start of its bank's next one.
func (l *lane) settle(sent reading) {
	bank := l.stop.bank
	copy(l.sent[bank].counts[l.stop.first:], sent.counts)
	copy(l.received[bank].counts[l.stop.first:], l.report.counts)
	l.sent[bank].drops, l.received[bank].drops = sent.drops, l.report.drops
	l.stop = nil
}
