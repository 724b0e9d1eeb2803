package fancy

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/features/fancy/internal/monitor"
	"github.com/nosd-router/nosd/plugins"
)

const (
	// maxAlarms is the most that the daemon takes from a plugin.
	maxAlarms = 1024
	// alarmPrefixes is how many prefixes the text of an alarm spells out.
	alarmPrefixes = 4
)

// report is a finding, as operators see it.
type report struct {
	monitor.Finding
	id      uint32
	cleared time.Time
}

func (r report) stands() bool { return r.cleared.IsZero() }

func (r report) wholeLink() bool {
	return r.Scope == monitor.ScopeLink || r.Scope == monitor.ScopeUnreachable
}

// entryPrefixes leaves out those of a whole link, which are only a sample.
func (r report) entryPrefixes() []netip.Prefix {
	if r.wholeLink() {
		return nil
	}
	return r.Prefixes
}

func (r report) subject(port string) plugins.Subject {
	switch {
	case r.wholeLink():
		return plugins.Subject{Kind: plugins.KindPort, Port: port}
	case r.Scope == monitor.ScopePrefix:
		return plugins.Subject{Kind: plugins.KindFancyPrefix, Port: port, Prefix: r.Prefixes[0]}
	}
	return plugins.Subject{Kind: plugins.KindFancyPath, Port: port, Name: r.Paths[0].String()}
}

func (r report) reason() string {
	loss := fmt.Sprintf("lost %d of %d packets", r.Lost, r.Sent)
	switch {
	case r.Scope == monitor.ScopeUnreachable:
		return "the neighbor answers neither FANcY nor ping"
	case r.wholeLink():
		return "uniform loss: " + loss
	case len(r.Prefixes) == 0:
		return loss
	}
	var names []string
	for _, p := range r.Prefixes[:min(len(r.Prefixes), alarmPrefixes)] {
		names = append(names, p.String())
	}
	if more := len(r.Prefixes) - len(names); more > 0 {
		names = append(names, fmt.Sprintf("and %d more", more))
	}
	return loss + " for " + strings.Join(names, ", ")
}

func (r report) alarm(port string) plugins.Alarm {
	a := plugins.Alarm{ID: port + "/link", Resource: port, Severity: plugins.Critical, Text: port + ": " + r.reason()}
	if s := r.subject(port); r.Scope == monitor.ScopePrefix {
		a.ID, a.Severity = port+"/"+s.Prefix.String(), plugins.Major
	} else if r.Scope == monitor.ScopePath {
		a.ID, a.Severity = port+"/"+s.Name, plugins.Major
	}
	return a
}

// object is a node of the tree in config/yang/nosd-fancy.yang, as RFC 7951 JSON,
// in which 64-bit numbers are strings.
type object = map[string]any

func wide(n uint64) string { return strconv.FormatUint(n, 10) }

func (r report) state() object {
	state := object{
		"id": r.id, "scope": r.Scope, "sent-packets": wide(r.Sent), "lost-packets": wide(r.Lost),
		"sent-probes": wide(r.ProbesSent), "lost-probes": wide(r.ProbesLost),
	}
	for leaf, t := range map[string]time.Time{"first-loss": r.FirstLoss, "detected": r.Detected, "last-loss": r.LastLoss, "cleared": r.cleared} {
		if !t.IsZero() {
			state[leaf] = wide(uint64(t.UnixNano()))
		}
	}
	if r.Sent > 0 {
		state["loss-rate"] = fmt.Sprintf("%.4f", 100*r.LossRate)
	}
	if r.Scope == monitor.ScopePath {
		state["hash-path"] = r.Paths[0].String()
	}
	if prefixes := r.entryPrefixes(); len(prefixes) > 0 {
		state["prefixes"] = prefixes
	}
	return object{"id": r.id, "state": state}
}

func (v view) state(port string) object {
	state := object{"neighbor-state": v.Neighbor, "counters": object{
		"sessions": wide(v.Sessions), "retransmissions": wide(v.Retransmissions), "bad-messages": wide(v.BadMessages),
		"sent-packets": wide(v.Sent), "lost-packets": wide(v.Lost), "excused-packets": wide(v.Excused),
	}}
	if v.Neighbor != monitor.NoNeighbor {
		state["neighbor-mac"], state["round-trip"] = net.HardwareAddr(v.NeighborMAC[:]).String(), v.RoundTrip.Microseconds()
		if v.NeighborAddress.IsValid() {
			state["neighbor-address"] = v.NeighborAddress
		}
	}
	if len(v.Zooms) > 0 {
		zooms := make([]string, len(v.Zooms))
		for i, path := range v.Zooms {
			zooms[i] = path.String()
		}
		state["zooms"] = zooms
	}
	if v.err != nil {
		state["error"] = status.Convert(v.err).Message()
	}
	reports := []object{}
	for _, r := range v.reports {
		reports = append(reports, r.state())
	}
	return object{"name": port, "state": state, "reports": object{"report": reports}}
}

// publication is what the daemon has been given to show.
type publication struct {
	state  object
	alarms []plugins.Alarm
}

// publish sends the state and the alarms, where they have changed.
func (p *plugin) publish(ctx context.Context) error {
	var now publication
	interfaces := []object{}
	for _, name := range slices.Sorted(maps.Keys(p.links)) {
		v := p.links[name].view()
		interfaces = append(interfaces, v.state(name))
		for _, r := range v.reports {
			if r.stands() && len(now.alarms) < maxAlarms {
				now.alarms = append(now.alarms, r.alarm(name))
			}
		}
	}
	state := object{"tree-width": p.layout.Tree.Width, "memory-used": p.layout.Bytes()}
	if p.config.AutoDedicated > 0 {
		state["heaviest-prefixes"] = slices.DeleteFunc(slices.Clone(p.slots), func(s netip.Prefix) bool {
			return slices.Contains(p.config.Dedicated, s)
		})
	}
	now.state = object{"state": state, "interfaces": object{"interface": interfaces}}

	before := p.published
	p.published = now
	if !slices.Equal(now.alarms, before.alarms) {
		if err := p.host.SetAlarms(ctx, now.alarms); err != nil {
			return err
		}
	}
	if p.layout == (monitor.Layout{}) || reflect.DeepEqual(now.state, before.state) {
		return nil
	}
	return p.host.SetState(ctx, now.state)
}
