// Package hostpath prepares the kernel of a network namespace to work beside a
// data plane that keeps the routes to itself, and undoes that. It leads the
// kernel's own traffic to an interface of the data plane's choice, the host
// link, and lets the kernel forward to neighbors that are not resolved yet.
package hostpath

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"github.com/nosd-router/nosd/asic"
)

// Host is the kernel's side of one data plane. Only Do is safe for concurrent use.
type Host struct {
	// Resumed tells that the state folder was last used in this namespace.
	Resumed bool

	ns     namespace
	lock   net.Listener
	dir    string
	record record
}

// Open claims the network namespace of the calling thread.
func Open(stateDir string) (*Host, error) {
	handle, err := netns.Get()
	if err != nil {
		return nil, err
	}
	h := &Host{ns: namespace{handle}, dir: stateDir}
	if err := h.Do(h.open); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

func (h *Host) open() (err error) {
	if h.lock, err = claim(); err != nil {
		return err
	}
	id, err := h.ns.identity()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(h.dir, 0o700); err != nil {
		return err
	}
	if h.record, err = readRecord(h.dir); err != nil {
		return err
	}
	if h.Resumed = h.record.Namespace == id; h.Resumed {
		return nil
	}
	h.record = record{Version: recordVersion, Namespace: id}
	return h.record.write(h.dir)
}

// Do calls f in the namespace. Sockets that it opens stay there.
func (h *Host) Do(f func() error) error { return h.ns.do(f) }

// Ports returns what was last given to SetPorts, by this owner or an earlier one.
func (h *Host) Ports() []asic.Port { return h.record.Ports }

// SetPorts records the ports, and changes the kernel's settings for them.
func (h *Host) SetPorts(ports []asic.Port) error {
	h.record.Ports = ports
	return h.Do(func() error { return h.applySettings(h.wantedSettings()) })
}

// Close lets go of the namespace and changes nothing.
func (h *Host) Close() error {
	var err error
	if h.lock != nil {
		err = h.lock.Close()
	}
	return errors.Join(err, h.ns.handle.Close())
}

// Reset undoes what the owners of a state folder have done, in whichever
// namespace they ran. If that still exists, it calls remove there to take away
// the data plane and its host link.
func Reset(stateDir string, remove func() error) error {
	r, err := readRecord(stateDir)
	if err != nil || r.Namespace == "" {
		return err
	}
	runtime.LockOSThread()
	ns, found := findNamespace(r.Namespace)
	runtime.UnlockOSThread()
	if found {
		h := &Host{ns: ns, dir: stateDir, record: r}
		err := h.Do(func() (err error) {
			if h.lock, err = claim(); err != nil {
				return err
			}
			// The kernel stops forwarding first, so that it never does so unruled.
			return errors.Join(h.applySettings(nil), remove(), applyRules(nil))
		})
		if err := errors.Join(err, h.Close()); err != nil {
			return err
		}
	}
	return os.Remove(filepath.Join(stateDir, recordFile))
}

// List repeats a netlink dump that a change has interrupted.
func List[T any](dump func() ([]T, error)) (items []T, err error) {
	for range 10 {
		if items, err = dump(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}
