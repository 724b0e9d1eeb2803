package xdp

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/xdp/internal/host"
	"github.com/nosd-router/nosd/internal/hostpath"
	"github.com/nosd-router/nosd/internal/slowpath"
)

// kernel is the medium of a live data plane.
type kernel struct {
	d         *Device
	host      *host.Host
	programID uint32
	// frames is a packet socket that only sends.
	frames *os.File
	icmp   *slowpath.Sender
	// readers are what the workers wait on.
	readers []io.Closer
	changed chan struct{}

	// The rest is guarded by d.portsMu.

	// rebuilding is true while a predecessor that was not adopted forwards.
	rebuilding  bool
	attachments map[int]host.Attachment
	refusals    map[int]error
	// exits are the ports that the kernel's routes take their sources from, and
	// routed tells that those routes are in place.
	exits  [2]asic.PortID
	routed bool
}

func (k *kernel) start(layout uint32) error {
	d := k.d
	var inherited map[string]*ebpf.Map
	var err error
	if k.host.Predecessor != 0 {
		if inherited, err = inherit(k.host, layout); err != nil {
			k.rebuilding = true
			d.log.Warn("the running data plane cannot be adopted, and forwards until a new one is complete", "reason", err)
		}
		defer closeMaps(inherited)
	}
	if inherited != nil {
		d.ports.Store(newPortSet(k.host.Ports()))
	}
	if err := k.host.Do(k.openSockets); err != nil {
		return err
	}
	if err := d.start(false, layout, inherited); err != nil {
		return err
	}
	d.settings.HostOut, d.settings.HostIn = uint32(k.host.Out), uint32(k.host.In)
	if k.programID, err = k.host.Bequeath(d.program(), d.bequest()); err != nil {
		return err
	}
	if err := k.attach(d.ports.Load()); err != nil {
		// The predecessor's ports may be gone. The caller is about to set its own.
		if inherited == nil {
			return err
		}
		d.log.Warn("not every port of the adopted data plane was taken over", "error", err)
	}
	return k.startWorkers()
}

func (k *kernel) openSockets() error {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return fmt.Errorf("opening a packet socket: %w", err)
	}
	k.frames = os.NewFile(uintptr(fd), "packet")
	k.icmp, err = slowpath.NewSender()
	return err
}

func (k *kernel) startWorkers() error {
	d := k.d
	for name, handle := range map[string]func([]byte){bpfMapEvents: k.deliver, bpfMapExceptions: k.handleException} {
		ring, err := ringbuf.NewReader(d.objects.Maps[name])
		if err != nil {
			return err
		}
		k.readers = append(k.readers, ring)
		d.workers.Go(func() {
			for record := new(ringbuf.Record); ring.ReadInto(record) == nil; {
				handle(record.RawSample)
			}
		})
	}
	notices, err := k.host.WatchAttachments()
	if err != nil {
		return err
	}
	if notices != nil {
		k.readers = append(k.readers, notices)
		d.workers.Go(func() { k.followAttachments(notices) })
	}
	d.workers.Go(k.followExits)
	return nil
}

func (k *kernel) deliver(record []byte) {
	if event := k.d.decodeEvent(record); event != nil {
		select {
		case k.d.events <- event:
		case <-k.d.done:
		}
	}
}

func (k *kernel) setPorts(ports *portSet) error {
	err := errors.Join(k.attach(ports), k.host.SetPorts(ports.list))
	k.routed = false
	if k.route() != nil {
		k.tablesChanged() // followExits tries again, and reports.
	}
	return err
}

// attach puts the program on the ports. It writes their entries both before, as
// a program that replaces another needs them at once, and after, when their
// modes are known.
func (k *kernel) attach(ports *portSet) error {
	if err := k.refreshPorts(ports); err != nil || k.rebuilding {
		return err
	}
	fresh, err := k.host.Attach(k.d.program(), k.programID, ports.ifindexes())
	// Why a driver refused is told only once, and holds while the program stays.
	for _, ifindex := range ports.ifindexes() {
		if fresh[ifindex] == nil && k.attachments[ifindex].Attached {
			fresh[ifindex] = k.refusals[ifindex]
		}
	}
	k.refusals = fresh
	return errors.Join(err, k.refreshPorts(ports))
}

func (k *kernel) refreshPorts(ports *portSet) error {
	k.attachments = k.host.Attachments(ports.ifindexes())
	return k.d.writePorts(ports, func(p asic.Port) (ifindex int, flags bpfPortFlag) {
		a := k.attachments[p.IfIndex]
		if a.Native {
			flags |= bpfPortFlagPORT_NATIVE
		}
		if a.Native && a.Veth {
			flags |= bpfPortFlagPORT_PARTIAL_CHECKSUMS
		}
		if !a.Direct {
			flags |= bpfPortFlagPORT_RELAYED
		}
		return p.IfIndex, flags
	})
}

