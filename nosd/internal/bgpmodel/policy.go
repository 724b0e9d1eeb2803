package bgpmodel

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/bgp/policy"
	"github.com/nosd-router/nosd/config/model"
)

type (
	conditionsModel = model.RoutingPolicy_PolicyDefinition_Statement_Conditions
	actionsModel    = model.RoutingPolicy_PolicyDefinition_Statement_Actions_BgpActions
)

// In each of these, an enumeration that is not set gives the zero value.
var (
	origins = map[model.E_BgpTypes_BgpOriginAttrType]*policy.Origin{
		model.BgpTypes_BgpOriginAttrType_IGP:        new(policy.OriginIGP),
		model.BgpTypes_BgpOriginAttrType_EGP:        new(policy.OriginEGP),
		model.BgpTypes_BgpOriginAttrType_INCOMPLETE: new(policy.OriginIncomplete),
	}
	protocols = map[model.E_PolicyTypes_INSTALL_PROTOCOL_TYPE]policy.Protocol{
		protocolBGP: policy.BGP,
		model.PolicyTypes_INSTALL_PROTOCOL_TYPE_DIRECTLY_CONNECTED: policy.Connected,
		model.PolicyTypes_INSTALL_PROTOCOL_TYPE_STATIC:             policy.Static,
	}
	validities = map[model.E_NosdTypes_OriginValidity]policy.Validity{
		model.NosdTypes_OriginValidity_VALID:     policy.Valid,
		model.NosdTypes_OriginValidity_INVALID:   policy.Invalid,
		model.NosdTypes_OriginValidity_NOT_FOUND: policy.NotFound,
	}
	results = map[model.E_RoutingPolicy_PolicyResultType]policy.Result{
		model.RoutingPolicy_PolicyResultType_ACCEPT_ROUTE: policy.Accept,
		model.RoutingPolicy_PolicyResultType_REJECT_ROUTE: policy.Reject,
	}
	// These go by name, since the model has two enumerations for each.
	matches    = map[string]policy.Match{"ALL": policy.MatchAll, "INVERT": policy.MatchNone}
	operations = map[string]policy.Operation{"ADD": policy.Add, "REMOVE": policy.Remove, "SUBTRACT": policy.Remove}
)

// policies holds the policy definitions, by name.
type policies map[string]policy.Policy

func (p policies) chain(names []string, fallback model.E_RoutingPolicy_DefaultPolicyType) policy.Chain {
	return policy.Chain{
		Policies:      each(names, func(name string) policy.Policy { return p[name] }),
		DefaultAccept: fallback == acceptRoute,
	}
}

func translatePolicies(m *model.RoutingPolicy) (policies, error) {
	defined, err := translateSets(m.GetDefinedSets())
	if err != nil || m == nil {
		return nil, err
	}
	all := policies{}
	for _, name := range sortedKeys(m.PolicyDefinition) {
		p := policy.Policy{Name: name}
		for _, s := range m.PolicyDefinition[name].Statement.Values() {
			conditions, err1 := defined.conditions(s.GetConditions())
			actions, err2 := defined.actions(s.GetActions().GetBgpActions())
			if err := cmp.Or(err1, err2); err != nil {
				return nil, fmt.Errorf("/routing-policy/policy-definitions/policy-definition[name=%s]/statements/statement[name=%s]/%w", name, s.GetName(), err)
			}
			actions.Result = results[s.GetActions().GetPolicyResult()]
			p.Statements = append(p.Statements, policy.Statement{Name: s.GetName(), Conditions: conditions, Actions: actions})
		}
		all[name] = p
	}
	return all, nil
}

// matchSet translates a match-*-set container. One that names no set would
// otherwise match every route.
func matchSet[M any](present bool, container string, defined map[string][]M, name string, how fmt.Stringer) (*policy.Set[M], error) {
	if !present {
		return nil, nil
	}
	members, ok := defined[name]
	if !ok {
		return nil, fmt.Errorf("conditions/%s: it names no set", container)
	}
	return &policy.Set[M]{Members: members, Match: matches[how.String()]}, nil
}

