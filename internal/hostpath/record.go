package hostpath

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/internal/atomicfile"
)

const (
	recordFile    = "dataplane.json"
	recordVersion = 1
)

// record is what the state folder says about a data plane, but for its tables.
type record struct {
	Version   int         `json:"version"`
	Namespace string      `json:"namespace"`
	Ports     []asic.Port `json:"ports"`
	// Originals has the earlier value of each setting that was changed.
	Originals []setting `json:"originals"`
}

// readRecord returns the zero record if there is none.
func readRecord(dir string) (r record, err error) {
	path := filepath.Join(dir, recordFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	}
	if err != nil {
		return r, err
	}
	if err := json.Unmarshal(data, &r); err != nil {
		return r, fmt.Errorf("%s is damaged (%w): remove it to start with empty tables", path, err)
	}
	if r.Version != recordVersion {
		return r, fmt.Errorf("%s has version %d, and this nosd reads %d: run reset with the nosd that wrote it", path, r.Version, recordVersion)
	}
	return r, nil
}

func (r record) write(dir string) error {
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(dir, recordFile), data, 0o600)
}
