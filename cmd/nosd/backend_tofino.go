package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd"
	"github.com/nosd-router/nosd/tofino"
)

func init() {
	backends = append(backends, nosd.Backend{Name: "tofino", Check: checkTofino, Open: openTofino, Reset: tofino.Reset})
}

func checkTofino(config *model.Device) error {
	if config.GetFeatures().GetPathvector().GetEnabled() {
		return fmt.Errorf("/features/pathvector: routing in the data plane is %w", asic.ErrUnsupported)
	}
	return nil
}

func openTofino(_ context.Context, config *model.Device, stateDir string, log *slog.Logger) (asic.Device, error) {
	settings, frontPanel := config.GetDataPlane().GetTofino(), map[string]string{}
	if settings != nil {
		for name, port := range settings.Port {
			frontPanel[name] = port.GetFrontPanel()
		}
	}
	return tofino.Open(tofino.Options{
		Address: settings.GetAddress(), Device: uint32(settings.GetDevice()), ClientID: uint32(settings.GetClientId()),
		CPUInterface: settings.GetCpuInterface(), FrontPanel: frontPanel, StateDir: stateDir, Logger: log,
	})
}
