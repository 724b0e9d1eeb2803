package notify

import "time"

// copyGaps separate the copies of a change. They widen, so that one burst of
// loss is unlikely to take all of them.
var copyGaps = [...]time.Duration{time.Millisecond, 3 * time.Millisecond, 12 * time.Millisecond}

// Copies paces a message that nobody acknowledges: several copies after each
// change, and then refreshes. The zero Copies has nothing to send.
type Copies struct {
	sent int
	next time.Time
}

// Restart says that the message has changed.
func (c *Copies) Restart(now time.Time) { *c = Copies{next: now} }

// Due tells whether to send now, and takes it that the caller does. With a refresh
// of zero, the last copy is the end.
func (c *Copies) Due(now time.Time, refresh time.Duration) bool {
	if c.next.IsZero() || now.Before(c.next) {
		return false
	}
	switch {
	case c.sent < len(copyGaps):
		c.next = now.Add(copyGaps[c.sent])
		c.sent++
	case refresh > 0:
		c.next = now.Add(refresh)
	default:
		c.next = time.Time{}
	}
	return true
}

// Next is when the next copy is due, or zero for never.
func (c *Copies) Next() time.Time { return c.next }
