package ports

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// maxNeighborEvents is the backlog past which reading the whole cache is cheaper.
const maxNeighborEvents = 4096

// monitor listens to the kernel. It reports a lost link itself, at once, and
// leaves all else for the manager, which may be waiting for the FIB.
type monitor struct {
	opts   Options
	socket *nl.NetlinkSocket
	kernel *netlink.Handle
	kick   func()
	closed atomic.Bool

	mu sync.Mutex
	// up has the interfaces that have a link, watched the ones that are ports,
	// and reported the ports whose failure has been reported.
	up, reported map[string]bool
	watched      []string
	changed      bool
	events       []neighborEvent
}

func hasLink(flags uint32) bool {
	const both = unix.IFF_UP | unix.IFF_LOWER_UP
	return flags&both == both
}

// newMonitor takes the adopted ports to have been up, so that it reports those
// that failed while no daemon ran.
func newMonitor(opts Options, kick func(), adopted []string) (*monitor, error) {
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR)
	if err != nil {
		return nil, fmt.Errorf("subscribe to netlink: %w", err)
	}
	kernel, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		socket.Close()
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	m := &monitor{opts: opts, socket: socket, kernel: kernel, kick: kick, up: map[string]bool{}, reported: map[string]bool{}, watched: adopted}
	for _, name := range adopted {
		m.up[name] = true
	}
	if err := m.readLinks(); err != nil {
		socket.Close()
		kernel.Close()
		return nil, err
	}
	return m, nil
}

func (m *monitor) close() {
	m.closed.Store(true)
	m.socket.Close()
}

func (m *monitor) run() {
	defer m.kernel.Close()
	for {
		messages, from, err := m.socket.Receive()
		if m.closed.Load() {
			return
		}
		if err != nil {
			m.recoverFrom(err)
		} else if from.Pid == nl.PidKernel {
			for _, message := range messages {
				m.handle(message)
			}
		}
		m.kick()
	}
}

// recoverFrom makes up for the messages that an error has cost.
func (m *monitor) recoverFrom(err error) {
	if !errors.Is(err, unix.ENOBUFS) {
		m.opts.Log.Error("cannot read netlink", "error", err)
		time.Sleep(retryInterval)
	}
	if err := m.readLinks(); err != nil {
		m.opts.Log.Error("cannot read the link states", "error", err)
	}
}

func (m *monitor) readLinks() error {
	links, err := retryDump(m.kernel.LinkList)
	if err != nil {
		return fmt.Errorf("list interfaces: %w", err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	states := map[string]bool{}
	for name := range m.up {
		states[name] = false
	}
	for _, link := range links {
		states[link.Attrs().Name] = hasLink(link.Attrs().RawFlags)
	}
	for name, up := range states {
		m.setLink(name, up)
	}
	m.changed = true
	return nil
}

func (m *monitor) handle(message syscall.NetlinkMessage) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch kind := message.Header.Type; kind {
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH:
		n, err := netlink.NeighDeserialize(message.Data)
		if err == nil && len(m.events) < maxNeighborEvents {
			m.events = append(m.events, neighborEvent{*n, kind == unix.RTM_DELNEIGH})
			return
		}
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		header := unix.NlMsghdr(message.Header)
		if link, err := netlink.LinkDeserialize(&header, message.Data); err == nil {
			m.setLink(link.Attrs().Name, kind == unix.RTM_NEWLINK && hasLink(link.Attrs().RawFlags))
		}
	}
	m.changed = true
}

func (m *monitor) setLink(name string, up bool) {
	was := m.up[name]
	if delete(m.up, name); up {
		m.up[name] = true
	}
	switch {
	case was && !up && slices.Contains(m.watched, name):
		m.reported[name] = true
		m.opts.LinkChanged(name, false, time.Now())
	case up:
		m.retract(name)
	}
}

func (m *monitor) retract(name string) {
	if m.reported[name] {
		delete(m.reported, name)
		m.opts.LinkChanged(name, true, time.Now())
	}
}

// watch gives the whole set of ports.
func (m *monitor) watch(names []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.watched = names
	for name := range m.reported {
		if !slices.Contains(names, name) {
			m.retract(name)
		}
	}
}

// take returns what was heard since the last call: whether links or addresses
// may have changed, and the changes to neighbors.
func (m *monitor) take() (changed bool, events []neighborEvent) {
	m.mu.Lock()
	defer m.mu.Unlock()
	changed, events, m.changed, m.events = m.changed, m.events, false, nil
	return changed, events
}
