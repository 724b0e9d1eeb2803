package fake

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
)

// The tables of [asic.Fancy].
const (
	FancyPorts Table = "fancy-ports"
	FancyFlags Table = "fancy-flags"
)

var _ asic.Fancy = (*Device)(nil)

type fancyState struct {
	tree  asic.FancyTree
	ports map[asic.PortID]asic.FancyPort
	flags []asic.FancyFlag
}

func (d *Device) fancy() *fancyState {
	f := extension[fancyState](d, FancyFlags)
	if f.ports == nil {
		f.ports = map[asic.PortID]asic.FancyPort{}
	}
	return f
}

func (f *fancyState) steer(d *Device, prefix netip.Prefix, route asic.Route, c *asic.Conditions) {
	c.Flagged = func(id asic.NextHopID) bool {
		hop := d.nextHops[id]
		return hop.Action == asic.Forward && slices.Contains(f.flags, f.tree.Flag(hop.Port, prefix, route.FancySlot))
	}
}

func (d *Device) fancyTree() asic.FancyTree {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.fancy().tree
}

// FancyCapacity implements [asic.Fancy].
func (d *Device) FancyCapacity() asic.FancyCapacity {
	return asic.FancyCapacity{Ports: d.capacity.Ports, Counters: asic.MaxFancyCounters, Depth: asic.MaxFancyDepth, Zooms: 128, Flags: 1 << 14}
}

// SetFancyTree implements [asic.Fancy].
func (d *Device) SetFancyTree(tree asic.FancyTree) error {
	return d.writeWhole(FancyPorts, 0, tree.Validate(d.FancyCapacity()), func() { d.fancy().tree = tree })
}

// SetFancyPort implements [asic.Fancy].
func (d *Device) SetFancyPort(port asic.PortID, state asic.FancyPort) error {
	state.Zooms = slices.Clone(state.Zooms)
	return d.writeWhole(FancyPorts, 1, d.fancyTree().CheckPort(state, d.FancyCapacity()), func() { d.fancy().ports[port] = state })
}

// FancyPort returns the state of a port.
func (d *Device) FancyPort(port asic.PortID) asic.FancyPort {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.fancy().ports[port]
}

// SetFancyFlags implements [asic.Fancy].
func (d *Device) SetFancyFlags(flags []asic.FancyFlag) error {
	invalid := d.fancyTree().CheckFlags(flags, d.FancyCapacity())
	return d.writeWhole(FancyFlags, len(flags), invalid, func() { d.fancy().flags = slices.Clone(flags) })
}

// ReadFancy implements [asic.Fancy]. All counters are zero.
func (d *Device) ReadFancy(from asic.FancyCounter, counts []uint32) error {
	if !d.FancyPort(from.Port).On() {
		return fmt.Errorf("%w: FANcY is off on port %d", asic.ErrInvalid, from.Port)
	}
	clear(counts)
	return d.FancyCapacity().CheckRead(from, len(counts))
}

// FancyDrops implements [asic.Fancy].
func (d *Device) FancyDrops(asic.PortID, asic.FancyDirection) (uint32, error) { return 0, nil }

// FancySamples implements [asic.Fancy].
func (d *Device) FancySamples() ([]netip.Addr, error) { return nil, nil }
