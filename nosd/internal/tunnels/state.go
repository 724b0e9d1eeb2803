package tunnels

import (
	"errors"
	"math"

	"github.com/nosd-router/nosd/config/model"
)

// Fill reports the state under /features/ffc.
func (s *Service) Fill(d *model.Device) {
	// The counters are read and the tree is built outside the lock, which rescaling needs.
	s.mu.Lock()
	config, failures, meterIDs, rescales, last := s.config, s.failures, s.meterIDs, s.rescales, s.lastRescale
	s.mu.Unlock()
	if !config.Enabled {
		return
	}
	labels, labelErr := s.tables.device.Labels()
	meters, meterErr := s.tables.device.Meters()
	if err := errors.Join(labelErr, meterErr); err != nil {
		s.opts.Log.Warn("cannot read the counters of tunnels", "error", err)
	}

	state := d.GetOrCreateFeatures().GetOrCreateFfc()
	if state.FailedLinks, state.Rescales = config.LinkNames(failures), &rescales; rescales > 0 {
		state.LastRescaleTime = new(uint64(last.Microseconds()))
	}
	for priority, level := range config.Levels {
		margin, l := config.Margin(level, failures), state.GetOrCreateLevel(priority)
		l.LinkMargin, l.RouterMargin = new(int32(margin.Links)), new(int32(margin.Routers))
	}
	for _, f := range config.Flows {
		flow, shares := state.GetOrCreateFlow(f.Name), f.Shares(s.down)
		if status, ok := meters[meterIDs[f.Name]]; ok {
			flow.OverRatePackets, flow.OverRateOctets = &status.Dropped.Packets, &status.Dropped.Octets
		}
		for _, t := range f.Tunnels {
			tunnel := flow.GetOrCreateTunnel(t.Label)
			tunnel.Up, tunnel.Share = new(!s.down(t)), new(uint16(math.Round(10_000*shares[t.Label])))
			if status, ok := labels[t.Label]; ok {
				tunnel.Packets, tunnel.Octets = &status.Carried.Packets, &status.Carried.Octets
			}
		}
	}
	for label := range config.Labels {
		if status, ok := labels[label]; ok {
			l := state.GetOrCreateLabel(label)
			l.Packets, l.Octets = &status.Carried.Packets, &status.Carried.Octets
		}
	}
}
