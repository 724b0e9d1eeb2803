package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/internal/testenv"
)

func packaged(t *testing.T, name string) string {
	data, err := os.ReadFile(filepath.Join(testenv.Module(t), "packaging", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestStarterConfiguration(t *testing.T) {
	starter := packaged(t, "nosd.yaml")
	if d, err := config.Parse([]byte(starter)); err != nil || len(d.Interface) != 0 {
		t.Errorf("as it stands it must load and name no interface: %v", err)
	}
	if d, err := config.Parse([]byte(strings.ReplaceAll(starter, "\n#:", "\n"))); err != nil || len(d.Interface) == 0 {
		t.Errorf("with its marks removed it must load and name an interface: %v", err)
	}
}

func TestTheUnitsCapabilitiesAreEnough(t *testing.T) {
	t.Parallel()
	setpriv := testenv.Program(t, "setpriv", "util-linux")
	allowed := regexp.MustCompile(`(?m)^CapabilityBoundingSet=(.*)`).FindStringSubmatch(packaged(t, "systemd/nosd.service"))[1]
	set := "-all" + strings.ToLower(strings.ReplaceAll(" "+allowed, " CAP_", ",+"))
	b := border(t, topo.BorderSpec{
		BFD: relaxedBFD, GracefulRestart: true, Extra: router.Extra{Nosd: topo.AllDetectors},
		Prepare: func(b *topo.Border) {
			r, pins := b.Router, filepath.Join(b.Router.StateDir(), "bpf")
			b.Lab.Check(os.MkdirAll(pins, 0o700))
			_, err := r.Node.Exec("mount", "-t", "bpf", "bpf", pins)
			b.Lab.Check(err)
			script := fmt.Sprintf("#!/bin/sh\nexec %s --no-new-privs --inh-caps=-all --bounding-set=%s '%s' \"$@\"\n", setpriv, set, r.Kind.Program)
			r.Kind.Program = r.Node.WriteFile("confined", []byte(script))
			b.Lab.Check(os.Chmod(r.Kind.Program, 0o700))
		},
	})
	b.Router.Process.Kill()
	b.Router.Start()
	b.AwaitSessions()
	b.Lab.Transfer(b.Router.Node, b.Sink, b.Dsts[0], 1<<10)
	b.Uplinks[0].Silence()
	b.AwaitVia(1)
	if log := b.Router.Process.Output(); strings.Contains(log, "not permitted") || strings.Contains(log, "permission denied") {
		t.Errorf("nosd lacks a capability:\n%s", log)
	}
}
