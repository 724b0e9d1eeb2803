// Package filter compiles and runs routing policy.
//
// A full table has several prefixes for each set of attributes, and most of a
// policy's cost lies in the attributes. So a run records the few questions
// that it asked about the prefix, as a Trace, and its outcome holds for every
// other prefix that gives the same answers.
package filter

import (
	"fmt"
	"net/netip"

	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

// DefaultLocalPref is the preference of a route that has none.
const DefaultLocalPref = 100

// A Route is what a Chain tests and changes, apart from the prefix.
type Route struct {
	wire.Attrs
	Neighbor netip.Addr
	Protocol policy.Protocol
	Family   wire.Family
	LocalAS  uint32

	// These record what actions did, where export must treat that differently
	// from what the route arrived with.
	MEDSet, NextHopSet, NextHopSelf bool
}

// Preference is LOCAL_PREF or its default.
func (r *Route) Preference() uint32 {
	if r.HasLocalPref {
		return r.LocalPref
	}
	return DefaultLocalPref
}

// A Validator validates the origin of a route (RFC 6811).
type Validator interface {
	Validate(prefix netip.Prefix, origin uint32) policy.Validity
}

// A Chain is a compiled policy.Chain. It never changes.
type Chain struct {
	statements    []statement
	defaultAccept bool
	validates     bool
	changes       bool
}

type statement struct {
	prefixes *prefixSet
	validity policy.Validity
	tests    []func(*Route) bool
	actions  []func(*Route)
	result   policy.Result
}

// RejectsAll reports whether the chain plainly accepts nothing.
func (c *Chain) RejectsAll() bool { return len(c.statements) == 0 && !c.defaultAccept }

// ChangesNothing reports whether the chain only accepts and rejects.
func (c *Chain) ChangesNothing() bool { return !c.changes }

// Validates reports whether the chain's outcome depends on the Validator.
func (c *Chain) Validates() bool { return c.validates }

// Run applies the chain to r, and appends to trace what it asked about prefix.
func (c *Chain) Run(r *Route, prefix netip.Prefix, v Validator, trace *Trace) (accepted bool) {
	origin := uint32(0)
	if c.validates {
		origin = r.ASPath.Origin(r.LocalAS)
	}
	for i := range c.statements {
		s := &c.statements[i]
		if s.prefixes != nil && !trace.ask(question{prefixes: s.prefixes}, prefix, v) || !s.matches(r) {
			continue
		}
		if s.validity != 0 && !trace.ask(question{origin: origin, validity: s.validity}, prefix, v) {
			continue
		}
		for _, act := range s.actions {
			act(r)
		}
		if s.result != policy.Continue {
			return s.result == policy.Accept
		}
	}
	return c.defaultAccept
}

func (s *statement) matches(r *Route) bool {
	for _, test := range s.tests {
		if !test(r) {
			return false
		}
	}
	return true
}

// A Trace holds the questions that a run asked about its prefix.
type Trace []question

type question struct {
	prefixes *prefixSet
	origin   uint32
	validity policy.Validity
	answer   bool
}

func (q *question) about(prefix netip.Prefix, v Validator) bool {
	if q.prefixes != nil {
		return q.prefixes.matches(prefix)
	}
	return v.Validate(prefix, q.origin) == q.validity
}

func (t *Trace) ask(q question, prefix netip.Prefix, v Validator) bool {
	q.answer = q.about(prefix, v)
	*t = append(*t, q)
	return q.answer
}

// Holds reports whether the run would have gone the same way for prefix.
func (t Trace) Holds(prefix netip.Prefix, v Validator) bool {
	for i := range t {
		if t[i].about(prefix, v) != t[i].answer {
			return false
		}
	}
	return true
}

// A Compiler compiles chains. Prefix sets can be large and are often shared,
// so it compiles those with the same slice of members only once.
type Compiler struct {
	ranges map[membersKey]rangeTable
}

// Compile checks and compiles a chain. Its errors name the statement.
func (c *Compiler) Compile(source policy.Chain) (*Chain, error) {
	chain := &Chain{defaultAccept: source.DefaultAccept}
	for _, p := range source.Policies {
		for _, s := range p.Statements {
			compiled, err := c.statement(&s)
			if err != nil {
				return nil, fmt.Errorf("policy %q, statement %q: %w", p.Name, s.Name, err)
			}
			chain.statements = append(chain.statements, compiled)
			chain.validates = chain.validates || compiled.validity != 0
			chain.changes = chain.changes || len(compiled.actions) > 0
		}
	}
	return chain, nil
}

func (c *Compiler) statement(s *policy.Statement) (out statement, err error) {
	out = statement{validity: s.Conditions.Validity, result: s.Actions.Result}
	if set := s.Conditions.Prefixes; set != nil {
		if out.prefixes, err = c.prefixSet(set); err != nil {
			return out, err
		}
	}
	if out.tests, err = compileTests(&s.Conditions); err != nil {
		return out, err
	}
	out.actions, err = compileActions(&s.Actions)
	return out, err
}
