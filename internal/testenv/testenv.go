// Package testenv lets a test say what it needs from the machine. What is
// missing skips the test, with the reason. Under CI a missing privilege or
// program fails it instead, so that a green run means that it ran.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Missing ends a test that lacks something that CI is meant to have.
func Missing(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf(format, args...)
	}
	t.Skipf(format, args...)
}

// Root requires the privileges to make namespaces and load BPF programs.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "needs root, for network namespaces and BPF")
	}
}

// Program requires a program, given by name or path, from a Debian package. It
// returns the program's path.
func Program(t testing.TB, name, debianPackage string) string {
	t.Helper()
	for _, candidate := range []string{name, filepath.Join("/usr/sbin", name)} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, "needs %s, from the Debian package %s", name, debianPackage)
	return ""
}

// Module returns the folder that holds go.mod.
func Module(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	t.Fatal("no go.mod above the working directory")
	return ""
}

// Go returns a go command to run in the module's folder. It has the settings of
// "make build", so that it finds most packages compiled.
func Go(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Env = Module(t), append(os.Environ(), "CGO_ENABLED=0", "GOFLAGS=-buildvcs=false -trimpath")
	return cmd
}

// Shared returns the path of a file that is not part of the project, such as
// "data/bgp/prefixes.txt.gz". It looks in $NOSD_SHARED, or else in the folder
// "shared" beside the checkout, and skips the test if the file is not there.
func Shared(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("NOSD_SHARED")
	if dir == "" {
		dir = filepath.Join(Module(t), "..", "shared")
	}
	path := filepath.Join(dir, name)
	if _, err := os.Stat(path); err != nil {
		t.Skipf("needs the public test data: %v", err)
	}
	return path
}

// Eventually waits until check returns nil, and fails the test with its last
// error if that takes longer than a slow, busy machine could need.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(60 * time.Second)
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting: %v", err)
		}
		time.Sleep(pause)
	}
}
