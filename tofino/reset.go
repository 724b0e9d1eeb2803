package tofino

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nosd-router/nosd/internal/atomicfile"
	"github.com/nosd-router/nosd/internal/hostpath"
	"github.com/nosd-router/nosd/tofino/internal/netdev"
)

const savedVersion = 1

// savedSwitch tells [Reset] where the tables of a state folder are.
type savedSwitch struct {
	Version  int    `json:"version"`
	Address  string `json:"address"`
	Device   uint32 `json:"device"`
	ClientID uint32 `json:"client-id"`
}

func stateFolder(stateDir string) string { return filepath.Join(stateDir, "tofino") }

func savedPath(stateDir string) string { return filepath.Join(stateFolder(stateDir), "switch.json") }

func saveSwitch(o Options) error {
	text, err := json.Marshal(savedSwitch{savedVersion, o.Address, o.Device, o.ClientID})
	if err != nil {
		return err
	}
	return atomicfile.Write(savedPath(o.StateDir), text, 0o600)
}

// Reset removes what a device with this state folder has left: the host
// interfaces, the kernel's settings, the switch's entries and its ports.
func Reset(stateDir string) error {
	path := savedPath(stateDir)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var saved savedSwitch
	if err := json.Unmarshal(text, &saved); err != nil || saved.Version != savedVersion {
		return fmt.Errorf("%s is damaged, or from another version of nosd: remove it, and restart the switch to empty its tables", path)
	}
	if err := hostpath.Reset(stateFolder(stateDir), func() error { return netdev.DeleteTAPs(nil) }); err != nil {
		return err
	}
	d, err := Open(Options{Address: saved.Address, Device: saved.Device, ClientID: saved.ClientID, discard: true})
	if err != nil {
		return fmt.Errorf("the host interfaces are removed, but not the switch's entries: %w", err)
	}
	if err := errors.Join(d.CreatePorts(nil), d.Close()); err != nil {
		return err
	}
	return os.RemoveAll(stateFolder(stateDir))
}
