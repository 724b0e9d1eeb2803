// Package lab builds networks out of Linux namespaces, breaks them, and
// measures what traffic between real sockets loses. It needs only root.
//
// A lab reads like a script: a step that fails ends the run, as t.Fatal ends a
// test, so steps return no errors and belong on the goroutine that owns the
// lab. Tests get a lab from package labtest, programs from [Run].
//
// Nothing outlives the process, even after SIGKILL. Namespaces have no names,
// mounts are private, children get a parent-death signal, and a janitor removes
// the lab's folder. No namespace has a route out.
//
// The lab and its sub-packages serve nosd's own demo, tests and benchmarks, and
// are not covered by its compatibility promise.
package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/lab/internal/wire"
)

// ErrNotRoot is returned by [Run] to a user who cannot build a lab.
var ErrNotRoot = errors.New("the lab needs root, to make network namespaces and load BPF programs: run it again with sudo")

// An Owner decides how a lab's run ends. Every testing.TB is one.
type Owner interface {
	Context() context.Context
	Cleanup(func())
	// Fatal ends the run and does not return.
	Fatal(args ...any)
	Helper()
}

// A Lab is one isolated network.
type Lab struct {
	// Patience is how long [Lab.Await] waits.
	Patience time.Duration

	owner     Owner
	dir       string
	middle    *Node // holds the inner ends of every link
	wires     *wire.Wires
	lastIndex int
	processes []*Process
}

// New returns an empty lab that lasts until its owner cleans up.
func New(owner Owner) *Lab {
	owner.Helper()
	l := &Lab{Patience: time.Minute, owner: owner, lastIndex: 1}
	l.makeDir()
	l.middle = l.Host("wires")
	l.middle.Sysctl("net/ipv6/conf/default/disable_ipv6", "1")
	wires, err := wire.New(l.middle.Netlink)
	l.Check(err)
	l.wires = wires
	l.Defer(wires.Close)
	return l
}

// makeDir makes the lab's folder, and a janitor that removes it when a pipe
// closes, which the kernel sees to if this process cannot.
func (l *Lab) makeDir() {
	dir, err := os.MkdirTemp("", "nosd-lab-")
	l.Check(err)
	janitor := exec.Command("/bin/sh", "-c", `read -r _; rm -rf -- "$0" || { sleep 1; rm -rf -- "$0"; }`, dir)
	janitor.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	pipe, err := janitor.StdinPipe()
	if err == nil {
		err = janitor.Start()
	}
	if err != nil {
		l.Fatalf("start the janitor: %w", errors.Join(err, os.Remove(dir)))
	}
	l.dir = dir
	l.Defer(func() error { return errors.Join(pipe.Close(), janitor.Wait()) })
}

// Context is canceled when the run is interrupted or over.
func (l *Lab) Context() context.Context { return l.owner.Context() }

// Defer runs release when the lab ends, last in first out. Its error is
// dropped: whatever it fails to release vanishes with the namespaces.
func (l *Lab) Defer(release func() error) { l.owner.Cleanup(func() { _ = release() }) }

// Check ends the run if err is not nil.
func (l *Lab) Check(err error) {
	l.owner.Helper()
	if err != nil {
		l.owner.Fatal(err)
	}
}

// Fatalf ends the run, with the last words of every process in the lab.
func (l *Lab) Fatalf(format string, args ...any) {
	l.owner.Helper()
	err := fmt.Errorf(format, args...)
	for _, p := range l.processes {
		if tail := p.tail(); tail != "" {
			err = fmt.Errorf("%w\n--- %s\n%s", err, p, tail)
		}
	}
	l.owner.Fatal(err)
}

// Sleep waits, unless the run is interrupted.
func (l *Lab) Sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-l.Context().Done():
		l.owner.Fatal(context.Cause(l.Context()))
	}
}

// Await polls until check returns nil. It ends the run if that takes longer
// than l.Patience, or as soon as a process in the lab fails unbidden.
func (l *Lab) Await(what string, check func() error) {
	l.owner.Helper()
	for start := time.Now(); ; {
		err := check()
		if err == nil {
			return
		}
		for _, p := range l.processes {
			if p.crashed() {
				l.Fatalf("waiting for %s: %s ended: %w", what, p, p.err)
			}
		}
		waited := time.Since(start)
		if waited > l.Patience {
			l.Fatalf("gave up waiting for %s after %v: %w", what, l.Patience, err)
		}
		l.Sleep(min(max(waited/50, 2*time.Millisecond), 100*time.Millisecond))
	}
}

// Run plays a script in a new lab, removes the lab, and returns the error of
// the step that failed, if one did.
func Run(ctx context.Context, script func(*Lab)) error {
	if os.Geteuid() != 0 {
		return ErrNotRoot
	}
	takePrecedence()
	// With threads to spare, probes and BFD do not queue behind a table's encoding.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2))
	ctx, cancel := context.WithCancel(ctx)
	r := &run{ctx: ctx}
	done := make(chan struct{})
	go func() {
		defer close(done)
		script(New(r))
	}()
	<-done
	cancel()
	for _, cleanup := range slices.Backward(r.cleanups) {
		cleanup()
	}
	return r.err
}

// takePrecedence puts this process, and the routers that it starts, before the
// machine's other work, which would else make BFD flap. Priority is by thread.
func takePrecedence() {
	threads, _ := os.ReadDir("/proc/self/task") // Without it figures are only noisier.
	for _, thread := range threads {
		_ = unix.Setpriority(unix.PRIO_PROCESS, int(number(thread.Name())), -10)
	}
}

// run is the Owner of a lab outside tests.
type run struct {
	ctx      context.Context
	cleanups []func()
	err      error
}

func (r *run) Context() context.Context { return r.ctx }
func (r *run) Cleanup(f func())         { r.cleanups = append(r.cleanups, f) }
func (r *run) Helper()                  {}

func (r *run) Fatal(args ...any) {
	if r.err = context.Cause(r.ctx); r.err == nil {
		r.err = errors.New(fmt.Sprint(args...))
	}
	runtime.Goexit()
}
