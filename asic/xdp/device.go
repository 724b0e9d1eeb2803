package xdp

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/xdp/internal/host"
	"github.com/nosd-router/nosd/asic/xdp/internal/trie"
)

// Options say how to open the data plane.
type Options struct {
	// StateDir is where a later Open, or Reset, finds the data plane.
	StateDir string
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// Device implements [asic.Device] and the optional capabilities.
type Device struct {
	log      *slog.Logger
	capacity asic.Capacity
	objects  *ebpf.Collection
	// memory has the contents of each map that was declared with TABLE.
	memory   map[string][]byte
	settings *bpfSettings
	// states holds what each feature's start returned.
	states []any
	// medium is the kernel's interfaces, or their stand-in.
	medium medium

	events chan asic.Event
	// done is closed by Close, which then waits for workers.
	done    chan struct{}
	workers sync.WaitGroup
	closed  atomic.Bool

	// tablesMu guards the next hops, the groups, the tags and routes.
	tablesMu sync.Mutex
	routes   *trie.Trie
	steerMu  sync.Mutex
	// portsMu guards the ports, and comes before tablesMu.
	portsMu sync.Mutex
	// ports is replaced, never changed, so that reading it takes no lock.
	ports atomic.Pointer[portSet]
}

var (
	_ asic.Device    = (*Device)(nil)
	_ asic.Rebuilder = (*Device)(nil)

	errClosed = errors.New("the data plane has been closed")
)

// eventBacklog is how many events wait in the channel. More wait in the ring.
const eventBacklog = 4096

// Open starts the data plane in the network namespace of the calling thread.
//
// If an earlier owner of the state folder left one running, Open adopts its
// tables and replaces its program without losing a packet. If those tables have
// another layout, it leaves that data plane running until [Device.Switch].
func Open(opts Options) (*Device, error) { return open(opts, layoutVersion) }

func open(opts Options, layout uint32) (*Device, error) {
	if opts.StateDir == "" {
		return nil, errors.New("xdp: no state folder was given")
	}
	h, err := host.Open(opts.StateDir)
	if err != nil {
		return nil, fmt.Errorf("xdp: %w", err)
	}
	d := newDevice(opts.Logger)
	k := &kernel{d: d, host: h, changed: make(chan struct{}, 1)}
	d.medium = k
	if err := k.start(layout); err != nil {
		return nil, errors.Join(fmt.Errorf("xdp: %w", err), d.Close())
	}
	return d, nil
}

// Reset removes the data plane that was opened with a state folder, from
// whichever network namespace it is in, and restores the kernel's settings. It
// succeeds if there is none, and fails while a daemon has it open.
func Reset(stateDir string) error {
	if err := host.Reset(stateDir); err != nil {
		return fmt.Errorf("xdp: %w", err)
	}
	return nil
}

func newDevice(log *slog.Logger) *Device {
	d := &Device{
		log:    cmp.Or(log, slog.Default()),
		memory: map[string][]byte{},
		events: make(chan asic.Event, eventBacklog),
		done:   make(chan struct{}),
	}
	d.ports.Store(&portSet{})
	return d
}

// start loads the program around the maps of a predecessor, if any, and readies
// the writers of the tables and the features.
func (d *Device) start(offline bool, layout uint32, inherited map[string]*ebpf.Map) error {
	if err := d.load(offline, inherited); err != nil {
		return err
	}
	d.settings = &table[bpfSettings](d, bpfMapSettings)[0]
	d.capacity = asic.Capacity{
		Ports:        int(bpfLimitMAX_PORTS) - 1,
		IPv4Routes:   1 << trie.Root4Bits,
		IPv6Routes:   1 << 20,
		Tags:         len(d.tags()) - 1,
		Groups:       len(d.groups()) - 1,
		NextHops:     len(d.nextHops()) - 1,
		Links:        64*len(d.diverted()) - 1,
		LinksPerTag:  asic.MaxLinks,
		GroupMembers: asic.MaxMembers,
	}
	d.routes = trie.New(trie.Memory{
		Top:       table[uint32](d, bpfMapTop),
		Root4:     table[uint32](d, bpfMapRoot4),
		Root6:     table[uint32](d, bpfMapRoot6),
		Nodes:     table[uint32](d, bpfMapNodes),
		Covers:    table[uint32](d, bpfMapCovers),
		Monitored: table[asic.Route](d, bpfMapMonitored),
	}, d.capacity.Tags, quiesce)
	if len(inherited) > 0 {
		d.routes.Adopt()
	} else {
		d.settings.Layout, d.settings.Seed = layout, rand.Uint64()
	}
	return d.startFeatures(inherited)
}

// Info implements [asic.Device].
func (d *Device) Info() asic.Info {
	return asic.Info{Backend: "linux", Program: bpfProgNosdPipeline, Capacity: d.capacity}
}

// Events implements [asic.Device].
func (d *Device) Events() <-chan asic.Event { return d.events }

// Close implements [asic.Device].
func (d *Device) Close() error {
	if d.closed.Swap(true) {
		return nil
	}
	close(d.done)
	d.medium.interrupt()
	d.workers.Wait()
	for _, mu := range []*sync.Mutex{&d.portsMu, &d.tablesMu, &d.steerMu} {
		mu.Lock()
		defer mu.Unlock()
	}
	err := errors.Join(d.medium.close(), d.unload())
	close(d.events)
	return err
}

// locked calls f under a lock, unless the device has been closed.
func (d *Device) locked(mu *sync.Mutex, f func() error) error {
	mu.Lock()
	defer mu.Unlock()
	if d.closed.Load() {
		return errClosed
	}
	return f()
}
