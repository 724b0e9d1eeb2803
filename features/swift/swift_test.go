package swift

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/swift/internal/settings"
	"github.com/nosd-router/nosd/plugins"
)

var primary = netip.MustParseAddr("192.0.2.1")

// rig is the plugin and a daemon for it, on a fake clock.
type rig struct {
	t *testing.T
	*plugin

	leases   map[string]time.Time
	monitor  bool
	links    []plugins.Link
	encodes  int
	forbid   []netip.Addr
	caughtUp chan struct{}
	paths    map[netip.Prefix][]uint32
	reported model.Features_Swift
}

const small = `"burst-start": 100, "inference-interval": 200, "min-link-prefixes": 100, "history-horizon": 0`

func run(t *testing.T, leaves string, script func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, leases: map[string]time.Time{}, caughtUp: make(chan struct{}), paths: map[netip.Prefix][]uint32{}}
		r.plugin = newPlugin(r, 3)
		r.configure(leaves)
		r.feed(plugins.Reset, nil)
		r.feed(plugins.Synced, nil)
		script(r)
	})
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) configure(leaves string) {
	r.check(r.handle(r.t.Context(), plugins.Config(`{"config": {`+leaves+`}}`)))
}

func (r *rig) feed(kind plugins.UpdateKind, prefixes []netip.Prefix) {
	if prefixes == nil {
		prefixes = []netip.Prefix{{}}
	}
	for _, p := range prefixes {
		r.check(r.update(r.t.Context(), &plugins.Update{Kind: kind, Peer: primary, Prefix: p, ASPath: r.paths[p], Time: time.Now()}))
	}
}

func (r *rig) announce(n int, path ...uint32) (prefixes []netip.Prefix) {
	for range n {
		i := len(r.paths)
		p := netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i)}), 24)
		prefixes, r.paths[p] = append(prefixes, p), path
	}
	r.feed(plugins.Announced, prefixes)
	return prefixes
}

// pass lets seconds go by, as Run would.
func (r *rig) pass(seconds int) {
	for tick := time.Tick(time.Second); seconds > 0; {
		select {
		case s := <-r.settled:
			r.check(r.fallBack(r.t.Context(), s))
		case <-tick:
			r.check(r.handle(r.t.Context(), plugins.Tick{}))
			seconds--
		}
	}
}

func (r *rig) observe(failed bool, prefixes ...netip.Prefix) {
	var o plugins.Observations
	for _, p := range prefixes {
		o = append(o, plugins.Observation{Prefix: p, Failed: failed})
	}
	r.check(r.handle(r.t.Context(), o))
}

func (r *rig) expectDiverted(want ...string) {
	r.t.Helper()
	maps.DeleteFunc(r.leases, func(_ string, until time.Time) bool { return until.Before(time.Now()) })
	if got := slices.Sorted(maps.Keys(r.leases)); !slices.Equal(got, want) {
		r.t.Fatalf("diverted %v, want %v", got, want)
	}
}

func name(s plugins.Subject) string { return fmt.Sprintf("%d-%d", s.From, s.To) }

func (r *rig) Assert(_ context.Context, evidence ...plugins.Evidence) error {
	for _, e := range evidence {
		r.leases[name(e.Subject)], r.monitor = time.Now().Add(e.Lease), e.MonitorOnly
	}
	return nil
}

func (r *rig) Clear(_ context.Context, subjects ...plugins.Subject) error {
	for _, s := range subjects {
		delete(r.leases, name(s))
	}
	return nil
}

func (r *rig) EncodeLinks(_ context.Context, links []plugins.Link) error {
	r.links = links
	r.encodes++
	return nil
}

func (r *rig) SetBackupPolicy(_ context.Context, _, forbid []netip.Addr) error {
	r.forbid = forbid
	return nil
}

func (r *rig) Lookup(_ context.Context, prefixes ...netip.Prefix) (routes []plugins.Route, _ error) {
	for _, p := range prefixes {
		routes = append(routes, plugins.Route{Prefix: p, Paths: []plugins.Path{{Peer: primary, ASPath: r.paths[p]}}})
	}
	return routes, nil
}

func (r *rig) Settle(ctx context.Context) error {
	select {
	case <-r.caughtUp:
	case <-ctx.Done():
	}
	return ctx.Err()
}

// SetState holds every state that the plugin publishes against the model.
func (r *rig) SetState(_ context.Context, state any) error {
	text, err := json.Marshal(state)
	if err != nil {
		return err
	}
	r.reported = model.Features_Swift{}
	return config.Unmarshal(text, &r.reported)
}

func (r *rig) expectPhase(want string) {
	r.t.Helper()
	if got := r.reported.GetNeighbor(primary.String()).GetPhase().String(); got != want {
		r.t.Fatalf("the phase is %s, want %s", got, want)
	}
}

// load gives the session a table with one heavy branch, which it returns.
func (r *rig) load() []netip.Prefix {
	r.announce(500, 2, 5)
	behind := r.announce(1000, 2, 5, 6)
	r.pass(2)
	return behind
}

func TestARerouteLastsUntilTheTableHasCaughtUp(t *testing.T) {
	run(t, small, func(r *rig) {
		behind := r.load()
		encodes := r.encodes
		r.feed(plugins.Withdrawn, behind[:199])
		r.expectDiverted()
		r.feed(plugins.Withdrawn, behind[199:200])
		r.expectDiverted("5-6")
		for some := range slices.Chunk(behind[200:], 20) {
			r.pass(1)
			r.feed(plugins.Withdrawn, some)
		}
		r.expectPhase(bursting)
		if b := r.reported.GetBurst(1); r.encodes != encodes || b.GetPredictedWithdrawals() != 800 || !slices.Equal(b.Links, []string{"5-6"}) {
			t.Errorf("%d encodings during the burst, which shows as %s", r.encodes-encodes, config.Marshal(b))
		}
		r.pass(60)
		r.expectPhase(settling)
		r.expectDiverted("5-6")
		close(r.caughtUp)
		r.pass(1)
		r.expectPhase(quiet)
		r.expectDiverted()
	})
}

