package gnmi_test

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/nosd-router/nosd/internal/client"
)

func sub(path, more string) string { return "subscription {path {<<" + path + ">>} " + more + "} " }

const (
	alarmText = "/system/alarms/alarm[id=a]/state/text"
	tenth     = "100000000"
)

var poll = &gpb.SubscribeRequest{Request: &gpb.SubscribeRequest_Poll{Poll: &gpb.Poll{}}}

func TestOnceSendsOneSyncAfterAllPaths(t *testing.T) {
	h := start(t)
	s := h.subscribe("mode: ONCE" + " " + sub(eth0+"/config/mtu", "") + sub(alarmText, "") + sub("/interfaces/interface/state/oper-status", ""))
	wantLines(t, s.untilSync(), eth0+"/config/mtu=1500", eth0+`/state/oper-status="UP"`, eth1+`/state/oper-status="UP"`)
	if _, err := s.Recv(); !errors.Is(err, io.EOF) {
		t.Errorf("after the sync came %v", err)
	}
	wantLines(t, h.subscribe("mode: ONCE updates_only: true "+sub("/", "")).untilSync())
}

func TestSubscribeRepliesInTheSpellingOfTheRequest(t *testing.T) {
	h := start(t)
	const spelled = "/openconfig-interfaces:interfaces/interface[name=eth0]/state/counters/in-pkts"
	for encoding, want := range map[string]string{"JSON": "=11529215046068469", "JSON_IETF": `="11529215046068469`, "PROTO": "=0x10000000000000"} {
		n := h.subscribe(`mode: ONCE prefix {target: "r1"} encoding: ` + encoding + ` subscription {path {origin: "rfc7951" <<` + spelled + ">>}}").response().GetUpdate()
		if got := lines(n)[0]; n.Prefix.Target != "r1" || n.Prefix.Origin != "rfc7951" || !strings.HasPrefix(got, spelled+want) {
			t.Errorf("%s: got %s under %v", encoding, got, n.Prefix)
		}
	}
}

func TestPoll(t *testing.T) {
	h := start(t)
	s := h.subscribe("mode: POLL " + sub(alarmText, "") + sub(eth0+"/config/mtu", ""))
	wantLines(t, s.untilSync(), eth0+"/config/mtu=1500")
	h.router.alarm("a", "fire")
	h.check(s.Send(poll))
	wantLines(t, s.untilSync(), alarmText+`="fire"`, eth0+"/config/mtu=1500")
	h.check(s.CloseSend())
	if err := s.end(); !errors.Is(err, io.EOF) {
		t.Errorf("it ended with %v", err)
	}
}

func TestOnChange(t *testing.T) {
	h := start(t)
	const alarm = "/system/alarms/alarm[id=a]"
	s := h.subscribe(sub("/system/alarms", "mode: ON_CHANGE") + sub(eth1+"/config/enabled", "mode: ON_CHANGE"))
	wantLines(t, s.untilSync(), eth1+"/config/enabled=true")
	h.check(s.CloseSend()) // A stream outlives its client's half.
	h.router.alarm("a", "fire")
	wantLines(t, s.next(), alarm+`/id="a"`, alarm+`/state/id="a"`, alarmText+`="fire"`)
	h.router.alarm("a", "smoke")
	wantLines(t, s.next(), alarmText+`="smoke"`)
	h.router.alarm("a", "")
	wantLines(t, s.next(), alarm+" gone")

	h.merge(eth1+"/config/enabled", "false")
	wantLines(t, s.next(), eth1+"/config/enabled=false")
	h.check(h.Delete(t.Context(), eth1+"/config/enabled"))
	wantLines(t, s.next(), eth1+"/config/enabled=true")
	h.check(h.Delete(t.Context(), eth1))
	wantLines(t, s.next(), eth1+"/config/enabled gone")
}

