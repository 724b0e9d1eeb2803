package pluginhost

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/internal/tree"
	"github.com/nosd-router/nosd/nosd/internal/core"
	"github.com/nosd-router/nosd/nosd/internal/ports"
	"github.com/nosd-router/nosd/plugins/host"
)

// self is the running program, even after an upgrade has replaced its file.
const self = "/proc/self/exe"

// Builtin is a plugin that is part of the nosd program. Its configuration and
// its state are the subtree of /features that has its name.
type Builtin struct {
	Name, Grant string
	Enabled     func(*model.Device) bool
}

// Catalog is what may be configured.
type Catalog struct {
	Builtins []Builtin
	// Reserved are the names under which other parts of the daemon give evidence
	// or raise alarms.
	Reserved []string
}

// Specs returns the plugins that a configuration wants.
func (c Catalog) Specs(device *model.Device) ([]host.Spec, error) {
	var specs []host.Spec
	var grants []string
	for _, b := range c.Builtins {
		if grants = append(grants, b.Grant); b.Enabled(device) {
			specs = append(specs, host.Spec{
				Name: b.Name, Path: self, Args: []string{"plugin", b.Name}, Grants: []string{b.Grant}, Config: config.Feature(device, b.Name),
			})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(device.Plugin)) {
		spec, err := c.outside(device.Plugin[name])
		if err != nil {
			return nil, fmt.Errorf("/plugins/plugin[name=%s]/config/%w", name, err)
		}
		if device.Plugin[name].GetEnabled() {
			specs = append(specs, spec)
		}
	}
	if err := host.Validate(specs, grants); err != nil {
		return nil, fmt.Errorf("/plugins: %w", err)
	}
	return specs, nil
}

// outside does not look at the program. It may be on another machine than the
// check, and a router must start without it.
func (c Catalog) outside(p *model.Plugin) (host.Spec, error) {
	spec := host.Spec{
		Name: p.GetName(), Path: p.GetPath(), Grants: p.Grants, Config: []byte(cmp.Or(p.GetSettings(), "{}")), MonitorOnly: p.GetMonitorOnly(),
	}
	var err error
	if c.builtin(spec.Name) || slices.Contains(c.Reserved, spec.Name) {
		return spec, errors.New("name: that is a part of nosd; choose another")
	}
	if !filepath.IsAbs(spec.Path) {
		return spec, errors.New("path: give the program's absolute path")
	}
	if spec.SHA256, err = hex.DecodeString(p.GetSha256()); err != nil || len(spec.SHA256) == 0 {
		return spec, errors.New("sha256: give the program's checksum, as sha256sum prints it")
	}
	if err := json.Unmarshal(spec.Config, new(json.RawMessage)); err != nil {
		return spec, fmt.Errorf("settings: not JSON: %w", err)
	}
	return spec, nil
}

func (c Catalog) builtin(name string) bool {
	return slices.ContainsFunc(c.Builtins, func(b Builtin) bool { return b.Name == name })
}

// Service runs the plugins of a daemon, and reports on them.
type Service struct {
	*host.Host
	catalog Catalog
	log     *slog.Logger
	changed gnmi.Signal
}

// New returns a service with no plugins. There is a resource for each built-in's grant.
func New(c *core.Core, catalog Catalog, resources map[string]host.Resource) *Service {
	s := &Service{catalog: catalog, log: c.Log}
	s.Host = host.New(host.Options{
		Core: &router{core: c, alarms: map[string][]string{}}, Resources: resources,
		Dir: filepath.Join(c.StateDir, "plugins"), Log: c.Log, Changed: s.changed.Notify,
	})
	c.Ports.Subscribe(func(*ports.Snapshot) { s.PortsChanged() })
	c.Arbiter.Watch(s.ReroutesChanged)
	return s
}

// Apply starts, stops and reconfigures plugins.
func (s *Service) Apply(_ context.Context, device *model.Device) error {
	specs, err := s.catalog.Specs(device)
	if err != nil {
		return err
	}
	return s.Host.Apply(specs)
}

// Sources supplies /plugins, and the subtree of each built-in.
func (s *Service) Sources() []gnmi.Source {
	sources := []gnmi.Source{{Paths: []string{"/plugins"}, Fill: s.fill, Changed: &s.changed}}
	for _, b := range s.catalog.Builtins {
		f := &feature{service: s, name: b.Name}
		sources = append(sources, gnmi.Source{Paths: []string{f.path()}, Fill: f.fill, Changed: &s.changed})
	}
	return sources
}

func (s *Service) fill(device *model.Device) {
	for _, status := range s.Status() {
		p, builtin := device.GetOrCreatePlugin(status.Name), s.catalog.builtin(status.Name)
		p.BuiltIn, p.Running, p.Pid, p.Started = &builtin, new(status.PID != 0), model.NonZero(uint32(status.PID)), model.Time(status.Started)
		p.Restarts, p.Resyncs, p.LastError = new(uint64(status.Restarts)), new(uint64(status.Resyncs)), model.NonZero(status.LastError)
		if !builtin {
			p.Report = model.NonZero(string(status.State))
		}
	}
}

// feature is the state of a built-in, decoded once for each change.
type feature struct {
	service *Service
	name    string
	text    []byte
	state   *tree.Node
}

func (f *feature) path() string { return "/features/" + f.name }

func (f *feature) fill(device *model.Device) {
	for _, status := range f.service.Status() {
		if status.Name != f.name || status.State == nil {
			continue
		}
		if !bytes.Equal(status.State, f.text) {
			f.text, f.state = status.State, tree.New()
			if err := f.decode(); err != nil {
				f.service.log.Error("the plugin's state does not fit the model", "plugin", f.name, "error", err)
			}
		}
		f.state.Fill(device)
	}
}

func (f *feature) decode() error {
	paths, err := tree.Parse(f.path())
	if err != nil {
		return err
	}
	node, err := tree.Decode(paths[0], f.text, tree.ConfigAndState)
	if err == nil {
		f.state.Replace(paths[0], node)
	}
	return err
}
