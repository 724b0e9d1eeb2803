package nosd

import (
	"context"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/ffc/agent"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/nosd/internal/notify"
	"github.com/nosd-router/nosd/nosd/internal/ports"
	"github.com/nosd-router/nosd/nosd/internal/tunnels"
)

func init() {
	register(subsystem{
		name: tunnels.Source,
		check: func(device *model.Device) error {
			_, err := agent.FromModel(device)
			return err
		},
		start: startFFC,
	})
}

type ffcService struct {
	*tunnels.Service
	changed gnmi.Signal
}

func startFFC(d *daemon) (service, error) {
	s := &ffcService{}
	s.Service = tunnels.New(tunnels.Options{
		Log: d.Log.With("part", tunnels.Source), Device: d.Device, Arbiter: d.Arbiter, Alarms: d.Alarms, Ports: d.Ports.Snapshot,
		SetRoutes: func(routes []fib.Route) { d.FIB.SetRoutes(tunnels.Source, routes) },
		Changed:   s.changed.Notify,
	})
	d.notifications().Subscribe(s.Rescale)
	d.Ports.Subscribe(func(*ports.Snapshot) { s.FollowPorts() })
	d.OnEvent(func(event asic.Event) {
		if _, lost := event.(asic.Resync); lost {
			s.Reprogram()
		}
	})
	return s, nil
}

func (s *ffcService) Apply(_ context.Context, device *model.Device) error {
	core, err := notify.FromModel(device)
	if err != nil {
		return err
	}
	config, err := agent.FromModel(device)
	if err != nil {
		return err
	}
	return s.Configure(config, core)
}

func (s *ffcService) Sources() []gnmi.Source {
	return []gnmi.Source{{Paths: []string{"/features/ffc"}, Fill: s.Fill, Changed: &s.changed}}
}
