package ports

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/internal/atomicfile"
)

const (
	ownershipFile    = "interfaces.json"
	ownershipVersion = 1
)

// ownership is what the configuration has put in the kernel. It is kept in the
// state folder, so that what leaves the configuration while no daemon runs is
// still removed, and what others put there never is.
type ownership struct {
	Version   int                       `json:"version"`
	Addresses map[string][]netip.Prefix `json:"addresses"`
	VLANs     []string                  `json:"vlans"`
	// Found is how each interface was before it was configured, so that undoing a
	// change undoes all of it.
	Found map[string]linkSettings `json:"found,omitempty"`
}

// linkSettings has an MTU only while the configuration overrides it.
type linkSettings struct {
	MTU int  `json:"mtu,omitempty"`
	Up  bool `json:"up"`
}

// asFound carries Found over to a configuration, and adds what that is about to
// override.
func (o ownership) asFound(config []Interface, links map[string]netlink.Link) map[string]linkSettings {
	found := map[string]linkSettings{}
	for _, c := range config {
		s, known := o.Found[c.Name]
		if link := links[c.Name]; link != nil && c.VLAN == 0 {
			if !known {
				s.Up = link.Attrs().Flags&net.FlagUp != 0
			}
			if s.MTU = cmp.Or(s.MTU, link.Attrs().MTU); c.MTU == 0 {
				s.MTU = 0
			}
			found[c.Name] = s
		}
	}
	return found
}

func ownershipOf(config []Interface) ownership {
	o := ownership{Version: ownershipVersion, Addresses: map[string][]netip.Prefix{}}
	for _, c := range config {
		o.Addresses[c.KernelName()] = c.Addresses
		if c.VLAN != 0 {
			o.VLANs = append(o.VLANs, c.KernelName())
		}
	}
	return o
}

func (o ownership) without(other ownership) ownership {
	rest := ownership{Addresses: map[string][]netip.Prefix{}, VLANs: subtract(o.VLANs, other.VLANs)}
	for name, addresses := range o.Addresses {
		rest.Addresses[name] = subtract(addresses, other.Addresses[name])
	}
	return rest
}

func subtract[T comparable](from, other []T) []T {
	return slices.DeleteFunc(slices.Clone(from), func(item T) bool { return slices.Contains(other, item) })
}

func loadOwnership(stateDir string) (ownership, error) {
	var o ownership
	path := filepath.Join(stateDir, ownershipFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return o, nil
	}
	if err != nil {
		return o, err
	}
	if err := json.Unmarshal(data, &o); err != nil {
		return o, fmt.Errorf("%s: %w", path, err)
	}
	if o.Version != ownershipVersion {
		return o, fmt.Errorf("%s has version %d; this nosd reads version %d", path, o.Version, ownershipVersion)
	}
	return o, nil
}

func (o ownership) save(stateDir string, saved ownership) error {
	if reflect.DeepEqual(o, saved) {
		return nil
	}
	data, err := json.MarshalIndent(o, "", "  ")
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(stateDir, ownershipFile), data, 0o600)
}
