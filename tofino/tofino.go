// Package tofino is the HAL on an Intel Tofino: a BF Runtime driver for the P4
// program in the folder p4. docs/tofino.md says how to run it, and what has and
// has not been proved without a chip.
//
// The driver keeps the HAL's tables, and renders each object as rows of the
// program's tables. A mirror of the switch turns those into the fewest writes,
// and is what the switch is reconciled with after any loss of touch.
package tofino

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// Options say how to reach the switch.
type Options struct {
	// Address is that of the BF Runtime server; by default "127.0.0.1:50052".
	Address string
	// Device is the number of the chip, and ClientID the driver's own. No other
	// client of the server may use that.
	Device   uint32
	ClientID uint32
	// StateDir is where the device notes what it has done to the kernel, for
	// [Reset]. Without one it leaves the kernel alone: there are no host
	// interfaces, and nothing that is punted arrives.
	StateDir string
	// CPUInterface is the kernel's end of the chip's PCIe port; by default the
	// one that has Intel's driver.
	CPUInterface string
	// FrontPanel gives interfaces their ports, such as "17/0". Those that are
	// named swpN or swpNsM need no entry: they are N/0 and N/M.
	FrontPanel map[string]string
	Logger     *slog.Logger

	// discard empties the switch instead of adopting its tables.
	discard bool
	// now, if set, replaces the clock and all of Blink's timers.
	now func() time.Time
}

const (
	eventBacklog   = 4096
	troubleOffline = "switch-out-of-reach"
)

// Device is a Tofino. It implements [asic.Device], [asic.PortCreator],
// [asic.Fancy], [asic.Blink], [asic.Tunnels] and [asic.Notifier].
type Device struct {
	opts     Options
	log      *slog.Logger
	schema   *bfrt.Schema
	capacity asic.Capacity
	events   chan asic.Event
	stop     context.CancelFunc
	workers  sync.WaitGroup
	closing  sync.Once

	// session is nil while the switch is out of reach.
	session  atomic.Pointer[bfrt.Session]
	panel    *panel
	host     *host
	toChip   io.Writer
	counters counters
	heard    heard

	// bulk is held, before any turn, by whoever writes routes or tags.
	bulk sync.Mutex
	// turns guards all that follows.
	turns    turns
	rows     *mirror
	ports    []asic.Port
	attached map[asic.PortID]attachment
	hops     *table[asic.NextHopID, asic.NextHop]
	groups   *table[asic.GroupID, asic.Group]
	tags     *table[asic.TagID, asic.Tag]
	routes   *table[netip.Prefix, asic.Route]
	down     map[asic.NextHopID]bool
	diverted map[asic.LinkID]bool
	core     asic.Core
	tunnels
	fancy fancy
	blink *blink
}

// Open binds to the switch and adopts whatever an earlier daemon has left there.
// It fails if the switch cannot be reached or runs another program. From then on
// the device reconnects by itself, and raises [asic.Resync] when it has.
func Open(opts Options) (*Device, error) {
	opts.Address = cmp.Or(opts.Address, "127.0.0.1:50052")
	ctx, stop := context.WithCancel(context.Background())
	d := &Device{
		opts: opts, log: cmp.Or(opts.Logger, slog.Default()), events: make(chan asic.Event, eventBacklog), stop: stop,
		down: map[asic.NextHopID]bool{}, diverted: map[asic.LinkID]bool{}, fancy: newFancy(),
	}
	d.turns.changed.L = &d.turns.mu
	d.panel, d.blink = newPanel(opts.FrontPanel), newBlink(d)
	s, err := d.dial(ctx)
	if err != nil {
		stop()
		return nil, err
	}
	if err := d.start(s); err != nil {
		s.Close()
		stop()
		return nil, err
	}
	d.workers.Go(func() { d.supervise(ctx, s) })
	if d.host != nil {
		d.workers.Go(func() { d.host.followExits(ctx) })
	}
	if opts.now == nil {
		d.workers.Go(func() { d.blink.run(ctx) })
	}
	return d, nil
}

func (d *Device) start(s *bfrt.Session) (err error) {
	d.schema, d.capacity, d.rows = s.Schema, capacityOf(s.Schema), newMirror(s.Schema)
	d.hops = newTable(d.checkNextHop, d.renderNextHop)
	d.groups = newTable(d.checkGroup, d.renderGroup)
	d.tags = newTable(d.capacity.CheckTag, d.renderTag)
	d.routes = newTable(d.capacity.CheckRoute, d.renderRoute)
	d.tunnels = newTunnels(d)
	for _, step := range []func(*bfrt.Session) error{
		d.panel.survey, d.adopt, func(*bfrt.Session) error { return d.renderAll() }, d.reconcile, d.blink.wipe,
	} {
		if err := step(s); err != nil {
			return err
		}
	}
	if d.opts.StateDir != "" {
		d.host, err = openHost(d)
	}
	return err
}

// Info implements [asic.Device].
func (d *Device) Info() asic.Info {
	return asic.Info{Backend: "tofino", Program: "nosd.p4", Capacity: d.capacity}
}

// Events implements [asic.Device].
func (d *Device) Events() <-chan asic.Event { return d.events }

// raise loses the event if the reader is far behind.
func (d *Device) raise(e asic.Event) {
	select {
	case d.events <- e:
	default:
		d.log.Warn("an event of the data plane is lost", "event", e.EventName())
	}
}

// announce waits for the reader.
func (d *Device) announce(ctx context.Context, e asic.Event) {
	select {
	case d.events <- e:
	case <-ctx.Done():
	}
}

// online returns the session, for a read or for a write that has no row.
func (d *Device) online() (*bfrt.Session, error) {
	if s := d.session.Load(); s != nil {
		return s, nil
	}
	return nil, errOffline
}

func (d *Device) now() time.Time {
	if d.opts.now != nil {
		return d.opts.now()
	}
	return time.Now()
}

// Close implements [asic.Device]. The switch keeps its tables, and the host
// interfaces stay, without a carrier.
func (d *Device) Close() (err error) {
	d.closing.Do(func() {
		d.stop()
		d.workers.Wait()
		if d.host != nil {
			err = d.host.close()
		}
		close(d.events)
	})
	return err
}
