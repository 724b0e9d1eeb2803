package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

func newSilent(t *testing.T, spec topo.SilentSpec) *topo.Silent {
	spec.Router = labtest.Nosd(t)
	return topo.NewSilent(labtest.New(t), spec)
}

// awaitCtl waits until a nosctl command prints all of want.
func awaitCtl(s *topo.Silent, command string, want ...string) {
	s.Lab.Await("nosctl "+command, func() error {
		out, err := s.Router.Ctl(strings.Fields(command)...)
		if i := slices.IndexFunc(want, func(w string) bool { return !strings.Contains(out, w) }); err == nil && i >= 0 {
			return fmt.Errorf("no %q in:\n%s", want[i], out)
		}
		return err
	})
}

func TestBlinkReroutesUntilTheRouteChanges(t *testing.T) {
	t.Parallel()
	s := newSilent(t, topo.SilentSpec{Sites: dualSites})
	awaitCtl(s, "show blink", "protected")
	s.Blackhole(0)
	s.AwaitVia(1)
	awaitCtl(s, "show blink", "rerouted", "settled", "Reroutes: 2")
	awaitCtl(s, "show reroutes", "blink-prefix "+dualSites[0].String(), "blink-prefix "+dualSites[1].String())

	// The same neighbor has found another way.
	s.Remote[0].Heal()
	for _, site := range dualSites {
		s.Upstreams[0].Announce(table.Each([]netip.Prefix{site}, topo.SinkAS+1))
	}
	s.AwaitVia(0)
}

func TestBlinkProbesItsBackups(t *testing.T) {
	t.Parallel()
	for finding, harm := range map[string]func(*topo.Silent, int){"loop": (*topo.Silent).Loop, "blackhole": (*topo.Silent).Blackhole} {
		t.Run(finding, func(t *testing.T) {
			s := newSilent(t, topo.SilentSpec{Upstreams: 3})
			harm(s, 1)
			s.Blackhole(0)
			s.AwaitVia(2)
			awaitCtl(s, "show blink", finding, "rerouted")
		})
	}
}

func TestBlinkChoosesPrefixesAndHoldsForATime(t *testing.T) {
	t.Parallel()
	s := newSilent(t, topo.SilentSpec{
		Upstreams: 3, Automatic: true, Blink: "selection-interval: 1000, hold-time: 3000, preferred-backups: [192.168.3.2]",
	})
	s.Blackhole(0)
	s.AwaitVia(2)
	s.Remote[0].Heal()
	s.AwaitVia(0)
}

func TestBlinkMonitorOnlyMovesNothing(t *testing.T) {
	t.Parallel()
	s := newSilent(t, topo.SilentSpec{Blink: "monitor-only: true"})
	backup := s.Uplinks[1].A.Count(lab.To(table.Sites(1)[0]))
	s.Blackhole(0)
	awaitCtl(s, "show blink", "failed, not moved", "observed")
	if backup.Passed() > 0 {
		t.Errorf("%d packets took the backup", backup.Passed())
	}
}

func TestBlinkAvoidsWhatBFDHoldsDown(t *testing.T) {
	t.Parallel()
	s := newSilent(t, topo.SilentSpec{Upstreams: 3, BFD: relaxedBFD})
	s.Uplinks[1].B.Drop(lab.UDPPort(3784), 1)
	awaitCtl(s, "show reroutes", "192.168.2.2")
	condemned := s.Uplinks[1].A.Count(lab.To(table.Sites(1)[0]))
	s.Blackhole(0)
	s.AwaitVia(2)
	if condemned.Passed() > 0 {
		t.Errorf("%d packets took the backup whose BFD is down", condemned.Passed())
	}
}

func TestBlinkRerouteSurvivesOneProcessAndNotAll(t *testing.T) {
	t.Parallel()
	s := newSilent(t, topo.SilentSpec{Blink: "lease: 3000"})
	s.Blackhole(0)
	s.AwaitVia(1)
	awaitCtl(s, "show blink", "rerouted")
	signal := func(signal syscall.Signal) {
		for _, pid := range s.Router.Process.Family()[1:] {
			s.Lab.Check(syscall.Kill(pid, signal))
		}
	}
	// A new process takes the reroute over.
	signal(syscall.SIGKILL)
	awaitCtl(s, "show blink", "rerouted", "Reroutes: 0")
	// One that hangs lets its lease run out.
	s.Remote[0].Heal()
	signal(syscall.SIGSTOP)
	s.AwaitVia(0)
}
