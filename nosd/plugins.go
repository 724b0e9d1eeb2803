package nosd

import (
	"fmt"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd/internal/liveness"
	"github.com/nosd-router/nosd/nosd/internal/pluginhost"
	"github.com/nosd-router/nosd/plugins/host"
)

// builtinPlugin is a feature that runs as a plugin, started as `nosd plugin NAME`.
// Each registers itself from a file of its own.
type builtinPlugin struct {
	// name is also that of its subtree of /features.
	name    string
	enabled func(*model.Device) bool
	// check, if set, validates the subtree as the plugin would get it, while it is enabled.
	check func(subtree []byte) error
	// grant names the resource that it uses, which an outside plugin may have in
	// its place. resource is called once, whether or not the plugin is enabled.
	grant    string
	resource func(*daemon) (host.Resource, error)
}

var builtinPlugins []builtinPlugin

func registerPlugin(p builtinPlugin) { builtinPlugins = append(builtinPlugins, p) }

func init() { register(subsystem{name: "plugins", check: checkPlugins, start: startPlugins}) }

func pluginCatalog() pluginhost.Catalog {
	c := pluginhost.Catalog{Reserved: []string{liveness.SourceLink, liveness.SourceBFD, liveness.SourceDiscovery, "bgp", "fib", "plugin"}}
	for _, s := range subsystems {
		c.Reserved = append(c.Reserved, s.name)
	}
	for _, p := range builtinPlugins {
		c.Builtins = append(c.Builtins, pluginhost.Builtin{Name: p.name, Grant: p.grant, Enabled: p.enabled})
	}
	return c
}

func checkPlugins(device *model.Device) error {
	for _, p := range builtinPlugins {
		if p.check == nil || !p.enabled(device) {
			continue
		}
		if err := p.check(config.Feature(device, p.name)); err != nil {
			return fmt.Errorf("/features/%s: %w", p.name, err)
		}
	}
	_, err := pluginCatalog().Specs(device)
	return err
}

func startPlugins(d *daemon) (_ service, err error) {
	resources := map[string]host.Resource{}
	for _, p := range builtinPlugins {
		if resources[p.grant], err = p.resource(d); err != nil {
			return nil, fmt.Errorf("%s: %w", p.name, err)
		}
	}
	return pluginhost.New(d.Core, pluginCatalog(), resources), nil
}
