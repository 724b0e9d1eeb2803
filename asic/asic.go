// Package asic is the hardware abstraction layer: the tables of a two-stage
// forwarding pipeline, in terms that fit both an XDP program and a
// match-action chip.
//
// Stage 1 maps a destination, by longest prefix, to a [Tag]. It changes when
// routing changes. Stage 2 maps the tag to a live [NextHop], given a small
// amount of failure state. Rerouting writes only that state, through
// [Device.Steer], so its cost does not depend on the number of prefixes.
// [Resolve] is the definition of stage 2.
//
// Every back end implements [Device]. What only some can do, such as FANcY's
// counters, is a further interface that callers find by type assertion.
package asic

// Device is a data plane. Its methods are safe for concurrent use.
//
// The caller chooses every identifier, from 1 up to the table's capacity; zero
// means none. It writes an entry before anything refers to it, and deletes it
// after nothing does. Writes are idempotent: putting an entry that exists
// replaces it without disturbing the packets in flight, and deleting one that
// does not exist succeeds. A batch is applied in order, and a method does not
// keep its slice.
//
// A write that fails in part returns a [*BatchError], and the entries that it
// names are as they were. After any other error each entry of the batch may be
// old or new, and the caller writes them again.
type Device interface {
	// Info describes the back end and the sizes of its tables.
	Info() Info

	// SetPorts makes ports the whole set of ports that forward. Interfaces vanish
	// without warning, so a next hop may outlive its port; it then drops.
	SetPorts(ports []Port) error
	// PortStatus reports how each port is attached and what it has carried.
	PortStatus() ([]PortStatus, error)

	WriteNextHops(batch []Update[NextHopID, NextHop]) error
	WriteGroups(batch []Update[GroupID, Group]) error
	WriteTags(batch []Update[TagID, Tag]) error
	WriteRoutes(batch []RouteUpdate) error

	// Steer changes the failure state. It never waits for the other writes.
	// The state is independent of the tables: writing or deleting a next hop
	// leaves it down, if it was.
	Steer(change Steering) error

	// Dump reads the tables back, so that a daemon can adopt a data plane that
	// outlived its predecessor. It may leave out routes that longer ones hide
	// entirely.
	Dump() (*Tables, error)

	// Events delivers what the data plane has to say to its one reader. The
	// channel is closed by Close.
	Events() <-chan Event

	// Close lets go of the data plane, which keeps forwarding.
	Close() error
}

// Update puts or deletes one entry of a table.
type Update[K comparable, V any] struct {
	Key    K
	Value  V
	Delete bool
}

// Info describes a back end.
type Info struct {
	// Backend is the name by which the configuration selects it.
	Backend string
	// Program names the pipeline or profile that is loaded.
	Program  string
	Capacity Capacity
}

// Capacity gives the size of each table. A table may be full sooner, as hashed
// and algorithmic tables are; the write then fails with [ErrFull].
type Capacity struct {
	Ports      int
	IPv4Routes int
	IPv6Routes int
	Tags       int
	Groups     int
	NextHops   int
	// Links is the number of AS links that tags can name.
	Links int
	// LinksPerTag is how many of [Tag.Links] the pipeline reads: at least
	// [LinkDepth], at most [MaxLinks].
	LinksPerTag int
	// GroupMembers is the size of the largest group, at most [MaxMembers].
	GroupMembers int
	// FancySlots and BlinkSlots are zero where the pipeline lacks the feature.
	FancySlots int
	BlinkSlots int
}

// Event is something that the data plane reports. Each optional capability
// defines its own kinds.
type Event interface {
	// EventName names the kind of event, for logs and counters.
	EventName() string
}

// Resync says that the data plane may have lost its tables, as a switch does
// when its driver restarts. The caller writes everything again.
type Resync struct{}

// EventName implements [Event].
func (Resync) EventName() string { return "resync" }

// Trouble says that the device itself is not well, as when it has lost touch with
// its chip. It holds until a Trouble with the same ID and no Text.
type Trouble struct{ ID, Text string }

// EventName implements [Event].
func (Trouble) EventName() string { return "trouble" }
