package ffc

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Limits on a network, so that a wrong file is refused at once.
const (
	maxNodes      = 2000
	maxLinks      = 40_000 // each direction counts
	maxFlows      = 250_000
	maxNameLength = 128
	maxAmount     = 1e18
	// MaxTunnels is the most tunnels that one flow may have.
	MaxTunnels = 16
	// MaxSteps is the most steps that one update may take.
	MaxSteps = 16
)

func checkName(name string) error {
	switch {
	case name == "":
		return errors.New("a node's name is missing")
	case len(name) > maxNameLength:
		return fmt.Errorf("node name %.20q... is longer than %d bytes", name, maxNameLength)
	case !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl):
		return fmt.Errorf("node name %q is not printable text", name)
	}
	return nil
}

func checkAmount(what string, amount float64) error {
	if amount >= 0 && amount <= maxAmount {
		return nil
	}
	return fmt.Errorf("%s %v is not between 0 and %g", what, amount, maxAmount)
}

func checkPriority(priority int) error {
	if priority < 0 || priority > maxPriority {
		return fmt.Errorf("priority %d is not from 0 to %d", priority, maxPriority)
	}
	return nil
}

func (l Link) validate() error {
	switch {
	case l.Src == l.Dst && l.Src != "":
		return fmt.Errorf("link joins %q to itself", l.Src)
	case l.Capacity == 0:
		return errors.New("capacity is missing or 0")
	}
	return firstError(checkName(l.Src), checkName(l.Dst), checkAmount("capacity", l.Capacity), checkAmount("cost", l.Cost))
}

func firstError(errs ...error) error {
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

// Validate checks that the plan is well formed, not that its guarantee holds.
// A plan without links passes: it can describe the present state of a network.
func (p *Plan) Validate() error {
	if err := firstError(p.Protection.Validate(), p.Limiters.Validate(), p.Unit.validate()); err != nil {
		return err
	}
	for priority, level := range p.Priorities {
		if err := firstError(checkPriority(priority), level.Validate()); err != nil {
			return err
		}
	}
	if len(p.Links) > maxLinks || len(p.Steps) >= MaxSteps || len(p.Previous) > 4*MaxSteps {
		return fmt.Errorf("a plan may have %d links, %d steps and %d previous stages", maxLinks, MaxSteps-1, 4*MaxSteps)
	}
	links := map[Hop]bool{}
	for i, l := range p.Links {
		if err := l.validate(); err != nil {
			return fmt.Errorf("links[%d]: %w", i, err)
		}
		if links[l.Hop] {
			return fmt.Errorf("links[%d]: %v is listed twice", i, l.Hop)
		}
		links[l.Hop] = true
	}
	for i, stage := range p.Previous {
		if err := validateFlows(stage.Flows, nil); err != nil {
			return fmt.Errorf("previous[%d].%w", i, err)
		}
	}
	for i, stage := range p.Steps {
		if err := validateFlows(stage.Flows, links); err != nil {
			return fmt.Errorf("steps[%d].%w", i, err)
		}
	}
	return validateFlows(p.Flows, links)
}

func validateFlows(flows []Flow, links map[Hop]bool) error {
	if len(flows) > maxFlows {
		return fmt.Errorf("flows: more than %d", maxFlows)
	}
	seen, labels := map[FlowID]bool{}, map[uint32]bool{}
	for i, f := range flows {
		err := f.validate(links, labels)
		if err == nil && seen[f.FlowID] {
			err = fmt.Errorf("%v is listed twice", f.FlowID)
		}
		if err != nil {
			return fmt.Errorf("flows[%d]: %w", i, err)
		}
		seen[f.FlowID] = true
	}
	return nil
}

func (f Flow) validate(links map[Hop]bool, labels map[uint32]bool) error {
	if err := firstError(checkName(f.Src), checkName(f.Dst), checkPriority(f.Priority),
		checkAmount("demand", f.Demand), checkAmount("rate", f.Rate)); err != nil {
		return err
	}
	if len(f.Tunnels) > MaxTunnels || len(f.Tunnels) == 0 && f.Rate > 0 {
		return fmt.Errorf("%v has %d tunnels, want 1 to %d", f.FlowID, len(f.Tunnels), MaxTunnels)
	}
	for i, t := range f.Tunnels {
		err := t.validate(f.FlowID, links)
		if err == nil && t.Label != 0 && labels[t.Label] {
			err = fmt.Errorf("label %d belongs to another tunnel", t.Label)
		}
		if err != nil {
			return fmt.Errorf("tunnels[%d]: %w", i, err)
		}
		labels[t.Label] = true
	}
	return nil
}

func (t Tunnel) validate(flow FlowID, links map[Hop]bool) error {
	switch {
	case len(t.Path) < 2 || t.Path[0] != flow.Src || t.Path[len(t.Path)-1] != flow.Dst:
		return fmt.Errorf("the path does not lead from %q to %q", flow.Src, flow.Dst)
	case len(slices.Compact(slices.Sorted(slices.Values(t.Path)))) != len(t.Path):
		return errors.New("the path visits a node twice")
	case t.Label != 0 && (t.Label < MinLabel || t.Label > MaxLabel):
		return fmt.Errorf("label %d is not from %d to %d", t.Label, MinLabel, MaxLabel)
	}
	for _, hop := range t.Hops() {
		if err := checkName(hop.Src); err != nil {
			return err
		}
		if len(links) > 0 && !links[hop] {
			return fmt.Errorf("there is no link %v", hop)
		}
	}
	return checkAmount("allocation", t.Allocation)
}