// conditions and actions return errors that start with the rest of the path.
func (s *sets) conditions(m *conditionsModel) (c policy.Conditions, err error) {
	b := cmp.Or(m.GetBgpConditions(), new(model.RoutingPolicy_PolicyDefinition_Statement_Conditions_BgpConditions))
	c = policy.Conditions{
		Protocol: protocols[m.GetInstallProtocolEq()], Validity: validities[b.GetMatchOriginValidity().GetValidity()],
		LocalPref: b.LocalPrefEq, MED: b.MedEq, Origin: origins[b.OriginEq], NextHops: each(b.NextHopIn, address),
	}
	var errs [5]error
	prefixes, neighbors, paths, communities := m.GetMatchPrefixSet(), m.GetMatchNeighborSet(), b.MatchAsPathSet, b.MatchCommunitySet
	c.Prefixes, errs[0] = matchSet(prefixes != nil, "match-prefix-set", s.prefixes, prefixes.GetPrefixSet(), prefixes.GetMatchSetOptions())
	c.Neighbors, errs[1] = matchSet(neighbors != nil, "match-neighbor-set", s.neighbors, neighbors.GetNeighborSet(), neighbors.GetMatchSetOptions())
	c.ASPath, errs[2] = matchSet(paths != nil, "bgp-conditions/match-as-path-set", s.asPaths, paths.GetAsPathSet(), paths.GetMatchSetOptions())
	c.Communities, errs[3] = matchSet(communities != nil, "bgp-conditions/match-community-set", s.communities, communities.GetCommunitySet(), communities.GetMatchSetOptions())
	c.ASPathLength, errs[4] = asPathLength(b.AsPathLength)
	return c, cmp.Or(errs[:]...)
}

func asPathLength(m *model.RoutingPolicy_PolicyDefinition_Statement_Conditions_BgpConditions_AsPathLength) (*policy.Range, error) {
	switch {
	case m == nil:
		return nil, nil
	case m.Value == nil || m.Operator == model.PolicyTypes_ATTRIBUTE_COMPARISON_UNSET:
		return nil, errors.New("conditions/bgp-conditions/as-path-length: it needs both an operator and a value")
	case m.Operator == model.PolicyTypes_ATTRIBUTE_COMPARISON_ATTRIBUTE_GE:
		return &policy.Range{Min: *m.Value, Max: math.MaxUint32}, nil
	case m.Operator == model.PolicyTypes_ATTRIBUTE_COMPARISON_ATTRIBUTE_LE:
		return &policy.Range{Max: *m.Value}, nil
	}
	return &policy.Range{Min: *m.Value, Max: *m.Value}, nil
}

func (s *sets) actions(m *actionsModel) (a policy.Actions, err error) {
	if m == nil {
		return a, nil
	}
	a = policy.Actions{LocalPref: m.SetLocalPref, Origin: origins[m.SetRouteOrigin]}
	if p := m.SetAsPathPrepend; p != nil {
		a.Prepend = &policy.Prepend{AS: p.GetAsn(), Count: cmp.Or(p.GetRepeatN(), 1)}
	}
	if hop, ok := m.SetNextHop.(model.UnionString); ok {
		a.NextHop = address(string(hop))
	} else {
		a.NextHopSelf = m.SetNextHop != nil
	}
	if a.MED, err = setMED(m); err != nil {
		return a, fmt.Errorf("actions/bgp-actions/config/set-med: %w", err)
	}
	if a.Communities, err = s.setCommunity(m.SetCommunity); err != nil {
		return a, fmt.Errorf("actions/bgp-actions/set-community: %w", err)
	}
	if err := bgp.ValidateStatement(policy.Statement{Actions: a}); err != nil {
		return a, fmt.Errorf("actions/bgp-actions: %w", err)
	}
	return a, nil
}

func setMED(m *actionsModel) (*policy.MEDChange, error) {
	hasAction := m.SetMedAction != model.BgpPolicy_BgpSetMedAction_UNSET
	switch value := m.SetMed.(type) {
	case model.UnionUint32:
		return &policy.MEDChange{Operation: operations[m.SetMedAction.String()], Value: uint32(value)}, nil
	case model.UnionString:
		n, err := strconv.ParseUint(string(value[1:]), 10, 32)
		if err != nil || hasAction {
			return nil, fmt.Errorf("%s must fit in 32 bits, and its sign takes the place of set-med-action", value)
		}
		if value[0] == '-' {
			return &policy.MEDChange{Operation: policy.Remove, Value: uint32(n)}, nil
		}
		return &policy.MEDChange{Operation: policy.Add, Value: uint32(n)}, nil
	}
	if hasAction {
		return nil, errors.New("set-med-action needs it")
	}
	return nil, nil
}

func (s *sets) setCommunity(m *model.RoutingPolicy_PolicyDefinition_Statement_Actions_BgpActions_SetCommunity) (*policy.CommunityChange, error) {
	if m == nil {
		return nil, nil
	}
	inline, names := m.GetInline().GetCommunities(), m.GetReference().GetCommunitySetRefs()
	switch {
	case m.Options == model.BgpPolicy_BgpSetCommunityOptionType_UNSET:
		return nil, errors.New("config/options must be ADD, REMOVE or REPLACE")
	case m.Method == model.SetCommunity_Method_INLINE && len(names) > 0 || m.Method == model.SetCommunity_Method_REFERENCE && len(inline) > 0:
		return nil, fmt.Errorf("the method is %v, but communities are given the other way", m.Method)
	}
	change := &policy.CommunityChange{Operation: operations[m.Options.String()], Communities: each(inline, community)}
	for _, name := range names {
		change.Communities = append(change.Communities, s.communities[name]...)
	}
	return change, nil
}
