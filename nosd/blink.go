package nosd

import (
	"fmt"

	"google.golang.org/grpc"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/blink"
	"github.com/nosd-router/nosd/nosd/internal/blinkhost"
	"github.com/nosd-router/nosd/plugins/host"
)

func init() {
	registerPlugin(builtinPlugin{
		name:     "blink",
		enabled:  func(device *model.Device) bool { return device.GetFeatures().GetBlink().GetEnabled() },
		check:    blink.Check,
		grant:    "blink",
		resource: blinkResource,
	})
}

func blinkResource(d *daemon) (host.Resource, error) {
	device, ok := d.Device.(asic.Blink)
	info := d.Device.Info()
	if !ok || info.Capacity.BlinkSlots == 0 {
		return host.Resource{Attach: func(string, grpc.ServiceRegistrar) (func(), error) {
			return nil, fmt.Errorf("the program %s has no Blink: %w", info.Program, asic.ErrUnsupported)
		}}, nil
	}
	h := blinkhost.New(device, info.Capacity.BlinkSlots, d.FIB, d.Arbiter, d.Log)
	d.OnEvent(h.HandleEvent)
	return host.Resource{Attach: h.Attach, Revoke: h.Revoke}, nil
}
