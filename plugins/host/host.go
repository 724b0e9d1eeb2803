// Package host is the daemon's side of the plugin protocol. It runs each
// plugin as a child process, restarts one that crashes or hangs, and serves it
// the core. Nothing that a plugin does, or fails to do, makes the core wait.
//
// Only the daemon has a use for this package, and its API may change. Plugins
// import package plugins.
package host

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"iter"
	"log/slog"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// Core is the router, as the host sees it.
type Core interface {
	// WatchBGP is bgp.Speaker.Watch.
	WatchBGP(func([]bgp.Update)) (cancel func())
	// Ports and Reroutes are read again after Host.PortsChanged and
	// Host.ReroutesChanged.
	Ports() *pluginv1.Ports
	Reroutes() *pluginv1.Reroutes
	Capacity() *pluginv1.Capacity
	// Lookup returns the longest route that covers the prefix, or an empty one.
	Lookup(netip.Prefix) *pluginv1.Route
	// Walk must not hold a lock while it yields.
	Walk(port string) iter.Seq[netip.Prefix]
	Settle(context.Context) error

	Assert(plugin string, evidence []*pluginv1.Evidence) error
	Clear(plugin string, subjects []*pluginv1.Subject) error
	SetBackupPolicy(plugin string, prefer, forbid []netip.Addr)
	// SetAlarms replaces the alarms whose IDs begin with the owner's name.
	SetAlarms(owner string, alarms []*pluginv1.Alarm)
	// Dismiss drops the evidence and the policy of a plugin that was turned off.
	Dismiss(plugin string)
}

// Resource is a part of the data plane that one plugin at a time may be granted.
type Resource struct {
	// Attach registers the resource's services for one process of the plugin.
	// detach, if not nil, is called when that process has ended and all its
	// calls have returned. After an error the plugin is not started, and is
	// tried again later.
	Attach func(plugin string, server grpc.ServiceRegistrar) (detach func(), err error)
	// Revoke, if not nil, is called when the plugin is turned off or loses the
	// grant. It frees what is worth keeping across a crash. It is not called
	// when the daemon stops, since the data plane outlives that.
	Revoke func()
}

// Spec is a plugin that should run.
type Spec struct {
	Name string
	// Path and Args are its command. If SHA256 is set, the file must have that
	// checksum each time that it is started.
	Path   string
	Args   []string
	SHA256 []byte
	// Grants name the resources that it may use.
	Grants []string
	// Config is its configuration, as JSON. A change of any other field
	// restarts the plugin.
	Config []byte
	// MonitorOnly keeps all its evidence from moving traffic.
	MonitorOnly bool
}

func (s Spec) sameProcess(o Spec) bool {
	return s.Path == o.Path && slices.Equal(s.Args, o.Args) && bytes.Equal(s.SHA256, o.SHA256) &&
		slices.Equal(s.Grants, o.Grants) && s.MonitorOnly == o.MonitorOnly
}

// validName keeps a name fit to be a folder, a label and part of an alarm's ID.
var validName = regexp.MustCompile(`^[a-z][a-z0-9-]{0,31}$`)

// Validate reports what Apply would refuse, given the names of the resources.
func Validate(specs []Spec, resources []string) error {
	names, holders := map[string]bool{}, map[string]string{}
	for _, s := range specs {
		if !validName.MatchString(s.Name) {
			return fmt.Errorf("plugin %q: a name is a lower-case letter and up to 31 more letters, digits or hyphens", s.Name)
		}
		if names[s.Name] {
			return fmt.Errorf("plugin %s: the name is taken", s.Name)
		}
		names[s.Name] = true
		for _, grant := range s.Grants {
			if !slices.Contains(resources, grant) {
				return fmt.Errorf("plugin %s: unknown grant %q; there are %q", s.Name, grant, slices.Sorted(slices.Values(resources)))
			}
			if holder, taken := holders[grant]; taken {
				return fmt.Errorf("plugin %s: %q is already granted to %s", s.Name, grant, holder)
			}
			holders[grant] = s.Name
		}
	}
	return nil
}

