package main

import (
	"context"
	"log/slog"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/xdp"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd"
)

func init() {
	backends = append(backends, nosd.Backend{
		Name: "linux",
		Open: func(_ context.Context, _ *model.Device, stateDir string, log *slog.Logger) (asic.Device, error) {
			return xdp.Open(xdp.Options{StateDir: stateDir, Logger: log})
		},
		Reset: xdp.Reset,
	})
}
