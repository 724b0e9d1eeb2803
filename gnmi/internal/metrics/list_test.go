package metrics

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func readDoc(t *testing.T, name string) string {
	text, err := os.ReadFile("../../../docs/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestManualListsTheCoreMetrics(t *testing.T) {
	page := readDoc(t, "metrics.md")
	for _, m := range core() {
		if row := fmt.Sprintf("| `%s` | %s | %s |\n", m.name, strings.Join(m.labels, ", "), m.help); !strings.Contains(page, row) {
			t.Errorf("docs/metrics.md lacks\n%s", row)
		}
	}
}

func TestAlertRulesUseMetricsAndLabelsThatExist(t *testing.T) {
	for _, rule := range strings.Split(readDoc(t, "alerts.yml"), "- alert: ")[1:] {
		labels := []string{"instance"}
		for _, name := range regexp.MustCompile(`nosd_\w+`).FindAllString(rule, -1) {
			i := slices.IndexFunc(core(), func(m *metric) bool { return m.name == name })
			if i < 0 {
				t.Fatalf("there is no metric %s", name)
			}
			labels = append(labels, core()[i].labels...)
		}
		for _, match := range regexp.MustCompile(`\$labels\.(\w+)`).FindAllStringSubmatch(rule, -1) {
			if !slices.Contains(labels, match[1]) {
				t.Errorf("the rule %.30s has no label %s, only %v", rule, match[1], labels)
			}
		}
	}
}
