package blink

import (
	"context"
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/plugins"
)

var a, b, c = netip.MustParsePrefix("10.1.0.0/24"), netip.MustParsePrefix("10.2.0.0/24"), netip.MustParsePrefix("2001:db8::/48")

// router stands in for the daemon and its data plane.
type router struct {
	*testing.T
	plugin *plugin

	watched      []netip.Prefix
	statuses     map[netip.Prefix]plugins.BlinkStatus
	traffic      map[netip.Prefix]uint64
	trafficErr   error
	paths        map[netip.Prefix][]plugins.Path
	evidence     map[netip.Prefix]plugins.Evidence
	observations []plugins.Observation
	alarms       []plugins.Alarm
}

func pathsVia(firstASes ...uint32) (paths []plugins.Path) {
	for _, as := range firstASes {
		paths = append(paths, plugins.Path{ASPath: []uint32{as, 9}})
	}
	return paths
}

func subtree(t *testing.T, leaves string) []byte {
	device, err := config.Parse([]byte("nosd:features: {blink: {config: {enabled: true, " + leaves + "}}}"))
	if err != nil {
		t.Fatal(err)
	}
	return config.Feature(device, "blink")
}

// withRouter runs a test on a fake clock.
func withRouter(t *testing.T, leaves string, test func(*router)) {
	settings := subtree(t, leaves)
	synctest.Test(t, func(t *testing.T) {
		r := &router{
			T: t, statuses: map[netip.Prefix]plugins.BlinkStatus{}, evidence: map[netip.Prefix]plugins.Evidence{},
			paths: map[netip.Prefix][]plugins.Path{a: pathsVia(1, 2), b: pathsVia(1, 2), c: pathsVia(1, 2)},
		}
		r.plugin = newPlugin(r, r, 100)
		r.must(r.plugin.configure(t.Context(), settings))
		test(r)
	})
}

func (r *router) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *router) Assert(_ context.Context, evidence ...plugins.Evidence) error {
	for _, e := range evidence {
		r.evidence[e.Subject.Prefix] = e
	}
	return nil
}

func (r *router) Clear(_ context.Context, subjects ...plugins.Subject) error {
	for _, s := range subjects {
		delete(r.evidence, s.Prefix)
	}
	return nil
}

func (r *router) Lookup(_ context.Context, prefixes ...netip.Prefix) (routes []plugins.Route, _ error) {
	for _, p := range prefixes {
		routes = append(routes, plugins.Route{Prefix: p, Paths: r.paths[p]})
	}
	return routes, nil
}

func (r *router) SetBackupPolicy(context.Context, []netip.Addr, []netip.Addr) error { return nil }

func (r *router) SetObservations(_ context.Context, all []plugins.Observation) error {
	r.observations = all
	return nil
}

func (r *router) SetAlarms(_ context.Context, all []plugins.Alarm) error {
	r.alarms = all
	return nil
}

// SetState fails unless the state fits the model.
func (r *router) SetState(_ context.Context, state any) error {
	text, err := json.Marshal(state)
	if err != nil {
		return err
	}
	return config.Unmarshal(text, &model.Features_Blink{})
}

func (r *router) Watch(_ context.Context, p asic.BlinkParams, prefixes []netip.Prefix, _ bool) error {
	r.watched = prefixes
	return p.Validate()
}

func (r *router) Read(context.Context) (all []plugins.BlinkStatus, _ error) {
	for _, p := range r.watched {
		s := r.statuses[p]
		s.Prefix = p
		all = append(all, s)
	}
	return all, nil
}

func (r *router) Traffic(context.Context) (map[netip.Prefix]uint64, error) {
	return r.traffic, r.trafficErr
}

func (r *router) pass(seconds int) {
	for range seconds {
		time.Sleep(time.Second)
		r.must(r.plugin.tick(r.Context()))
	}
}

func (r *router) set(p netip.Prefix, s asic.BlinkStatus) {
	r.statuses[p] = plugins.BlinkStatus{BlinkStatus: s}
}

