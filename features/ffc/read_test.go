package ffc

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/internal/testenv"
)

// The same network in each format.
var (
	topologies = map[string]string{
		"yaml": "unit: kbps\nlinks:\n- {src: a, dst: b, capacity: 10}\n- {src: b, dst: c, capacity: 2e1}\n",
		"repetita": "NODES 3\nlabel x y\na 0 0\nb 0 0\nc 0 0\n\nEDGES 4\nlabel src dest weight bw delay\n" +
			"e0 0 1 1 10 1\ne1 1 0 1 10 1\ne2 1 2 1 20 1\ne3 2 1 1 20 1\n",
		"graphml": `<?xml version="1.0" encoding="UTF-16"?><graphml><key id="l" for="node" attr.name="label"/>
			<key id="c" for="edge" attr.name="capacity"><default>10</default></key><graph edgedefault="undirected">
			<node id="0"><data key="l">a</data></node><node id="b"/><node id="c"/>
			<edge source="0" target="b"/><edge source="b" target="c"><data key="c">20</data></edge></graph></graphml>`,
	}
	demandFiles = map[string]string{
		"yaml":        "demands:\n- {src: a, dst: c, demand: 1.5}\n- {src: c, dst: b, demand: 2}\n",
		"repetita":    "DEMANDS 2\nlabel src dest bw\nd0 0 2 1.5\nd1 2 1 2\n",
		"csv":         "src,dst,demand\na,c,1.5\nc,b,2",
		"bare csv":    "a, c, 1.5\n\n# later\nc, b, 2\n",
		"spreadsheet": "\ufeffTraffic, May;;;\r\n;;;\r\nDemand;Note;Source;To\r\n1.5;\"x;y\";a;c\r\n;;;\r\n2;;c;b\r\n",
		"repeats":     "a\tc\t1\nc\tb\t2\na\tc\t0.5\nb\tb\t9\n",
	}
)

