package nosctl

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
)

// runFFC runs `nosctl ffc` and checks its exit code and what it prints.
func runFFC(t *testing.T, line string, code int, wanted ...string) string {
	t.Helper()
	var out, errs strings.Builder
	root := Command()
	root.SetOut(&out)
	root.SetErr(&errs)
	root.SetArgs(strings.Fields("ffc " + line))
	if got := Execute(t.Context(), root); got != code {
		t.Fatalf("%s: exit code %d, want %d\n%s%s", line, got, code, &out, &errs)
	}
	for _, want := range wanted {
		if !strings.Contains(out.String()+errs.String(), want) {
			t.Errorf("%s: no %q in\n%s%s", line, want, &out, &errs)
		}
	}
	return out.String()
}

// inFFCFolder moves to a folder with the network of the FFC paper's Figure 3.
func inFFCFolder(t *testing.T) {
	t.Chdir(t.TempDir())
	topology := "links:\n"
	for _, link := range []string{"12", "13", "14", "24", "34"} {
		topology += fmt.Sprintf("- {src: s%c, dst: s%c, capacity: 10}\n", link[0], link[1])
	}
	for name, text := range map[string]string{
		"net.yaml":    topology,
		"spur.yaml":   topology + "- {src: s4, dst: s5, capacity: 10}\ndemands: [{src: s1, dst: s5, demand: 3}, {src: s2, dst: s4, demand: 20}]",
		"demands.csv": "src,dst,demand\ns1,s4,10\ns1,s2,10\ns1,s3,10\ns2,s4,10\ns3,s4,10\n",
		"now.json": `{"version": 1, "flows": [
			{"src": "s1", "dst": "s2", "rate": 10, "tunnels": [{"path": ["s1", "s2"], "allocation": 10}]},
			{"src": "s1", "dst": "s3", "rate": 10, "tunnels": [{"path": ["s1", "s3"], "allocation": 10}]},
			{"src": "s2", "dst": "s4", "rate": 10, "tunnels": [{"path": ["s2", "s4"], "allocation": 7}, {"path": ["s2", "s1", "s4"], "allocation": 3}]},
			{"src": "s3", "dst": "s4", "rate": 10, "tunnels": [{"path": ["s3", "s4"], "allocation": 7}, {"path": ["s3", "s1", "s4"], "allocation": 3}]}]}`,
	} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func TestFFCPlanKeepsItsContract(t *testing.T) {
	inFFCFolder(t)
	for kc, rate := range []int{10, 7, 4} {
		runFFC(t, fmt.Sprintf("plan --topology net.yaml --demands demands.csv --kc %d --ke 0 --kv 0 --previous now.json --out plan.json", kc), 0,
			fmt.Sprintf("%d.0%% of throughput", 2*(10-rate)))
		var plan struct {
			Version int
			Flows   []struct {
				Src, Dst     string
				Demand, Rate float64
				Protected    bool
				Tunnels      []struct {
					Path       []string
					Allocation float64
				}
			}
		}
		text, err := os.ReadFile("plan.json")
		if err != nil || json.Unmarshal(text, &plan) != nil {
			t.Fatalf("%v\n%s", err, text)
		}
		want := fmt.Sprintf("1 {s1 s4 10 %d true [{[s1 s4] %[1]d} {[s1 s2 s4] 0} {[s1 s3 s4] 0}]}", rate)
		if got := fmt.Sprint(plan.Version, plan.Flows[0]); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
		runFFC(t, "verify plan.json", 0, "The guarantee holds.")
		if kc == 1 {
			runFFC(t, "verify plan.json --kc 2", 1, "s1 -> s4 carries 13 of 10 (130.0%) when router s2 is stale and router s3 is stale")
		}
	}
}

func TestFFCPlanListsUnprotectedFlows(t *testing.T) {
	inFFCFolder(t)
	const line = "plan --topology spur.yaml --demands spur.yaml --ke 1 --out plan.json"
	runFFC(t, line, 0, "  s1 -> s5\n", "2, of which 1 unprotected")
	var report planReport
	if err := json.Unmarshal([]byte(runFFC(t, line+" --json", 0)), &report); err != nil || fmt.Sprint(report.Unprotected) != "[s1 -> s5]" || report.Cost <= 0 {
		t.Errorf("%+v, %v", report, err)
	}
}

func TestFFCMistakesWriteNothing(t *testing.T) {
	inFFCFolder(t)
	const line = "plan --topology net.yaml --demands demands.csv "
	runFFC(t, line, exitUsage, "are required")
	runFFC(t, line+"--out demands.csv", exitUsage, "would overwrite the input")
	runFFC(t, line+"--out plan.json --protect 1=2", exitUsage, "want PRIORITY=KC,KE,KV")
	runFFC(t, line+"--out nowhere/plan.json", exitFailed, "--out")
	runFFC(t, line+"--out plan.json --time-limit 1ns", exitFailed, "raise --time-limit")
	runFFC(t, line+"--out plan.json --previous net.yaml", exitFailed, "net.yaml: line 1: not a plan")
	runFFC(t, "verify now.json", exitFailed, "lists no links")
	runFFC(t, "apply now.json", exitUsage, "--routers is required")
	if _, err := os.Stat("plan.json"); err == nil {
		t.Error("a plan was written")
	}
}
