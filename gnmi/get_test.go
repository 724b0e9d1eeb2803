package gnmi_test

import (
	"slices"
	"strings"
	"testing"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	reflection "google.golang.org/grpc/reflection/grpc_reflection_v1"

	"github.com/nosd-router/nosd/gnmi"
)

const (
	eth0 = "/interfaces/interface[name=eth0]"
	eth1 = "/interfaces/interface[name=eth1]"
)

func (h *harness) get(request string) (*gpb.GetResponse, error) {
	return h.GNMI.Get(h.Context(), fill(&gpb.GetRequest{}, request))
}

func TestCapabilities(t *testing.T) {
	h := start(t)
	reply := must(h.GNMI.Capabilities(t.Context(), &gpb.CapabilityRequest{}))
	for _, name := range []string{"openconfig-interfaces", "openconfig-network-instance", "nosd"} {
		if !slices.ContainsFunc(reply.SupportedModels, func(m *gpb.ModelData) bool { return m.Name == name }) {
			t.Errorf("%s is not among the models", name)
		}
	}
	if reply.GNMIVersion != "0.10.0" || len(reply.SupportedEncodings) != 3 {
		t.Errorf("got version %s and encodings %v", reply.GNMIVersion, reply.SupportedEncodings)
	}
}

func TestReflectionNamesTheService(t *testing.T) {
	t.Parallel()
	h := serve(t, gnmi.Options{Listen: "127.0.0.1:0", Insecure: true})
	conn := must(grpc.NewClient(h.server.Addr().String(), grpc.WithNoProxy(), grpc.WithTransportCredentials(insecure.NewCredentials())))
	defer func() { h.check(conn.Close()) }()
	stream := must(reflection.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context()))
	h.check(stream.Send(fill(&reflection.ServerReflectionRequest{}, `list_services: ""`)))
	if reply, err := stream.Recv(); err != nil || !strings.Contains(reply.String(), "gnmi.gNMI") {
		t.Errorf("got %v and %v", reply, err)
	}
}

func TestGet(t *testing.T) {
	h := start(t)
	h.router.addRoutes(3)
	for _, c := range []struct {
		request string
		want    []string
	}{
		{"encoding: JSON_IETF path {<<" + eth0 + "/config>>}",
			[]string{eth0 + `/config={"openconfig-interfaces:mtu":1500,"openconfig-interfaces:name":"eth0","openconfig-interfaces:type":"iana-if-type:ethernetCsmacd"}`}},
		{"path {<<" + eth0 + "/config>>}", []string{eth0 + `/config={"mtu":1500,"name":"eth0","type":"ethernetCsmacd"}`}},
		{"encoding: PROTO type: CONFIG path {<<" + eth1 + ">>}", []string{eth1 + `/name="eth1"`, eth1 + `/config/name="eth1"`}},
		{"type: STATE path {<<" + eth0 + "/*/mtu>>}", []string{eth0 + "/state/mtu=1500"}},
		{"path {<<" + eth0 + "/*/mtu>>}", []string{eth0 + "/config/mtu=1500", eth0 + "/state/mtu=1500"}},
		{"type: OPERATIONAL path {<<" + eth0 + "/state/oper-status>>}", []string{eth0 + `/state/oper-status="UP"`}},
		{"path {<<" + eth1 + "/config/enabled>>} path {<</arbiter/config/hold-down>>}", []string{eth1 + "/config/enabled=true", "/arbiter/config/hold-down=1000"}},
		{"path {<</interfaces/interface[name=*]/name>>}", []string{eth0 + `/name="eth0"`, eth1 + `/name="eth1"`}},
		{"path {<</interfaces/interface/name>>}", []string{eth0 + `/name="eth0"`, eth1 + `/name="eth1"`}},
		{"path {<</interfaces/.../oper-status>>}", []string{eth0 + `/state/oper-status="UP"`, eth1 + `/state/oper-status="UP"`}},
		{"prefix {<<" + eth0 + ">>} path {<</config/mtu>>}", []string{eth0 + "/config/mtu=1500"}},
		{"path {<</openconfig-interfaces:interfaces/interface[name=eth0]/config/mtu>>}", []string{"/openconfig-interfaces:interfaces/interface[name=eth0]/config/mtu=1500"}},
		{"encoding: JSON_IETF path {<<" + ipv4Entry + "[prefix=10.0.2.0/24]/state/next-hop-group>>}", []string{ipv4Entry + `[prefix=10.0.2.0/24]/state/next-hop-group="1"`}},
		{"encoding: PROTO path {<<" + ipv4Entry + "/state/next-hop-group>>}", []string{
			ipv4Entry + "[prefix=10.0.0.0/24]/state/next-hop-group=0x1", ipv4Entry + "[prefix=10.0.1.0/24]/state/next-hop-group=0x1", ipv4Entry + "[prefix=10.0.2.0/24]/state/next-hop-group=0x1"}},
	} {
		reply, err := h.get(c.request)
		if err != nil {
			t.Errorf("%s: %v", c.request, err)
		}
		wantLines(t, lines(reply.GetNotification()...), c.want...)
	}
}

