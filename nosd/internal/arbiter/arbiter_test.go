package arbiter

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

var eth1 = Subject{Kind: Port, Port: "eth1"}

// rig is an arbiter on a fake clock, and its own actuator.
type rig struct {
	*Arbiter
	t *testing.T

	state   sync.Mutex
	avoided map[Subject]bool
	calls   int
	refuse  error
}

func run(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{Arbiter: New(slog.New(slog.DiscardHandler)), t: t, avoided: map[Subject]bool{}}
		defer r.Close()
		r.Register(Port, r)
		r.Configure(Settings{HoldDown: time.Second, MaxHoldDown: 4 * time.Second})
		test(r)
	})
}

func (r *rig) Steer(changes []Change) (effects []Effect, err error) {
	r.state.Lock()
	defer r.state.Unlock()
	if r.calls++; r.refuse != nil {
		return nil, r.refuse
	}
	for _, c := range changes {
		r.avoided[c.Subject] = c.Bad
		effects = append(effects, Effect{Writes: 1, Traffic: func() Traffic { return Traffic{Prefixes: 7} }})
	}
	return effects, nil
}

func (r *rig) locked(do func()) {
	r.state.Lock()
	defer r.state.Unlock()
	do()
}

func (r *rig) assert(e ...Evidence) {
	r.t.Helper()
	if err := r.Assert(e...); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) after(d time.Duration, avoided bool) {
	r.t.Helper()
	time.Sleep(d)
	synctest.Wait()
	r.state.Lock()
	defer r.state.Unlock()
	if r.avoided[eth1] != avoided {
		r.t.Fatalf("after %v more, avoided is %v", d, !avoided)
	}
}

func (r *rig) wantEvents(want ...string) {
	r.t.Helper()
	var got []string
	for _, e := range r.Events() {
		got = append(got, fmt.Sprintf("%s %s: %s", e.Action, e.Source, e.Reason))
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("events are %q, want %q", got, want)
	}
}

func TestALeaseRunsOutUnlessRenewed(t *testing.T) {
	run(t, func(r *rig) {
		e := Evidence{Source: "fancy", Subject: eth1, Reason: "loss", Lease: 3 * time.Second}
		for range 5 {
			r.assert(e)
			r.after(2*time.Second, true)
		}
		r.after(2*time.Second-1, true) // the rest of the lease, then the hold-down
		r.after(1, false)
		r.wantEvents("reroute fancy: loss", "restore fancy: lease expired")
		if r.calls != 2 {
			t.Errorf("renewals reached the data plane: %d writes", r.calls)
		}
	})
}

func TestASubjectIsAvoidedWhileAnyDetectorObjects(t *testing.T) {
	run(t, func(r *rig) {
		r.assert(Evidence{Source: "link", Subject: eth1, Reason: "down"})
		r.assert(Evidence{Source: "fancy", Subject: eth1, Reason: "loss"})
		r.Clear("link", eth1)
		r.after(time.Hour, true)
		if got := r.Reroutes(); len(got) != 1 || got[0].Cause.Prefixes != 7 || len(got[0].Evidence) != 1 {
			t.Errorf("reroutes are %+v", got)
		}
		r.Clear("fancy", eth1)
		r.after(time.Second, false)
		r.wantEvents("reroute link: down", "observe fancy: loss", "restore fancy: evidence withdrawn")
	})
}

func TestFlapsLengthenTheHoldDownAndCalmResetsIt(t *testing.T) {
	run(t, func(r *rig) {
		flap := func(hold time.Duration) {
			r.assert(Evidence{Source: "link", Subject: eth1})
			r.Clear("link", eth1)
			r.after(hold-1, true)
			r.after(1, false)
		}
		for _, seconds := range []int{1, 2, 4, 4} {
			flap(time.Duration(seconds) * time.Second)
		}
		r.after(8*time.Second, false)
		if r.mu.Lock(); len(r.dockets) != 0 {
			t.Errorf("%d subjects are remembered", len(r.dockets))
		}
		r.mu.Unlock()
		flap(time.Second)
	})
}

func TestMonitorOnlyMovesNothing(t *testing.T) {
	run(t, func(r *rig) {
		e := Evidence{Source: "blink", Subject: eth1, Reason: "stall", MonitorOnly: true}
		r.assert(e)
		r.after(time.Minute, false)
		e.MonitorOnly = false
		r.assert(e)
		r.after(0, true)
		e.MonitorOnly = true
		r.assert(e)
		r.after(time.Second, false)
		r.wantEvents("observe blink: stall", "reroute blink: stall", "restore blink: now monitor-only")
	})
}

func TestARefusedDecisionIsRetried(t *testing.T) {
	run(t, func(r *rig) {
		r.refuse = errors.New("driver gone")
		var heard []Change
		r.Subscribe(func(c Change) { heard = append(heard, c) })
		r.assert(Evidence{Source: "link", Subject: eth1, Reason: "down"})
		r.after(time.Second, false)
		r.locked(func() { r.refuse = nil })
		r.after(retryInterval, true)
		r.locked(func() { clear(r.avoided) })
		r.Reprogram()
		r.after(0, true)
		r.wantEvents("fail link: driver gone", "reroute link: down")
		if !slices.Equal(heard, []Change{{Subject: eth1, Bad: true, Source: "link"}}) {
			t.Errorf("the listener heard %v", heard)
		}
	})
}

func TestBadEvidenceIsRefusedWhole(t *testing.T) {
	run(t, func(r *rig) {
		flood := []Evidence{{Subject: eth1, Lease: time.Second}}
		for i := range MaxSubjects {
			flood = append(flood, Evidence{Subject: Subject{Kind: Port, From: uint32(i)}, Lease: time.Second})
		}
		for _, batch := range [][]Evidence{{{Subject: eth1}, {Subject: Subject{Kind: "moon"}}}, {{Subject: eth1, Lease: -1}}, flood} {
			if err := r.Assert(batch...); err == nil {
				t.Errorf("a batch of %d was taken", len(batch))
			}
			r.after(0, false)
		}
	})
}

func TestOnlyRecentEventsAreKept(t *testing.T) {
	run(t, func(r *rig) {
		for i := range RecentEvents + 10 {
			r.assert(Evidence{Source: "link", Subject: Subject{Kind: Port, Port: fmt.Sprint(i)}})
		}
		if events := r.Events(); len(events) != RecentEvents || events[0].ID != 11 {
			t.Errorf("%d events, from number %d", len(events), events[0].ID)
		}
		if n := r.Totals()[Total{"link", Rerouted}]; n != RecentEvents+10 {
			t.Errorf("counted %d", n)
		}
	})
}

func TestSubjectString(t *testing.T) {
	peer := netip.MustParseAddr("192.0.2.1")
	for want, s := range map[string]Subject{
		"port eth1":                 eth1,
		"neighbor 192.0.2.1":        {Kind: Neighbor, Addr: peer},
		"as-link 5-6 via 192.0.2.1": {Kind: ASLink, Addr: peer, From: 5, To: 6},
		"entry 10.0.0.0/8 on eth1":  {Kind: "entry", Prefix: netip.MustParsePrefix("10.0.0.0/8"), Port: "eth1"},
	} {
		if s.String() != want {
			t.Errorf("got %q, want %q", s, want)
		}
	}
}
