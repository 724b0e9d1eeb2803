// Package model is the Go form of the YANG in config/yang: a router's
// configuration and state, rooted at [Device].
//
// Paths are compressed, so the config and state containers, and those that
// only wrap a list, have no struct. One field stands for a leaf under both
// config and state. A getter accepts a nil receiver, and returns the YANG
// default for a leaf that is not set.
//
// The generated file holds no schema, which package config reads from the YANG
// itself. So it is plain, sorted text, and changes to separate parts of the
// model merge without conflict.
package model

//go:generate sh generate.sh
//go:generate go run ../internal/pathlist ../../docs/paths.md
