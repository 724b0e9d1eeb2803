// Package nosd is the daemon: a router on a data plane, managed through gNMI.
//
// It names no back end. The program that calls [Run] supplies them.
package nosd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/nosd/internal/core"
)

// Backend is a kind of data plane.
type Backend struct {
	// Name is the value of /data-plane/config/backend that selects it.
	Name string
	// Check, if set, reports without privileges what the back end cannot do of a
	// configuration.
	Check func(config *model.Device) error
	// Open connects to the data plane, with the configuration that the daemon
	// starts from.
	Open func(ctx context.Context, config *model.Device, stateDir string, log *slog.Logger) (asic.Device, error)
	// Reset, if set, removes whatever a daemon with this state folder has left. It
	// succeeds if there is nothing.
	Reset func(stateDir string) error
}

// Options configure a daemon.
type Options struct {
	// Management has the state folder, the configuration file, the addresses to
	// listen on and the logger. Run sets its Router.
	Management gnmi.Options
	Backends   []Backend
}

// Run runs a router in the caller's network namespace until ctx is done. The data
// plane goes on forwarding afterwards.
func Run(ctx context.Context, opts Options) (err error) {
	management := opts.Management
	if management.Logger == nil {
		management.Logger = slog.Default()
	}
	unlock, err := lockStateDir(management.StateDir)
	if err != nil {
		return err
	}
	defer unlock()

	d := &daemon{backends: opts.Backends, stateDir: management.StateDir, log: management.Logger}
	defer func() { err = errors.Join(err, d.close()) }()
	management.Router = d
	server, err := gnmi.New(ctx, management)
	if err != nil {
		return err
	}
	d.Started()
	info := d.Device.Info()
	d.log.Info("running", "version", management.Version, "backend", info.Backend, "program", info.Program)
	defer d.supervise()()
	defer d.log.Info("stopping; the data plane keeps forwarding")
	return server.Serve(ctx)
}

// Check reports, without privileges, what a daemon would refuse in a configuration
// that package config has accepted. It cannot know which interfaces exist.
func Check(config *model.Device, backends []Backend) error {
	backend, err := selectBackend(config, backends)
	if err != nil {
		return err
	}
	checks := []func(*model.Device) error{core.Check, backend.Check}
	for _, s := range subsystems {
		checks = append(checks, s.check)
	}
	var faults []error
	for _, check := range checks {
		if check != nil {
			faults = append(faults, check(config))
		}
	}
	return errors.Join(faults...)
}

// Reset removes the data plane that a daemon has left behind. The saved
// configuration and the interfaces' addresses stay.
func Reset(stateDir string, backends []Backend) error {
	if _, err := os.Stat(stateDir); err != nil {
		return fmt.Errorf("state folder: %w", err)
	}
	unlock, err := lockStateDir(stateDir)
	if err != nil {
		return err
	}
	defer unlock()
	var faults []error
	for _, backend := range backends {
		if backend.Reset != nil {
			faults = append(faults, backend.Reset(stateDir))
		}
	}
	return errors.Join(faults...)
}

func selectBackend(config *model.Device, backends []Backend) (Backend, error) {
	name := config.GetDataPlane().GetBackend().String()
	i := slices.IndexFunc(backends, func(b Backend) bool { return b.Name == name })
	if i < 0 {
		return Backend{}, fmt.Errorf("/data-plane/config/backend: this program has no back end %q", name)
	}
	return backends[i], nil
}
