package main

import "github.com/nosd-router/nosd/features/swift"

func init() { builtins["swift"] = swift.Run }
