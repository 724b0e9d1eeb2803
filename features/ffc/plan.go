// Package ffc is forward fault correction: traffic engineering that cannot
// congest a link under any k faults (Liu et al., "Traffic Engineering with
// Forward Fault Correction", SIGCOMM 2014). Section numbers in this tree refer
// to that paper.
//
// This package holds the formats: topologies, demands and plans. Package
// planner makes a plan, verifier checks it, rollout installs it, and agent
// keeps its promise on each router.
package ffc

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/nosd-router/nosd/internal/input"
)

// PlanVersion is the version of the plan format that this package reads and writes.
const PlanVersion = 1

// The MPLS labels that a plan may give its tunnels; lower ones are reserved (RFC 3032).
const (
	MinLabel = 16
	MaxLabel = 1<<20 - 1
)

// maxPriority is the most important priority. A flow's priority is also its
// MPLS traffic class.
const maxPriority = 7

// Protection is a number of simultaneous faults of each kind.
type Protection struct {
	Kc int `json:"kc"` // routers that keep their old configuration
	Ke int `json:"ke"` // links that fail, in both directions
	Kv int `json:"kv"` // routers that fail
}

// String returns the level as the paper writes it: (kc,ke,kv).
func (p Protection) String() string { return fmt.Sprintf("(%d,%d,%d)", p.Kc, p.Ke, p.Kv) }

// Validate refuses counts that are negative or beyond any practical use.
func (p Protection) Validate() error {
	const most = 255
	if min(p.Kc, p.Ke, p.Kv) < 0 || max(p.Kc, p.Ke, p.Kv) > most {
		return fmt.Errorf("protection %v: kc, ke and kv must be from 0 to %d", p, most)
	}
	return nil
}

// Objective is what a plan makes the most of.
type Objective string

// The objectives.
const (
	Throughput  Objective = "throughput"  // the greatest sum of rates (§4.1)
	Fairness    Objective = "fairness"    // approximately max-min fair rates (§5.3)
	Utilization Objective = "utilization" // all demand, without limiters, at the least maximum utilisation (§5.4)
)

// Limiters says what a router that fails to update does with its rate limiters.
type Limiters string

// The models of rate limiters.
const (
	// Ordered limiters are lowered before the weights change and raised after,
	// so a router sends no more than its old or its new plan (Eqn. 18).
	Ordered Limiters = "ordered"
	// Reliable limiters always take the new rate (Eqn. 8).
	Reliable Limiters = "reliable"
	// Independent limiters leave each flow any mix of old and new rate and weights (Eqn. 17).
	Independent Limiters = "independent"
)

// Validate refuses an unknown model.
func (l Limiters) Validate() error {
	if l != Ordered && l != Reliable && l != Independent {
		return fmt.Errorf("unknown limiters %q: want ordered, reliable or independent", l)
	}
	return nil
}

// Plan says how fast each flow may send and over which tunnels. It holds all
// that is needed to check its guarantee.
type Plan struct {
	Version    int        `json:"version"`
	Unit       Unit       `json:"unit,omitempty"`
	Objective  Objective  `json:"objective,omitempty"`
	Limiters   Limiters   `json:"limiters,omitempty"`
	Protection Protection `json:"protection"`
	// Priorities holds the priorities that have a level of their own.
	Priorities map[int]Protection `json:"priorities,omitempty"`
	Summary    Summary            `json:"summary"`
	Links      []Link             `json:"links"`
	Flows      []Flow             `json:"flows"`

	// Previous holds what a router may be running before this plan is applied.
	Previous []Stage `json:"previous,omitempty"`
	// Steps are installed in turn between Previous and Flows (§5.2).
	Steps []Stage `json:"steps,omitempty"`
	// Uncertain routers may stay on any of Previous without counting against kc (§5.6).
	Uncertain []string `json:"uncertain,omitempty"`
	// Unguarded links are not protected from routers that keep their old
	// configuration, because that alone can overload them (§4.5).
	Unguarded []Hop `json:"unguarded,omitempty"`
}

// Level returns the protection of the flows that have the given priority.
func (p *Plan) Level(priority int) Protection {
	if level, ok := p.Priorities[priority]; ok {
		return level
	}
	return p.Protection
}

