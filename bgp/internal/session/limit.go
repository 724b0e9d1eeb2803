package session

import (
	"math"

	"github.com/nosd-router/nosd/bgp/internal/wire"
)

// A tier is how a count of routes stands to a Limit.
type tier uint8

const (
	below tier = iota
	near
	above
)

func (l Limit) tier(count int) tier {
	switch {
	case l.Max != 0 && count > int(l.Max):
		return above
	case l.Warn != 0 && count >= int(l.Warn):
		return near
	}
	return below
}

// ceiling is the count past which the session ends.
func (l Limit) ceiling() int {
	if l.Max == 0 || l.WarnOnly {
		return math.MaxInt
	}
	return int(l.Max)
}

// noteCount acts on the number of routes that the session has in a family.
func (m *Machine) noteCount(f wire.Family, count int) {
	limit := m.config.Limits[f]
	now := limit.tier(count)
	switch {
	case now == above && !limit.WarnOnly:
		m.drop(m.current, wire.LimitReached(f, limit.Max))
		m.bar(limit)
	case now > m.tiers[f]:
		m.host.Log.Warn("prefix limit is near or exceeded", "family", f, "routes", count, "limit", limit.Max)
	}
	m.tiers[f], m.status.Families[f].LimitExceeded = now, now == above
}

// checkCounts applies limits that may have changed.
func (m *Machine) checkCounts() {
	for f, counts := range m.Peer.Counts() {
		if m.current != nil {
			m.noteCount(wire.Family(f), counts.Received-counts.Stale)
		}
	}
}

// bar keeps the session down, so that the peer cannot flood us again at once.
func (m *Machine) bar(limit Limit) {
	m.barred = true
	m.halt(wire.TooManyPrefixes.With(nil))
	if limit.RestartAfter > 0 {
		m.after(&m.barTimer, limit.RestartAfter, m.startOver)
	}
}
