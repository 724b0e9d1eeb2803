package asic

import (
	"fmt"
	"net/netip"
)

// PathVector is implemented by a device that computes its own paths to the other
// routers of its [Core], and agrees with them on the exits of a few prefixes. The
// daemon seeds it and keeps time; vectors are compared, applied and passed on by
// the data plane. A [ToRouter] next hop follows the result.
//
// The device is also a [Notifier], and uses no link that a notification reports down.
type PathVector interface {
	// SetPathVector replaces the seed. The zero Seed turns the feature off.
	SetPathVector(seed Seed) error
	// Tick sends the neighbors this router's vector, and counts a tick against each
	// of them that has sent none since the last.
	Tick() error
	// Wave has every router of the core look at its paths again, and send its vector.
	Wave() error
	// Offer tells every router of the core, this one too, all the prefixes that can
	// leave the network here.
	Offer(offers map[ExitID]Offer) error
	// Routing reads what the data plane has computed, and has it raise
	// [RoutingChanged] at the next change.
	Routing() (Routing, error)
}

// Limits of path-vector routing.
const (
	// MaxRouters is the highest number of a router that takes part.
	MaxRouters = 64
	// MaxExits is the highest [ExitID].
	MaxExits = 256
	// DeadTicks is the number of ticks after which a silent neighbor is not used.
	DeadTicks = 10
)

// ExitID numbers a prefix whose exit the routers agree on, from 1. It is the same
// on all of them.
type ExitID uint16

// Router is the [NextHop.Router] that stands for whichever router is the exit. The
// next hop counts as down while that is this router, or there is none. It drops
// what the exit's relationship forbids.
func (id ExitID) Router() uint16 { return exitBase + uint16(id) }

// ExitOf undoes [ExitID.Router].
func ExitOf(router uint16) (id ExitID, ok bool) { return ExitID(router - exitBase), router > exitBase }

const exitBase = 1 << 8

// Seed is what the daemon tells the data plane.
type Seed struct {
	Router RouterID
	// Neighbors are the adjacent routers whose links work.
	Neighbors map[RouterID]Adjacency
	Exits     map[ExitID]netip.Prefix
	// Restricted are the ports of peers and providers. What comes in by them may
	// leave only to a customer.
	Restricted []PortID
}

// Adjacency is the link to a neighbor.
type Adjacency struct {
	Port PortID
	MAC  MAC
	// Cost is at least 1.
	Cost uint16
}

// Relationship is what an external neighbor is to this network. Lower is better.
type Relationship uint8

// The relationships.
const (
	Customer Relationship = iota + 1
	Peer
	Provider
)

// Offer is a router's best way out of the network for a prefix.
type Offer struct {
	Relationship Relationship
	// Length is that of the AS path.
	Length uint8
}

// Routing is the data plane's result.
type Routing struct {
	// Paths has every other router that can be reached.
	Paths map[RouterID]RouterPath
	// Exits has the prefixes that some reachable router offers.
	Exits map[ExitID]Exit
	// Vectors and Offers count the messages that were accepted, and Changes how
	// often a vector changed the paths.
	Vectors, Offers, Changes uint64
}

// RouterPath is the best path to a router.
type RouterPath struct {
	Cost uint32
	// First is the neighbor that the path starts with, and Last the router before
	// its end, which is this one if the path is a single link.
	First, Last RouterID
}

// Exit is the best offer for a prefix: by relationship, then length, then the cost
// of the path to its router, then that router's number.
type Exit struct {
	Router RouterID
	Offer
}

// RoutingChanged says that [PathVector.Routing] has something new.
type RoutingChanged struct{}

// EventName implements [Event].
func (RoutingChanged) EventName() string { return "routing-changed" }

// The reasons for which [PathVector] drops packets, beside those of a [Notifier].
const (
	DropBadVector DropReason = "malformed-vector"
	// DropOldVector is no fault: it is how a flood of offers ends.
	DropOldVector DropReason = "duplicate-vector"
	// DropVectorBusy is a message that came while another processor held the state
	// for too long. The next tick makes up for it.
	DropVectorBusy DropReason = "vector-busy"
	// DropExportPolicy is a packet from a peer or provider whose exit is no customer.
	DropExportPolicy DropReason = "export-policy"
)

// CheckSeed returns an [ErrInvalid] unless seed fits this capacity.
func (c Capacity) CheckSeed(seed Seed) error {
	err := inRange("router", seed.Router, min(1, len(seed.Neighbors)+len(seed.Exits)), MaxRouters)
	for router, a := range seed.Neighbors {
		if router == seed.Router {
			return fmt.Errorf("%w: router %d is its own neighbor", ErrInvalid, router)
		}
		err = firstError(err, inRange("neighbor", router, 1, MaxRouters), inRange("port", a.Port, 1, c.Ports), inRange("cost", a.Cost, 1, 1<<16-1))
	}
	for id := range seed.Exits {
		err = firstError(err, inRange("exit", id, 1, MaxExits))
	}
	for _, port := range seed.Restricted {
		err = firstError(err, inRange("port", port, 1, c.Ports))
	}
	return err
}