func TestGetEchoesTargetAndOrigin(t *testing.T) {
	h := start(t)
	for _, origin := range []string{"", "openconfig", "openconfig-interfaces", "rfc7951"} {
		n := must(h.get(`prefix {target: "r1"} path {origin: "` + origin + `" <</interfaces>>}`)).Notification[0]
		if n.Prefix.Target != "r1" || n.Update[0].Path.Origin != origin || n.Timestamp == 0 {
			t.Errorf("origin %q: got %v", origin, n)
		}
	}
	if n := must(h.get("path {<</interfaces>>}")).Notification[0]; n.Prefix != nil {
		t.Errorf("a request without a prefix got %v", n.Prefix)
	}
}

func TestGetCodes(t *testing.T) {
	h := start(t)
	h.router.addRoutes(10_001)
	for request, code := range map[string]codes.Code{
		"path {<</interfaces/interface[name=eth9]>>}":                codes.NotFound,
		"path {<</interfaces/interface[name=eth9]/config/enabled>>}": codes.NotFound,
		"path {<<" + eth1 + "/config/mtu>>}":                         codes.NotFound,
		"type: CONFIG path {<<" + eth1 + "/state/enabled>>}":         codes.NotFound,
		"path {<<" + ipv4Entry + "[prefix=11.0.0.0/8]>>}":            codes.NotFound,
		"path {<</lldp>>}":                                            codes.Unimplemented,
		"path {<</*/nothing>>}":                                       codes.Unimplemented,
		`path {origin: "cli"}`:                                        codes.Unimplemented,
		"encoding: ASCII":                                             codes.Unimplemented,
		`use_models {name: "nosd"}`:                                   codes.Unimplemented,
		"extension {depth {level: 1}}":                                codes.Unimplemented,
		"path {elem {}}":                                              codes.InvalidArgument,
		`path {element: "interfaces"}`:                                codes.InvalidArgument,
		"path {<</interfaces/interface[id=1]>>}":                      codes.InvalidArgument,
		"path {<<" + ipv4Entry + "[prefix=banana]>>}":                 codes.InvalidArgument,
		"path {" + strings.Repeat(`elem {name: "..."}`, 4) + "}":      codes.InvalidArgument,
		"path {" + strings.Repeat(`elem {name: "*"}`, 100_000) + "}":  codes.InvalidArgument,
		strings.Repeat("path {<</system>>}", 257):                     codes.ResourceExhausted,
		"path {<<" + afts + ">>}":                                     codes.ResourceExhausted,
		"type: CONFIG path {}":                                        codes.OK,
		"path {<<" + ipv4Entry + "[prefix=10.0.0.0/24]>>}":            codes.OK,
		"type: CONFIG path {<</.../.../...>>} path {<</.../*/name>>}": codes.OK,
	} {
		_, err := h.get(request)
		wantCode(t, request, err, code)
	}
}
