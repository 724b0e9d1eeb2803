package config

import (
	"strings"
	"testing"
)

func TestFeatureSpellsOutDefaults(t *testing.T) {
	device, err := Parse([]byte("features: {swift: {config: {enabled: true, depth: 2}}}"))
	if err != nil {
		t.Fatal(err)
	}
	got := string(Feature(device, "swift"))
	for _, want := range []string{`{"config":{`, `"depth":2`, `"burst-start":1500`} {
		if !strings.Contains(got, want) {
			t.Errorf("no %s in %s", want, got)
		}
	}
}
