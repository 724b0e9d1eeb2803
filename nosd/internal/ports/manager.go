// Package ports keeps the kernel's interfaces as the configuration wants them,
// tells the data plane of them, and follows their link state and neighbors.
package ports

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/asic"
)

// retryInterval paces probes for neighbors that do not answer, and attempts
// after an error.
const retryInterval = time.Second

// Options connect a Manager to its surroundings.
type Options struct {
	Device   asic.Device
	StateDir string
	Log      *slog.Logger
	// Adopt has the ports that the data plane held at the start. They keep their
	// identifiers.
	Adopt []asic.Port
	// LinkChanged is called as soon as the kernel says that a port has lost its
	// link, and when it has it back or is no longer a port.
	LinkChanged func(port string, up bool, at time.Time)
	// NeighborChanged is called when a neighbor that routes point to stops
	// answering ARP or neighbor discovery, and when that no longer holds.
	NeighborChanged func(n Neighbor, answers bool)
}

// Manager owns the configured interfaces. Its methods are safe for concurrent use.
type Manager struct {
	opts     Options
	kernel   *netlink.Handle
	monitor  *monitor
	snapshot atomic.Pointer[Snapshot]
	needed   atomic.Pointer[[]Neighbor]
	core     atomic.Pointer[[]Neighbor]
	wake     chan struct{}
	done     chan struct{}
	stopped  sync.WaitGroup

	mu          sync.Mutex
	config      []Interface
	configured  bool
	owned       ownership
	told        map[string]linkSettings // what the kernel last took, even of a failed Apply
	ids         map[string]asic.PortID
	programmed  []asic.Port
	neighbors   neighborTable
	subscribers []func(*Snapshot)
}

// New starts a manager in the network namespace of the calling thread. It does
// nothing to the kernel or the data plane before the first Apply.
func New(opts Options) (*Manager, error) {
	owned, err := loadOwnership(opts.StateDir)
	if err != nil {
		return nil, err
	}
	kernel, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	m := &Manager{
		opts: opts, kernel: kernel, owned: owned,
		wake: make(chan struct{}, 1), done: make(chan struct{}),
		told:      map[string]linkSettings{},
		ids:       map[string]asic.PortID{},
		neighbors: newNeighborTable(),
	}
	m.snapshot.Store(&Snapshot{})
	m.needed.Store(new([]Neighbor))
	m.core.Store(new([]Neighbor))
	var adopted []string
	for _, port := range opts.Adopt {
		m.ids[port.Name] = port.ID
		adopted = append(adopted, port.Name)
	}
	if m.monitor, err = newMonitor(opts, m.kick, adopted); err != nil {
		kernel.Close()
		return nil, err
	}
	m.stopped.Go(m.monitor.run)
	m.stopped.Go(m.run)
	return m, nil
}

// Close stops the manager, and leaves the interfaces as they are.
func (m *Manager) Close() {
	close(m.done)
	m.monitor.close()
	m.stopped.Wait()
	m.kernel.Close()
}

// Snapshot returns the latest state.
func (m *Manager) Snapshot() *Snapshot { return m.snapshot.Load() }

// Subscribe has changed called with each new snapshot, one call at a time. It
// may call Snapshot and Need, and no other method.
func (m *Manager) Subscribe(changed func(*Snapshot)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.subscribers = append(m.subscribers, changed)
}

// Need gives the whole set of neighbors to keep resolved. Forwarded packets
// bypass the kernel, so it would never ask for them itself. Need does not block.
func (m *Manager) Need(neighbors []Neighbor) {
	m.needed.Store(&neighbors)
	m.kick()
}

// NeedCore is Need for a second set: the core's neighbors, to which labels lead
// though no route may.
func (m *Manager) NeedCore(neighbors []Neighbor) {
	m.core.Store(&neighbors)
	m.kick()
}

// Apply makes config the whole set of interfaces. It changes nothing if one of
// them does not exist.
func (m *Manager) Apply(config []Interface) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.createPorts(config); err != nil {
		return err
	}
	if err := m.configure(config); err != nil {
		return err
	}
	m.config, m.configured = slices.Clone(config), true
	return m.survey()
}

// Reprogram tells the data plane of the ports again, as it may have lost them.
func (m *Manager) Reprogram() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.programmed = nil; !m.configured {
		return nil
	}
	return errors.Join(m.createPorts(m.config), m.survey())
}

func (m *Manager) createPorts(config []Interface) error {
	creator, ok := m.opts.Device.(asic.PortCreator)
	var settings []asic.PortSettings
	for _, c := range config {
		if !ok && (c.SpeedMbps != 0 || c.FEC != "") {
			return fmt.Errorf("interface %q: port speed and FEC are %w; set them with ethtool", c.Name, asic.ErrUnsupported)
		}
		if c.VLAN == 0 && !c.Loopback {
			settings = append(settings, asic.PortSettings{Name: c.Name, Enabled: c.Enabled, SpeedMbps: c.SpeedMbps, FEC: c.FEC})
		}
	}
	if !ok {
		return nil
	}
	return creator.CreatePorts(settings)
}

