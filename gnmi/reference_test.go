package gnmi_test

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/cache"
	"github.com/openconfig/gnmi/ctree"
	"google.golang.org/protobuf/encoding/prototext"

	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/lab"
)

// These tests run the clients of openconfig/gnmi against real daemons, over TLS.

func tool(t *testing.T, name string) string {
	path, err := testenv.Go(t, "tool", "-n", name).Output()
	if err != nil {
		t.Fatalf("build %s: %v", name, err)
	}
	return strings.TrimSpace(string(path))
}

// managed starts a daemon that a station reaches over link number n, and returns its address.
func managed(t *testing.T, station *lab.Node, n int, ca *identity) (*router.Router, string) {
	name := fmt.Sprint("router", n)
	link, id := topo.Connect(station.Lab.Host(name), station, n), issue(t, ca, "router")
	address := link.A.IPv4.String() + ":9339"
	r := labtest.Nosd(t).New(link.A.Node, router.Config{Extra: router.Extra{
		Nosd: `{"openconfig-system:system": {"config": {"hostname": "` + name + `"}, "aaa": {"authentication": {"users": ` + users() + `}}}}`,
	}})
	r.Args = []string{"--listen", address, "--tls-cert", id.certFile, "--tls-key", id.keyFile, "--tls-client-ca", ca.certFile}
	r.Start()
	return r, address
}

func elems(path string) string { return prototext.Format(pathOf(path)) }

func TestReferenceCLI(t *testing.T) {
	t.Parallel()
	station, ca := labtest.New(t).Host("station"), issue(t, nil, "ca")
	_, address := managed(t, station, 1, ca)
	program, robot := tool(t, "gnmi_cli"), issue(t, ca, "robot")
	login := []string{"-address", address, "-server_name", "router", "-ca_crt", ca.certFile, "-client_crt", robot.certFile, "-client_key", robot.keyFile, "-logtostderr"}
	rename := func(name string) []string {
		return []string{"-set", "-proto", "update {path {" + elems(hostname) + `} val {string_val: "` + name + `"}}`}
	}
	stream := func(path, mode string) []string {
		return []string{"-display_type", "single", "-proto", "subscribe {prefix {} encoding: PROTO subscription {path {" + elems(path) + "} " + mode + "}}"}
	}
	for _, c := range []struct {
		args  []string
		want  string
		times int
	}{
		{[]string{"-capabilities"}, `"openconfig-network-instance"`, 1},
		{rename("edge"), "UPDATE", 1},
		{[]string{"-get", "-proto", "encoding: JSON_IETF type: STATE path {" + elems(eth0) + "}"}, `oper-status\":\"UP`, 1},
		{[]string{"-query_type", "once", "-query", "system/config"}, "edge", 1},
		{[]string{"-query_type", "polling", "-polling_interval", "10ms", "-count", "3", "-query", "interfaces/interface[name=*]/state/oper-status"}, "UP", 3},
	} {
		if out, err := station.Exec(program, append(login, c.args...)...); err != nil || strings.Count(out, c.want) < c.times {
			t.Errorf("gnmi_cli %s: %v\n%s", c.args, err, out)
		}
	}

	await := func(p *lab.Process, text string, times int) {
		station.Lab.Await(fmt.Sprintf("%d times %q", times, text), func() error {
			if strings.Count(p.Output(), text) < times {
				return fmt.Errorf("gnmi_cli printed %s", p.Output())
			}
			return nil
		})
	}
	await(station.Start(program, append(login, stream(eth0+"/state/counters/in-pkts", "mode: SAMPLE sample_interval: "+tenth)...)...), "in-pkts", 3)
	onChange := station.Start(program, append(login, stream(hostname, "mode: ON_CHANGE")...)...)
	defined := station.Start(program, append(login, stream("/system", "mode: TARGET_DEFINED")...)...)
	await(onChange, "edge", 1)
	await(defined, "edge", 1)
	must(station.Exec(program, append(login, rename("renamed")...)...))
	await(onChange, "renamed", 1)
	await(defined, "renamed", 1)
}

// gnmi_collector 0.14.1 never adds its targets to its own cache, so it cannot be
// asked what it has. This test reads its log, and the next one feeds such a cache.
func TestReferenceCollectorStreamsFromTwoDaemons(t *testing.T) {
	t.Parallel()
	station, ca := labtest.New(t).Host("station"), issue(t, nil, "ca")
	config := `request {key: "all" value {subscribe {prefix {origin: "openconfig"} subscription {path {elem {name: "system"}}} subscription {path {elem {name: "interfaces"}}}}}}`
	var routers []*router.Router
	for n := range 2 {
		r, address := managed(t, station, n, ca)
		routers = append(routers, r)
		config += fmt.Sprintf(`target {key: %q value {addresses: %q request: "all" credentials {username: "reader" password: "reader's secret"}}}`, r.Node.Name, address)
	}
	id := issue(t, ca, "collector")
	collector := station.Start(tool(t, "gnmi_collector"), "-logtostderr", "-v=2", "-port", "9340", "-cert_file", id.certFile, "-key_file", id.keyFile,
		"-config_file", station.WriteFile("collector.cfg", []byte(config)))

	await := func(r *router.Router, leaf, value string) {
		update := regexp.MustCompile(`target:"` + r.Node.Name + `".*name:"` + leaf + `"}} +val:{json_val:"\\"` + value + `\\""`)
		station.Lab.Await(fmt.Sprint("the collector to log ", update), func() error {
			if !update.MatchString(collector.Output()) {
				return errors.New("it has not")
			}
			return nil
		})
	}
	for _, r := range routers {
		await(r, "hostname", r.Node.Name)
		await(r, "oper-status", "UP")
	}
	for _, r := range routers {
		station.Lab.Check(connect(t, client.Options{StateDir: r.StateDir()}).Merge(t.Context(), hostname, []byte(`"renamed"`)))
	}
	for _, r := range routers {
		await(r, "hostname", "renamed")
	}
}

func TestReferenceCacheTakesUpdatesAndDeletes(t *testing.T) {
	h := start(t)
	store := cache.New([]string{"r1"})
	cached := func(path ...string) (leaves int) {
		h.check(store.Query("r1", append([]string{"openconfig"}, path...), func([]string, *ctree.Leaf, any) error {
			leaves++
			return nil
		}))
		return leaves
	}
	h.router.addRoutes(500)
	s := h.subscribe(`prefix {target: "r1" origin: "openconfig"} encoding: PROTO ` + sub("/interfaces", "") + sub(ipv4Entry, ""))
	for response := s.response(); !response.GetSyncResponse(); response = s.response() {
		h.check(store.GnmiUpdate(response.GetUpdate()))
	}
	if cached("interfaces", "interface", "eth1") == 0 || cached("network-instances") != 3*500 {
		t.Fatalf("the cache has %d leaves", cached())
	}
	for h.check(h.Delete(t.Context(), eth1)); cached("interfaces", "interface", "eth1") > 0; {
		h.check(store.GnmiUpdate(s.response().GetUpdate()))
	}
}
