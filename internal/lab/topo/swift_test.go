package topo_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/lab"
)

// inferredOutage returns a network whose link has failed, and on which SWIFT
// has rerouted when BGP has withdrawn only a third of the routes, and no site.
func inferredOutage(t *testing.T) *topo.RemoteOutage {
	t.Helper()
	t.Parallel()
	o := topo.NewRemoteOutage(labtest.New(t), topo.RemoteOutageSpec{
		Router: labtest.Nosd(t), Tables: table.Generate(2700, 300), Behind: 4,
		Extra: router.Extra{Nosd: `nosd:features: {swift: {config: {enabled: true, lease: 3000, max-burst-duration: 700000,
 burst-window: 600000, burst-start: 100, inference-interval: 1000, min-link-prefixes: 100}}}`},
	})
	o.Load()
	o.AwaitTags()
	moved := o.SparedOnBackup()
	o.Cut()
	o.Upstreams[0].Withdraw(slices.DeleteFunc(o.Lost.Prefixes(), func(p netip.Prefix) bool { return slices.Contains(o.Behind, p) })[:1000]...)
	o.Lab.Reach(o.Source, o.Sink, o.Dsts...)
	if n := moved(); n > 0 {
		t.Errorf("%d packets were rerouted that do not cross the link", n)
	}
	return o
}

func awaitShown(r *router.Router, want string, command ...string) {
	r.Node.Lab.Await(fmt.Sprintf("%q to show %q", command, want), func() error {
		out, err := r.Ctl(command...)
		if err == nil && !strings.Contains(strings.Join(strings.Fields(out), " "), want) {
			err = errors.New(out)
		}
		return err
	})
}

// converge lets BGP finish, sees that no evidence is left, and mends the link.
func converge(o *topo.RemoteOutage) {
	o.Upstreams[0].Withdraw(o.Lost.Prefixes()...)
	awaitNoReroutes(o.Router)
	o.Lab.Reach(o.Source, o.Sink, o.Dsts...)
	o.Remote[0].Heal()
	o.Upstreams[0].Announce(o.Lost)
	o.AwaitVia(0)
}

func awaitNoReroutes(r *router.Router) {
	r.Node.Lab.Await("the arbiter to let go", func() error {
		if n := len(r.Read("/arbiter/reroutes").GetOrCreateArbiter().Reroute); n > 0 {
			return fmt.Errorf("%d reroutes are left", n)
		}
		return nil
	})
}

func pluginPID(r *router.Router, name string) (pid int) {
	r.Node.Lab.Await("the plugin to run", func() error {
		if pid = int(r.Read("/plugins").GetPlugin(name).GetPid()); pid == 0 {
			return errors.New("it is down")
		}
		return nil
	})
	return pid
}

func merge(r *router.Router, path, json string) {
	r.Manage(func(ctx context.Context, c *client.Client) error { return c.Merge(ctx, path, []byte(json)) })
}

func TestSwiftReroutesAndFallsBack(t *testing.T) {
	o := inferredOutage(t)
	awaitShown(o.Router, fmt.Sprintf("%d-%d", topo.NearAS, topo.FarAS), "show", "swift")
	events := slices.DeleteFunc(o.Router.Decisions(), func(e *model.Arbiter_Event) bool { return e.GetSource() != "swift" })
	if len(events) != 1 || events[0].GetWrites() != 1 {
		t.Errorf("the reroute took %d events, want one of one write", len(events))
	}

	// With the backup forbidden there is none, and traffic stays on its primary.
	merge(o.Router, "/features/swift/config", fmt.Sprintf(`{"forbidden-backups": ["%v"]}`, o.Uplinks[1].B.IPv4))
	o.Lab.Await("the policy to hold", func() error { return o.Unreachable(lab.Hosts(o.Behind...)...) })

	merge(o.Router, "/features/swift/config", `{"burst-window": 1000}`)
	converge(o)
}

func TestSwiftChoosesAgainWhenItsBackupIsWithdrawn(t *testing.T) {
	o := inferredOutage(t)
	site := o.Behind[0]
	onPrimary := o.Uplinks[0].A.Count(lab.To(site))
	o.Upstreams[1].Withdraw(site)
	o.Lab.Await("traffic to leave the withdrawn backup", func() error {
		if err := o.Unreachable(lab.Hosts(site)...); err != nil || onPrimary.Passed() > 0 {
			return err
		}
		return errors.New("none takes the primary")
	})
	o.Upstreams[1].Announce(table.Each(o.Behind[:1], topo.DetourAS, 64510, 64511, topo.FarAS, topo.SinkAS))
	o.Lab.Reach(o.Source, o.Sink, o.Dsts...)
}

