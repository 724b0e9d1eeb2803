package xdp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"github.com/nosd-router/nosd/asic"
)

// Offline is the shipped program without interfaces, on a virtual clock. It
// needs the privilege to load BPF, and leaves nothing behind. The names and
// ifindexes of its ports do not matter.
//
// The events that a frame causes are in the channel when Process returns.
type Offline struct {
	*Device
	h *harness
}

// Verdict is what became of a frame.
type Verdict int

// The fates of a frame.
const (
	// Dropped frames have a reason, unless a feature has consumed them.
	Dropped Verdict = iota
	// Forwarded frames leave by one port or, if flooded, by several.
	Forwarded
	// Punted frames go to the kernel or to the daemon.
	Punted
)

// Result is the outcome of one frame. Its slices are good until the next.
type Result struct {
	Verdict Verdict
	// Ports are those that the frame leaves by.
	Ports []asic.PortID
	// Frame is the frame as the program left it.
	Frame  []byte
	Reason asic.DropReason
}

// Transmission is a frame that the device has sent of its own accord.
type Transmission struct {
	Port  asic.PortID
	Frame []byte
}

// harness is the medium of an offline data plane.
type harness struct {
	d       *Device
	now     atomic.Int64
	reasons map[uint32]asic.DropReason

	mu         sync.Mutex
	state      *bpfHarness
	ring       *ringbuf.Reader
	output     []byte
	port       [1]asic.PortID
	floodPorts []asic.PortID
	sent       []Transmission
}

// offlineHostLink is the ifindex of the host link. Those of ports are their IDs.
const offlineHostLink = 1 << 20

// OpenOffline loads the program. Its clock starts in the year 2000.
func OpenOffline() (*Offline, error) {
	d := newDevice(nil)
	h := &harness{d: d, reasons: dropReasons(), output: make([]byte, 1<<17)}
	d.medium = h
	o := &Offline{d, h}
	o.SetTime(time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC))
	if err := h.start(); err != nil {
		return nil, errors.Join(fmt.Errorf("xdp: %w", err), d.Close())
	}
	return o, nil
}

func (h *harness) start() (err error) {
	d := h.d
	if err := d.start(true, layoutVersion, nil); err != nil {
		return err
	}
	// Offline runs are repeatable.
	d.settings.Seed, d.settings.HostIn = 0x6e6f7364, offlineHostLink
	h.state = &table[bpfHarness](d, bpfMapHarness)[0]
	h.ring, err = ringbuf.NewReader(d.objects.Maps[bpfMapEvents])
	return err
}

// Now reads the virtual clock.
func (o *Offline) Now() time.Time {
	_, now := o.h.clock()
	return now
}

// SetTime sets the virtual clock. Once frames have run it must not go back.
func (o *Offline) SetTime(t time.Time) { o.h.now.Store(t.UnixNano()) }

// Advance moves the virtual clock on.
func (o *Offline) Advance(d time.Duration) { o.h.now.Add(int64(d)) }

// Process runs a frame that has come in on the wire of a port, with its VLAN tag
// if it has one. Port zero stands for the router's own kernel.
func (o *Offline) Process(port asic.PortID, frame []byte) (Result, error) {
	return o.ProcessCut(port, frame, len(frame))
}

// Feed is ProcessCut for a caller that wants only the events.
func (o *Offline) Feed(port asic.PortID, start []byte, length int) error {
	_, err := o.ProcessCut(port, start, length)
	return err
}

// ProcessCut is Process for the first bytes of a frame of the given length.
func (o *Offline) ProcessCut(port asic.PortID, start []byte, length int) (Result, error) {
	ifindex := offlineHostLink
	if port != 0 {
		p, err := o.port(port)
		if err != nil {
			return Result{}, err
		}
		ifindex = int(o.ports.Load().physical(p).ID)
	}
	if length == len(start) {
		length = 0
	}
	o.h.mu.Lock()
	defer o.h.mu.Unlock()
	return o.h.run(ifindex, start, length)
}

// Sent returns the frames that features have sent or injected since the last
// call, as they would be on the wire.
func (o *Offline) Sent() []Transmission {
	o.h.mu.Lock()
	defer o.h.mu.Unlock()
	sent := o.h.sent
	o.h.sent = nil
	return sent
}

// The verdicts of XDP that the program gives when all is well.
const (
	xdpDrop     = 1
	xdpPass     = 2
	xdpRedirect = 4
)

func (h *harness) run(ifindex int, frame []byte, length int) (Result, error) {
	if h.d.closed.Load() {
		return Result{}, errClosed
	}
	*h.state = bpfHarness{Now: uint64(h.now.Load()), Ifindex: uint32(ifindex), Length: uint32(length)}
	opts := ebpf.RunOptions{Data: frame, DataOut: h.output}
	verdict, err := h.d.program().Run(&opts)
	if err != nil {
		return Result{}, fmt.Errorf("running a frame of %d bytes: %w", len(frame), err)
	}
	r := Result{Frame: opts.DataOut}
	switch {
	case verdict == xdpRedirect && h.state.Flooded != 0:
		r.Verdict, r.Ports = Forwarded, h.floodPorts
	case verdict == xdpRedirect:
		h.port[0] = asic.PortID(h.state.OutPort)
		r.Verdict, r.Ports = Forwarded, h.port[:]
	case verdict == xdpPass || h.state.Punted != 0:
		r.Verdict = Punted
	case verdict == xdpDrop:
		r.Reason = h.reasons[uint32(h.state.DropReason)]
	default:
		return r, fmt.Errorf("the program gave the verdict %d", verdict)
	}
	return r, h.drain()
}

// drain moves events from the ring to the channel, while that has room.
func (h *harness) drain() error {
	for h.ring.AvailableBytes() > 0 && len(h.d.events) < cap(h.d.events) {
		record, err := h.ring.Read()
		if err != nil {
			return err
		}
		if event := h.d.decodeEvent(record.RawSample); event != nil {
			h.d.events <- event
		}
	}
	return nil
}

func (h *harness) setPorts(ports *portSet) error {
	return h.d.writePorts(ports, func(p asic.Port) (int, bpfPortFlag) { return int(p.ID), 0 })
}

func (h *harness) mode(asic.Port) (mode, reason string) { return "offline", "" }

func (h *harness) setFloodPorts(ports []asic.Port) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.floodPorts = nil
	for _, p := range ports {
		h.floodPorts = append(h.floodPorts, p.ID)
	}
	return nil
}

func (h *harness) send(p asic.Port, frame []byte) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	frame = slices.Clone(frame)
	if p.VLAN != 0 {
		frame = slices.Insert(frame, ethernetHeaderLen-2, binary.BigEndian.AppendUint16([]byte{0x81, 0}, p.VLAN)...)
	}
	h.sent = append(h.sent, Transmission{p.ID, frame})
	return nil
}

func (h *harness) inject(frame []byte) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	r, err := h.run(offlineHostLink, frame, 0)
	for _, port := range r.Ports {
		h.sent = append(h.sent, Transmission{port, slices.Clone(r.Frame)})
	}
	return err
}

func (h *harness) clock() (uint64, time.Time) {
	now := h.now.Load()
	return uint64(now), time.Unix(0, now)
}

func (h *harness) tablesChanged() {}

func (h *harness) interrupt() {}

func (h *harness) close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.ring == nil {
		return nil
	}
	return h.ring.Close()
}
