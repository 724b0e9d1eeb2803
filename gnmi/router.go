package gnmi

import (
	"context"
	"iter"

	"github.com/nosd-router/nosd/config/model"
)

// Router is what a [Server] manages.
type Router interface {
	// Check reports, without changing anything, whether a configuration that
	// package config accepts could be applied.
	Check(*model.Device) error
	// Apply makes a configuration the whole desired state. It must tolerate
	// repeats, and may fail halfway: the server then applies the old one. Calls
	// do not overlap.
	Apply(context.Context, *model.Device) error
	// Sources and Operations are called once, after the first Apply.
	Sources() []Source
	Operations() []Operation
}

// Source supplies a part of the state when a client asks for it. The server
// mirrors the configuration into the state itself; a leaf that a source sets
// takes the place of its mirror.
type Source struct {
	// Paths, such as "/system/alarms", cover all that the source supplies. They
	// have no keys.
	Paths []string
	// Fill puts the state in an empty device. Calls do not overlap.
	Fill func(*model.Device)
	// Changed, if set, tells ON_CHANGE subscribers of a change at once. Other
	// changes reach them within a second.
	Changed *Signal

	// Stream takes the place of Fill for a list that is too long to hold in a
	// tree. Its one path is that list, which has a prefix for its key. It yields
	// the entries a few hundred at a time, each lot in a new device or in the
	// last one refilled. Given a prefix, it yields once, with that entry if it
	// exists. Calls may overlap.
	Stream func(prefix string) iter.Seq[*model.Device]
	// Feed, which a streamed list needs, tells which of its entries changed.
	Feed *Feed
}
