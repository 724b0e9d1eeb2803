package nosd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/nosd/internal/core"
)

// subsystem is something that runs on the core. Each registers itself from a file
// of its own. They start and are configured in the order of their names, after the
// core, and stop in reverse.
type subsystem struct {
	name string
	// check, if set, validates a configuration without privileges.
	check func(*model.Device) error
	// start is called once, before the core's first configuration.
	start func(*daemon) (service, error)
}

// service is a subsystem that has started. It may also have the Sources and
// Operations methods of a [gnmi.Router].
type service interface {
	// Apply takes the whole desired state, and must tolerate repeats.
	Apply(context.Context, *model.Device) error
	Close()
}

var subsystems []subsystem

func register(s subsystem) {
	subsystems = append(subsystems, s)
	slices.SortFunc(subsystems, func(a, b subsystem) int { return strings.Compare(a.name, b.name) })
}

// daemon is the [gnmi.Router]. It starts with its first configuration, since that
// chooses the back end.
type daemon struct {
	*core.Core
	backends []Backend
	stateDir string
	log      *slog.Logger

	// backend is the one that runs, and dataPlane the settings that it was opened with.
	backend   string
	dataPlane []byte
	services  []service
}

func (d *daemon) Check(device *model.Device) error {
	if d.Core != nil && !bytes.Equal(dataPlaneSettings(device), d.dataPlane) {
		return fmt.Errorf("/data-plane: the %s back end is running; to change it or its settings, edit the configuration file and restart nosd", d.backend)
	}
	return Check(device, d.backends)
}

// dataPlaneSettings does not tell a default that is spelled out from one that is not.
func dataPlaneSettings(device *model.Device) []byte {
	plane := model.DataPlane{}
	if device.DataPlane != nil {
		plane = *device.DataPlane
	}
	plane.Backend = plane.GetBackend()
	return config.Marshal(&plane)
}

func (d *daemon) Apply(ctx context.Context, device *model.Device) error {
	if d.Core == nil {
		if err := d.start(ctx, device); err != nil {
			return err
		}
	}
	if err := d.Core.Apply(device); err != nil {
		return err
	}
	for _, s := range d.services {
		if err := s.Apply(ctx, device); err != nil {
			return err
		}
	}
	if err := d.FIB.Sync(); err != nil {
		return fmt.Errorf("write to the data plane: %w", err)
	}
	return nil
}

func (d *daemon) start(ctx context.Context, device *model.Device) error {
	backend, err := selectBackend(device, d.backends)
	if err != nil {
		return err
	}
	plane, err := backend.Open(ctx, device, d.stateDir, d.log.With("part", backend.Name))
	if err != nil {
		return fmt.Errorf("open the %s data plane: %w", backend.Name, err)
	}
	if d.Core, err = core.New(plane, d.stateDir, d.log); err != nil {
		return errors.Join(err, plane.Close())
	}
	d.backend, d.dataPlane = backend.Name, dataPlaneSettings(device)
	for _, s := range subsystems {
		started, err := s.start(d)
		if err != nil {
			return fmt.Errorf("start %s: %w", s.name, err)
		}
		d.services = append(d.services, started)
	}
	return nil
}

func (d *daemon) Sources() []gnmi.Source {
	var all []gnmi.Source
	for _, s := range d.services {
		if s, ok := s.(interface{ Sources() []gnmi.Source }); ok {
			all = append(all, s.Sources()...)
		}
	}
	return all
}

func (d *daemon) Operations() []gnmi.Operation {
	var all []gnmi.Operation
	for _, s := range d.services {
		if s, ok := s.(interface{ Operations() []gnmi.Operation }); ok {
			all = append(all, s.Operations()...)
		}
	}
	return all
}

func (d *daemon) close() error {
	if d.Core == nil {
		return nil
	}
	d.Freeze()
	for _, s := range slices.Backward(d.services) {
		s.Close()
	}
	return d.Close()
}
