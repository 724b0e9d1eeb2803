package config_test

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/nosd"
)

var exampleBlock = regexp.MustCompile("(?ms)^```(?:yaml|json) config\n(.*?)^```")

// Each block of the manual that is marked "config" must pass what nosd check does.
func TestExamplesInTheManualLoad(t *testing.T) {
	module := testenv.Module(t)
	pages, err := filepath.Glob(filepath.Join(module, "docs", "*.md"))
	if err != nil {
		t.Fatal(err)
	}
	examples := 0
	for _, page := range append(pages, filepath.Join(module, "README.md")) {
		text, err := os.ReadFile(page)
		if err != nil && !os.IsNotExist(err) {
			t.Fatal(err)
		}
		for _, at := range exampleBlock.FindAllSubmatchIndex(text, -1) {
			// The lines before the block make the lines in errors those of the page.
			before := bytes.Repeat([]byte("\n"), bytes.Count(text[:at[2]], []byte("\n")))
			device, err := config.Parse(append(before, text[at[2]:at[3]]...))
			if err == nil {
				err = nosd.Check(device, []nosd.Backend{{Name: "linux"}, {Name: "tofino"}})
			}
			if examples++; err != nil {
				t.Errorf("%s, the example at line %d: %v", filepath.Base(page), len(before), err)
			}
		}
	}
	if examples == 0 {
		t.Error("the manual has no examples")
	}
}