var (
	flowing  = asic.BlinkStatus{Flows: 60, Progressing: 58, Retransmitting: 1}
	stalling = asic.BlinkStatus{Flows: 60, Retransmitting: 50}
	rerouted = asic.BlinkStatus{Phase: asic.BlinkRerouted, Stalled: 1, Flows: 60, Progressing: 60}
	stranded = asic.BlinkStatus{Phase: asic.BlinkStranded, Flows: 60, Retransmitting: 50}
)

func (r *router) fail(p netip.Prefix, kind asic.BlinkEventKind, then asic.BlinkStatus) {
	r.set(p, then)
	r.must(r.plugin.found(r.Context(), []plugins.BlinkFinding{{Prefix: p, Kind: kind, Time: time.Now(), Retransmitting: 32}}))
}

func (r *router) expectEvidence(want ...netip.Prefix) {
	r.Helper()
	if got := slices.SortedFunc(maps.Keys(r.evidence), netip.Prefix.Compare); !slices.Equal(got, want) {
		r.Fatalf("there is evidence against %v, want %v", got, want)
	}
}

const threePrefixes = `prefixes: [10.1.0.0/24, 10.2.0.0/24, "2001:db8::/48"]`

func TestFallsBackAfterTheHoldTime(t *testing.T) {
	withRouter(t, threePrefixes+", hold-time: 10000", func(r *router) {
		r.fail(a, asic.BlinkFailure, rerouted)
		r.pass(9)
		r.expectEvidence(a)
		// The verdict outlasts the evidence by the arbiter's hold-down.
		r.pass(3)
		r.expectEvidence()
		r.set(a, flowing)
		if r.pass(1); len(r.plugin.incidents) > 0 {
			r.Error("the incident is kept")
		}
	})
}

func TestFallsBackWhenTheRouteChanges(t *testing.T) {
	withRouter(t, threePrefixes, func(r *router) {
		r.fail(a, asic.BlinkFailure, rerouted)
		r.fail(b, asic.BlinkNoBackup, stranded)
		if len(r.alarms) != 1 || r.alarms[0].Resource != b.String() {
			r.Errorf("the alarms are %v", r.alarms)
		}
		r.paths[a], r.paths[b] = pathsVia(1, 3), pathsVia(1, 3)
		r.pass(1)
		r.expectEvidence(a)
		r.paths[a] = pathsVia(3)
		r.pass(1)
		if r.expectEvidence(); len(r.alarms) > 0 {
			r.Errorf("the alarms are %v", r.alarms)
		}
	})
}

func TestAdoptsAVerdict(t *testing.T) {
	withRouter(t, threePrefixes, func(r *router) {
		r.set(c, rerouted)
		r.pass(1)
		r.expectEvidence(c)
	})
}

func TestAStrandedPrefixIsWatchedAgainOnceItRecovers(t *testing.T) {
	withRouter(t, threePrefixes, func(r *router) {
		recovered := flowing
		recovered.Phase = asic.BlinkStranded
		r.fail(a, asic.BlinkNoBackup, stranded)
		r.fail(b, asic.BlinkNoBackup, stranded)
		r.fail(c, asic.BlinkNoBackup, stranded)
		r.set(a, recovered)
		// Another detector has moved this one, so its primary may still be broken.
		r.statuses[b] = plugins.BlinkStatus{BlinkStatus: recovered, Path: 1}
		r.pass(1)
		r.expectEvidence(a, b, c)
		r.pass(2)
		r.expectEvidence(b, c)
		if slices.Contains(r.observations, plugins.Observation{Prefix: a, Failed: true}) {
			r.Errorf("the observations are %v", r.observations)
		}
	})
}

func TestANewProcessKeepsTheAutomaticChoice(t *testing.T) {
	const leaves = "automatic-prefixes: 1, selection-interval: 1000"
	settings := subtree(t, leaves)
	withRouter(t, leaves, func(r *router) {
		r.traffic = map[netip.Prefix]uint64{a: 500}
		r.pass(2)
		r.fail(a, asic.BlinkFailure, rerouted)
		r.traffic, r.plugin = nil, newPlugin(r, r, 100)
		clear(r.evidence)
		r.must(r.plugin.configure(r.Context(), settings))
		r.pass(5)
		r.expectEvidence(a)
	})
}

