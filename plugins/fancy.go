package plugins

import (
	"context"
	"errors"
	"net/netip"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// The kinds of subject that flag an entry on [Subject.Port].
const (
	// KindFancyPrefix is [Subject.Prefix], which has a dedicated slot.
	KindFancyPrefix Kind = "fancy-prefix"
	// KindFancyPath is the hash path whose text is [Subject.Name].
	KindFancyPath Kind = "fancy-path"
)

// fancyBacklog is how many control messages wait for the plugin before more
// are lost, as they might have been on the link.
const fancyBacklog = 256

// Fancy is the counters at both ends of links, as [asic.Fancy] defines them.
// It needs the grant "fancy".
type Fancy struct{ client pluginv1.FancyClient }

// Fancy returns the counters.
func (h *Host) Fancy() Fancy { return Fancy{pluginv1.NewFancyClient(h.conn)} }

// Capacity returns the data plane's limits.
func (f Fancy) Capacity(ctx context.Context) (asic.FancyCapacity, error) {
	m, err := f.client.GetCapacity(ctx, &emptypb.Empty{})
	return asic.FancyCapacity{
		Ports: int(m.GetPorts()), Counters: int(m.GetCounters()), Depth: int(m.GetDepth()), Zooms: int(m.GetZooms()), Flags: int(m.GetFlags()),
	}, failure("reading FANcY's capacity", err)
}

// SetTree gives the shape of the hash tree. Another shape ends all ports.
func (f Fancy) SetTree(ctx context.Context, t asic.FancyTree) error {
	_, err := f.client.SetTree(ctx, &pluginv1.FancyTree{Base: uint32(t.Base), Width: uint32(t.Width), Depth: uint32(t.Depth)})
	return failure("setting the hash tree", err)
}

// Dedicate gives the prefix of each slot from 1 on. A free slot has the zero prefix.
func (f Fancy) Dedicate(ctx context.Context, slots []netip.Prefix) error {
	_, err := f.client.Dedicate(ctx, &pluginv1.FancySlots{Prefixes: each(slots, pluginv1.Text)})
	return failure("dedicating counters", err)
}

// Sample returns the destinations of some packets marked since the last call.
func (f Fancy) Sample(ctx context.Context) ([]netip.Addr, error) {
	m, err := f.client.Sample(ctx, &emptypb.Empty{})
	return each(m.GetAddresses(), addrOf), failure("sampling traffic", err)
}

// Diverted returns a recent destination for each flag on a port, where the data
// plane knows one.
func (f Fancy) Diverted(ctx context.Context, port string) ([]netip.Addr, error) {
	m, err := f.client.Diverted(ctx, &pluginv1.FancyPortName{Name: port})
	return each(m.GetAddresses(), addrOf), failure("reading diverted destinations", err)
}

// FancyPort controls one port, for one goroutine. Its calls take effect in
// order. Those that return nothing do not wait, and if they fail the port ends.
type FancyPort struct {
	stream   pluginv1.Fancy_AttachClient
	frames   chan []byte
	pings    chan bool
	readings chan *pluginv1.FancyReading
	done     chan struct{}
	err      error
}

// Attach takes control of a port until ctx ends, which turns the port off.
func (f Fancy) Attach(ctx context.Context, port string) (*FancyPort, error) {
	stream, err := f.client.Attach(ctx)
	if err != nil {
		return nil, failure("attaching to "+port, err)
	}
	p := &FancyPort{
		stream: stream, frames: make(chan []byte, fancyBacklog), pings: make(chan bool, 1),
		readings: make(chan *pluginv1.FancyReading, 1), done: make(chan struct{}),
	}
	p.request(&pluginv1.FancyRequest{Request: &pluginv1.FancyRequest_Port{Port: &pluginv1.FancyPortName{Name: port}}})
	go p.listen()
	return p, nil
}

func (p *FancyPort) listen() {
	defer close(p.done)
	for {
		m, err := p.stream.Recv()
		switch e := m.GetEvent().(type) {
		case *pluginv1.FancyEvent_Frame:
			offer(p.frames, e.Frame)
		case *pluginv1.FancyEvent_Reading:
			offer(p.readings, e.Reading)
		case *pluginv1.FancyEvent_PingAnswered:
			offer(p.pings, e.PingAnswered)
		}
		if err != nil {
			p.err = err
			return
		}
	}
}

func offer[T any](c chan<- T, value T) {
	select {
	case c <- value:
	default:
	}
}

// request leaves errors to listen, which learns their cause.
func (p *FancyPort) request(m *pluginv1.FancyRequest) { _ = p.stream.Send(m) }

// Frames delivers the control messages that arrive.
func (p *FancyPort) Frames() <-chan []byte { return p.frames }

// Pings delivers, for each [FancyPort.Ping], whether it was answered.
func (p *FancyPort) Pings() <-chan bool { return p.pings }

// Done is closed when the port has ended.
func (p *FancyPort) Done() <-chan struct{} { return p.done }

// Err waits for the port to end, and tells why it did.
func (p *FancyPort) Err() error {
	<-p.done
	return p.err
}

// Set replaces the state of the port.
func (p *FancyPort) Set(s asic.FancyPort) {
	p.request(&pluginv1.FancyRequest{Request: &pluginv1.FancyRequest_State{State: &pluginv1.FancyPortState{
		Send:     &pluginv1.FancyPeer{Mac: s.Send.MAC[:], Token: s.Send.Token},
		Receive:  &pluginv1.FancyPeer{Mac: s.Receive.MAC[:], Token: s.Receive.Token},
		SlotBank: uint32(s.SlotBank), TreeBank: uint32(s.TreeBank), Zooms: each(s.Zooms, asic.FancyPath.String),
	}}})
}

// Send sends whole Ethernet frames: control messages and probes.
func (p *FancyPort) Send(frames ...[]byte) {
	p.request(&pluginv1.FancyRequest{Request: &pluginv1.FancyRequest_Frames{Frames: &pluginv1.FancyFrames{Frames: frames}}})
}

// Ping asks a neighbor's kernel for an ICMP echo. Only one may be in flight.
func (p *FancyPort) Ping(neighbor netip.Addr) {
	p.request(&pluginv1.FancyRequest{Request: &pluginv1.FancyRequest_Ping{Ping: pluginv1.Text(neighbor)}})
}

// Read fills counts with consecutive counters, and returns the router's own
// drops on the port in that direction.
func (p *FancyPort) Read(direction asic.FancyDirection, bank uint8, first int, counts []uint32) (drops uint32, err error) {
	p.request(&pluginv1.FancyRequest{Request: &pluginv1.FancyRequest_Read{Read: &pluginv1.FancyRead{
		Received: direction == asic.FancyReceived, Bank: uint32(bank), First: uint32(first), Count: uint32(len(counts)),
	}}})
	select {
	case <-p.done:
		return 0, p.err
	case r := <-p.readings:
		if copy(counts, r.GetCounts()) < len(counts) {
			return 0, errors.New("the daemon read too few counters")
		}
		return r.GetDrops(), nil
	}
}