func TestUpdatesOnly(t *testing.T) {
	h := start(t)
	h.router.alarm("a", "fire")
	s := h.subscribe("updates_only: true " + sub("/system/alarms", "mode: ON_CHANGE"))
	wantLines(t, s.untilSync())
	h.router.alarm("a", "smoke")
	wantLines(t, s.next(), alarmText+`="smoke"`)
}

func TestSampleAndHeartbeatRepeat(t *testing.T) {
	h := start(t)
	for _, mode := range []string{
		"mode: SAMPLE", "mode: SAMPLE sample_interval: " + tenth, "mode: ON_CHANGE heartbeat_interval: " + tenth,
		"mode: SAMPLE suppress_redundant: true sample_interval: 3600000000000 heartbeat_interval: " + tenth,
	} {
		began, s := time.Now(), h.subscribe(sub(eth0+"/config/mtu", mode))
		s.untilSync()
		for range 3 {
			wantLines(t, s.next(), eth0+"/config/mtu=1500")
		}
		if took := time.Since(began); took < 300*time.Millisecond {
			t.Errorf("%s: three intervals took %v", mode, took)
		}
	}
}

// In both modes the stub's counter, which moves at each reading, is all that is sent again.
func TestOnlyCountersAreSentAgain(t *testing.T) {
	h := start(t)
	for _, mode := range []string{"mode: SAMPLE suppress_redundant: true", "mode: TARGET_DEFINED sample_interval: " + tenth} {
		s := h.subscribe(sub(eth0, mode))
		if first := strings.Join(s.untilSync(), " "); strings.Count(first, "in-pkts") != 1 || strings.Count(first, "oper-status") != 1 {
			t.Errorf("%s began with %s", mode, first)
		}
		for range 3 {
			if got := s.next(); len(got) != 1 || !strings.HasPrefix(got[0], eth0+"/state/counters/in-pkts=") {
				t.Errorf("%s sent %s", mode, got)
			}
		}
	}
}

func TestTargetDefinedFollowsEvents(t *testing.T) {
	h := start(t)
	s := h.subscribe(sub(alarmText, ""))
	wantLines(t, s.untilSync())
	h.router.alarm("a", "fire")
	wantLines(t, s.next(), alarmText+`="fire"`)
}

func TestSubscribeCodes(t *testing.T) {
	h := start(t)
	for list, code := range map[string]codes.Code{
		"":                                      codes.InvalidArgument,
		sub("/lldp", ""):                        codes.Unimplemented,
		"encoding: BYTES " + sub("/system", ""): codes.Unimplemented,
		sub("/system", "mode: SAMPLE sample_interval: 10"):                   codes.InvalidArgument,
		sub("/system", "mode: SAMPLE sample_interval: 18446744073709551615"): codes.InvalidArgument,
		sub("/system", "mode: ON_CHANGE heartbeat_interval: 1"):              codes.InvalidArgument,
		strings.Repeat(sub("/system", ""), 257):                              codes.ResourceExhausted,
	} {
		wantCode(t, list, h.subscribe(list).end(), code)
	}
	s := h.subscribe(sub(alarmText, ""))
	h.check(s.Send(poll))
	wantCode(t, "a poll of a stream", s.end(), codes.InvalidArgument)
	s = subscription{t, must(h.GNMI.Subscribe(t.Context()))}
	h.check(s.Send(poll))
	wantCode(t, "a poll of nothing", s.end(), codes.InvalidArgument)
}

func TestSubscriptionsAreLimited(t *testing.T) {
	h := start(t)
	for range 512 {
		h.subscribe("mode: POLL " + sub(alarmText, "")).untilSync()
	}
	wantCode(t, "one more", h.subscribe(sub(alarmText, "")).end(), codes.ResourceExhausted)
	h.check(h.rename("still-managed"))
}

