package session

import (
	"time"

	"github.com/nosd-router/nosd/bgp/internal/wire"
)

// This file is the helper's side of graceful restart (RFC 4724, section 4.2).

// restartable returns the families in which helper keeps speaker's routes when
// their session ends without a NOTIFICATION.
func restartable(speaker, helper *wire.Open) [wire.Families]bool {
	families := shared(speaker, helper)
	for f := range families {
		families[f] = families[f] && helper.GracefulRestart && speaker.Families[f].Restartable
	}
	return families
}

// keepStale gives the peer its restart time to come back.
func (m *Machine) keepStale(families [wire.Families]bool, restartTime time.Duration) {
	m.staleTimer.stop()
	if m.stale = families; families != [wire.Families]bool{} {
		m.after(&m.staleTimer, restartTime, m.expireStale)
	}
}

// resumeStale goes on keeping the routes that the returned peer says it can
// still forward, until its End-of-RIB or the stale time.
func (m *Machine) resumeStale(c *conn) {
	still := restartable(c.theirs, &c.ours)
	for f := range wire.Families {
		if m.stale[f] && (!still[f] || !c.theirs.Families[f].Forwarding) {
			m.Peer.DropStale(f)
			m.stale[f] = false
		}
	}
	m.keepStale(m.stale, m.config.StaleTime)
}

func (m *Machine) expireStale() {
	if m.stale != [wire.Families]bool{} {
		m.host.Log.Warn("graceful restart took too long; dropping the stale routes")
	}
	m.dropStale()
}

func (m *Machine) dropStale() {
	m.keepStale([wire.Families]bool{}, 0)
	for f := range wire.Families {
		m.Peer.DropStale(f)
	}
}
