package core

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/bgpmodel"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/nosd/internal/liveness"
	"github.com/nosd-router/nosd/nosd/internal/notify"
	"github.com/nosd-router/nosd/nosd/internal/ports"
	"github.com/nosd-router/nosd/nosd/internal/static"
)

// settings is the core's part of a configuration, in each part's own terms.
type settings struct {
	interfaces []ports.Interface
	routes     []fib.Route
	bgp        bgp.Config
	arbiter    arbiter.Settings
	liveness   liveness.Settings
}

// Check reports, without privileges, what is wrong with the core's part of a
// configuration.
func Check(device *model.Device) error {
	_, err := translate(device)
	return err
}

func translate(device *model.Device) (s settings, err error) {
	if s.interfaces, err = ports.FromModel(device); err != nil {
		return s, err
	}
	var wishes []liveness.Wish
	if s.routes, wishes, err = static.FromModel(device); err != nil {
		return s, err
	}
	if s.bgp, err = bgpmodel.Config(device); err != nil {
		return s, err
	}
	if s.liveness.Sessions, err = liveness.Merge(slices.Concat(wishes, bgpmodel.BFD(device), notify.BFD(device))); err != nil {
		return s, err
	}
	a := device.GetArbiter()
	s.liveness.MonitorOnlyLink, s.liveness.MonitorOnlyBFD = a.GetLink().GetMonitorOnly(), a.GetBfd().GetMonitorOnly()
	s.arbiter = arbiter.Settings{
		HoldDown:    time.Duration(a.GetHoldDown()) * time.Millisecond,
		MaxHoldDown: time.Duration(a.GetMaxHoldDown()) * time.Millisecond,
	}
	if s.arbiter.HoldDown > s.arbiter.MaxHoldDown {
		return s, fmt.Errorf("/arbiter/config/hold-down: %v is longer than max-hold-down, %v", s.arbiter.HoldDown, s.arbiter.MaxHoldDown)
	}
	return s, nil
}

// Apply makes a configuration the whole desired state. What it leaves unchanged
// is not disturbed. After an error, the caller applies the old one.
func (c *Core) Apply(device *model.Device) error {
	s, err := translate(device)
	if err != nil {
		return err
	}
	c.Arbiter.Configure(s.arbiter)
	if err := c.Ports.Apply(s.interfaces); err != nil {
		return err
	}
	c.FIB.SetRoutes(static.Protocol, s.routes)
	if err := c.FIB.Sync(); err != nil {
		return fmt.Errorf("write to the data plane: %w", err)
	}

	var peers []netip.Addr
	for _, n := range s.bgp.Neighbors {
		peers = append(peers, n.Address)
	}
	c.peers.Store(&peers)
	if err := c.BGP.Apply(s.bgp); err != nil {
		return fmt.Errorf("BGP: %w", err)
	}
	// BFD goes last, or a peer that is shut down would see that and miss the reason.
	if err := c.BFD.Apply(s.liveness.Sessions); err != nil {
		return fmt.Errorf("BFD: %w", err)
	}
	c.detectors.Configure(s.liveness)
	c.BGPChanged.Notify()
	c.BFDChanged.Notify()
	return nil
}
