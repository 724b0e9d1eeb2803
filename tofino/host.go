package tofino

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/internal/hostpath"
	"github.com/nosd-router/nosd/internal/slowpath"
	"github.com/nosd-router/nosd/tofino/internal/netdev"
)

const (
	// hostLink is where the kernel sends what it has no route for. The chip routes it.
	hostLink = "nosd-tofino"
	// cpuDriver is the kernel module that makes the CPU port an interface.
	cpuDriver = "bf_kpkt"
	// cpuMTU has room for a jumbo frame behind the CPU header.
	cpuMTU = 9600
)

// host joins the chip's CPU port to the kernel. Each front-panel port has a TAP
// interface of its name, so that ARP, BGP and BFD work as on any Linux router.
type host struct {
	d     *Device
	cpu   *os.File
	link  *netdev.TAP
	icmp  *slowpath.Sender
	pumps sync.WaitGroup

	// These maps are replaced, never changed, so that frames need no lock.
	taps  atomic.Pointer[map[uint64]*netdev.TAP]
	ports atomic.Pointer[map[asic.PortID]attachment]

	// mu guards the rest, and changes to the interfaces.
	mu     sync.Mutex
	kernel *hostpath.Host
	exits  [2]asic.PortID
	routed bool
}

func openHost(d *Device) (*host, error) {
	kernel, err := hostpath.Open(stateFolder(d.opts.StateDir))
	if err != nil {
		return nil, err
	}
	h := &host{d: d, kernel: kernel}
	h.taps.Store(new(map[uint64]*netdev.TAP))
	h.ports.Store(new(d.attached))
	if err := errors.Join(kernel.Do(h.open), saveSwitch(d.opts)); err != nil {
		return nil, errors.Join(err, h.close())
	}
	d.toChip = h.cpu
	d.panel.follow(h.setCarrier)
	h.pumps.Go(func() { netdev.Pump(h.cpu, func(frame []byte) { d.fromChip(frame, h.deliver) }) })
	h.pumps.Go(func() { netdev.Pump(h.link.File, func(frame []byte) { h.lost(d.route(frame)) }) })
	return h, nil
}

func (h *host) open() error {
	cpu, err := netdev.Find(h.d.opts.CPUInterface, cpuDriver)
	if err != nil {
		return fmt.Errorf("CPU interface: %w", err)
	}
	if err := netlink.LinkSetMTU(cpu, max(cpuMTU, cpu.Attrs().MTU)); err != nil {
		h.d.log.Warn("the router's own large packets will not pass the CPU interface", "mtu", cpu.Attrs().MTU, "error", err)
	}
	if err := hostpath.PrepareLink(cpu); err != nil {
		return fmt.Errorf("CPU interface %s: %w", cpu.Attrs().Name, err)
	}
	if h.cpu, err = netdev.Listen(cpu); err != nil {
		return err
	}
	if h.link, err = netdev.OpenTAP(hostLink); err != nil {
		return err
	}
	if h.icmp, err = slowpath.NewSender(); err != nil {
		return err
	}
	return errors.Join(netlink.LinkSetMTU(h.link.Link, cpuMTU-ethernetHeader), hostpath.PrepareLink(h.link.Link))
}

func (h *host) lost(err error) {
	if err != nil {
		h.d.log.Debug("a frame is lost between the chip and the kernel", "error", err)
	}
}

// setInterfaces makes one TAP interface for each port, and deletes any others.
func (h *host) setInterfaces(ports map[uint64]asic.PortSettings) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	taps, keep := maps.Clone(*h.taps.Load()), map[string]bool{hostLink: true}
	if taps == nil {
		taps = map[uint64]*netdev.TAP{}
	}
	defer h.d.panel.follow(h.setCarrier)
	defer h.taps.Store(&taps)
	return h.kernel.Do(func() (err error) {
		for port, tap := range taps {
			if tap.Name() != ports[port].Name {
				err = errors.Join(err, tap.Close())
				delete(taps, port)
			}
		}
		for port, settings := range ports {
			if keep[settings.Name] = true; taps[port] != nil {
				continue
			}
			tap, failed := netdev.OpenTAP(settings.Name)
			if err = errors.Join(err, failed); failed == nil {
				taps[port] = tap
				h.pumps.Go(func() { netdev.Pump(tap.File, func(frame []byte) { h.lost(h.d.transmit(port, frame)) }) })
			}
		}
		return errors.Join(err, netdev.DeleteTAPs(keep))
	})
}

func (h *host) setCarrier(port uint64, up bool) {
	if tap := (*h.taps.Load())[port]; tap != nil {
		if err := tap.SetCarrier(up); err != nil && !errors.Is(err, os.ErrClosed) {
			h.d.log.Error("cannot tell the kernel of a link's state", "interface", tap.Name(), "error", err)
		}
	}
}

func (h *host) setPorts(attached map[asic.PortID]attachment) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ports.Store(&attached)
	var ports []asic.Port
	for _, id := range slices.Sorted(maps.Keys(attached)) {
		ports = append(ports, attached[id].Port)
	}
	err := h.kernel.SetPorts(ports)
	h.routed = h.kernel.Route(h.link.Link.Attrs().Index, h.exits) == nil // If not, followExits tries again.
	return err
}

// followExits keeps the source address of the router's own traffic on the port
// that leads to the most addresses.
func (h *host) followExits(ctx context.Context) {
	const patience = 10
	timer := time.NewTicker(pollInterval)
	defer timer.Stop()
	for failures := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		}
		if err := h.reroute(h.d.exitPorts()); err == nil {
			failures = 0
		} else if failures++; failures == patience {
			h.d.log.Warn("the router's own traffic may not reach remote networks", "error", err)
		}
	}
}

func (h *host) reroute(exits [2]asic.PortID) (err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.routed || exits != h.exits {
		err = h.kernel.Route(h.link.Link.Attrs().Index, exits)
		h.exits, h.routed = exits, err == nil
	}
	return err
}

func (h *host) deliver(p punt) {
	switch tap := (*h.taps.Load())[p.devPort]; {
	case p.fate == puntTooBig || p.fate > puntGlean && p.port != 0:
		h.lost(h.answer(p))
	case tap != nil:
		_, err := tap.Write(p.frame)
		h.lost(err)
	}
}

func (h *host) close() (err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, tap := range append(slices.Collect(maps.Values(*h.taps.Load())), h.link) {
		if tap != nil {
			err = errors.Join(err, tap.Close())
		}
	}
	if h.cpu != nil {
		err = errors.Join(err, h.cpu.Close())
	}
	h.pumps.Wait()
	if h.icmp != nil {
		err = errors.Join(err, h.icmp.Close())
	}
	return errors.Join(err, h.kernel.Close())
}
