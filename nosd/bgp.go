package nosd

import (
	"context"
	"sync/atomic"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/nosd/internal/bgpmodel"
	"github.com/nosd-router/nosd/nosd/internal/core"
)

func init() {
	register(subsystem{name: "bgp", start: func(d *daemon) (service, error) { return &bgpService{core: d.Core}, nil }})
}

// bgpService reports on the core's BGP speaker, and takes operators' commands to it.
type bgpService struct {
	core    *core.Core
	running atomic.Pointer[model.Device]
}

func (s *bgpService) Apply(_ context.Context, device *model.Device) error {
	s.running.Store(device)
	return nil
}

func (s *bgpService) Sources() []gnmi.Source {
	return []gnmi.Source{{
		Paths:   []string{"/network-instances/network-instance/protocols/protocol/bgp"},
		Fill:    func(out *model.Device) { bgpmodel.State(s.core.BGP, s.running.Load(), out) },
		Changed: &s.core.BGPChanged,
	}}
}

func (s *bgpService) Operations() []gnmi.Operation { return bgpmodel.Operations(s.core.BGP) }

func (*bgpService) Close() {}