func read(t *testing.T, topology, demands string) (*Network, error) {
	t.Helper()
	paths := []string{filepath.Join(t.TempDir(), "topology"), filepath.Join(t.TempDir(), "demands")}
	for i, text := range []string{topology, demands} {
		if err := os.WriteFile(paths[i], []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return ReadNetwork(paths[0], paths[1], 0)
}

func TestEveryFormatReadsAlike(t *testing.T) {
	wantLinks := []Link{{Hop{"a", "b"}, 10, 1}, {Hop{"b", "a"}, 10, 1}, {Hop{"b", "c"}, 20, 1}, {Hop{"c", "b"}, 20, 1}}
	wantDemands := []Demand{{FlowID{Src: "a", Dst: "c"}, 1.5}, {FlowID{Src: "c", Dst: "b"}, 2}}
	for topologyName, topology := range topologies {
		for demandsName, demands := range demandFiles {
			n, err := read(t, topology, demands)
			if err != nil || !reflect.DeepEqual(n.Links, wantLinks) || !reflect.DeepEqual(n.Demands, wantDemands) {
				t.Errorf("%s with %s: %#v, %v", topologyName, demandsName, n, err)
			}
		}
	}
}

func TestUnitsAndParallelLinks(t *testing.T) {
	n, err := read(t, "unit: Gbps\nlinks: [{src: a, dst: b, capacity: 1}, {src: b, dst: a, capacity: 2}]", "unit: Mbps\ndemands: [{src: a, dst: b, demand: 5}]")
	if err != nil || n.Unit != "Mbps" || len(n.Links) != 2 || n.Links[0].Capacity != 3000 || len(n.Notes) != 2 {
		t.Errorf("%#v, %v", n, err)
	}
}

func TestErrorsNameThePlace(t *testing.T) {
	yaml, repetita, csv := topologies["yaml"], topologies["repetita"], demandFiles["csv"]
	for _, c := range []struct{ topology, demands, want string }{
		{"", csv, "topology: not a topology"},
		{"links: []", csv, "there are no links"},
		{yaml + "- {src: a, dst: c}", csv, `line 5: link "a" -> "c" has no capacity`},
		{yaml + "- {src: a, dst: c, capacity: -1}", csv, "line 5: capacity -1 is not between"},
		{yaml + "- {src: a, dst: c, capacty: 1}", csv, "line 5: field capacty not found; want"},
		{yaml + "- {src: a, dst: a, capacity: 1}", csv, "to itself"},
		{yaml + "nodes: [a, b]", csv, `line 4: the topology has no node "c"`},
		{yaml + "---\nlinks: []", csv, "more than one YAML document"},
		{strings.Replace(repetita, "EDGES 4", "EDGES 5", 1), csv, "EDGES ends after 4 of 5 rows"},
		{strings.Replace(repetita, "EDGES 4", "EDGES 3", 1), csv, "line 12: more rows"},
		{strings.Replace(repetita, "e3 2", "e3 3", 1), csv, `line 12: node "3" is not a number from 0 to 2`},
		{strings.Replace(topologies["graphml"], `source="0"`, `source="z"`, 1), csv, "edge 1, from \"z\""},
		{topologies["graphml"][:200], csv, "not GraphML"},
		{yaml, "src,dst,demand\n", "demands: there are no demands"},
		{yaml, "src,dst,demand\na,B,1", `line 2: the topology has no node "B"; did you mean "b"?`},
		{yaml, "src;dst;demand\na;b;1,234", `line 2: demand "1,234" is not a plain number`},
		{yaml, "src;dst;demand\na;b;1.234", `line 2: demand "1.234" may be thousands`},
		{yaml, "src,dst,demand\na,b,1,234", "line 2: 4 fields, want at most 3"},
		{yaml, "a,b,NaN", "line 1: demand NaN is not between"},
		{yaml, "a,b,1,8", "priority 8 is not from 0 to 7"},
		{yaml, "demands:\n- {src: a, dst: b}", "line 2: demand is missing"},
	} {
		if _, err := read(t, c.topology, c.demands); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want an error with %q", err, c.want)
		}
	}
}

func TestPublishedNetworks(t *testing.T) {
	for topology, want := range map[string]string{
		"Geant2012.graph": "40 122 1560 kbps", "Uninett2010.graph": "74 202 5402 kbps", "Uninett2010.graphml": "74 202 5402 kbps",
	} {
		name, _, _ := strings.Cut(topology, ".")
		n, err := ReadNetwork(testenv.Shared(t, "data/te/"+topology), testenv.Shared(t, "data/te/"+name+".0000.demands"), 1e9)
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(len(n.Nodes), len(n.Links), len(n.Demands), " ", n.Unit); got != want {
			t.Errorf("%s: nodes, links, demands and unit are %s, want %s", topology, got, want)
		}
	}
}

const samplePlan = `{"version": 1, "links": [{"src": "a", "dst": "b", "capacity": 1}],
"flows": [{"src": "a", "dst": "b", "demand": 2, "rate": 1, "protected": true, "tunnels": [{"path": ["a", "b"], "allocation": 1, "label": 16}]}]}`

func TestBadPlansAreRefused(t *testing.T) {
	for _, c := range [][3]string{
		{`"version": 1`, `"version": 2`, "has version 2"},
		{`"rate": 1`, `"rate": "1"`, "line 2: not a plan"},
		{`"rate": 1`, `"rate": -1`, "flows[0]: rate -1"},
		{`"allocation"`, `"alocation"`, `unknown field "alocation"`},
		{`["a", "b"]`, `["a", "c", "b"]`, "flows[0]: tunnels[0]: there is no link a -> c"},
		{`["a", "b"]`, `["b", "a"]`, "does not lead from"},
		{`"label": 16`, `"label": 3`, "label 3 is not from"},
		{`]}]}`, `]}`, "not a plan"},
	} {
		if _, err := parsePlan([]byte(strings.Replace(samplePlan, c[0], c[1], 1))); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("got %v, want an error with %q", err, c[2])
		}
	}
}

func FuzzNetwork(f *testing.F) {
	for _, topology := range topologies {
		for _, demands := range demandFiles {
			f.Add(topology, demands)
		}
	}
	f.Fuzz(func(t *testing.T, topology, demands string) {
		b := newBuilder(0)
		if b.topology(topology) != nil || b.traffic(demands) != nil {
			return
		}
		for _, d := range b.Demands {
			if b.names[d.Src] == "" || b.names[d.Dst] == "" || d.Src == d.Dst || !(d.Amount >= 0) {
				t.Errorf("accepted the demand %v", d)
			}
		}
	})
}

func FuzzPlan(f *testing.F) {
	f.Add([]byte(samplePlan))
	f.Fuzz(func(t *testing.T, text []byte) {
		plan, err := parsePlan(text)
		if err != nil {
			return
		}
		var encoded bytes.Buffer
		if err := plan.Encode(&encoded); err != nil {
			t.Fatal(err)
		}
		if again, err := parsePlan(encoded.Bytes()); err != nil || !reflect.DeepEqual(again.Flows, plan.Flows) {
			t.Errorf("the plan does not survive a round trip: %v", err)
		}
	})
}
