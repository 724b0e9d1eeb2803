package gnmi_test

import (
	"errors"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"

	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/ops"
)

// secured is a server on TCP, with TLS and users.
type secured struct {
	*harness
	ca *identity
}

func startSecured(t *testing.T) secured {
	t.Parallel()
	ca := issue(t, nil, "ca")
	id := issue(t, ca, "router")
	h := serve(t, gnmi.Options{Listen: "127.0.0.1:0", TLS: gnmi.TLS{CertFile: id.certFile, KeyFile: id.keyFile, ClientCAFile: ca.certFile}})
	h.merge(usersPath, users())
	return secured{h, ca}
}

func (s secured) login(options client.Options) *client.Client {
	options.Address, options.CAFile = s.server.Addr().String(), s.ca.certFile
	return connect(s.T, options)
}

func withCertificate(id *identity) client.Options {
	return client.Options{CertFile: id.certFile, KeyFile: id.keyFile}
}

func TestWhoIsRefused(t *testing.T) {
	s := startSecured(t)
	for _, c := range []struct {
		who         string
		options     client.Options
		read, write codes.Code
	}{
		{"writer", client.Options{Username: "writer", Password: "writer's secret"}, codes.OK, codes.OK},
		{"robot", withCertificate(issue(t, s.ca, "robot")), codes.OK, codes.OK},
		{"reader", client.Options{Username: "reader", Password: "reader's secret"}, codes.OK, codes.PermissionDenied},
		{"reader-by-certificate", withCertificate(issue(t, s.ca, "reader")), codes.OK, codes.PermissionDenied},
		{"no-credentials", client.Options{}, codes.Unauthenticated, codes.Unauthenticated},
		{"no-password", client.Options{Username: "writer"}, codes.Unauthenticated, codes.Unauthenticated},
		{"wrong-password", client.Options{Username: "writer", Password: "reader's secret"}, codes.Unauthenticated, codes.Unauthenticated},
		{"user-without-password", client.Options{Username: "robot", Password: "x"}, codes.Unauthenticated, codes.Unauthenticated},
		{"unknown-user", client.Options{Username: "my secret", Password: "x"}, codes.Unauthenticated, codes.Unauthenticated},
		{"unknown-certificate", withCertificate(issue(t, s.ca, "stranger")), codes.Unauthenticated, codes.Unauthenticated},
		{"untrusted-certificate", withCertificate(issue(t, issue(t, nil, "ca"), "robot")), codes.Unavailable, codes.Unavailable},
		{"no-tls", client.Options{Insecure: true}, codes.Unavailable, codes.Unavailable},
	} {
		remote, ctx := s.login(c.options), t.Context()
		_, capabilities := remote.GNMI.Capabilities(ctx, &gpb.CapabilityRequest{})
		_, get := remote.GNMI.Get(ctx, &gpb.GetRequest{})
		_, subscribe := remote.Read(ctx, "/system")
		_, operation := client.Collect[int](ctx, remote, "divide", 5)
		for _, err := range []error{capabilities, get, subscribe, operation} {
			wantCode(t, c.who+" reading", err, c.read)
		}
		_, operation = client.Collect[int](ctx, remote, "divide-for-writers", 5)
		_, diff := client.Collect[ops.Change](ctx, remote, ops.Diff, ops.DiffRequest{Commit: 1})
		for _, err := range []error{operation, diff, remote.Merge(ctx, hostname, []byte(`"`+c.who+`"`))} {
			wantCode(t, c.who+" writing", err, c.write)
		}
	}
	wantLines(t, []string{s.router.hostname()}, "robot")
	log := s.log.String()
	for _, want := range []string{`msg=Set user=writer from=127.0.0.1:`, `action="update /system/config/hostname" commit=4`, `msg="login refused" user=writer`} {
		if !strings.Contains(log, want) {
			t.Errorf("the log lacks %s", want)
		}
	}
	if strings.Contains(log, "secret") || strings.Contains(log+s.json("/system"), "$2a$") {
		t.Errorf("a password or a hash is in the log or the state:\n%s", log)
	}
}

// A request that was read would be refused for its size.
func TestRequestIsNotReadBeforeTheLogin(t *testing.T) {
	s := startSecured(t)
	wantCode(t, "a huge Set", s.login(client.Options{}).Merge(t.Context(), "/", make([]byte, 20<<20)), codes.Unauthenticated)
	_, err := s.login(client.Options{Username: "reader", Password: strings.Repeat("x", 1<<20)}).Read(t.Context(), "/system")
	wantCode(t, "a huge password", err, codes.Internal)
}

