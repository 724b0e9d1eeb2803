package e2e

import (
	"bytes"
	"compress/gzip"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/internal/lab/labtest"
)

// bomb returns a small gzip file that holds head, and then so many MiB of unit.
func bomb(t *testing.T, head, unit string, mebibytes int) []byte {
	member := func(text string) []byte {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		if _, err := w.Write([]byte(text)); errors.Join(err, w.Close()) != nil {
			t.Fatal("cannot compress")
		}
		return packed.Bytes()
	}
	return slices.Concat(member(head), bytes.Repeat(member(strings.Repeat(unit, 1<<20/len(unit))), mebibytes))
}

// Every reader of files refuses one that would fill the memory, with an error of
// its own, while the process may have 1 GB.
func TestOutsizedFilesAreRefusedUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	const (
		topology = "nosctl ffc plan --demands demands.csv --out plan.json --topology"
		demands  = "nosctl ffc plan --topology net.yaml --out plan.json --demands"
		endless  = 4096
	)
	bin, dir := filepath.Dir(labtest.Nosd(t).Program), t.TempDir()
	write := func(name string, content []byte) {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write("net.yaml", []byte("links: [{src: a, dst: b, capacity: 1}]"))
	write("demands.csv", []byte("a,b,1"))
	for _, c := range []struct {
		command, head, unit string
		mebibytes           int
		want                string
	}{
		{"nosd check", "", "a", endless, "limit of 16 MiB"},
		{"nosd check", "a:\n", "- 1\n", 15, "items, and the limit"},
		{"nosd check", `{"a":`, "[", 1, "nest"},
		{"nosd demo --table", "", "a", endless, "line"},
		{"nosctl swift replay", "BGP4MP|", "a", endless, "line"},
		{"nosctl blink replay", "\xd4\xc3\xb2\xa1\x02\x00\x04\x00" + strings.Repeat("\x00", 12) + "\x01\x00\x00\x00", "\x7f", endless, "packet 1"},
		{topology, "", "a", endless, "limit of 64 MiB"},
		{topology, "links:\n", "- 1\n", 15, "items, and the limit"},
		{topology, "<graphml><graph>", "<a>", 15, "items, and the limit"},
		{demands, "", ",", 15, "items, and the limit"},
		{"nosctl ffc verify", `{"version": 1, "flows": [`, "{},", 15, "items, and the limit"},
	} {
		write("bomb", bomb(t, c.head, c.unit, c.mebibytes))
		cmd := exec.CommandContext(t.Context(), "/bin/sh", "-c", `ulimit -d 1000000 && exec "$0"/`+c.command+" bomb", bin)
		cmd.Dir = dir
		out, _ := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != 1 || !strings.Contains(string(out), c.want) {
			t.Errorf("%s on %q and many %q: %v, want %q in: %.300s", c.command, c.head, c.unit, cmd.ProcessState, c.want, out)
		}
	}
}
