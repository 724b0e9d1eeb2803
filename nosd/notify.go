package nosd

import (
	"context"
	"maps"
	"slices"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/nosd/internal/notify"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

func init() {
	register(subsystem{
		name: "core", // sorts before the features that use it
		check: func(device *model.Device) error {
			_, err := notify.FromModel(device)
			return err
		},
		start: func(d *daemon) (service, error) {
			s := &notifyService{Service: notify.New(d.Log.With("part", "notifications"), d.Device, d.Arbiter, d.Ports.Snapshot), ports: d.Ports}
			s.Subscribe(func(notify.View) { s.changed.Notify() })
			d.Ports.Subscribe(func(*ports.Snapshot) { s.Review() })
			d.OnEvent(s.Handle)
			return s, nil
		},
	})
}

type notifyService struct {
	*notify.Service
	ports   *ports.Manager
	changed gnmi.Signal
}

// notifications returns the one service that the features share.
func (d *daemon) notifications() *notify.Service {
	for _, s := range d.services {
		if s, ok := s.(*notifyService); ok {
			return s.Service
		}
	}
	panic("a subsystem that needs notifications starts before them")
}

func (s *notifyService) Apply(_ context.Context, device *model.Device) error {
	config, err := notify.FromModel(device)
	if err != nil {
		return err
	}
	s.ports.NeedCore(slices.Collect(maps.Values(config.Neighbors)))
	return s.Configure(config)
}

func (s *notifyService) Sources() []gnmi.Source {
	return []gnmi.Source{{Paths: []string{"/features/core"}, Fill: s.Fill, Changed: &s.changed}}
}
