package gnmi_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/ops"
	"github.com/nosd-router/nosd/internal/testenv"
)

func (h *harness) set(request string) (*gpb.SetResponse, error) {
	return h.GNMI.Set(h.Context(), fill(&gpb.SetRequest{}, request))
}

func edit(op, path, json string) string {
	return fmt.Sprintf("%s {path {<<%s>>} val {json_ietf_val: %q}} ", op, path, json)
}

// config returns the configuration at a path, without module names.
func (h *harness) config(path string) string {
	h.Helper()
	reply, err := h.get("type: CONFIG path {<<" + path + ">>}")
	h.check(err)
	return string(reply.Notification[0].Update[0].Val.GetJsonVal())
}

func TestSetDeletesThenReplacesThenUpdates(t *testing.T) {
	h := start(t)
	reply := must(h.set(`prefix {target: "r1" <</interfaces>>}
		update {path {<</interface[name=eth0]/config/mtu>>} val {uint_val: 9000}}
		update {path {<</interface[name=eth2]/config/enabled>>} val {bool_val: false}}` +
		edit("replace", "/interface[name=eth0]/config", `{"description": "core", "mtu": 1400}`) +
		"delete {<</interface[name=*]>>} delete {<</interface[name=absent]/config>>}"))
	var order []string
	for _, result := range reply.Response {
		order = append(order, result.Op.String())
	}
	wantLines(t, append(order, reply.Prefix.Target), "DELETE", "DELETE", "REPLACE", "UPDATE", "UPDATE", "r1")
	wantLines(t, []string{h.config("/interfaces")},
		`{"interface":[{"name":"eth0","config":{"description":"core","mtu":9000,"name":"eth0"}},{"name":"eth2","config":{"enabled":false,"name":"eth2"}}]}`)
	if got := h.router.applied.GetInterface("eth0").GetMtu(); got != 9000 {
		t.Errorf("the router has the MTU %d", got)
	}
}

func TestReplaceResetsLeavesAndKeepsOrder(t *testing.T) {
	h := start(t)
	const policy, set = "/routing-policy/policy-definitions/policy-definition[name=in]/statements", "/routing-policy/defined-sets/neighbor-sets/neighbor-set[name=s]/config/address"
	h.merge(policy, `{"statement": [{"name": "z", "actions": {"config": {"policy-result": "ACCEPT_ROUTE"}}}, {"name": "a"}]}`)
	h.merge(set, `["192.0.2.1", "192.0.2.2"]`)
	must(h.set(edit("replace", policy+"/statement[name=z]", `{"name": "z"}`) + edit("update", policy+"/statement[name=m]", `{"name": "m"}`) +
		`replace {path {<<` + set + `>>} val {leaflist_val {element {string_val: "2001:DB8::1"}}}}`))
	wantLines(t, []string{h.config(policy), h.config(set)},
		`{"statement":[{"name":"z","config":{"name":"z"}},{"name":"a","config":{"name":"a"}},{"name":"m","config":{"name":"m"}}]}`, `["2001:db8::1"]`)

	// A change of order alone is a change.
	must(h.set(edit("replace", policy+"/statement", `[{"name": "m"}, {"name": "a"}, {"name": "z"}]`)))
	if got := fmt.Sprint(h.router.applied.GetRoutingPolicy().GetPolicyDefinition("in").Statement.Keys()); got != "[m a z]" {
		t.Errorf("the router has the statements %s", got)
	}
}

