package config

import (
	"fmt"

	"github.com/nosd-router/nosd/config/model"
)

func init() { checks = append(checks, checkBFDInterfaces) }

// checkBFDInterfaces refuses the one leaf under /bfd that can be written, which
// is there only because OpenConfig makes it the key of the list of sessions.
func checkBFDInterfaces(device *model.Device, f *faults) {
	if device.Bfd == nil {
		return
	}
	for id := range sorted(device.Bfd.Interface) {
		f.add(fmt.Sprintf("/bfd/interfaces/interface[id=%s]", id), "BFD is configured by enable-bfd, under a BGP neighbor or a static next hop")
	}
}
