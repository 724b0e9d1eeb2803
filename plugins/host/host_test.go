package host

import (
	"bytes"
	"strings"
	"syscall"
	"testing"
	"time"
)

func gone(pid int) bool { return syscall.Kill(pid, 0) != nil }

func TestAPluginLivesByItsConfiguration(t *testing.T) {
	r := newRig(t, Options{})
	s := spec("one", "idle")
	s.Grants = []string{"widget"}
	r.apply(s)
	first, _ := r.awaitOrder("idle")

	s.Config = []byte("act")
	r.apply(s)
	if status, seen := r.awaitOrder("act"); status.PID != first.PID || seen.Result != "<nil>" || r.raised("one") != 1 {
		t.Errorf("pid %d became %d, with %d alarms: %s", first.PID, status.PID, r.raised("one"), seen.Result)
	}
	r.awaitNotes("attach one", "assert one 6 a [2Jb 1s false", "clear one 192.0.2.1", "policy one[192.0.2.1] []",
		"level=WARN msg=acting plugin=one count=12345678")

	s.Config = []byte("read")
	r.apply(s)
	if _, seen := r.awaitOrder("read"); seen.Result != "50000 [{10.1.0.0/24 bgp [{192.0.2.1 ::1 [2 5]}]}] {rig 9 0 0} <nil>" {
		t.Errorf("read %s", seen.Result)
	}

	r.apply()
	if !gone(first.PID) || r.raised("one") != 0 || len(r.Status()) != 0 {
		t.Error("something is left of a plugin that was turned off")
	}
	r.awaitNotes("detach one", "revoke", "dismiss one")
}

func TestPluginsHearOfPortsReroutesAndEachOther(t *testing.T) {
	r := newRig(t, Options{})
	heard := func(part string, want bool) {
		t.Helper()
		r.await(func(_ Status, s sight) bool { return s.Order != "" && strings.Contains(s.Heard, part) == want })
	}
	r.apply(spec("a", "idle"), spec("b", "act"))
	heard("{10.1.0.0/24 true b}", true)
	heard("{{port eth9 invalid IP 0 0 invalid Prefix } [link]}", true)
	locked(r, func() bool { r.port = "eth7"; return true })
	r.PortsChanged()
	heard("{1 eth7 false [0 0 0 0 0 0] 0 [192.0.2.2/24]}", true)
	r.apply(spec("a", "idle"))
	heard("10.1.0.0/24", false)
}

func TestMonitorOnlyIsEnforced(t *testing.T) {
	r := newRig(t, Options{})
	s := spec("one", "act")
	s.MonitorOnly = true
	r.apply(s)
	r.awaitOrder("act")
	if !r.noted("1s true") || r.noted("policy") || len(r.board.read("").GetObservations()) > 0 {
		t.Error("a monitor-only plugin could move traffic")
	}
}

func TestWhatAPluginMayNotDoIsRefused(t *testing.T) {
	r := newRig(t, Options{})
	r.apply(spec("one", "overstep"))
	_, seen := r.awaitOrder("overstep")
	for _, want := range []string{"a lease of 0s", "a lease of 1h", "a JSON object", "more than the limit", "unknown severity", "needs the grant"} {
		if !strings.Contains(seen.Result, want) {
			t.Errorf("no %q in %s", want, seen.Result)
		}
	}
	if r.noted("assert") {
		t.Error("bad evidence reached the core")
	}
}

func TestAKilledPluginIsRestartedAndResynchronised(t *testing.T) {
	r := newRig(t, Options{})
	r.learn(1000)
	s := spec("one", "act")
	s.Grants = []string{"widget"}
	r.apply(s)
	first, _ := r.awaitOrder("act")
	r.signal(first.PID, syscall.SIGKILL)
	r.learn(500)
	status, _ := r.await(func(st Status, s sight) bool {
		return st.Restarts == 1 && s.Routes == 1500 && s.Order == "act" && r.raised("plugin/one") == 0
	})
	if status.PID == first.PID || status.LastError != "its process ended: signal: killed" {
		t.Errorf("got %+v", status)
	}
	r.Close()
	if !r.noted("detach one") || r.noted("revoke") || r.noted("dismiss") || !gone(status.PID) {
		t.Error("a crash and a shutdown must detach, and leave the data plane alone")
	}
}

func TestFailuresAreExplainedAndRetried(t *testing.T) {
	for name, c := range map[string]struct {
		spec Spec
		want string
	}{
		"panic":          {spec("one", "panic"), "its process ended: exit status 2"},
		"error":          {spec("one", "return"), "bad settings"},
		"no file":        {Spec{Name: "one", Path: "/no/such/plugin"}, "starting /no/such/plugin: no such file"},
		"a folder":       {Spec{Name: "one", Path: "/"}, "not a regular file"},
		"not a plugin":   {Spec{Name: "one", Path: "/bin/true"}, "starting /bin/true: "},
		"wrong checksum": {Spec{Name: "one", Path: "/bin/true", SHA256: bytes.Repeat([]byte{1}, 32)}, "checksums did not match"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{})
			began := time.Now()
			r.apply(c.spec)
			status, _ := r.await(func(st Status, _ sight) bool { return st.Restarts >= 3 })
			if !strings.Contains(status.LastError, c.want) || r.raised("plugin/one") != 1 {
				t.Errorf("got %q and %d alarms, want %q", status.LastError, r.raised("plugin/one"), c.want)
			}
			if took := time.Since(began); took < 3*minBackoff {
				t.Errorf("three tries in %v", took)
			}
			if r.apply(); r.raised("plugin/one") != 0 {
				t.Error("the alarm outlives the plugin")
			}
		})
	}
}

func TestAHungPluginIsKilled(t *testing.T) {
	for _, how := range []string{"in its loop", "altogether"} {
		t.Run(how, func(t *testing.T) {
			r := newRig(t, Options{patience: 3 * time.Second})
			r.apply(spec("one", "idle"))
			first, _ := r.awaitOrder("idle")
			if how == "altogether" {
				r.signal(first.PID, syscall.SIGSTOP)
			} else {
				r.apply(spec("one", "hang"))
			}
			status, _ := r.await(func(st Status, _ sight) bool { return st.Restarts > first.Restarts })
			if status.LastError != "no answer for 3s" || !gone(first.PID) {
				t.Errorf("got %+v", status)
			}
		})
	}
}

func TestASlowPluginNeverBlocksBGP(t *testing.T) {
	r := newRig(t, Options{backlog: batchSize, patience: time.Hour})
	r.apply(spec("one", "idle"))
	first, _ := r.await(func(_ Status, s sight) bool { return s.Resets == 1 })
	r.signal(first.PID, syscall.SIGSTOP)
	const routes = 500_000 // more than the queue and gRPC's buffers hold
	r.learn(routes)
	r.signal(first.PID, syscall.SIGCONT)
	r.await(func(st Status, s sight) bool {
		return st.PID == first.PID && st.Resyncs == 1 && s.Resets == 2 && s.Routes == routes
	})
}

func TestValidate(t *testing.T) {
	widget := []string{"widget"}
	for want, specs := range map[string][]Spec{
		"a name is":            {{Name: "../a"}},
		"the name is taken":    {{Name: "a"}, {Name: "a"}},
		"unknown grant":        {{Name: "a", Grants: []string{"gadget"}}},
		"already granted to a": {{Name: "a", Grants: widget}, {Name: "b", Grants: widget}},
	} {
		if err := Validate(specs, widget); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
