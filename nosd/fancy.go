package nosd

import (
	"context"
	"errors"
	"fmt"
	"math"

	"google.golang.org/grpc"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/fancy"
	"github.com/nosd-router/nosd/nosd/internal/fancyhost"
	"github.com/nosd-router/nosd/nosd/internal/ports"
	"github.com/nosd-router/nosd/plugins/host"
)

func init() {
	// Without a data plane, a configuration is held to the limits of the protocol.
	anyDevice := fancy.Limits{Slots: asic.MaxFancyCounters, FancyCapacity: asic.FancyCapacity{
		Ports: math.MaxInt, Counters: asic.MaxFancyCounters, Depth: asic.MaxFancyDepth, Zooms: asic.MaxFancyCounters,
	}}
	registerPlugin(builtinPlugin{
		name: "fancy", enabled: fancyEnabled, grant: "fancy", resource: fancyResource,
		check: func(subtree []byte) error { return fancy.Check(subtree, anyDevice) },
	})
	register(subsystem{name: "fancy-limits", start: func(d *daemon) (service, error) { return fancyLimits{d.Device}, nil }})
}

func fancyEnabled(device *model.Device) bool {
	if f := device.GetFeatures().GetFancy(); f != nil {
		for _, i := range f.Interface {
			if i.GetEnabled() {
				return true
			}
		}
	}
	return false
}

var errNoFancy = errors.New("this data plane has no FANcY")

// fancyLimits refuses a configuration that the running data plane cannot hold.
type fancyLimits struct{ plane asic.Device }

func (l fancyLimits) Apply(_ context.Context, device *model.Device) error {
	if !fancyEnabled(device) {
		return nil
	}
	err := errNoFancy
	if plane, ok := l.plane.(asic.Fancy); ok && l.plane.Info().Capacity.FancySlots > 0 {
		err = fancy.Check(config.Feature(device, "fancy"), fancy.Limits{FancyCapacity: plane.FancyCapacity(), Slots: l.plane.Info().Capacity.FancySlots})
	}
	if err != nil {
		return fmt.Errorf("/features/fancy: %w", err)
	}
	return nil
}

func (fancyLimits) Close() {}

func fancyResource(d *daemon) (host.Resource, error) {
	plane, ok := d.Device.(fancyhost.Device)
	if !ok || d.Device.Info().Capacity.FancySlots == 0 {
		return host.Resource{Attach: func(string, grpc.ServiceRegistrar) (func(), error) { return nil, errNoFancy }}, nil
	}
	h, err := fancyhost.New(fancyhost.Options{Device: plane, FIB: d.FIB, Arbiter: d.Arbiter, Ports: d.Ports.Snapshot})
	if err != nil {
		return host.Resource{}, err
	}
	logged := func(err error) {
		if err != nil {
			d.Log.Error("cannot write to the data plane", "part", "fancy", "error", err)
		}
	}
	d.Ports.Subscribe(func(s *ports.Snapshot) { logged(h.PortsChanged(s)) })
	d.OnEvent(func(e asic.Event) {
		if _, lost := e.(asic.Resync); lost {
			logged(h.Resync())
		}
	})
	return host.Resource{
		Attach: func(_ string, server grpc.ServiceRegistrar) (func(), error) { h.Register(server); return nil, nil },
		Revoke: func() { logged(h.Revoke()) },
	}, nil
}
