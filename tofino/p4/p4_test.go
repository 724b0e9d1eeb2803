package p4

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"
)

// Git keeps no times, so it is by their hashes that the source and bf-rt.json
// are known to belong together.
func TestSchemaIsNotOlderThanTheSource(t *testing.T) {
	stamp, err := os.ReadFile("compiled.sha256")
	if err != nil {
		t.Fatal(err)
	}
	names, _ := fs.Glob(Source, "*.p4")
	compiled := slices.Collect(strings.Lines(string(stamp)))
	for _, name := range append(names, "bf-rt.json") {
		text, err := os.ReadFile(name)
		if err != nil || !slices.Contains(compiled, fmt.Sprintf("%x  %s\n", sha256.Sum256(text), name)) {
			t.Errorf("%s has changed since the program was compiled: run make p4-schema", name)
		}
	}
	if len(compiled) != len(names)+1 {
		t.Errorf("the program had %d files when it was compiled, and has %d: run make p4-schema", len(compiled)-1, len(names))
	}
}