func (m *Manager) kick() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

func (m *Manager) run() {
	var retry <-chan time.Time
	failing := false
	for {
		select {
		case <-m.done:
			return
		case <-m.wake:
		case <-retry:
			retry = nil
		}
		unresolved, err := m.catchUp(failing)
		if err != nil && !failing {
			m.opts.Log.Error("cannot follow the interfaces; retrying", "error", err)
		}
		if failing = err != nil; (failing || unresolved) && retry == nil {
			retry = time.After(retryInterval)
		}
	}
}

// catchUp acts on what the monitor has heard since the last time.
func (m *Manager) catchUp(force bool) (unresolved bool, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	changed, events := m.monitor.take()
	if !m.configured {
		return false, nil
	}
	if changed || force {
		err = errors.Join(m.restore(), m.survey())
	} else {
		next := *m.Snapshot()
		for _, event := range events {
			m.observe(&next, event)
		}
		m.publish(&next)
	}
	return m.probeNeeded(), err
}

// survey reads the kernel's state afresh, and passes it on.
func (m *Manager) survey() error {
	links, err := m.listLinks()
	if err != nil {
		return err
	}
	addresses, err := m.listAddresses()
	if err != nil {
		return err
	}
	next := &Snapshot{}
	for _, list := range addresses {
		for _, addr := range list {
			next.Local = append(next.Local, addr.Addr())
		}
	}
	slices.SortFunc(next.Local, netip.Addr.Compare)
	next.Local = slices.Compact(next.Local)

	if err := m.assignIDs(); err != nil {
		return err
	}
	for _, c := range m.config {
		next.Ports = append(next.Ports, m.describe(c, links[c.KernelName()], addresses))
	}
	if err := m.surveyNeighbors(next); err != nil {
		return err
	}
	// The rest of the router must hear of a dead link even if the data plane is
	// refusing writes.
	err = m.program(next.Ports)
	m.publish(next)
	return err
}

// assignIDs gives each port the lowest identifier that is free. Those of ports
// that just went are not reused yet, since next hops may still name them.
func (m *Manager) assignIDs() error {
	used := slices.Collect(maps.Values(m.ids))
	ids := map[string]asic.PortID{}
	limit := m.opts.Device.Info().Capacity.Ports
	for _, c := range m.config {
		name := c.KernelName()
		if c.Loopback {
			continue
		}
		for id := asic.PortID(1); m.ids[name] == 0 && ids[name] == 0; id++ {
			if int(id) > limit {
				return fmt.Errorf("interface %q: the data plane has room for %d ports", name, limit)
			}
			if !slices.Contains(used, id) {
				ids[name], used = id, append(used, id)
			}
		}
		ids[name] = cmp.Or(ids[name], m.ids[name])
	}
	m.ids = ids
	m.monitor.watch(slices.Collect(maps.Keys(ids)))
	return nil
}

func (m *Manager) describe(c Interface, link netlink.Link, addresses map[int][]netip.Prefix) Port {
	port := Port{Config: c, Port: asic.Port{ID: m.ids[c.KernelName()], Name: c.KernelName(), VLAN: c.VLAN}}
	if c.VLAN != 0 {
		port.Parent = m.ids[c.Name]
	}
	if link != nil {
		attrs := link.Attrs()
		port.IfIndex, port.MTU, port.Addresses = attrs.Index, attrs.MTU, addresses[attrs.Index]
		port.AdminUp, port.Up = attrs.RawFlags&unix.IFF_UP != 0, hasLink(attrs.RawFlags)
		copy(port.MAC[:], attrs.HardwareAddr)
	}
	before, known := m.Snapshot().Port(port.Name)
	port.LastChange, port.Transitions = before.LastChange, before.Transitions
	if !known || before.Up != port.Up {
		port.LastChange = time.Now()
		m.opts.Log.Info("port", "name", port.Name, "up", port.Up)
	}
	if known && before.Up != port.Up {
		port.Transitions++
	}
	return port
}

func (m *Manager) program(ports []Port) error {
	want := []asic.Port{}
	for _, port := range ports {
		if port.ID != 0 && port.IfIndex != 0 {
			want = append(want, port.Port)
		}
	}
	if reflect.DeepEqual(want, m.programmed) {
		return nil
	}
	if err := m.opts.Device.SetPorts(want); err != nil {
		m.programmed = nil
		return fmt.Errorf("give the ports to the data plane: %w", err)
	}
	m.programmed = want
	return nil
}

func (m *Manager) publish(next *Snapshot) {
	m.forgetUnneeded(next)
	next.Neighbors = maps.Clone(m.neighbors.known)
	if reflect.DeepEqual(next, m.Snapshot()) {
		return
	}
	m.snapshot.Store(next)
	for _, changed := range m.subscribers {
		changed(next)
	}
}
