package agent

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/ffc"
)

// A limiter lets through a burst of this part of a second's traffic, and at
// least minBurst bytes, which holds a few of the largest packets.
const (
	burstsPerSecond = 50
	minBurst        = 32 << 10
)

// FromModel reads and checks /features/ffc. While that is not enabled the
// configuration is checked all the same, and comes back empty.
func FromModel(d *model.Device) (*Config, error) {
	m, core := d.GetFeatures().GetFfc(), d.GetFeatures().GetCore()
	if m == nil {
		return &Config{}, nil
	}
	if core.GetRouter() == 0 && (m.GetEnabled() || len(m.Flow)+len(m.Label) > 0) {
		return nil, errors.New("/features/ffc: FFC needs this router's number in /features/core/config/router")
	}
	c := &Config{
		Enabled: true, MonitorOnly: m.GetMonitorOnly(),
		Routers: map[asic.RouterID]Router{}, Levels: map[uint8]ffc.Protection{}, Labels: map[uint32]Label{},
	}
	for number, r := range m.Router {
		c.Routers[asic.RouterID(number)] = Router{r.GetName(), int(r.GetLinks())}
	}
	for priority, l := range m.Level {
		c.Levels[priority] = ffc.Protection{Kc: int(l.GetKc()), Ke: int(l.GetKe()), Kv: int(l.GetKv())}
	}
	if err := cmp.Or(c.readLabels(m, core), c.readFlows(m, core)); err != nil {
		return nil, err
	}
	if !m.GetEnabled() {
		return &Config{}, nil
	}
	return c, nil
}

func (c *Config) readLabels(m *model.Features_Ffc, core *model.Features_Core) error {
	for _, label := range slices.Sorted(maps.Keys(m.Label)) {
		l := m.Label[label]
		switch {
		case l.NextRouter == nil && l.OutLabel != nil:
			return fmt.Errorf("/features/ffc/labels/label[label=%d]: an out-label needs a next-router", label)
		case l.NextRouter != nil && core.GetNeighbor(*l.NextRouter) == nil:
			return fmt.Errorf("/features/ffc/labels/label[label=%d]: router %d is not among /features/core/neighbors", label, *l.NextRouter)
		}
		c.Labels[label] = Label{asic.RouterID(l.GetNextRouter()), cmp.Or(l.GetOutLabel(), label)}
	}
	return nil
}

func (c *Config) readFlows(m *model.Features_Ffc, core *model.Features_Core) error {
	owners := map[any]string{} // of prefixes and of labels
	for _, name := range slices.Sorted(maps.Keys(m.Flow)) {
		claim := func(kind string, key any) error {
			if owner, taken := owners[key]; taken && owner != name {
				return fmt.Errorf("%s %v belongs to the flow %q", kind, key, owner)
			}
			owners[key] = name
			return nil
		}
		flow, err := readFlow(m.Flow[name], core, claim)
		if err != nil {
			return fmt.Errorf("/features/ffc/flows/flow[name=%s]: %w", name, err)
		}
		c.Flows = append(c.Flows, flow)
	}
	return nil
}

func readFlow(m *model.Features_Ffc_Flow, core *model.Features_Core, claim func(kind string, key any) error) (Flow, error) {
	f := Flow{Name: m.GetName(), Meter: asic.Meter{Class: m.GetPriority()}}
	if m.Rate != nil {
		f.Meter.Rate, f.Meter.Burst = *m.Rate, uint32(min(max(*m.Rate/8/burstsPerSecond, minBurst), asic.MaxMeterBurst))
	}
	for _, text := range m.Prefixes {
		prefix, err := netip.ParsePrefix(text)
		if err := cmp.Or(err, claim("prefix", prefix.Masked())); err != nil {
			return f, err
		}
		f.Prefixes = append(f.Prefixes, prefix.Masked())
	}
	for _, label := range slices.Sorted(maps.Keys(m.Tunnel)) {
		t := Tunnel{Name: fmt.Sprintf("%s/%d", f.Name, label), Label: label, Weight: m.Tunnel[label].GetWeight()}
		for _, router := range append([]uint8{core.GetRouter()}, m.Tunnel[label].Path...) {
			if slices.Contains(t.Path, asic.RouterID(router)) {
				return f, fmt.Errorf("tunnel %d visits router %d twice", label, router)
			}
			t.Path = append(t.Path, asic.RouterID(router))
		}
		if len(t.Path) < 2 || core.GetNeighbor(uint8(t.Path[1])) == nil {
			return f, fmt.Errorf("the path %v of tunnel %d does not start at one of /features/core/neighbors", t.Path[1:], label)
		}
		if err := claim("label", label); err != nil {
			return f, err
		}
		f.Tunnels = append(f.Tunnels, t)
	}
	return f, nil
}
