package config_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/testenv"
)

func parse(t *testing.T, text string) *model.Device {
	t.Helper()
	device, err := config.Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return device
}

func write(t *testing.T, name string, text []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, text, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// The examples are RFC 7951 to the letter, so they must come back as they went in.
func TestSharedExamplesSurviveTheModel(t *testing.T) {
	for _, name := range []string{"border.json", "static.json"} {
		path := testenv.Shared(t, "examples/"+name)
		device, err := config.Load(path)
		if err != nil {
			t.Fatal(err)
		}
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		var want, got any
		if err := json.Unmarshal(text, &want); err != nil {
			t.Fatal(err)
		}
		if err := json.Unmarshal(config.Marshal(device), &got); err != nil {
			t.Fatal(err)
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s came back as %s", name, config.Marshal(device))
		}
	}
}

const sample = `# A router.
interfaces:
  interface:
    - name: eth0
      config: &port {mtu: 9000, description: "café", type: ethernetCsmacd}
      subinterfaces:
        subinterface:
          - config: {index: 0}
            ipv6: {addresses: {address: [{ip: "2001:DB8:0::1", config: {prefix-length: 64}}]}}

    - name: eth1
      config: {<<: *port, mtu: 1500}
routing-policy:
  policy-definitions:
    policy-definition:
      - name: in
        statements: {statement: [{name: z}, {name: 10}, {name: a}]}
`

func TestYAMLShorthands(t *testing.T) {
	d := parse(t, sample)
	if got := d.GetInterface("eth0").GetSubinterface(0).GetIpv6().GetAddress("2001:db8::1").GetPrefixLength(); got != 64 {
		t.Errorf("the canonical address has the length %d", got)
	}
	if eth1 := d.GetInterface("eth1"); eth1.GetMtu() != 1500 || eth1.GetDescription() != "café" || eth1.GetName() != "eth1" {
		t.Errorf("the merge key gave %s", config.Marshal(eth1))
	}
	again := parse(t, string(config.Marshal(d)))
	if !reflect.DeepEqual(d, again) {
		t.Errorf("JSON gave back %s", config.Marshal(again))
	}
	if got := fmt.Sprint(again.GetRoutingPolicy().GetPolicyDefinition("in").Statement.Keys()); got != "[z 10 a]" {
		t.Errorf("the statements are in the order %s", got)
	}
}

func TestFilesAsTheyAreSaved(t *testing.T) {
	want := parse(t, sample)
	for _, text := range [][]byte{[]byte(sample), config.Marshal(want)} {
		utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(text)
		if err != nil {
			t.Fatal(err)
		}
		for name, variant := range map[string][]byte{
			"bom": append([]byte("\ufeff"), text...), "crlf": bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n")),
			"utf16": utf16, "blank": append([]byte("\n\n"), text...),
		} {
			if got, err := config.Load(write(t, name, variant)); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%s: got %s, %v", name, config.Marshal(got), err)
			}
		}
	}
}

func TestEmptyConfigurations(t *testing.T) {
	for _, text := range []string{"", "{}", "# nothing\n", "---\n", "interfaces:\n"} {
		if got := parse(t, text); !reflect.DeepEqual(got, &model.Device{}) {
			t.Errorf("%q gave %s", text, config.Marshal(got))
		}
	}
}

func eth0(body string) string { return "interfaces: {interface: [{name: eth0, " + body + "}]}\n" }

func sub(body string) string { return "subinterfaces: {subinterface: [" + body + "]}" }

func protocols(body string) string {
	return "network-instances: {network-instance: [{name: DEFAULT, protocols: {protocol: [" + body + "]}}]}\n"
}

func static(prefix, hop string) string {
	return protocols(`{identifier: STATIC, name: s, static-routes: {static: [{prefix: "` + prefix + `", next-hops: {next-hop: [{index: 0, ` + hop + `}]}}]}}`)
}

func user(body string) string {
	return "system: {aaa: {authentication: {users: {user: [{username: ops, config: {" + body + "}}]}}}}"
}