func TestADataPlaneThatCannotSampleStillWatches(t *testing.T) {
	withRouter(t, threePrefixes+", automatic-prefixes: 1, selection-interval: 1000", func(r *router) {
		r.trafficErr = asic.ErrUnsupported
		if r.pass(3); len(r.watched) != 3 || len(r.alarms) != 1 {
			r.Errorf("%v are watched, and the alarms are %v", r.watched, r.alarms)
		}
		r.trafficErr = nil
		if r.pass(1); len(r.alarms) > 0 {
			r.Errorf("the alarms are %v", r.alarms)
		}
	})
}

func TestObservations(t *testing.T) {
	withRouter(t, threePrefixes, func(r *router) {
		r.set(b, flowing)
		// Flows that get through on a backup say nothing of the primary.
		r.statuses[c] = plugins.BlinkStatus{BlinkStatus: flowing, Path: 1}
		r.fail(a, asic.BlinkFailure, rerouted)
		if want := []plugins.Observation{{Prefix: a, Failed: true}, {Prefix: b}}; !slices.Equal(r.observations, want) {
			r.Errorf("the observations are %v, want %v", r.observations, want)
		}
	})
}

func TestFailuresThatMoveNothingSteerNoOtherDetector(t *testing.T) {
	for leaves, kind := range map[string]asic.BlinkEventKind{", monitor-only: true": asic.BlinkObserved, "": asic.BlinkCapped} {
		withRouter(t, threePrefixes+leaves, func(r *router) {
			r.fail(a, kind, stalling)
			r.fail(a, kind, stalling)
			r.pass(2)
			if !r.evidence[a].MonitorOnly || len(r.observations) > 0 || r.plugin.journal.failures != 1 || (len(r.alarms) == 1) != (kind == asic.BlinkCapped) {
				r.Errorf("evidence %v, observations %v, alarms %v, %d failures", r.evidence, r.observations, r.alarms, r.plugin.journal.failures)
			}
			r.set(a, flowing)
			r.pass(1)
			r.expectEvidence()
		})
	}
}

func TestAutomaticChoice(t *testing.T) {
	withRouter(t, "automatic-prefixes: 1, selection-interval: 1000", func(r *router) {
		expect := func(why string, traffic map[netip.Prefix]uint64, want ...netip.Prefix) {
			r.traffic = traffic
			if r.pass(10); !slices.Equal(r.watched, want) {
				r.Fatalf("%s: %v are watched, want %v", why, r.watched, want)
			}
		}
		r.paths[c] = pathsVia(1)
		expect("too quiet", map[netip.Prefix]uint64{b: 50})
		expect("the busiest has no backup", map[netip.Prefix]uint64{a: 500, b: 400, c: 9000}, a)
		expect("a little busier", map[netip.Prefix]uint64{a: 500, b: 900}, a)
		expect("much busier", map[netip.Prefix]uint64{a: 500, b: 2000}, b)
		r.fail(b, asic.BlinkFailure, rerouted)
		expect("failed", map[netip.Prefix]uint64{a: 5000}, b)
	})
}

func TestSettings(t *testing.T) {
	s, err := parseSettings(subtree(t, ""))
	want := asic.DefaultBlinkParams()
	want.HoldTime, want.SampleOneIn = want.HoldTime+backstop, 64
	if err != nil || s.params() != want || s.automatic() != defaultAutomatic {
		t.Errorf("the defaults are %+v (%v), want %+v", s.params(), err, want)
	}
	for leaves, want := range map[string]string{
		"cells: 16, threshold: 20":                                       "threshold is 20, and must be from 1 to 16",
		"preferred-backups: [192.0.2.1], forbidden-backups: [192.0.2.1]": "192.0.2.1 is both",
	} {
		if err := Check(subtree(t, leaves)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", leaves, err, want)
		}
	}
}