func TestRefusedSetsChangeNothing(t *testing.T) {
	h := start(t)
	h.merge("/features/fancy/interfaces/interface[name=eth1]/config/enabled", "true")
	before, applies := h.config("/"), h.router.applies
	for request, code := range map[string]codes.Code{
		edit("update", eth0+"/config/speed", "1"):                                                                   codes.NotFound,
		edit("update", eth0+"/config", `{"speed": 1}`):                                                              codes.InvalidArgument,
		edit("update", eth0+"/config/mtu", `"big"`):                                                                 codes.InvalidArgument,
		edit("update", eth0+"/config/mtu", "{"):                                                                     codes.InvalidArgument,
		edit("update", eth0+"/config/description", "5"):                                                             codes.InvalidArgument,
		edit("update", eth0+"/config/name", `"eth7"`):                                                               codes.InvalidArgument,
		edit("update", eth0+"/state/mtu", "1500"):                                                                   codes.InvalidArgument,
		edit("update", "/interfaces/interface[name=*]/config/mtu", "1500"):                                          codes.InvalidArgument,
		edit("update", "/interfaces/interface/config/mtu", "1500"):                                                  codes.InvalidArgument,
		edit("update", hostname, `"refused"`):                                                                       codes.InvalidArgument,
		edit("replace", eth0, "{}"):                                                                                 codes.InvalidArgument,
		edit("replace", eth0+"/config", "null"):                                                                     codes.InvalidArgument,
		edit("update", "/network-instances/network-instance[name=DEFAULT]/protocols/protocol[name=b]/config", "{}"): codes.InvalidArgument,
		"delete {<<" + eth1 + ">>}":                                                                                 codes.InvalidArgument,
		"update {path {<<" + eth0 + "/config/mtu>>}}":                                                               codes.InvalidArgument,
		"update {path {<<" + eth0 + `/config/mtu>>} val {ascii_val: "1"}}`:                                          codes.Unimplemented,
		edit("union_replace", "/", "{}"):                                                                            codes.Unimplemented,
		"extension {master_arbitration {}}":                                                                         codes.Unimplemented,
		strings.Repeat("delete {}", 10_001):                                                                         codes.ResourceExhausted,
	} {
		_, err := h.set(edit("update", eth0+"/config/mtu", "1400") + request)
		wantCode(t, request, err, code)
	}
	wantCode(t, "a huge value", h.Merge(t.Context(), "/", make([]byte, 20<<20)), codes.ResourceExhausted)
	must(h.set(""))
	if after := h.config("/"); after != before || h.router.applies != applies {
		t.Errorf("%d configurations were applied, and now there is %s", h.router.applies-applies, after)
	}
}

func TestFailedSetIsRolledBack(t *testing.T) {
	h := start(t)
	h.check(h.rename("old"))
	wantCode(t, "a failure of the router", h.rename("unappliable"), codes.Aborted)
	wantLines(t, []string{h.router.hostname(), h.json(hostname)}, "old", `"old"`)

	// A folder where the commit's file belongs stands for a full disk.
	h.check(os.Mkdir(filepath.Join(h.options.StateDir, "config", "4.json"), 0o700))
	wantCode(t, "a failure of the disk", h.rename("unsaved"), codes.Aborted)
	wantLines(t, []string{h.router.hostname(), h.json(hostname), h.restart().router.hostname()}, "old", `"old"`, "old")
}