// Status is how a plugin fares.
type Status struct {
	Name string
	// PID and Started are zero while no process runs.
	PID     int
	Started time.Time
	// Restarts counts the processes that failed, and LastError tells how the last did.
	Restarts  int
	LastError string
	// Resyncs counts the times that it fell too far behind the route feed.
	Resyncs int
	// State is the JSON that the running process last published. It is shared.
	State []byte
}

// Options configure a Host.
type Options struct {
	Core      Core
	Resources map[string]Resource
	// Dir is a folder for the plugins' sockets.
	Dir string
	Log *slog.Logger
	// Changed, if set, is called when a plugin's Status has changed. It must be
	// quick, and must not call the host.
	Changed func()

	// patience and backlog replace hangTimeout and maxBacklog in tests.
	patience time.Duration
	backlog  int
}

// Host runs plugins. Its methods are safe for concurrent use.
type Host struct {
	options         Options
	ports, reroutes signal
	board           board

	// applying is held while plugins start and stop, which may take seconds.
	applying sync.Mutex
	mu       sync.Mutex
	plugins  map[string]*supervisor
}

// New returns a host with no plugins.
func New(o Options) *Host {
	o.patience, o.backlog = cmp.Or(o.patience, hangTimeout), cmp.Or(o.backlog, maxBacklog)
	if o.Changed == nil {
		o.Changed = func() {}
	}
	return &Host{options: o, plugins: map[string]*supervisor{}}
}

// Apply makes specs the whole set of plugins. It does not wait for them to
// start: one that cannot is reported by its Status and by an alarm.
func (h *Host) Apply(specs []Spec) error {
	if err := Validate(specs, slices.Collect(maps.Keys(h.options.Resources))); err != nil {
		return err
	}
	h.applying.Lock()
	defer h.applying.Unlock()
	for _, old := range h.stop(specs) {
		h.options.Core.Dismiss(old.spec.Name)
		for _, grant := range old.spec.Grants {
			if revoke := h.options.Resources[grant].Revoke; revoke != nil {
				revoke()
			}
		}
	}
	defer h.options.Changed()
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, spec := range specs {
		if s := h.plugins[spec.Name]; s != nil {
			s.configure(spec.Config)
		} else {
			h.plugins[spec.Name] = supervise(h, spec)
		}
	}
	return nil
}

// stop ends the plugins that keep does not describe, and returns them.
func (h *Host) stop(keep []Spec) (stopped []*supervisor) {
	h.mu.Lock()
	for name, s := range h.plugins {
		if !slices.ContainsFunc(keep, func(k Spec) bool { return k.Name == name && k.sameProcess(s.spec) }) {
			s.cancel()
			delete(h.plugins, name)
			stopped = append(stopped, s)
		}
	}
	h.mu.Unlock()
	for _, s := range stopped {
		<-s.done
	}
	return stopped
}

// Close ends every plugin. What they have put in the data plane stays.
func (h *Host) Close() {
	h.applying.Lock()
	defer h.applying.Unlock()
	h.stop(nil)
}

// Status returns that of every plugin, by name.
func (h *Host) Status() []Status {
	h.mu.Lock()
	defer h.mu.Unlock()
	var all []Status
	for _, name := range slices.Sorted(maps.Keys(h.plugins)) {
		all = append(all, h.plugins[name].snapshot())
	}
	return all
}

// PortsChanged has Core.Ports sent to those who watch it. It does not block.
func (h *Host) PortsChanged() { h.ports.raise() }

// ReroutesChanged has Core.Reroutes sent to those who watch it. It does not block.
func (h *Host) ReroutesChanged() { h.reroutes.raise() }

// signal wakes any number of waiters. The zero signal is ready to use.
type signal struct {
	mu sync.Mutex
	ch chan struct{}
}

// next returns a channel that the next raise closes.
func (s *signal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

func (s *signal) raise() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}
