// Package state translates what the core knows into the model, for gNMI. It keeps
// nothing: each part is worked out when a client asks for it.
package state

import (
	"reflect"
	"sync/atomic"

	"github.com/openconfig/ygot/ygot"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/internal/ops"
	"github.com/nosd-router/nosd/nosd/internal/core"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// Exporter supplies the state of a core, but for BGP's.
type Exporter struct {
	core *core.Core
	// instance is the name of the default network instance.
	instance atomic.Pointer[string]

	portsChanged, alarmsChanged, decided gnmi.Signal
}

// New returns the exporter of a core.
func New(c *core.Core) *Exporter {
	e := &Exporter{core: c}
	c.Ports.Subscribe(func(*ports.Snapshot) { e.portsChanged.Notify() })
	c.Alarms.Watch(e.alarmsChanged.Notify)
	c.Arbiter.Watch(e.decided.Notify)
	return e
}

// Configure tells the exporter the running configuration.
func (e *Exporter) Configure(device *model.Device) {
	name := "DEFAULT"
	if instance := device.DefaultInstance(); instance != nil {
		name = instance.GetName()
	}
	e.instance.Store(&name)
}

// Sources implements part of [gnmi.Router].
func (e *Exporter) Sources() []gnmi.Source {
	const afts = "/network-instances/network-instance/afts/"
	c := e.core
	return []gnmi.Source{
		{Paths: []string{"/interfaces"}, Fill: e.fillInterfaces, Changed: &e.portsChanged},
		{Paths: []string{"/bfd"}, Fill: e.fillBFD, Changed: &c.BFDChanged},
		{Paths: []string{"/system/alarms"}, Fill: e.fillAlarms, Changed: &e.alarmsChanged},
		{Paths: []string{"/data-plane/state", "/data-plane/tables"}, Fill: e.fillDataPlane},
		{Paths: []string{"/arbiter/reroutes"}, Fill: e.fillReroutes, Changed: &e.decided},
		{Paths: []string{"/arbiter/events"}, Fill: e.fillEvents, Changed: &e.decided},
		{Paths: []string{"/arbiter/totals"}, Fill: e.fillTotals, Changed: &e.decided},
		{Paths: []string{afts + "next-hop-groups", afts + "next-hops"}, Fill: e.fillGroups, Changed: &e.decided},
		{Paths: []string{afts + "ipv4-unicast/ipv4-entry"}, Stream: e.streamer(false), Feed: &c.RoutesWritten},
		{Paths: []string{afts + "ipv6-unicast/ipv6-entry"}, Stream: e.streamer(true), Feed: &c.RoutesWritten},
	}
}

// Operations implements part of [gnmi.Router].
func (e *Exporter) Operations() []gnmi.Operation {
	return []gnmi.Operation{gnmi.NewOperation(ops.Explain, gnmi.ReadOnly, e.explain)}
}

func (e *Exporter) fillAlarms(d *model.Device) {
	for _, a := range e.core.Alarms.List() {
		alarm := d.GetOrCreateSystem().GetOrCreateAlarm(a.ID)
		alarm.Resource, alarm.Text, alarm.TimeCreated = model.NonZero(a.Resource), &a.Text, model.Time(a.Raised)
		alarm.Severity = named[model.E_AlarmTypes_OPENCONFIG_ALARM_SEVERITY](string(a.Severity))
	}
}

func (e *Exporter) fillDataPlane(d *model.Device) {
	plane := d.GetOrCreateDataPlane()
	plane.Program = model.NonZero(e.core.Device.Info().Program)
	for _, u := range e.core.FIB.Usage() {
		table := plane.GetOrCreateTable(u.Table)
		table.Used, table.Capacity = new(uint64(u.Used)), new(uint64(u.Capacity))
		table.Waiting, table.Stale = new(uint64(u.Waiting)), new(uint64(u.Stale))
	}
}

// named returns the value of an enumeration that has a name.
func named[E interface {
	~int64
	ygot.GoEnum
}](name string) E {
	var unset E
	for number, definition := range unset.ΛMap()[reflect.TypeFor[E]().Name()] {
		if definition.Name == name {
			return E(number)
		}
	}
	return unset
}
