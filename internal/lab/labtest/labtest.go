// Package labtest gives tests a lab, and the routers to run in it.
package labtest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/lab"
)

// New returns an empty lab that ends with the test. Without root the test is
// skipped. Labs are independent, so their tests may run in parallel.
func New(t testing.TB) *lab.Lab {
	t.Helper()
	testenv.Root(t)
	return lab.New(t)
}

// FRR returns FRR, or skips the test.
func FRR(t testing.TB) router.Kind { return installed(t, router.FRR()) }

// BIRD returns BIRD, or skips the test.
func BIRD(t testing.TB) router.Kind { return installed(t, router.BIRD()) }

func installed(t testing.TB, k router.Kind) router.Kind {
	t.Helper()
	testenv.Program(t, k.Program, k.Package)
	return k
}

var (
	building sync.Once
	errBuild error
)

// Nosd returns nosd as the working tree has it, with nosctl beside it. Both are
// built into bin/test, where later test runs find them up to date.
func Nosd(t testing.TB) router.Kind {
	t.Helper()
	testenv.Root(t)
	dir := filepath.Join(testenv.Module(t), "bin", "test")
	building.Do(func() { errBuild = build(t, dir) })
	if errBuild != nil {
		t.Fatal(errBuild)
	}
	return router.Nosd(filepath.Join(dir, "nosd"))
}

// build holds a lock, since go test runs several packages at once.
func build(t testing.TB, dir string) (err error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return err
	}
	if out, err := testenv.Go(t, "build", "-o", dir, "./cmd/...").CombinedOutput(); err != nil {
		return fmt.Errorf("build nosd: %w\n%s", err, out)
	}
	return nil
}
