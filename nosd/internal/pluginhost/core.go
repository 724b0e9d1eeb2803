// Package pluginhost joins the plugin host to the core and to the model.
package pluginhost

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"sync"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/nosd/internal/alarm"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/core"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// router is the host.Core of a running daemon.
type router struct {
	core *core.Core

	mu sync.Mutex
	// alarms has the IDs that each owner has raised.
	alarms map[string][]string
}

func (r *router) WatchBGP(f func([]bgp.Update)) func() { return r.core.BGP.Watch(f) }

func (r *router) Ports() *pluginv1.Ports {
	m := &pluginv1.Ports{}
	for _, p := range r.core.Ports.Snapshot().Ports {
		port := &pluginv1.Port{Id: uint32(p.ID), Name: p.Name, Up: p.Up, Mac: p.MAC[:], Mtu: uint32(p.MTU)}
		for _, addr := range p.Addresses {
			port.Addresses = append(port.Addresses, addr.String())
		}
		m.Ports = append(m.Ports, port)
	}
	return m
}

func (r *router) Reroutes() *pluginv1.Reroutes {
	m := &pluginv1.Reroutes{}
	for _, reroute := range r.core.Arbiter.Reroutes() {
		if !reroute.Active {
			continue
		}
		s := reroute.Subject
		item := &pluginv1.Reroute{Subject: &pluginv1.Subject{
			Kind: string(s.Kind), Port: s.Port, Address: pluginv1.Text(s.Addr), FromAs: s.From, ToAs: s.To, Prefix: pluginv1.Text(s.Prefix), Name: s.Name,
		}}
		for _, e := range reroute.Evidence {
			if !e.MonitorOnly {
				item.Sources = append(item.Sources, e.Source)
			}
		}
		m.Reroutes = append(m.Reroutes, item)
	}
	return m
}

func (r *router) Capacity() *pluginv1.Capacity {
	info := r.core.Device.Info()
	c := info.Capacity
	return &pluginv1.Capacity{Backend: info.Backend, Links: uint32(c.Links), FancySlots: uint32(c.FancySlots), BlinkSlots: uint32(c.BlinkSlots)}
}

func (r *router) Lookup(prefix netip.Prefix) *pluginv1.Route {
	entry, ok := r.core.FIB.Covering(prefix)
	if !ok {
		return &pluginv1.Route{}
	}
	route := &pluginv1.Route{Prefix: entry.Prefix.String(), Protocol: entry.Protocol}
	if entry.Protocol != fib.BGP {
		for _, group := range entry.Groups {
			for _, hop := range group.NextHops {
				route.Paths = append(route.Paths, &pluginv1.Path{NextHop: pluginv1.Text(hop.Gateway)})
			}
		}
		return route
	}
	// A prefix that is only monitored is in the FIB, but BGP knows it by a shorter one.
	for bits := entry.Prefix.Bits(); bits >= 0 && route.Paths == nil; bits-- {
		learned := r.core.BGP.Route(netip.PrefixFrom(prefix.Addr(), bits))
		for _, p := range learned.Paths {
			route.Prefix = learned.Prefix.String()
			route.Paths = append(route.Paths, &pluginv1.Path{Peer: p.Peer().String(), NextHop: pluginv1.Text(p.NextHop()), AsPath: p.ASPath()})
		}
	}
	return route
}

func (r *router) Walk(port string) iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		leaves := map[asic.GroupID]bool{}
		for _, g := range r.core.FIB.Groups() {
			leaves[g.ID] = slices.ContainsFunc(g.NextHops, func(hop fib.NextHop) bool { return hop.PortName == port })
		}
		for route := range r.core.FIB.All() {
			if (port == "" || leaves[route.Paths[0]]) && !yield(route.Prefix) {
				return
			}
		}
	}
}

func (r *router) Settle(ctx context.Context) error {
	// The FIB writes each batch before it takes the next. What the data plane
	// refuses is retried and raises an alarm; that is no reason to hold a reroute.
	return r.core.BGP.Flush(ctx)
}

func (r *router) Assert(plugin string, messages []*pluginv1.Evidence) error {
	evidence := make([]arbiter.Evidence, len(messages))
	for i, m := range messages {
		subject, err := subjectOf(m.GetSubject())
		if err != nil {
			return err
		}
		evidence[i] = arbiter.Evidence{
			Source: plugin, Subject: subject, Reason: m.GetReason(), Lease: m.GetLease().AsDuration(), MonitorOnly: m.GetMonitorOnly(),
		}
		if m.GetDetected() != nil {
			evidence[i].Detected = m.GetDetected().AsTime()
		}
	}
	return r.core.Arbiter.Assert(evidence...)
}

func (r *router) Clear(plugin string, messages []*pluginv1.Subject) (err error) {
	subjects := make([]arbiter.Subject, len(messages))
	for i, m := range messages {
		if subjects[i], err = subjectOf(m); err != nil {
			return err
		}
	}
	r.core.Arbiter.Clear(plugin, subjects...)
	return nil
}

func subjectOf(m *pluginv1.Subject) (arbiter.Subject, error) {
	s := arbiter.Subject{Kind: arbiter.Kind(m.GetKind()), Port: m.GetPort(), From: m.GetFromAs(), To: m.GetToAs(), Name: m.GetName()}
	if err := errors.Join(s.Addr.UnmarshalText([]byte(m.GetAddress())), s.Prefix.UnmarshalText([]byte(m.GetPrefix()))); err != nil {
		return s, err
	}
	// A subject with a field too few or too many would match no traffic.
	own := arbiter.Subject{Kind: s.Kind}
	switch s.Kind {
	case arbiter.Port:
		own.Port = s.Port
	case arbiter.Neighbor:
		own.Addr = s.Addr
	case arbiter.ASLink:
		if s.Addr.IsValid() && s.From != 0 && s.To != 0 {
			own.Addr, own.From, own.To = s.Addr, s.From, s.To
		}
	case arbiter.Tunnel:
		own.Name = s.Name
	default:
		return s, nil
	}
	if s != own || own == (arbiter.Subject{Kind: s.Kind}) {
		return s, fmt.Errorf("the subject %q does not have the fields of its kind", s)
	}
	return s, nil
}

func (r *router) SetBackupPolicy(plugin string, prefer, forbid []netip.Addr) {
	r.core.FIB.SetBackupPolicy(plugin, fib.BackupPolicy{Prefer: prefer, Forbid: forbid})
}

func (r *router) SetAlarms(owner string, alarms []*pluginv1.Alarm) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var ids []string
	for _, a := range alarms {
		id := owner + "/" + a.GetId()
		ids = append(ids, id)
		r.core.Alarms.Raise(alarm.Alarm{ID: id, Resource: a.GetResource(), Severity: alarm.Severity(a.GetSeverity()), Text: a.GetText()})
	}
	for _, id := range r.alarms[owner] {
		if !slices.Contains(ids, id) {
			r.core.Alarms.Clear(id)
		}
	}
	if r.alarms[owner] = ids; ids == nil {
		delete(r.alarms, owner)
	}
}

func (r *router) Dismiss(plugin string) {
	var subjects []arbiter.Subject
	for _, reroute := range r.core.Arbiter.Reroutes() {
		subjects = append(subjects, reroute.Subject)
	}
	r.core.Arbiter.Clear(plugin, subjects...)
	r.SetBackupPolicy(plugin, nil, nil)
}