func TestChangesOfUsersTakeEffectAtOnce(t *testing.T) {
	s := startSecured(t)
	writer := s.login(client.Options{Username: "writer", Password: "writer's secret"})
	stream := subscribe(t, writer, sub(alarmText, ""))
	stream.untilSync()
	s.merge(usersPath+"/user[username=writer]/config/role", `"read-only"`)
	wantCode(t, "a demoted writer", writer.Delete(t.Context(), hostname), codes.PermissionDenied)
	s.merge(usersPath+"/user[username=writer]/config/password-hashed", `"`+hash("new")+`"`)
	wantCode(t, "its subscription", stream.end(), codes.Unauthenticated)
	wantCode(t, "the old password", writer.Delete(t.Context(), hostname), codes.Unauthenticated)
}

func TestLockOutUndoesItself(t *testing.T) {
	s := startSecured(t)
	s.check(s.rename("reachable"))
	writer := s.login(client.Options{Username: "writer", Password: "writer's secret"})
	must(writer.GNMI.Set(t.Context(), fill(&gpb.SetRequest{}, "delete {}"+commit("c1", "commit {}"))))
	wantCode(t, "locked out", writer.Delete(t.Context(), eth0), codes.Unauthenticated)
	must(s.set(commit("c1", "set_rollback_duration {rollback_duration {nanos: 1}}")))
	s.awaitHostname("reachable")
	s.check(writer.Delete(t.Context(), eth0))
}

func TestCertificateIsRenewedWithoutARestart(t *testing.T) {
	s := startSecured(t)
	renewed := issue(t, s.ca, "renewed")
	s.check(errors.Join(os.Rename(renewed.certFile, s.options.TLS.CertFile), os.Rename(renewed.keyFile, s.options.TLS.KeyFile)))
	must(s.login(client.Options{ServerName: "renewed", Username: "reader", Password: "reader's secret"}).Read(t.Context(), "/system"))
}

func TestTCPNeedsTLSOrInsecure(t *testing.T) {
	t.Parallel()
	router := &stub{}
	_, err := gnmi.New(t.Context(), gnmi.Options{StateDir: t.TempDir(), Listen: "127.0.0.1:0", Router: router, Logger: slog.New(slog.DiscardHandler)})
	if err == nil || !strings.Contains(err.Error(), "--insecure") || router.applies != 0 {
		t.Errorf("got %v, after %d configurations", err, router.applies)
	}
	h := serve(t, gnmi.Options{Listen: "127.0.0.1:0", Insecure: true})
	h.check(connect(t, client.Options{Address: h.server.Addr().String(), Insecure: true}).Merge(t.Context(), hostname, []byte(`"open"`)))
}

func TestSocketIsPrivateEvenInADeepFolder(t *testing.T) {
	t.Parallel()
	h := serve(t, gnmi.Options{StateDir: filepath.Join(t.TempDir(), strings.Repeat("deep/", 30))})
	h.check(h.rename("deep"))
	for _, name := range []string{"gnmi.sock", "config/2.json"} {
		if mode := must(os.Stat(filepath.Join(h.options.StateDir, name))).Mode().Perm(); mode != 0o600 {
			t.Errorf("%s has the mode %v", name, mode)
		}
	}
}

func TestPanicCostsOneRPC(t *testing.T) {
	h := start(t)
	_, err := client.Collect[int](t.Context(), h.Client, "divide", 0)
	wantCode(t, "a division by zero", err, codes.Internal)
	if got := must(client.Collect[int](t.Context(), h.Client, "divide", 5)); got[0] != 20 {
		t.Errorf("the next call gave %v", got)
	}
	_, err = client.Collect[ops.Change](t.Context(), h.Client, ops.Diff, ops.DiffRequest{Config: []byte(`{"system": {"config": {"hostname": "panics"}}}`)})
	wantCode(t, "a comparison", err, codes.Internal)
	wantCode(t, "a Set", h.rename("panics"), codes.Internal)
	h.check(h.rename("still-managed"))
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	h := serve(t, gnmi.Options{MetricsListen: "127.0.0.1:0"})
	h.merge(eth0+"/config/mtu", "1500")
	h.router.alarm("a \"quoted\"\nname", "fire")
	reply, err := http.Get("http://" + h.server.MetricsAddr().String() + "/metrics")
	h.check(err)
	page := string(must(io.ReadAll(reply.Body)))
	h.check(reply.Body.Close())
	for _, want := range []string{
		`nosd_interface_up{interface="eth0"} 1`, "# TYPE nosd_interface_in_packets_total counter", `nosd_info{software_version="test"} 1`,
		`nosd_alarm{alarm="a \"quoted\"\nname",resource="",severity=""} 1`, "go_goroutines",
	} {
		if !strings.Contains(page, want) {
			t.Errorf("%s is not in\n%s", want, page)
		}
	}
}
