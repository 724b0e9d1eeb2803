package nosctl_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/internal/nosctl"
	"github.com/nosd-router/nosd/internal/testenv"
)

// console runs nosctl, in this process, against the daemon of a state folder.
type console struct {
	*testing.T
	stateDir string
}

func execute(ctx context.Context, stdin string, args ...string) (stdout, stderr string, code int) {
	var out, errs bytes.Buffer
	root := nosctl.Command()
	root.SetArgs(args)
	root.SetIn(strings.NewReader(stdin))
	root.SetOut(&out)
	root.SetErr(&errs)
	code = nosctl.Execute(ctx, root)
	return out.String(), errs.String(), code
}

// try reports how a command differs from an exit code and a pattern of its output.
func (c console) try(code int, pattern string, args ...string) (string, error) {
	stdout, stderr, got := execute(c.Context(), "", append([]string{"--state-dir", c.stateDir}, args...)...)
	if got != code || !regexp.MustCompile(pattern).MatchString(stdout+stderr) {
		return "", fmt.Errorf("nosctl %s exited with %d and printed\n%s%s\nwant %d and %s", strings.Join(args, " "), got, stdout, stderr, code, pattern)
	}
	return stdout, nil
}

func (c console) expect(code int, pattern string, args ...string) string {
	c.Helper()
	out, err := c.try(code, pattern, args...)
	if err != nil {
		c.Fatal(err)
	}
	return out
}

func (c console) await(pattern string, args ...string) {
	c.Helper()
	testenv.Eventually(c, func() error {
		_, err := c.try(0, pattern, args...)
		return err
	})
}

func (c console) file(text string) string {
	path := filepath.Join(c.TempDir(), "nosd.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		c.Fatal(err)
	}
	return path
}

func TestExitCodesWithoutADaemon(t *testing.T) {
	c := console{t, t.TempDir()}
	c.expect(0, "Exit codes", "--help")
	c.expect(2, `unknown command "shwo"`, "shwo")
	c.expect(2, `unknown command "bpg"`, "show", "bpg")
	c.expect(2, "unknown flag", "show", "bgp", "--jsno")
	c.expect(2, "neither an address nor a prefix", "explain", "example.com")
	c.expect(2, "give a value after each path", "set", "/system/config/hostname")
	c.expect(2, "the path is empty", "set", "--delete", "")
	c.expect(2, "the path is empty", "set", "--replace", "", "{}")
	c.expect(2, "is empty; to remove", "set", "--replace", "/", "@"+c.file("\n"))
	c.expect(0, "^nosctl version ", "--version")
	c.expect(2, "above zero", "config", "apply", "x", "--confirm-within", "0s")
	c.expect(2, `"mut" is unknown`, "set", "/interfaces/interface[name=a]/config/mut", "1")
	c.expect(1, "nosd.yaml: line 2: ", "config", "apply", c.file("system:\n  confog:"))
	c.expect(1, "configures nothing", "config", "apply", c.file("\n"))
	c.expect(3, `^nosctl: cannot reach the daemon: dial unix .*gnmi.sock: connect: no such file or directory\n$`, "show", "bgp")
	c.expect(0, "/system/config/hostname\n", "__complete", "get", "/system/config/h")
}

// A variable that a script has not set must not redirect it to the local router.
func TestEmptyAddressIsRefused(t *testing.T) {
	root := nosctl.Command()
	root.SetArgs([]string{"--address", "", "show", "bgp"})
	root.SetErr(io.Discard)
	// This moves the default, so that a failure reaches no real daemon.
	if err := root.PersistentFlags().Lookup("state-dir").Value.Set(t.TempDir()); err != nil {
		t.Fatal(err)
	}
	if code := nosctl.Execute(t.Context(), root); code != 2 {
		t.Errorf("got the code %d", code)
	}
}

func TestHashPassword(t *testing.T) {
	hash, stderr, _ := execute(t.Context(), "open sesame\r\n", "hash-password")
	if err := bcrypt.CompareHashAndPassword([]byte(strings.TrimSpace(hash)), []byte("open sesame")); err != nil {
		t.Errorf("got %q and %q: %v", hash, stderr, err)
	}
	if _, _, code := execute(t.Context(), "\n", "hash-password"); code != 1 {
		t.Errorf("an empty password gave the code %d", code)
	}
}

