package fancyhost

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/nosd/internal/ports"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// attachment is one stream's control of one port.
type attachment struct {
	device Device
	port   ports.Port
	wire   *wire
	cancel context.CancelCauseFunc
	// ended is closed once the port is off.
	ended   chan struct{}
	pinging atomic.Bool

	// working is held while a request is done, so that none follows the end.
	working sync.Mutex
	sending sync.Mutex
	stream  pluginv1.Fancy_AttachServer
}

// detach ends some attachments, and waits until their ports are off.
func (h *Host) detach(cause error, which func(*attachment) bool) {
	var ending []*attachment
	h.mu.Lock()
	for _, a := range h.attached {
		if which(a) {
			a.cancel(cause)
			ending = append(ending, a)
		}
	}
	h.mu.Unlock()
	for _, a := range ending {
		<-a.ended
	}
}

// Attach implements the service.
func (h *Host) Attach(stream pluginv1.Fancy_AttachServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(stream.Context())
	defer cancel(nil)
	a := &attachment{device: h.Device, stream: stream, cancel: cancel, ended: make(chan struct{})}
	if err := h.claim(first.GetPort().GetName(), a); err != nil {
		return err
	}
	// Both return when the stream and the wire close, after this method has.
	go func() { cancel(a.serve(ctx)) }()
	go func() { cancel(a.relay()) }()
	<-ctx.Done()

	a.working.Lock()
	err = errors.Join(h.Device.SetFancyPort(a.port.ID, asic.FancyPort{}), a.wire.close())
	a.working.Unlock()
	h.mu.Lock()
	delete(h.attached, a.port.Name)
	h.mu.Unlock()
	close(a.ended)
	if cause := context.Cause(ctx); !errors.Is(cause, io.EOF) {
		return cause
	}
	return err
}

func (h *Host) claim(name string, a *attachment) (err error) {
	// The neighbor's packets would pass through the old pipeline uncounted.
	if r, ok := h.Device.(asic.Rebuilder); ok && r.Rebuilding() {
		return errors.New("the data plane is being rebuilt")
	}
	h.detach(errors.New("another stream took the port"), func(old *attachment) bool { return old.port.Name == name })
	h.mu.Lock()
	defer h.mu.Unlock()
	switch a.port, _ = h.Ports().Port(name); {
	case a.port.ID == 0 || a.port.IfIndex == 0:
		return fmt.Errorf("%.50q is not a port that forwards", name)
	case h.attached[name] != nil:
		return fmt.Errorf("%s is attached already", name)
	}
	if a.wire, err = openWire(a.port.IfIndex); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	h.attached[name] = a
	return nil
}

func (a *attachment) send(e *pluginv1.FancyEvent) error {
	a.sending.Lock()
	defer a.sending.Unlock()
	return a.stream.Send(e)
}

// relay passes control messages on. If the plugin stops reading, they wait in
// the socket until the kernel drops them.
func (a *attachment) relay() error {
	for {
		frame, err := a.wire.receive()
		if err == nil {
			err = a.send(&pluginv1.FancyEvent{Event: &pluginv1.FancyEvent_Frame{Frame: frame}})
		}
		if err != nil {
			return err
		}
	}
}

func (a *attachment) serve(ctx context.Context) error {
	for {
		request, err := a.stream.Recv()
		if err != nil {
			return err
		}
		reading, err := a.do(ctx, request)
		if err == nil && reading != nil {
			err = a.send(&pluginv1.FancyEvent{Event: &pluginv1.FancyEvent_Reading{Reading: reading}})
		}
		if err != nil {
			return err
		}
	}
}

func (a *attachment) do(ctx context.Context, request *pluginv1.FancyRequest) (*pluginv1.FancyReading, error) {
	a.working.Lock()
	defer a.working.Unlock()
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	switch r := request.GetRequest().(type) {
	case *pluginv1.FancyRequest_State:
		return nil, a.set(r.State)
	case *pluginv1.FancyRequest_Frames:
		return nil, a.wire.send(r.Frames.GetFrames())
	case *pluginv1.FancyRequest_Read:
		return a.read(r.Read)
	case *pluginv1.FancyRequest_Ping:
		return nil, a.ping(r.Ping)
	}
	return nil, errors.New("unknown request")
}

func (a *attachment) set(m *pluginv1.FancyPortState) error {
	peer := func(m *pluginv1.FancyPeer) (p asic.FancyPeer) {
		copy(p.MAC[:], m.GetMac())
		p.Token = m.GetToken()
		return p
	}
	state := asic.FancyPort{Send: peer(m.GetSend()), Receive: peer(m.GetReceive()), SlotBank: bank(m.GetSlotBank()), TreeBank: bank(m.GetTreeBank())}
	for _, text := range m.GetZooms() {
		path, err := asic.ParseFancyPath(text)
		if err != nil {
			return err
		}
		state.Zooms = append(state.Zooms, path)
	}
	return a.device.SetFancyPort(a.port.ID, state)
}

// bank narrows a number without making a bad one good.
func bank(n uint32) uint8 { return uint8(min(n, 2)) }

func (a *attachment) read(m *pluginv1.FancyRead) (*pluginv1.FancyReading, error) {
	from := asic.FancyCounter{Port: a.port.ID, Bank: bank(m.GetBank()), Index: int(m.GetFirst())}
	if m.GetReceived() {
		from.Direction = asic.FancyReceived
	}
	if m.GetCount() > asic.MaxFancyCounters {
		return nil, fmt.Errorf("%w: cannot read %d counters", asic.ErrInvalid, m.GetCount())
	}
	reading := &pluginv1.FancyReading{Counts: make([]uint32, m.GetCount())}
	var err error
	if len(reading.Counts) > 0 {
		err = a.device.ReadFancy(from, reading.Counts)
	}
	// The drops come second, so that they cover every packet that was counted.
	if err == nil {
		reading.Drops, err = a.device.FancyDrops(from.Port, from.Direction)
	}
	return reading, err
}

func (a *attachment) ping(text string) error {
	neighbor, err := netip.ParseAddr(text)
	if err != nil {
		return err
	}
	if a.pinging.Swap(true) {
		return errors.New("a ping is in flight already")
	}
	go func() {
		answered, err := ping(a.port.Name, neighbor)
		a.pinging.Store(false)
		if err == nil {
			err = a.send(&pluginv1.FancyEvent{Event: &pluginv1.FancyEvent_PingAnswered{PingAnswered: answered}})
		}
		if err != nil {
			a.cancel(err)
		}
	}()
	return nil
}