func TestErrorsNameThePlaceAndTheCause(t *testing.T) {
	const address = "ipv4: {addresses: {address: [{ip: 192.0.2.1, config: {prefix-length: 24}}]}}"
	for _, c := range []struct{ text, want string }{
		{"\n" + eth0("config: {mut: 1}"), `line 2: /interfaces/interface[name=eth0]/config: "mut" is unknown or unsupported; here nosd has description, enabled, mtu`},
		{eth0("config: {loopback-mode: NONE}"), `"loopback-mode" is unknown or unsupported`},
		{eth0("state: {mtu: 1500}"), "/interfaces/interface[name=eth0]/state: this is state"},
		{eth0("config: {mtu: 70000}"), `config/mtu: "70000" is not a whole number in 68..9216`},
		{eth0("config: {mtu: }"), "config/mtu: want a value"},
		{eth0("config: {enabled: yes}"), `"yes" is not true or false`},
		{eth0("config: {name: eth1}"), `name is "eth1", which differs from the key`},
		{eth0("config: {mtu: 1500, mtu: 1400}"), "mtu is there twice"},
		{eth0("ethernet: {config: {port-speed: SPEED_10GB}}"), "the Linux back end does not set speed"},
		{eth0(sub("{index: 5}")), "only subinterface 0 is untagged"},
		{eth0(sub("{index: 0, ipv4: {addresses: {address: [{ip: 192.0.2.1}]}}}")), "address[ip=192.0.2.1]: config/prefix-length is missing"},
		{eth0(sub("{index: 0, ipv4: {addresses: {address: [{ip: 192.0.2.256}]}}}")), `"192.0.2.256" is not an IPv4 address`},
		{eth0(sub("{index: 0, " + address + "}, {index: 1, vlan: {match: {single-tagged: {config: {vlan-id: 9}}}}, " + address + "}")), "192.0.2.1 is on eth0 already"},
		{"interfaces: {interface: [{name: a}, {name: a}]}", "this entry is there twice"},
		{"interfaces: {interface: [{config: {mtu: 1500}}]}", "the entry lacks its key, name"},
		{"interfaces: {interface: {name: a}}", "want a list of entries"},
		{`interfaces: {interface: [{name: "*"}]}`, `"*" cannot be the name`},
		{`{"openconfig-bgp:interfaces": {}}`, "interfaces is in the module openconfig-interfaces"},
		{`{"system": {"config": {"hostname": 5}}}`, "put it in quotes"},
		{"{\"system\": {\n\n\"config\": {},}}", "line 3: not valid JSON"},
		{`{"system": {`, "unexpected EOF"},
		{`{"system": {}} {}`, "more after the end"},
		{`{"system": ` + strings.Repeat("[", 1e6), "nested more than 64 deep"},
		{"system:\n\tconfig:", "line 2 is indented with a tab"},
		{"system: {config: {hostname: *hunter2}}", "must be in quotes"},
		{"system:\n---\ninterfaces:", "more than one YAML document"},
		{"system: &a {<<: *a}", "merge keys are nested"},
		{"features: {fancy: {interfaces: {interface: [{name: eth9}]}}}", `there is no interface "eth9"`},
		{eth0("") + static("10.0.0.0/8", "interface-ref: {config: {interface: eth0, subinterface: 3}}"), `there is no subinterface "3"`},
		{static("10.0.0.1/8", "config: {next-hop: DROP}"), "its network is 10.0.0.0/8"},
		{static("10.0.0.0/8", "config: {next-hop: drop}"), "is not an IPv4 address or an IPv6 address or DROP"},
		{static("10.0.0.0/8", "config: {}"), "set config/next-hop"},
		{static("::/0", `config: {next-hop: "fe80::1"}`), "a link-local next hop needs interface-ref"},
		{static("::/0", "config: {next-hop: 192.0.2.1}"), "an IPv6 route cannot have an IPv4 next hop"},
		{protocols("{identifier: STATIC, name: a}, {identifier: STATIC, name: b}"), "only one STATIC protocol"},
		{protocols("{identifier: STATIC, name: a, bgp: {global: {config: {as: 1}}}}"), "bgp belongs under"},
		{protocols("{identifier: OSPF, name: a}"), `"OSPF" is not one of BGP`},
		{"network-instances: {network-instance: [{name: blue}]}", "only the default instance"},
		{user("role: root"), "is not SYSTEM_ROLE_ADMIN or"},
		{user("role: read-only, password-hashed: hunter2"), "not a bcrypt hash"},
		{user("role: read-only, password-hashed:hunter2"), "password-hashed needs a colon and a space"},
		{user("role: read-only, openconfig-system:password-hashed hunter2"), "password-hashed needs a colon and a space"},
		{user("role: read-only, password: hunter2"), `"password" is unknown`},
		{user("role: read-only, password-hashed: <hidden>"), "keeps the secret that is in place, and there is none"},
		{protocols("{identifier: BGP, name: b, bgp: {neighbors: {neighbor: [{neighbor-address: 192.0.2.1, config: {auth-password: " + strings.Repeat("hunter2", 20) + "}}]}}}"), "the value is not a string of 1..80"},
	} {
		path := write(t, "nosd.yaml", []byte(c.text))
		_, err := config.Load(path)
		if err == nil || !strings.HasPrefix(err.Error(), path+": ") || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.200s\ngot  %v\nwant %s", c.text, err, c.want)
		}
	}
}

func TestUnmarshalAPart(t *testing.T) {
	var system model.System
	if err := config.Unmarshal([]byte(`{"config": {"hostname": "r1"}, "state": {"boot-time": "7"}}`), &system); err != nil {
		t.Fatal(err)
	}
	want := `{"openconfig-system:config":{"hostname":"r1"},"openconfig-system:state":{"boot-time":"7"}}`
	if got := string(config.Marshal(&system)); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte(static("10.0.0.0/8", "config: {next-hop: DROP}") + user("role: read-only")))
	f.Add([]byte(`{"openconfig-interfaces:interfaces": {"interface": [{"name": "eth0", "config": {"mtu": 1500}}]}}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		device, err := config.Parse(text)
		if err != nil {
			return
		}
		saved := config.Marshal(device)
		if again, err := config.Parse(saved); err != nil || !bytes.Equal(config.Marshal(again), saved) {
			t.Fatalf("what was saved as %s does not read back: %v", saved, err)
		}
	})
}
