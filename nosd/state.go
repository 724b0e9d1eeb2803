package nosd

import (
	"context"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd/internal/state"
)

func init() {
	register(subsystem{name: "state", start: func(d *daemon) (service, error) { return stateService{state.New(d.Core)}, nil }})
}

// stateService reports on the core.
type stateService struct{ *state.Exporter }

func (s stateService) Apply(_ context.Context, device *model.Device) error {
	s.Configure(device)
	return nil
}

func (stateService) Close() {}