func TestConcurrentSetsLoseNothing(t *testing.T) {
	h := start(t)
	var writers sync.WaitGroup
	for i := range 25 {
		writers.Go(func() {
			if err := h.Merge(t.Context(), fmt.Sprintf("/interfaces/interface[name=port%d]/config/mtu", i), []byte("9000")); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	h = h.restart()
	d := must(h.Read(t.Context(), "/interfaces", "/commits"))
	if files := must(os.ReadDir(filepath.Join(h.options.StateDir, "config"))); len(d.Interface) != 27 || len(d.Commit) != 20 || len(files) != 21 {
		t.Errorf("there are %d interfaces, %d commits and %d files", len(d.Interface), len(d.Commit), len(files))
	}
}

func TestSavedConfigurationHoldsUntilTheFileChanges(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "nosd.yaml")
	write := func(name string) {
		if err := os.WriteFile(file, []byte("system: {config: {hostname: "+name+"}}"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write("first")
	h := serve(t, gnmi.Options{ConfigFile: file})
	h.check(h.rename("by-set"))
	write("first")
	h = h.restart()
	wantLines(t, []string{h.router.hostname()}, "by-set")

	write("second")
	if h = h.restart(); h.router.hostname() != "second" || !strings.Contains(h.log.String(), "the configuration file has changed") {
		t.Errorf("started as %s, and logged %s", h.router.hostname(), h.log)
	}
	must(client.Collect[ops.RollbackReply](t.Context(), h.Client, ops.Rollback, ops.RollbackRequest{}))
	wantLines(t, []string{h.router.hostname(), h.restart().router.hostname()}, "by-set", "by-set")
}

func commit(id, action string) string {
	return fmt.Sprintf("extension {commit {id: %q %s}}", id, action)
}

func (h *harness) renameUnconfirmed(name, duration string) {
	must(h.set(edit("update", hostname, `"`+name+`"`) + commit("c1", "commit {"+duration+"}")))
}

func (h *harness) awaitHostname(want string) {
	h.Helper()
	testenv.Eventually(h, func() error {
		if h.router.hostname() != want || h.json(hostname) != `"`+want+`"` {
			return fmt.Errorf("the hostname is %s, not %s", h.router.hostname(), want)
		}
		return nil
	})
}

func TestCommitConfirmed(t *testing.T) {
	h := start(t)
	h.check(h.rename("safe"))
	_, err := h.set(commit("c1", "confirm {}"))
	wantCode(t, "confirming nothing", err, codes.FailedPrecondition)

	h.renameUnconfirmed("cancelled", "")
	for request, code := range map[string]codes.Code{
		edit("update", hostname, `"x"`):                              codes.FailedPrecondition,
		edit("update", hostname, `"x"`) + commit("c2", "commit {}"):  codes.FailedPrecondition,
		edit("update", hostname, `"x"`) + commit("c1", "confirm {}"): codes.InvalidArgument,
		commit("c2", "confirm {}"):                                   codes.InvalidArgument,
		commit("", "cancel {}"):                                      codes.InvalidArgument,
		commit("c1", "set_rollback_duration {}"):                     codes.InvalidArgument,
	} {
		_, err := h.set(request)
		wantCode(t, request, err, code)
	}
	wantLines(t, []string{h.router.hostname()}, "cancelled")
	must(h.set(commit("c1", "cancel {}")))
	wantLines(t, []string{h.router.hostname()}, "safe")

	h.renameUnconfirmed("expires", "rollback_duration {nanos: 1000000}")
	h.awaitHostname("safe")

	h.renameUnconfirmed("hurried", "")
	must(h.set(commit("c1", "set_rollback_duration {rollback_duration {nanos: 1}}")))
	h.awaitHostname("safe")

	h.renameUnconfirmed("confirmed", "")
	must(h.set(commit("c1", "confirm {}")))
	h = h.restart()
	wantLines(t, []string{h.router.hostname()}, "confirmed")
	h.check(h.rename("free"))
}

func TestUnconfirmedCommitIsUndoneAcrossARestart(t *testing.T) {
	h := start(t)
	h.check(h.rename("safe"))
	h.renameUnconfirmed("waiting", "")
	h = h.restart()
	wantLines(t, []string{h.router.hostname()}, "waiting")
	wantCode(t, "a Set while it waits", h.rename("x"), codes.FailedPrecondition)

	// The timer of the next daemon runs on.
	must(h.set(commit("c1", "set_rollback_duration {rollback_duration {seconds: 1}}")))
	h = h.restart()
	h.awaitHostname("safe")

	// A time that ran out while no daemon ran keeps the commit from being applied at all.
	h.renameUnconfirmed("late", "")
	h.stop()
	store := must(config.OpenStore(h.options.StateDir))
	h.check(store.SetConfirmation("c1", time.Now().Add(-time.Second)))
	if h = h.restart(); h.router.hostname() != "safe" || h.router.applies != 1 {
		t.Errorf("started as %s, after %d configurations", h.router.hostname(), h.router.applies)
	}
}

// The operator edits the daemon's own file, applies it on trial, and is locked out.
func TestUnconfirmedFileDoesNotComeBackAtARestart(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "nosd.yaml")
	write := func(name string) {
		if err := os.WriteFile(file, []byte("system: {config: {hostname: "+name+"}}"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write("safe")
	h := serve(t, gnmi.Options{ConfigFile: file})

	write("waiting")
	h.renameUnconfirmed("waiting", "")
	h = h.restart()
	_, err := h.set(commit("c1", "set_rollback_duration {rollback_duration {nanos: 1}}"))
	h.check(err)
	h.awaitHostname("safe")
	h = h.restart()
	wantLines(t, []string{h.router.hostname()}, "safe")

	write("late")
	h.renameUnconfirmed("late", "")
	h.stop()
	h.check(must(config.OpenStore(h.options.StateDir)).SetConfirmation("c1", time.Now().Add(-time.Second)))
	for range 2 {
		h = h.restart()
		wantLines(t, []string{h.router.hostname()}, "safe")
	}

	// Any other edit of the file wins.
	h.renameUnconfirmed("waiting", "")
	write("mended")
	wantLines(t, []string{h.restart().router.hostname()}, "mended")
}

func TestSecretsStayIn(t *testing.T) {
	h := start(t)
	const secret = "tr0ub4dor"
	const bgp = "/network-instances/network-instance[name=DEFAULT]/protocols/protocol[identifier=openconfig-policy-types:BGP][name=BGP]/bgp"
	const neighbor = bgp + "/neighbors/neighbor[neighbor-address=2001:db8::1]"
	changes := h.subscribe("subscription {path {} mode: ON_CHANGE}")
	seen := changes.untilSync()
	h.merge(neighbor, `{"config": {"auth-password": "`+secret+`"}, "enable-bfd": {"authentication": {"config": {"key": "`+secret+`"}}}}`)
	for !strings.Contains(fmt.Sprint(seen), `auth-password="<hidden>"`) {
		seen = append(seen, changes.next()...)
	}
	for _, encoding := range []string{"JSON", "JSON_IETF", "PROTO"} {
		seen = append(seen, lines(must(h.get("encoding: "+encoding)).Notification...)...)
	}
	for _, json := range []string{`"` + strings.Repeat(secret, 20) + `"`, `["` + secret + `"]`, `"` + secret} {
		err := h.Merge(t.Context(), neighbor+"/config/auth-password", []byte(json))
		wantCode(t, json, err, codes.InvalidArgument)
		seen = append(seen, status.Convert(err).Message())
	}

	// What Get gave can be written back, and a new secret shows as a change.
	shown := h.config("/")
	h.check(h.Replace(t.Context(), "/", []byte(strings.Replace(shown, "1500", "1400", 1))))
	diff := must(client.Collect[ops.Change](t.Context(), h.Client, ops.Diff, ops.DiffRequest{
		Config: []byte(strings.Replace(h.config("/"), "<hidden>", "other-"+secret, 1)),
	}))
	if len(diff) != 1 || !strings.HasSuffix(diff[0].Path, "/auth-password") {
		t.Errorf("the differences are %s", diff)
	}
	if all := fmt.Sprintf("%s %s %s", seen, diff, h.log); strings.Contains(all, secret) {
		t.Errorf("the secret is in %s", all)
	}
	applied := h.restart().router.applied
	if got := applied.EnabledProtocol(model.PolicyTypes_INSTALL_PROTOCOL_TYPE_BGP).GetBgp().GetNeighbor("2001:db8::1").GetAuthPassword(); got != secret {
		t.Errorf("the router was given the password %q", got)
	}
}
