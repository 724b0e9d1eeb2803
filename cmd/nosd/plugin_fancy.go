package main

import "github.com/nosd-router/nosd/features/fancy"

func init() { builtins["fancy"] = fancy.Run }