func TestKillingSwiftInMidRerouteStrandsNothing(t *testing.T) {
	o := inferredOutage(t)
	o.Lab.Check(syscall.Kill(pluginPID(o.Router, "swift"), syscall.SIGKILL))

	// The lease runs out, and leaves the router just where BGP alone would be:
	// a site is reached once it has been withdrawn, and not before.
	awaitNoReroutes(o.Router)
	o.Upstreams[0].Withdraw(o.Behind[0])
	o.Lab.Reach(o.Source, o.Sink, lab.Hosts(append(o.Spared, o.Behind[0])...)...)
	o.Lab.Check(o.Unreachable(lab.Hosts(o.Behind[1:]...)...))
	awaitShown(o.Router, "signal: killed", "show", "plugins")

	// The next process has been sent the table, and takes over. What is left of the
	// burst is too short for more than one inference at the old interval.
	merge(o.Router, "/features/swift/config", `{"inference-interval": 200}`)
	awaitShown(o.Router, fmt.Sprintf("%d-%d", topo.NearAS, topo.FarAS), "show", "swift", "--links")
	o.Upstreams[0].Withdraw(slices.DeleteFunc(o.Lost.Prefixes(), func(p netip.Prefix) bool { return slices.Contains(o.Behind, p) })...)
	o.Lab.Reach(o.Source, o.Sink, o.Dsts...)

	pid := pluginPID(o.Router, "swift")
	merge(o.Router, "/features/swift/config", `{"enabled": false}`)
	if syscall.Kill(pid, 0) == nil {
		t.Error("the plugin outlives the Set that turned it off")
	}
	converge(o)
}

// This builds and loads the example of docs/plugins.md.
func TestAnOutsidePlugin(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	program := filepath.Join(t.TempDir(), "watchdog")
	if out, err := testenv.Go(t, "build", "-o", program, "./plugins/example").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	content, err := os.ReadFile(program)
	l.Check(err)
	tables := table.Generate(100, 0)
	b := topo.NewBorder(l, topo.BorderSpec{Router: labtest.Nosd(t), Tables: tables, Sites: table.Sites(1)})
	b.AwaitVia(0)
	const path = "/plugins/plugin[name=watchdog]/config"

	merge(b.Router, path, fmt.Sprintf(`{"name": "watchdog", "path": %q, "sha256": "%x", "settings": "{\"limit\": 5}"}`, program, sha256.Sum256(nil)))
	awaitShown(b.Router, "checksums did not match", "show", "alarms")
	merge(b.Router, path, fmt.Sprintf(`{"sha256": "%x"}`, sha256.Sum256(content)))
	awaitShown(b.Router, `"limit": 5`, "show", "plugins", "--json")

	l.Await("the plugin to distrust the neighbor", func() error {
		b.Upstreams[0].Withdraw(tables[0].Prefixes()...)
		if !slices.ContainsFunc(b.Router.Decisions(), func(e *model.Arbiter_Event) bool { return e.GetSource() == "watchdog" && e.GetPrefixes() > 0 }) {
			return errors.New("it has moved nothing")
		}
		return nil
	})
	awaitNoReroutes(b.Router)
	b.AwaitVia(0)

	pid := pluginPID(b.Router, "watchdog")
	b.Router.Process.Signal(syscall.SIGKILL)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		if stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)); err != nil || strings.Contains(string(stat), ") Z ") {
			break
		} else if time.Now().After(deadline) {
			t.Fatal("the plugin outlives the daemon")
		}
	}
}

func TestSwiftCarriesBlinksVerdictToPrefixesWithoutTCP(t *testing.T) {
	t.Parallel()
	const watched, unwatched = 3, 5
	sites := table.Sites(watched + unwatched + topo.SparedSites)
	o := topo.NewRemoteOutage(labtest.New(t), topo.RemoteOutageSpec{
		Router: labtest.Nosd(t), Tables: table.Generate(2000, 0), Behind: watched + unwatched,
		Extra: router.Extra{Nosd: fmt.Sprintf(`nosd:features: {swift: {config: {enabled: true, use-data-plane-evidence: true}},
 blink: {config: {enabled: true, prefixes: [%v, %v, %v]}}}`, sites[0], sites[1], sites[2])},
	})
	o.Load()
	o.AwaitTags()
	o.Lab.StartFlows(lab.Flows{From: o.Source, To: o.Sink, Dsts: o.Dsts[:watched], Count: 150, Interval: 200 * time.Millisecond})
	o.Lab.Sleep(2 * time.Second) // for Blink to select its flows
	moved := o.SparedOnBackup()
	o.Cut()
	o.Lab.Reach(o.Source, o.Sink, o.Dsts...)
	if n := moved(); n > 0 {
		t.Errorf("%d packets were rerouted that do not cross the link", n)
	}
}
