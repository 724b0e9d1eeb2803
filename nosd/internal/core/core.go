// Package core joins the parts that every router has: ports, the FIB and its
// arbiter, BGP and BFD. Features are built on it.
package core

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/bfd"
	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/nosd/internal/alarm"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/nosd/internal/liveness"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// Core is a running router without its features. The fields never change.
type Core struct {
	Log      *slog.Logger
	StateDir string
	// Restarting says that the data plane was forwarding before the daemon started.
	Restarting bool

	Device  asic.Device
	Ports   *ports.Manager
	FIB     *fib.FIB
	Arbiter *arbiter.Arbiter
	Alarms  *alarm.Set
	BGP     *bgp.Speaker
	BFD     *bfd.Server

	// RoutesWritten tells of the prefixes that are written to the data plane.
	// BGPChanged and BFDChanged tell that a session has changed its state.
	RoutesWritten          gnmi.Feed
	BGPChanged, BFDChanged gnmi.Signal

	detectors *liveness.Detectors
	// peers are the configured BGP neighbors.
	peers atomic.Pointer[[]netip.Addr]
	// converged is closed when BGP has its tables, and reselected is signalled
	// when other routes have changed.
	converged  chan struct{}
	reselected chan struct{}

	mu       sync.Mutex
	handlers []func(asic.Event)

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// New starts a router on a data plane, and adopts what that holds. The core owns
// the device from then on, unless there is an error.
func New(device asic.Device, stateDir string, log *slog.Logger) (*Core, error) {
	old, err := device.Dump()
	if err != nil {
		return nil, fmt.Errorf("read the data plane: %w", err)
	}
	c := &Core{
		Log: log, StateDir: stateDir, Device: device,
		Arbiter: arbiter.New(log.With("part", "arbiter")), Alarms: alarm.NewSet(log),
		converged: make(chan struct{}), reselected: make(chan struct{}, 1),
	}
	rebuilder, ok := device.(asic.Rebuilder)
	if c.Restarting = len(old.Routes) > 0 || ok && rebuilder.Rebuilding(); c.Restarting {
		log.Info("warm restart: the data plane keeps forwarding", "routes", len(old.Routes))
	}

	c.BGP = bgp.New(bgp.Options{Logger: log.With("part", "bgp"), Sink: &sink{core: c}, Resolver: resolver{c}, Restarting: c.Restarting})
	c.FIB = fib.New(fib.Options{
		Device: device, Arbiter: c.Arbiter, Alarms: c.Alarms, Adopt: old,
		Relearn:           c.BGP.Resend,
		ResolutionChanged: c.resolutionChanged,
		NeedNeighbors:     func(neighbors []ports.Neighbor) { c.Ports.Need(neighbors) },
		RouteWritten:      c.RoutesWritten.Notify,
	})
	c.detectors = liveness.New(liveness.Options{
		Arbiter: c.Arbiter, Log: log.With("part", "bfd"), PortFailed: c.portFailed, PeerFailed: c.peerFailed,
		Twins: func(peer netip.Addr) []netip.Addr { return c.Ports.Twins(peer) },
	})
	c.Ports, err = ports.New(ports.Options{
		Device: device, StateDir: stateDir, Log: log.With("part", "ports"), Adopt: old.Ports,
		LinkChanged: c.detectors.LinkChanged, NeighborChanged: c.detectors.NeighborChanged,
	})
	if err != nil {
		c.FIB.Close()
		c.Arbiter.Close()
		c.BGP.Close(true)
		return nil, err
	}
	c.Ports.Subscribe(c.FIB.SetTopology)
	c.BFD = bfd.NewServer(bfd.Options{OnChange: func(e bfd.Event) {
		c.detectors.BFDChanged(e)
		c.BFDChanged.Notify()
	}})
	c.ctx, c.stop = context.WithCancel(context.Background())
	c.workers.Go(c.dispatch)
	c.workers.Go(c.redistribute)
	return c, nil
}

// Freeze stops all writes to the forwarding tables and the failure state, so that
// they outlive the daemon as they are while its parts shut down.
func (c *Core) Freeze() {
	c.FIB.Close()
	c.Arbiter.Close()
}

// Close stops the router. The data plane keeps forwarding.
func (c *Core) Close() error {
	c.Freeze()
	c.stop()
	// BFD first: its AdminDown keeps the peers from taking the rest for a failure.
	c.BFD.Close()
	c.BGP.Close(true)
	c.workers.Wait()
	c.Ports.Close()
	return c.Device.Close()
}

// OnEvent has handle called with each event of the data plane, one at a time. It
// must be quick. After an [asic.Resync] the core's own tables are back in place.
func (c *Core) OnEvent(handle func(asic.Event)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.handlers = append(c.handlers, handle)
}

func (c *Core) dispatch() {
	for {
		select {
		case <-c.ctx.Done():
			return
		case event, ok := <-c.Device.Events():
			if !ok {
				return
			}
			switch e := event.(type) {
			case asic.Resync:
				c.resync()
			case asic.Trouble:
				c.report(e)
			}
			c.mu.Lock()
			handlers := c.handlers
			c.mu.Unlock()
			for _, handle := range handlers {
				handle(event)
			}
		}
	}
}

func (c *Core) report(trouble asic.Trouble) {
	id := "data-plane/" + trouble.ID
	if trouble.Text == "" {
		c.Alarms.Clear(id)
		return
	}
	c.Alarms.Raise(alarm.Alarm{ID: id, Resource: "data-plane", Severity: alarm.Critical, Text: trouble.Text})
}

func (c *Core) resync() {
	c.Log.Warn("the data plane may have lost its tables; writing them again")
	if err := c.Ports.Reprogram(); err != nil {
		c.Log.Error("cannot restore the ports", "error", err)
	}
	c.FIB.Rewrite()
	c.Arbiter.Reprogram()
}

type resolver struct{ core *Core }

func (r resolver) Resolve(nextHop netip.Addr) (uint32, bool) { return r.core.FIB.Resolve(nextHop) }