func TestABacklogIsNotSilence(t *testing.T) {
	run(t, small, func(r *rig) {
		behind := r.load()
		sent := time.Now()
		for _, p := range behind[:300] {
			r.check(r.update(r.t.Context(), &plugins.Update{Kind: plugins.Withdrawn, Peer: primary, Prefix: p, Time: sent}))
			r.pass(1)
		}
		r.expectDiverted("5-6")
		r.expectPhase(bursting)
	})
}

func TestACorrectionClearsWhatItReplaces(t *testing.T) {
	run(t, small, func(r *rig) {
		deep := r.announce(300, 2, 5, 6, 8)
		behind := r.load()
		r.feed(plugins.Withdrawn, deep[:200])
		r.expectDiverted("6-8")
		r.feed(plugins.Withdrawn, behind[:400])
		r.expectDiverted("5-6")
	})
}

func TestAPluginThatStartsInMidBurstStillReroutes(t *testing.T) {
	run(t, small, func(r *rig) {
		r.feed(plugins.Reset, nil)
		r.announce(500, 2, 5)
		behind := r.announce(1000, 2, 5, 6)
		r.feed(plugins.Withdrawn, behind[:150])
		r.feed(plugins.Synced, nil)
		r.feed(plugins.Withdrawn, behind[150:200])
		r.expectDiverted("5-6")
	})
}

func TestPolicyRejectionsAreNoBurst(t *testing.T) {
	run(t, small, func(r *rig) {
		r.feed(plugins.Rejected, r.load())
		r.pass(1)
		r.expectPhase(quiet)
	})
}

func TestTheHeaviestLinksGetTheDataPlanesRoom(t *testing.T) {
	run(t, small, func(r *rig) {
		r.announce(300, 2, 4)
		light := r.announce(250, 2, 3)
		r.load()
		if got := fmt.Sprint(r.links); got != "[{192.0.2.1 2 5} {192.0.2.1 5 6} {192.0.2.1 2 4}]" {
			t.Errorf("encoded %s", got)
		}
		r.feed(plugins.Withdrawn, light)
		r.expectDiverted()
	})
}

func TestASessionThatFlapsKeepsItsLinks(t *testing.T) {
	run(t, small, func(r *rig) {
		r.load()
		encodes := r.encodes
		r.feed(plugins.PeerDown, nil)
		r.pass(45)
		if r.load(); r.encodes != encodes {
			t.Errorf("encoded %d more times", r.encodes-encodes)
		}
		r.feed(plugins.PeerDown, nil)
		if r.pass(62); len(r.links) > 0 || len(r.reported.Neighbor) > 0 {
			t.Errorf("%v are left of a neighbor that is gone", r.links)
		}
	})
}

func TestMonitorOnlyLeavesTheDataPlaneAlone(t *testing.T) {
	const policy = small + `, "forbidden-backups": ["192.0.2.9"]`
	run(t, policy+`, "monitor-only": true`, func(r *rig) {
		r.feed(plugins.Withdrawn, r.load()[:200])
		if r.expectDiverted("5-6"); !r.monitor || len(r.links)+len(r.forbid) > 0 {
			t.Errorf("monitor-only: %v, with %v and %v", r.monitor, r.links, r.forbid)
		}
		if r.configure(policy); r.monitor || len(r.links) != 2 || len(r.forbid) != 1 {
			t.Errorf("monitor-only: %v, with %v and %v", r.monitor, r.links, r.forbid)
		}
	})
}

func TestDataPlaneEvidence(t *testing.T) {
	run(t, small, func(r *rig) {
		watched := slices.Concat(r.announce(1, 2, 5, 6, 71), r.announce(1, 2, 5, 6, 72), r.announce(1, 2, 5, 6, 73))
		behind := r.load()
		r.observe(true, watched...)
		r.expectDiverted()
		r.configure(small + `, "use-data-plane-evidence": true`)
		r.expectDiverted("5-6")
		r.observe(true, watched[0])
		r.expectDiverted()
		r.observe(true, watched...)
		r.pass(30)
		r.expectDiverted("5-6")

		// BGP takes the witnesses away before there is enough for an inference.
		r.feed(plugins.Withdrawn, slices.Concat(behind[:150], watched))
		r.observe(false, watched...)
		r.expectDiverted("5-6")
		close(r.caughtUp)
		r.pass(12)
		r.expectDiverted()
	})
}

func TestTheModelHasTheAlgorithmsDefaults(t *testing.T) {
	fromModel, err1 := settings.Parse(config.Feature(&model.Device{}, "swift"))
	own, err2 := settings.Parse(nil)
	if err1 != nil || err2 != nil || !reflect.DeepEqual(fromModel, own) {
		t.Errorf("the model gives %+v (%v), and the code %+v (%v)", fromModel, err1, own, err2)
	}
}

func TestCheck(t *testing.T) {
	for leaves, want := range map[string]string{
		`"burst-stop": 1500`:         "must be less than burst-start",
		`"max-burst-duration": 5000`: "must be longer than burst-window",
		`"preferred-backups": ["::1"], "forbidden-backups": ["::1"]`: "in both",
	} {
		if err := Check([]byte(`{"config": {` + leaves + `}}`)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", leaves, err, want)
		}
	}
}
