// Package fancyhost is the daemon's side of FANcY. It serves the data plane's
// counters to the plugin that was granted them, and writes the arbiter's
// decisions about entries to the data plane as flags.
package fancyhost

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/nosd/internal/ports"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// Device is a data plane that has FANcY.
type Device interface {
	asic.Device
	asic.Fancy
}

// Options connect a Host to the core.
type Options struct {
	Device  Device
	FIB     *fib.FIB
	Arbiter *arbiter.Arbiter
	// Ports returns the latest snapshot.
	Ports func() *ports.Snapshot
}

// Host implements the service Fancy.
type Host struct {
	pluginv1.UnimplementedFancyServer
	Options
	flags *flags

	mu       sync.Mutex
	attached map[string]*attachment
}

// New takes over a data plane. Whatever an earlier daemon left in it is no
// longer backed by evidence, or by a plugin that counts, so it is turned off.
func New(o Options) (*Host, error) {
	h := &Host{Options: o, flags: newFlags(o), attached: map[string]*attachment{}}
	status, err := o.Device.PortStatus()
	for _, port := range status {
		err = errors.Join(err, o.Device.SetFancyPort(port.ID, asic.FancyPort{}))
	}
	if err := errors.Join(err, o.Device.SetFancyFlags(nil)); err != nil && !errors.Is(err, asic.ErrUnsupported) {
		return nil, fmt.Errorf("clear FANcY's state: %w", err)
	}
	o.Arbiter.Register(KindPrefix, h.flags)
	o.Arbiter.Register(KindPath, h.flags)
	o.FIB.AddObserver(h.flags.observe)
	return h, nil
}

// Register serves the plugin that was granted the counters.
func (h *Host) Register(server grpc.ServiceRegistrar) { pluginv1.RegisterFancyServer(server, h) }

// Revoke frees the dedicated counters.
func (h *Host) Revoke() error { return h.dedicate(nil) }

// Resync restores what the data plane may have lost. The counters cannot be
// restored, so the plugin has to attach again.
func (h *Host) Resync() error {
	h.detach(errors.New("the data plane has restarted"), func(*attachment) bool { return true })
	return h.flags.rewrite()
}

// PortsChanged follows ports that have changed their identity.
func (h *Host) PortsChanged(s *ports.Snapshot) error {
	h.mu.Lock()
	for name, a := range h.attached {
		if now, _ := s.Port(name); now.ID != a.port.ID || now.IfIndex != a.port.IfIndex {
			a.cancel(errors.New("the interface has changed"))
		}
	}
	h.mu.Unlock()
	return h.flags.change(func() {})
}

// GetCapacity implements the service.
func (h *Host) GetCapacity(context.Context, *emptypb.Empty) (*pluginv1.FancyCapacity, error) {
	c := h.Device.FancyCapacity()
	return &pluginv1.FancyCapacity{
		Ports: uint32(c.Ports), Counters: uint32(c.Counters), Depth: uint32(c.Depth), Zooms: uint32(c.Zooms), Flags: uint32(c.Flags),
	}, nil
}

// SetTree implements the service.
func (h *Host) SetTree(_ context.Context, m *pluginv1.FancyTree) (*emptypb.Empty, error) {
	tree := asic.FancyTree{Base: int(m.GetBase()), Width: int(m.GetWidth()), Depth: int(m.GetDepth())}
	if err := tree.Validate(h.Device.FancyCapacity()); err != nil || tree == h.flags.shape() {
		return &emptypb.Empty{}, err
	}
	h.detach(errors.New("the tree has changed"), func(*attachment) bool { return true })
	return &emptypb.Empty{}, h.flags.reshape(tree)
}

// Dedicate implements the service.
func (h *Host) Dedicate(_ context.Context, m *pluginv1.FancySlots) (*emptypb.Empty, error) {
	if n, room := len(m.GetPrefixes()), h.Device.Info().Capacity.FancySlots; n > room {
		return nil, fmt.Errorf("%d slots are more than the data plane's %d", n, room)
	}
	slots := map[netip.Prefix]uint16{}
	for i, text := range m.GetPrefixes() {
		if text == "" {
			continue
		}
		prefix, err := netip.ParsePrefix(text)
		if err != nil {
			return nil, fmt.Errorf("slot %d: %w", i+1, err)
		}
		slots[prefix] = uint16(i + 1)
	}
	return &emptypb.Empty{}, h.dedicate(slots)
}

func (h *Host) dedicate(slots map[netip.Prefix]uint16) error {
	if err := h.FIB.Monitor(fib.FancySlot, slots); err != nil {
		return err
	}
	return h.flags.change(func() { h.flags.slots = slots })
}

// Sample implements the service.
func (h *Host) Sample(context.Context, *emptypb.Empty) (*pluginv1.FancyAddresses, error) {
	return addresses(h.Device.FancySamples())
}

// Diverted implements the service.
func (h *Host) Diverted(_ context.Context, m *pluginv1.FancyPortName) (*pluginv1.FancyAddresses, error) {
	port, exists := h.Ports().Port(m.GetName())
	if witness, ok := h.Device.(asic.FancyWitness); ok && exists {
		return addresses(witness.FancyDiverted(port.ID))
	}
	return addresses(nil, nil)
}

func addresses(all []netip.Addr, err error) (*pluginv1.FancyAddresses, error) {
	m := &pluginv1.FancyAddresses{}
	for _, addr := range all {
		m.Addresses = append(m.Addresses, addr.String())
	}
	return m, err
}
