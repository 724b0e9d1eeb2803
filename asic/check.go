package asic

import (
	"fmt"
	"net/netip"
)

// MaxLabel is the largest MPLS label.
const MaxLabel = 1<<20 - 1

// inRange checks an identifier that must lie from low to high.
func inRange[T ~uint8 | ~uint16 | ~uint32 | ~int](what string, id T, low, high int) error {
	if int(id) < low || int(id) > high {
		return fmt.Errorf("%w: %s %d is not from %d to %d", ErrInvalid, what, id, low, high)
	}
	return nil
}

func firstError(errs ...error) error {
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

// CheckPorts returns an [ErrInvalid] unless a device of this capacity can hold
// ports. It and the other checks let all back ends refuse the same writes.
func (c Capacity) CheckPorts(ports []Port) error {
	byID := make(map[PortID]Port, len(ports))
	for _, p := range ports {
		if _, taken := byID[p.ID]; taken {
			return fmt.Errorf("%w: port %d is there twice", ErrInvalid, p.ID)
		}
		byID[p.ID] = p
		if err := firstError(inRange("port", p.ID, 1, c.Ports), inRange("MTU", p.MTU, 68, 65535)); err != nil {
			return fmt.Errorf("%s: %w", p.Name, err)
		}
	}
	for _, p := range ports {
		if p.Parent == 0 && p.VLAN == 0 {
			continue
		}
		if parent, ok := byID[p.Parent]; !ok || parent.Parent != 0 {
			return fmt.Errorf("%s: %w: its parent %d is not a physical port of the set", p.Name, ErrInvalid, p.Parent)
		}
		if err := inRange("VLAN", p.VLAN, 1, 4094); err != nil {
			return fmt.Errorf("%s: %w", p.Name, err)
		}
	}
	return nil
}

// CheckNextHop returns an [ErrInvalid] unless u fits this capacity.
func (c Capacity) CheckNextHop(u Update[NextHopID, NextHop]) error {
	if err := inRange("next hop", u.Key, 1, c.NextHops); err != nil || u.Delete {
		return err
	}
	lowestPort := 0
	if u.Value.Action == Forward {
		lowestPort = 1
	}
	return firstError(
		inRange("action", u.Value.Action, int(Forward), int(ToRouter)),
		inRange("port", u.Value.Port, lowestPort, c.Ports),
		inRange("label", u.Value.Label, 0, MaxLabel),
	)
}

// CheckGroup returns an [ErrInvalid] unless u fits this capacity.
func (c Capacity) CheckGroup(u Update[GroupID, Group]) error {
	err := inRange("group", u.Key, 1, c.Groups)
	if err != nil || u.Delete {
		return err
	}
	err = inRange("number of members", len(u.Value.Members), 0, c.GroupMembers)
	for _, m := range u.Value.Members {
		err = firstError(err, inRange("next hop", m.NextHop, 1, c.NextHops), inRange("weight", m.Weight, 1, 65535))
	}
	return err
}

// CheckTag returns an [ErrInvalid] unless u fits this capacity.
func (c Capacity) CheckTag(u Update[TagID, Tag]) error {
	err := inRange("tag", u.Key, 1, c.Tags)
	if err != nil || u.Delete {
		return err
	}
	for _, g := range u.Value.Paths {
		err = firstError(err, inRange("group", g, 0, c.Groups))
	}
	for _, l := range u.Value.Links {
		err = firstError(err, inRange("link", l.ID, 0, c.Links), inRange("detour", l.Detour, 0, MaxBackups))
	}
	return err
}

// CheckRoute returns an [ErrInvalid] unless u fits this capacity.
func (c Capacity) CheckRoute(u RouteUpdate) error {
	if !u.Key.IsValid() || u.Key != u.Key.Masked() {
		return invalidPrefix(u.Key)
	}
	if u.Delete {
		return nil
	}
	return firstError(
		inRange("tag", u.Value.Tag, 1, c.Tags),
		inRange("FANcY slot", u.Value.FancySlot, 0, c.FancySlots),
		inRange("Blink slot", u.Value.BlinkSlot, 0, c.BlinkSlots),
	)
}

func invalidPrefix(p netip.Prefix) error {
	return fmt.Errorf("%w: %v is not a prefix with its host bits clear", ErrInvalid, p)
}

// CheckSteering returns an [ErrInvalid] unless s fits this capacity.
func (c Capacity) CheckSteering(s Steering) (err error) {
	for id := range s.Down {
		err = firstError(err, inRange("next hop", id, 1, c.NextHops))
	}
	for id := range s.Diverted {
		err = firstError(err, inRange("link", id, 1, c.Links))
	}
	return err
}

// CheckBlinkSlot returns an [ErrInvalid] unless slot fits this capacity.
func (c Capacity) CheckBlinkSlot(slot uint16) error {
	return inRange("Blink slot", slot, 1, c.BlinkSlots)
}
