package main

import "github.com/nosd-router/nosd/features/blink"

func init() { builtins["blink"] = blink.Run }
