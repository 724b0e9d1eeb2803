package liveness

import (
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nosd-router/nosd/bfd"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
)

var peer4, peer6 = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")

func session(peer netip.Addr) bfd.SessionConfig { return bfd.SessionConfig{Key: bfd.Key{Peer: peer}} }

type nothing struct{}

func (nothing) Steer([]arbiter.Change) ([]arbiter.Effect, error) { return nil, nil }

func TestDetectors(t *testing.T) {
	log := slog.New(slog.DiscardHandler)
	a := arbiter.New(log)
	defer a.Close()
	a.Configure(arbiter.Settings{})
	a.Register(arbiter.Port, nothing{})
	a.Register(arbiter.Neighbor, nothing{})
	var ended []string
	d := New(Options{
		Arbiter: a, Log: log,
		Twins:      func(netip.Addr) []netip.Addr { return []netip.Addr{peer6} },
		PortFailed: func(port string) { ended = append(ended, port) },
		PeerFailed: func(e bfd.Event) { ended = append(ended, e.Peer.String()) },
	})
	configure := func(s Settings) func() { return func() { d.Configure(s) } }
	change := func(to bfd.State, failure bool) func() {
		return func() { d.BFDChanged(bfd.Event{Key: bfd.Key{Peer: peer4}, To: to, Failure: failure}) }
	}
	one, both := []bfd.SessionConfig{session(peer4)}, []bfd.SessionConfig{session(peer4), session(peer6)}
	for _, step := range []struct {
		name           string
		do             func()
		avoided, ended string
	}{
		{"a session", configure(Settings{Sessions: one}), "", ""},
		{"AdminDown is no failure", change(bfd.Down, false), "", ""},
		{"a failure covers the twin", change(bfd.Down, true), "neighbor 192.0.2.1, neighbor 2001:db8::1", "192.0.2.1"},
		{"recovery", change(bfd.Up, false), "", ""},
		{"a session for the twin", configure(Settings{Sessions: both}), "", ""},
		{"which speaks for itself", change(bfd.Down, true), "neighbor 192.0.2.1", "192.0.2.1"},
		{"the sessions go", configure(Settings{MonitorOnlyLink: true}), "", ""},
		{"a failure that was on its way", change(bfd.Down, true), "neighbor 192.0.2.1, neighbor 2001:db8::1", "192.0.2.1"},
		{"ends with its session", change(bfd.AdminDown, false), "", ""},
		{"a link fails, only watched", func() { d.LinkChanged("eth1", false, time.Now()) }, "", ""},
		{"and is then acted on", configure(Settings{}), "port eth1", ""},
		{"another fails", func() { d.LinkChanged("eth2", false, time.Now()) }, "port eth1, port eth2", "eth2"},
		{"one returns", func() { d.LinkChanged("eth1", true, time.Now()) }, "port eth2", ""},
	} {
		ended = nil
		step.do()
		var avoided []string
		for _, r := range a.Reroutes() {
			if r.Active {
				avoided = append(avoided, r.Subject.String())
			}
		}
		if strings.Join(avoided, ", ") != step.avoided || strings.Join(ended, ", ") != step.ended {
			t.Fatalf("%s: %q is avoided and %q ended, want %q and %q", step.name, avoided, ended, step.avoided, step.ended)
		}
	}
}

func TestMerge(t *testing.T) {
	slow, fast, signed := session(peer4), session(peer4), session(peer4)
	slow.Multiplier, slow.TxInterval, fast.RxInterval = 5, time.Second, 50*time.Millisecond
	signed.Auth = bfd.Auth{Type: bfd.AuthSimple, Keys: []bfd.AuthKey{{Secret: "hunter2"}}}
	got, err := Merge([]Wish{{"/a", slow}, {"/b", session(peer6)}, {"/c", fast}})
	if err != nil || len(got) != 2 || got[0].RxInterval != fast.RxInterval || got[0].TxInterval != bfd.DefaultInterval || got[0].Multiplier != 3 {
		t.Errorf("merged into %+v, %v", got, err)
	}
	_, err = Merge([]Wish{{"/a", slow}, {"/b", signed}})
	if err == nil || slices.ContainsFunc([]string{"/a", "/b", "authentication"}, func(s string) bool { return !strings.Contains(err.Error(), s) }) {
		t.Errorf("a conflict gave %v", err)
	}
}
