package filter

import (
	"cmp"
	"fmt"
	"math"

	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

func compileActions(a *policy.Actions) (actions []func(*Route), err error) {
	if a.Origin != nil && *a.Origin > policy.OriginIncomplete {
		return nil, fmt.Errorf("there is no origin %d", *a.Origin)
	}
	if a.NextHop.IsUnspecified() || a.NextHop.IsMulticast() {
		return nil, fmt.Errorf("%v cannot be a next hop", a.NextHop)
	}
	when := func(present bool, action func(*Route)) {
		if present {
			actions = append(actions, action)
		}
	}
	when(a.LocalPref != nil, func(r *Route) { r.LocalPref, r.HasLocalPref = *a.LocalPref, true })
	when(a.MED != nil, func(r *Route) { r.MED, r.HasMED, r.MEDSet = changeMED(r.MED, a.MED), true, true })
	when(a.Origin != nil, func(r *Route) { r.Origin = uint8(*a.Origin) })
	when(a.Prepend != nil, func(r *Route) {
		r.ASPath = r.ASPath.Prepend(cmp.Or(a.Prepend.AS, r.LocalAS), a.Prepend.Count)
	})
	when(a.NextHop.IsValid(), func(r *Route) {
		if wire.FamilyOf(a.NextHop) == r.Family {
			r.NextHop, r.NextHopSet, r.NextHopSelf = a.NextHop, true, false
		}
	})
	when(a.NextHopSelf, func(r *Route) { r.NextHopSet, r.NextHopSelf = false, true })
	if a.Communities != nil {
		change, err := compileCommunityChange(a.Communities)
		if err != nil {
			return nil, err
		}
		actions = append(actions, change)
	}
	return actions, nil
}

func changeMED(med uint32, change *policy.MEDChange) uint32 {
	switch change.Operation {
	case policy.Add:
		return med + min(change.Value, math.MaxUint32-med)
	case policy.Remove:
		return med - min(change.Value, med)
	default:
		return change.Value
	}
}