func TestLongListComesInChunks(t *testing.T) {
	h := start(t)
	const routes = 20_000
	h.router.addRoutes(routes)
	s := h.subscribe("mode: ONCE encoding: PROTO " + sub("/network-instances/network-instance/afts/ipv4-unicast/ipv4-entry/state/next-hop-group", ""))
	seen := map[string]bool{}
	for response := s.response(); !response.GetSyncResponse(); response = s.response() {
		if size := proto.Size(response); size > 100<<10 {
			t.Fatalf("a notification has %d bytes", size)
		}
		for _, line := range lines(response.GetUpdate()) {
			seen[line] = true
		}
	}
	if len(seen) != routes || !seen[ipv4Entry+"[prefix=10.0.7.0/24]/state/next-hop-group=0x1"] {
		t.Errorf("%d of %d routes came", len(seen), routes)
	}
}

func TestLongListOnChange(t *testing.T) {
	h := start(t)
	h.router.addRoutes(1)
	prefix := netip.MustParsePrefix("192.0.2.0/24")
	const entry = ipv4Entry + "[prefix=192.0.2.0/24]"
	all := h.subscribe(sub("/network-instances/network-instance/afts/ipv4-unicast", "mode: ON_CHANGE"))
	one := h.subscribe(sub(entry+"/state/next-hop-group", "mode: ON_CHANGE"))
	if first := all.untilSync(); len(first) != 3 || len(one.untilSync()) != 0 {
		t.Errorf("it began with %s", first)
	}
	h.router.feed.Notify(netip.MustParsePrefix("2001:db8::/32"))
	h.router.route(prefix, 7)
	wantLines(t, all.next(), entry+`/prefix="192.0.2.0/24"`, entry+"/state/next-hop-group=7", entry+`/state/prefix="192.0.2.0/24"`)
	wantLines(t, one.next(), entry+"/state/next-hop-group=7")
	h.router.route(prefix, 0)
	wantLines(t, all.next(), entry+" gone")
	wantLines(t, one.next(), entry+"/state/next-hop-group gone")
}

func TestStuckSubscriberIsCoalescedAndSlowsNoOneElse(t *testing.T) {
	h := start(t)
	h.router.addRoutes(10_000)
	other := func(list string) subscription {
		return subscribe(t, connect(t, client.Options{StateDir: h.options.StateDir}), list)
	}
	other("mode: ONCE " + sub(afts, "")).response()
	stuck, lively := other(sub(alarmText, "mode: ON_CHANGE")), h.subscribe(sub(alarmText, "mode: ON_CHANGE"))
	stuck.untilSync()
	lively.untilSync()

	// Together these are several times what gRPC's largest window, 16 MB, lets through.
	const changes = 60
	padding := strings.Repeat(" ", 1<<20)
	for i := range changes {
		h.router.alarm("a", fmt.Sprint(i, padding))
		if got := lively.next(); !strings.HasPrefix(got[0], fmt.Sprint(alarmText, `="`, i, " ")) {
			t.Fatalf("change %d came as %.80s", i, got[0])
		}
	}
	h.check(h.rename("still-managed"))
	if got := len(h.subscribe("mode: ONCE " + sub(ipv4Entry+"/prefix", "")).untilSync()); got != 10_000 {
		t.Errorf("another reader of the list got %d routes", got)
	}
	heard := 1
	for ; !strings.HasPrefix(stuck.next()[0], fmt.Sprint(alarmText, `="`, changes-1, " ")); heard++ {
	}
	if heard > changes/2 {
		t.Errorf("%d of %d changes were queued for the stuck subscriber", heard, changes)
	}
}

// These modes send the whole list again, which does not tell what has left it.
func TestRemovedRouteIsSentAsADelete(t *testing.T) {
	h := start(t)
	prefix := netip.MustParsePrefix("192.0.2.0/24")
	for _, mode := range []string{"mode: SAMPLE", "mode: SAMPLE suppress_redundant: true heartbeat_interval: " + tenth} {
		h.router.route(prefix, 7)
		s := h.subscribe(sub(ipv4Entry, mode))
		s.untilSync()
		h.router.route(prefix, 0)
		for !slices.Contains(s.next(), ipv4Entry+"[prefix=192.0.2.0/24] gone") {
		}
	}
}