func (k *kernel) mode(p asic.Port) (mode, reason string) {
	a, refusal := k.attachments[p.IfIndex], k.refusals[p.IfIndex]
	switch {
	case !a.Attached && refusal != nil:
		return "detached", refusal.Error()
	case !a.Attached:
		return "detached", "the program is not on the interface"
	case !a.Native && refusal != nil:
		return "generic", "the driver refused native XDP: " + refusal.Error()
	case !a.Native:
		return "generic", "the driver refused native XDP"
	case !a.Direct && a.Veth:
		return "generic-transmit", "the veth's peer does not poll: run \"ethtool -K PEER gro on\" there"
	case !a.Direct:
		return "generic-transmit", "the driver cannot send redirected frames"
	}
	return "native", ""
}

// followAttachments keeps the ports' flags true when, for example, the peer of a
// veth stops polling.
func (k *kernel) followAttachments(notices io.Reader) {
	for buffer := make([]byte, 1); ; {
		if _, err := notices.Read(buffer); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return
		}
		err := k.d.locked(&k.d.portsMu, func() error { return k.refreshPorts(k.d.ports.Load()) })
		if err != nil && !errors.Is(err, errClosed) {
			k.d.log.Warn("cannot tell how the ports are attached", "error", err)
		}
	}
}

func (k *kernel) tablesChanged() {
	select {
	case k.changed <- struct{}{}:
	default:
	}
}

// followExits keeps the source address of the router's own traffic on the port
// that most of it leaves by.
func (k *kernel) followExits() {
	const pause, patience = 100 * time.Millisecond, 50
	for failures := 0; ; {
		select {
		case <-k.changed:
		case <-k.d.done:
			return
		}
		if err := k.d.locked(&k.d.portsMu, k.route); err == nil {
			failures = 0
		} else if failures++; failures < patience {
			k.tablesChanged()
		} else if failures == patience {
			k.d.log.Warn("the router's own traffic may not reach remote networks", "error", err)
		}
		select {
		case <-time.After(pause):
		case <-k.d.done:
			return
		}
	}
}

func (k *kernel) route() error {
	exits := [2]asic.PortID{hostpath.IPv4: k.d.exitPort(false), hostpath.IPv6: k.d.exitPort(true)}
	if k.routed && exits == k.exits {
		return nil
	}
	err := k.host.Route(k.host.Out, exits)
	k.exits, k.routed = exits, err == nil
	return err
}

func (k *kernel) setFloodPorts(ports []asic.Port) (err error) {
	m, want := k.d.objects.Maps[bpfMapFloodPorts], map[uint32]bool{}
	// The kernel looks an ifindex up in the namespace of the caller.
	return k.host.Do(func() error {
		for _, p := range ports {
			want[uint32(p.IfIndex)] = true
			err = errors.Join(err, m.Put(uint32(p.IfIndex), uint32(p.IfIndex)))
		}
		return errors.Join(err, deleteAllBut(m, want))
	})
}

func (k *kernel) send(p asic.Port, frame []byte) error { return k.sendOn(p.IfIndex, frame) }

func (k *kernel) inject(frame []byte) error { return k.sendOn(k.host.Out, frame) }

func (k *kernel) sendOn(ifindex int, frame []byte) error {
	socket, err := k.frames.SyscallConn()
	if err != nil {
		return err
	}
	closed := socket.Control(func(fd uintptr) { err = unix.Sendto(int(fd), frame, 0, &unix.SockaddrLinklayer{Ifindex: ifindex}) })
	return errors.Join(closed, err)
}

func (k *kernel) clock() (uint64, time.Time) {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &t) // This clock always exists.
	return uint64(t.Nano()), time.Now()
}

func (k *kernel) interrupt() {
	for _, r := range k.readers {
		_ = r.Close()
	}
}

func (k *kernel) close() error {
	var errs []error
	if k.frames != nil {
		errs = append(errs, k.frames.Close())
	}
	if k.icmp != nil {
		errs = append(errs, k.icmp.Close())
	}
	return errors.Join(append(errs, k.host.Close())...)
}

// Rebuilding implements [asic.Rebuilder].
func (d *Device) Rebuilding() bool {
	d.portsMu.Lock()
	defer d.portsMu.Unlock()
	k, live := d.medium.(*kernel)
	return live && k.rebuilding
}

// Switch implements [asic.Rebuilder].
func (d *Device) Switch() error {
	return d.locked(&d.portsMu, func() error {
		k, live := d.medium.(*kernel)
		if !live || !k.rebuilding {
			return nil
		}
		k.rebuilding = false
		return k.attach(d.ports.Load())
	})
}
