package nosd

import (
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/swift"
	"github.com/nosd-router/nosd/nosd/internal/pluginhost"
	"github.com/nosd-router/nosd/plugins/host"
)

func init() {
	registerPlugin(builtinPlugin{
		name:     "swift",
		enabled:  func(device *model.Device) bool { return device.GetFeatures().GetSwift().GetEnabled() },
		check:    swift.Check,
		grant:    "as-links",
		resource: func(d *daemon) (host.Resource, error) { return pluginhost.Links(d.FIB), nil },
	})
}
