package nosd

import (
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/features/pathvector"
	"github.com/nosd-router/nosd/nosd/internal/vectors"
)

func init() {
	register(subsystem{
		name: vectors.Protocol,
		check: func(device *model.Device) error {
			_, err := pathvector.FromModel(device)
			return err
		},
		start: func(d *daemon) (service, error) { return vectors.New(d.Core, d.notifications()), nil },
	})
}
