package hostpath

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// namespace is a network namespace that any goroutine can work in.
type namespace struct{ handle netns.NsHandle }

// do calls f on a thread that is in the namespace.
func (ns namespace) do(f func() error) error {
	done := make(chan error)
	go func() { done <- ns.enter(f) }()
	return <-done
}

func (ns namespace) enter(f func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		return err
	}
	defer func() {
		// A thread that cannot go home stays locked, and ends with its goroutine.
		if home.Equal(ns.handle) || netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		_ = home.Close()
	}()
	if !home.Equal(ns.handle) {
		if err := netns.Set(ns.handle); err != nil {
			return fmt.Errorf("entering the network namespace: %w", err)
		}
	}
	return f()
}

// identity returns a name that no other namespace has had or will have.
func (ns namespace) identity() (id string, err error) {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return "", err
	}
	err = ns.do(func() error {
		fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		cookie, err := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
		id = fmt.Sprintf("%s/%d", strings.TrimSpace(string(boot)), cookie)
		return errors.Join(err, unix.Close(fd))
	})
	return id, err
}

// findNamespace looks for a namespace among the named ones and those that
// threads are in. One that is in neither is taken to be gone.
func findNamespace(id string) (namespace, bool) {
	named, _ := filepath.Glob("/run/netns/*")
	inhabited, _ := filepath.Glob("/proc/[0-9]*/task/*/ns/net")
	seen := map[string]bool{}
	for _, path := range append(append([]string{fmt.Sprintf("/proc/self/task/%d/ns/net", unix.Gettid())}, named...), inhabited...) {
		handle, err := netns.GetFromPath(path)
		if err != nil {
			continue
		}
		if inode := handle.UniqueId(); !seen[inode] {
			seen[inode] = true
			if got, _ := (namespace{handle}).identity(); got == id {
				return namespace{handle}, true
			}
		}
		_ = handle.Close()
	}
	return namespace{}, false
}

// claim makes the caller the only owner of the namespace's data plane until it
// closes the result or dies. It waits a little for an owner that is dying.
func claim() (net.Listener, error) {
	for deadline := time.Now().Add(3 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		lock, err := net.Listen("unix", "@nosd")
		if !errors.Is(err, unix.EADDRINUSE) {
			return lock, err
		}
		if time.Now().After(deadline) {
			return nil, errors.New("another nosd is running in this network namespace: stop it first")
		}
	}
}
