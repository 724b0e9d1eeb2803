package main

import (
	"github.com/nosd-router/nosd/asic/xdp"
	"github.com/nosd-router/nosd/features/blink/replay"
	"github.com/nosd-router/nosd/internal/nosctl"
)

func init() { nosctl.OpenOffline = func() (replay.DataPlane, error) { return xdp.OpenOffline() } }
