package arbiter

import (
	"fmt"
	"net/netip"
	"strings"
	"time"
)

// Kind is a sort of thing that can fail. Features define further kinds.
type Kind string

// The kinds that the FIB steers around.
const (
	// Port is a local port, named by [Subject.Port].
	Port Kind = "port"
	// Neighbor is an adjacent router or a protocol next hop, at [Subject.Addr].
	Neighbor Kind = "neighbor"
	// ASLink is the link from [Subject.From] to [Subject.To], on the paths
	// learned from the BGP neighbor at [Subject.Addr].
	ASLink Kind = "as-link"
	// Tunnel is the tunnel named by [Subject.Name].
	Tunnel Kind = "tunnel"
)

// Subject is what evidence is about. Each kind uses the fields that it needs,
// and leaves the others zero.
type Subject struct {
	Kind     Kind
	Port     string
	Addr     netip.Addr
	From, To uint32
	Prefix   netip.Prefix
	Name     string
}

// String names the subject for operators, as in "as-link 5-6 via 192.0.2.1".
func (s Subject) String() string {
	words := []string{string(s.Kind)}
	if s.Name != "" {
		words = append(words, s.Name)
	}
	if s.Prefix.IsValid() {
		words = append(words, s.Prefix.String())
	}
	if s.From != 0 || s.To != 0 {
		words = append(words, fmt.Sprintf("%d-%d", s.From, s.To))
	}
	place := func(preposition, name string) {
		if len(words) > 1 {
			words = append(words, preposition)
		}
		words = append(words, name)
	}
	if s.Addr.IsValid() {
		place("via", s.Addr.String())
	}
	if s.Port != "" {
		place("on", s.Port)
	}
	return strings.Join(words, " ")
}

// Evidence is one detector's claim that a subject is bad.
type Evidence struct {
	// Source names the detector.
	Source  string
	Subject Subject
	Reason  string
	// Lease is how long the claim holds unless it is renewed. With zero it holds
	// until it is cleared, which only a detector inside the daemon may ask.
	Lease time.Duration
	// Detected is when the detector saw the failure; zero means now.
	Detected time.Time
	// MonitorOnly records the claim and moves no traffic.
	MonitorOnly bool
}

// Change is a decision: traffic avoids the subject from now on, or no longer.
type Change struct {
	Subject Subject
	Bad     bool
	// Source is the detector whose evidence came, or went, last.
	Source string
}

// Actuator writes decisions about some kinds of subject to the data plane.
type Actuator interface {
	// Steer applies the changes, and returns one effect for each, or none at
	// all. It must be quick, must tolerate repeats, and must not call the
	// arbiter. After an error it is called again.
	Steer(changes []Change) ([]Effect, error)
}

// Effect is what a decision did.
type Effect struct {
	// Writes is the number of data-plane entries that were written.
	Writes int
	// Traffic, if set, works out what moved. It is called once everyone who
	// waits for the decision has heard of it.
	Traffic func() Traffic
	// Survey is Traffic for an answer that takes long, or needs the FIB. It runs
	// on a goroutine of its own, and the event gets its answer afterwards.
	Survey func() Traffic
}

// Traffic is what a decision moved.
type Traffic struct {
	// Prefixes is the number of prefixes that moved, and Unprotected the number
	// that stayed for want of a good backup.
	Prefixes, Unprotected int
	// From and To name next hops.
	From, To []string
}

// Action is what an event records.
type Action string

// The actions.
const (
	// Rerouted: traffic left the subject.
	Rerouted Action = "reroute"
	// Restored: traffic may use the subject again.
	Restored Action = "restore"
	// Observed: evidence came that moved nothing, because it is monitor-only or
	// the subject was avoided already.
	Observed Action = "observe"
	// Failed: the data plane refused the decision, which will be tried again.
	Failed Action = "fail"
)

// Event records a decision.
type Event struct {
	// ID counts events from 1.
	ID      uint64
	Action  Action
	Source  string
	Subject Subject
	Reason  string
	Traffic
	Writes int
	// Detected is when the cause was seen, and Programmed when the data plane
	// had been told; it is zero if nothing was written.
	Detected, Programmed time.Time
}

// Reroute is a subject that has evidence against it, or is held down.
type Reroute struct {
	Subject Subject
	// Evidence is ordered by source. It is empty during a hold-down.
	Evidence []Evidence
	// Active tells whether the data plane avoids the subject.
	Active bool
	// Cause is the event that rerouted the traffic, if Active.
	Cause Event
	// Flaps counts the recent failures before this one.
	Flaps int
	// HeldUntil is the end of the hold-down, if one is running.
	HeldUntil time.Time
}