func TestChangingTheConfiguration(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	node := l.Host("router")
	topo.Connect(node, l.Host("peer"), 1)
	c := console{t, labtest.Nosd(t).Start(node, router.Config{}).StateDir()}
	const eth0, hostname = "/interfaces/interface[name=eth0]/config", "/system/config/hostname"

	c.expect(0, "Commit 2 is running", "set", hostname, "007", eth0, "{mtu: 1400}", eth0+"/description", "a\x1b[2J\nb")
	c.expect(0, "Nothing changed", "set", hostname, "@"+c.file("007\r\n"))
	c.expect(0, regexp.QuoteMeta(eth0+`/description: a\x1b[2J\nb`), "get", eth0)
	c.expect(0, `"/system/config/hostname": "007"`, "get", hostname, "--json")
	c.expect(1, "68..9216", "set", eth0+"/mtu", "1")
	c.expect(1, `"eth9" does not exist.*rolled back`, "set", "/interfaces/interface[name=eth9]/config/mtu", "1500")
	c.expect(5, "there is nothing at", "get", "/interfaces/interface[name=eth9]")

	for _, format := range []string{"--json=false", "--json"} {
		c.expect(0, "Nothing would change", "config", "diff", "--exit-code", c.file(c.expect(0, "", "config", "show", format)))
	}
	edited := c.file(strings.Replace(c.expect(0, "mtu: 1400", "config", "show"), "1400", "1300", 1))
	c.expect(6, `^`+regexp.QuoteMeta("~ "+eth0+"/mtu: 1400 -> 1300\nnosctl: "), "config", "diff", "--exit-code", edited)
	c.expect(0, "Commit 3 is running. It will be undone at", "config", "apply", edited, "--confirm-within", "1h")
	c.expect(0, `(?m)^3 .* root +replace / \(awaits confirmation`, "config", "history")
	c.expect(1, "awaits confirmation", "set", hostname, "x")
	c.expect(0, "Commit 4 is running", "config", "rollback")
	c.expect(0, "mtu: 1400", "get", eth0+"/mtu")
	c.expect(0, "", "config", "apply", edited, "--confirm-within", "1h")
	c.expect(0, "Commit 5 is confirmed", "config", "confirm")
	c.expect(1, "no commit awaits confirmation", "config", "confirm")

	c.expect(0, `(?m)^- `+regexp.QuoteMeta(hostname), "config", "diff", "--commit", "1")
	c.expect(0, "Commit 6 is running", "config", "rollback", "1")
	c.expect(0, "eth0 +up +up +1500", "show", "interfaces")
	c.expect(5, "commit 99 is not in the history", "config", "rollback", "99")
}

func TestShowingAFailure(t *testing.T) {
	t.Parallel()
	sites := table.Sites(2)
	b := topo.NewBorder(labtest.New(t), topo.BorderSpec{Router: labtest.Nosd(t), Sites: sites, BFD: time.Second})
	b.AwaitVia(0)
	c, dst := console{t, b.Router.StateDir()}, b.Dsts[0].String()
	c.expect(0, `eth1 +up +up +1500 +\w+ +192.168.1.1/24, fd00:1::1/64`, "show", "interfaces")
	c.await(`192.168.1.2 +65001 +established +\S+ +2 +2 +0.*\n192.168.2.2 +65002 +established +\S+ +2 +2`, "show", "bgp")
	c.await(`192.168.1.2 +eth1 +up +up +1s +3s +0`, "show", "bfd")
	c.expect(0, `(?s)takes its primary path: 192.168.1.2 on eth1.*backup +192.168.2.2 on eth2 +1 +ready.*no evidence`, "explain", dst)
	c.expect(0, sites[0].String()+` \(bgp\)`, "show", "route", sites[0].String())
	c.expect(0, sites[1].String()+` +bgp +192.168.1.2 on eth1; backup 192.168.2.2 on eth2`, "show", "route")
	c.expect(5, "no route covers 203.0.113.1/32", "explain", "203.0.113.1")
	c.expect(0, "No traffic is rerouted", "show", "reroutes")
	c.expect(0, "No alarm is raised", "show", "alarms")
	c.expect(0, `ipv4-routes +[1-9]`, "show", "tables")

	watch := b.Router.Node.Start(filepath.Join(filepath.Dir(b.Router.Kind.Program), "nosctl"), "--state-dir", c.stateDir, "watch")
	awaitLine := func(pattern string) {
		b.Lab.Await("nosctl watch to print "+pattern, func() error {
			if !regexp.MustCompile(pattern).MatchString(watch.Output()) {
				return fmt.Errorf("it printed %s", watch.Output())
			}
			return nil
		})
	}
	awaitLine("Watching")
	b.Uplinks[0].Down()
	awaitLine(`arbiter +port eth1 reroute: link: `)
	awaitLine(`interface +eth1 down`)
	awaitLine(`bgp +192.168.1.2 \w+: `)
	if err := watch.Stop(); err != nil {
		t.Errorf("an interrupted watch ended with %v", err)
	}
	c.expect(0, `port eth1 +active +\S+ +link .*prefixes to 192.168.2.2 on eth2 in `, "show", "reroutes")
	c.expect(0, `reroute +port eth1 +link`, "show", "events")
	c.await(`(?s)path: 192.168.2.2 on eth2.*EVIDENCE AGAINST.*port eth1 +link`, "explain", dst)

	for _, report := range []string{"interfaces", "bgp", "bfd", "reroutes", "events", "alarms", "tables"} {
		var rows []map[string]any
		if out := c.expect(0, `^\[`, "show", report, "--json"); json.Unmarshal([]byte(out), &rows) != nil || len(rows) == 0 && report != "alarms" {
			t.Errorf("show %s --json printed %s", report, out)
		}
	}
}
