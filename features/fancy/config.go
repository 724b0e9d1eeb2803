package fancy

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/features/fancy/internal/monitor"
)

// config is FANcY's subtree of the configuration, which
// config/yang/nosd-fancy.yang defines and has checked.
type config struct {
	Dedicated         []netip.Prefix `json:"dedicated-prefixes"`
	AutoDedicated     int            `json:"auto-dedicated"`
	DedicatedInterval milliseconds   `json:"dedicated-interval"`
	ZoomInterval      milliseconds   `json:"zoom-interval"`
	Memory            int            `json:"memory"`
	Width             int            `json:"width"`
	Depth             int            `json:"depth"`
	Split             int            `json:"split"`
	RecoveryTime      milliseconds   `json:"recovery-time"`

	// enabled has the interfaces that are.
	enabled map[string]interfaceConfig
}

type interfaceConfig struct {
	Enabled       bool    `json:"enabled"`
	MonitorOnly   bool    `json:"monitor-only"`
	LossThreshold float64 `json:"loss-threshold,string"` // percent
}

type milliseconds uint32

func (m milliseconds) duration() time.Duration { return time.Duration(m) * time.Millisecond }

// parseConfig reads the subtree as RFC 7951 JSON. The daemon has filled in the
// defaults.
func parseConfig(subtree []byte) (config, error) {
	var tree struct {
		Config     config
		Interfaces struct {
			Interface []struct {
				Name   string
				Config interfaceConfig
			}
		}
	}
	if err := json.Unmarshal(subtree, &tree); err != nil {
		return config{}, fmt.Errorf("reading the configuration: %w", err)
	}
	c := tree.Config
	c.enabled = map[string]interfaceConfig{}
	for _, i := range tree.Interfaces.Interface {
		if i.Config.Enabled {
			c.enabled[i.Name] = i.Config
		}
	}
	for _, p := range c.Dedicated {
		if p != p.Masked() {
			return config{}, fmt.Errorf("dedicated prefix %v has bits set past its length; did you mean %v?", p, p.Masked())
		}
	}
	slices.SortFunc(c.Dedicated, netip.Prefix.Compare)
	c.Dedicated = slices.Compact(c.Dedicated)
	return c, nil
}

// Limits are what a data plane has room for.
type Limits struct {
	asic.FancyCapacity
	Slots int
}

func (c config) layout(limits Limits) (monitor.Layout, error) {
	dedicated := len(c.Dedicated) + c.AutoDedicated
	layout, err := monitor.Size(c.Memory, dedicated, c.Width, c.Depth, c.Split, limits.FancyCapacity)
	switch {
	case err != nil:
		return layout, err
	case dedicated > limits.Slots:
		return layout, fmt.Errorf("%d dedicated prefixes are more than the %d that the data plane can hold", dedicated, limits.Slots)
	case len(c.enabled) > limits.Ports:
		return layout, fmt.Errorf("%d interfaces are more than the %d that the data plane can watch", len(c.enabled), limits.Ports)
	}
	return layout, nil
}

// Check reports what is wrong with FANcY's subtree of a configuration, for a
// data plane with these limits.
func Check(subtree []byte, limits Limits) error {
	c, err := parseConfig(subtree)
	if err == nil {
		_, err = c.layout(limits)
	}
	return err
}
