package e2e

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/nosd-router/nosd/internal/lab/labtest"
)

func TestDemo(t *testing.T) {
	t.Parallel()
	scratch := t.TempDir()
	report := filepath.Join(t.TempDir(), "report.html")
	cmd := exec.CommandContext(t.Context(), labtest.Nosd(t).Program, "demo", "--routes", "2000", "--report", report)
	cmd.Dir, cmd.Env = scratch, []string{"TMPDIR=" + scratch}
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	page, err := os.ReadFile(report)
	left, _ := os.ReadDir(scratch)
	err = errors.Join(err,
		contains(string(out), "native XDP"), contains(string(out), "bfd"), contains(string(out), "downtime"),
		contains(string(page), "<svg"), expect(len(left) == 0, "it left %v", left))
	if err != nil {
		t.Error(err)
	}
}

func TestDemoRefusesAtOnce(t *testing.T) {
	t.Parallel()
	// Another user can run the program through a descriptor, wherever it lies.
	program, err := os.Open(labtest.Nosd(t).Program)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = program.Close() }()
	const nobody = 65534
	for want, c := range map[string]struct {
		user uint32
		args []string
	}{
		"needs root":           {nobody, nil},
		"there is no scenario": {0, []string{"nonesuch"}},
		"no such file":         {0, []string{"--table", "/nonexistent/table"}},
		"--report":             {0, []string{"--report", "/nonexistent/report.html"}},
		"--routes is -1":       {0, []string{"--routes", "-1"}},
	} {
		cmd := exec.CommandContext(t.Context(), "/proc/self/fd/3", append([]string{"demo"}, c.args...)...)
		cmd.Dir, cmd.ExtraFiles = "/", []*os.File{program}
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: c.user, Gid: c.user}}
		out, err := cmd.CombinedOutput()
		if err := errors.Join(expect(err != nil, "it succeeded"), contains(string(out), want)); err != nil {
			t.Errorf("demo %v: %v", c.args, err)
		}
	}
}