// Stage is one configuration of the whole network.
type Stage struct {
	Flows []Flow `json:"flows"`
}

// FlowID names the traffic of one priority from an ingress to an egress.
type FlowID struct {
	Src      string `json:"src"`
	Dst      string `json:"dst"`
	Priority int    `json:"priority,omitempty"`
}

// String returns "src -> dst", with the priority unless it is 0.
func (id FlowID) String() string {
	if id.Priority == 0 {
		return Hop{id.Src, id.Dst}.String()
	}
	return fmt.Sprintf("%v priority %d", Hop{id.Src, id.Dst}, id.Priority)
}

// Flow is what a plan grants to one demand.
type Flow struct {
	FlowID
	Demand float64 `json:"demand"`
	Rate   float64 `json:"rate"`
	// Protected is false when faults within the level may leave the flow no
	// tunnel. While it has one, it still congests nothing.
	Protected bool     `json:"protected"`
	Tunnels   []Tunnel `json:"tunnels"`
}

// Tunnel is one path of a flow. The ingress splits the flow over its live
// tunnels in proportion to their allocations, or evenly if those are all 0.
type Tunnel struct {
	Path       []string `json:"path"`
	Allocation float64  `json:"allocation"`
	Label      uint32   `json:"label,omitempty"`
}

// Hops returns the links that the tunnel crosses.
func (t Tunnel) Hops() []Hop {
	var hops []Hop
	for i := 1; i < len(t.Path); i++ {
		hops = append(hops, Hop{t.Path[i-1], t.Path[i]})
	}
	return hops
}

// Summary says what a plan carries, beside the plain plan: the same network
// and objective with no protection.
type Summary struct {
	Demand          float64 `json:"demand"`
	Throughput      float64 `json:"throughput"`
	PlainThroughput float64 `json:"plain-throughput"`
	// Utilization is that of the fullest link when nothing has failed.
	Utilization      float64 `json:"utilization"`
	PlainUtilization float64 `json:"plain-utilization"`
	UnprotectedFlows int     `json:"unprotected-flows"`
}

// Cost returns the fraction of the plain plan's throughput that protection gives up.
func (s Summary) Cost() float64 {
	if s.PlainThroughput == 0 {
		return 0
	}
	return 1 - s.Throughput/s.PlainThroughput
}

// maxPlanSize allows for a plan being many times the size of its demands, and
// holding its predecessor.
const maxPlanSize = 4 * input.MaxDocument

func checkPlanSize(text []byte) error {
	if len(text) > maxPlanSize {
		return fmt.Errorf("the plan is larger than the limit of %d MiB", maxPlanSize>>20)
	}
	return input.CheckItems(string(text), 2_000_000, "{")
}

// parsePlan reads and validates a plan in JSON.
func parsePlan(text []byte) (*Plan, error) {
	if err := checkPlanSize(text); err != nil {
		return nil, err
	}
	var header struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(text, &header); err != nil {
		return nil, placeJSONError(text, err)
	}
	if header.Version != PlanVersion {
		return nil, fmt.Errorf(`the plan has version %d; this program reads "version": %d`, header.Version, PlanVersion)
	}
	plan := &Plan{Limiters: Ordered}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(plan); err != nil {
		return nil, placeJSONError(text, err)
	}
	if err := plan.Validate(); err != nil {
		return nil, err
	}
	return plan, nil
}

// placeJSONError adds the line number to an error that has only an offset.
func placeJSONError(text []byte, err error) error {
	var offset int64
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		offset = e.Offset
	} else if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		offset = e.Offset
	} else {
		return fmt.Errorf("not a plan: %w", err)
	}
	return fmt.Errorf("line %d: not a plan: %w", 1+bytes.Count(text[:min(int(offset), len(text))], []byte("\n")), err)
}

// Encode writes the plan as indented JSON.
func (p *Plan) Encode(w io.Writer) error {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", " ")
	if err := encoder.Encode(p); err != nil {
		return err
	}
	if err := checkPlanSize(text.Bytes()); err != nil {
		return err // It could not be read again.
	}
	_, err := text.WriteTo(w)
	return err
}
