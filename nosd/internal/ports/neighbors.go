package ports

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/asic"
)

// neighborTable follows the kernel's neighbor cache.
type neighborTable struct {
	// known has the link addresses. That of a needed neighbor outlives the
	// kernel's entry: flushing the cache must not stop traffic.
	known map[Neighbor]asic.MAC
	// cached has the neighbors for which the kernel has an address now.
	cached map[Neighbor]bool
	// silent has the needed neighbors that were reported as not answering.
	silent map[Neighbor]bool
	probed map[Neighbor]time.Time
}

func newNeighborTable() neighborTable {
	return neighborTable{
		known: map[Neighbor]asic.MAC{}, cached: map[Neighbor]bool{},
		silent: map[Neighbor]bool{}, probed: map[Neighbor]time.Time{},
	}
}

type neighborEvent struct {
	netlink.Neigh
	deleted bool
}

func (m *Manager) surveyNeighbors(next *Snapshot) error {
	list, err := retryDump(func() ([]netlink.Neigh, error) { return m.kernel.NeighList(0, netlink.FAMILY_ALL) })
	if err != nil {
		return fmt.Errorf("list neighbors: %w", err)
	}
	clear(m.neighbors.cached)
	for _, n := range list {
		m.observe(next, neighborEvent{Neigh: n})
	}
	return nil
}

func (m *Manager) observe(s *Snapshot, event neighborEvent) {
	const valid = netlink.NUD_REACHABLE | netlink.NUD_STALE | netlink.NUD_DELAY | netlink.NUD_PROBE | netlink.NUD_PERMANENT
	i := slices.IndexFunc(s.Ports, func(p Port) bool { return p.IfIndex == event.LinkIndex && p.ID != 0 && p.Up })
	addr, ok := netip.AddrFromSlice(event.IP)
	if i < 0 || !ok || event.Flags&netlink.NTF_PROXY != 0 {
		return
	}
	t, n := &m.neighbors, Neighbor{Port: s.Ports[i].Name, Addr: addr.Unmap()}
	if !event.deleted && event.State&valid != 0 && len(event.HardwareAddr) == len(asic.MAC{}) {
		t.known[n], t.cached[n] = asic.MAC(event.HardwareAddr), true
		m.setSilent(n, false)
		// Left alone, a stale entry is never checked, and a changed address never seen.
		if event.State&netlink.NUD_STALE != 0 {
			m.probe(s.Ports[i], n.Addr)
		}
		return
	}
	delete(t.cached, n)
	// The kernel also fails the entries that it flushes, so only one that failed
	// after a probe of ours has gone unanswered.
	_, known := t.known[n]
	if _, probed := t.probed[n]; known && probed && !event.deleted && event.State&netlink.NUD_FAILED != 0 {
		m.setSilent(n, true)
	}
}

func (m *Manager) setSilent(n Neighbor, silent bool) {
	if m.neighbors.silent[n] == silent {
		return
	}
	if delete(m.neighbors.silent, n); silent {
		m.neighbors.silent[n] = true
	}
	m.opts.NeighborChanged(n, !silent)
}

// Twins lists the other addresses by which routes point to the router at addr: those
// on its port with its link address. It waits for nothing.
func (m *Manager) Twins(addr netip.Addr) (twins []netip.Addr) {
	s := m.Snapshot()
	port, _ := s.Facing(addr)
	mac, known := s.Neighbors[Neighbor{Port: port.Name, Addr: addr.WithZone("")}]
	for n := range m.neededSet() {
		if known && n.Port == port.Name && s.Neighbors[n] == mac && n.Scoped() != addr {
			twins = append(twins, n.Scoped())
		}
	}
	return twins
}

func (m *Manager) neededSet() map[Neighbor]bool {
	needed := map[Neighbor]bool{}
	for _, n := range slices.Concat(*m.needed.Load(), *m.core.Load()) {
		needed[n] = true
	}
	return needed
}

// forgetUnneeded drops the neighbors that the kernel has dropped, unless routes
// still point to them over a live link.
func (m *Manager) forgetUnneeded(s *Snapshot) {
	t, needed := &m.neighbors, m.neededSet()
	for n := range t.known {
		if port, _ := s.Port(n.Port); !port.Up || !t.cached[n] && !needed[n] {
			delete(t.known, n)
			delete(t.cached, n)
			m.setSilent(n, false)
		}
	}
	for n := range t.probed {
		if t.cached[n] || !needed[n] {
			delete(t.probed, n)
		}
	}
}

// probeNeeded asks for the needed neighbors that the kernel lacks, and tells
// whether there are any.
func (m *Manager) probeNeeded() (unresolved bool) {
	t, now := &m.neighbors, time.Now()
	for n := range m.neededSet() {
		port, _ := m.Snapshot().Port(n.Port)
		if t.cached[n] || !port.Up {
			continue
		}
		if unresolved = true; now.Sub(t.probed[n]) >= retryInterval/2 {
			t.probed[n] = now
			m.probe(port, n.Addr)
		}
	}
	return unresolved
}

// probe has the kernel treat a neighbor as if it had a packet for it.
func (m *Manager) probe(port Port, addr netip.Addr) {
	err := m.kernel.NeighSet(&netlink.Neigh{
		LinkIndex: port.IfIndex, IP: addr.AsSlice(), Flags: netlink.NTF_USE,
		HardwareAddr: make(net.HardwareAddr, len(asic.MAC{})), // required, and ignored
	})
	if err != nil {
		m.opts.Log.Debug("cannot probe a neighbor", "port", port.Name, "address", addr, "error", err)
	}
}
