package host

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// pins is a folder that may hold a BPF file system, with a folder of maps for
// each program, named by its ID.
//
// An attached program keeps its maps alive, and root can open them by ID. That
// needs no mount, which under "ip netns exec" would die with the process. But it
// takes CAP_SYS_ADMIN, so a service that runs without is given the file system.
type pins string

func (p pins) mounted() bool {
	var fs unix.Statfs_t
	return unix.Statfs(string(p), &fs) == nil && uint32(fs.Type) == unix.BPF_FS_MAGIC
}

func (p pins) of(program uint32) string {
	return filepath.Join(string(p), strconv.Itoa(int(program)))
}

func (p pins) removeAllBut(program uint32) (err error) {
	if !p.mounted() {
		return nil
	}
	folders, err := filepath.Glob(filepath.Join(string(p), "[0-9]*"))
	for _, folder := range folders {
		if folder != p.of(program) {
			err = errors.Join(err, os.RemoveAll(folder))
		}
	}
	return err
}

// programName tells the programs of all versions of nosd from those of others.
const programName = "nosd_pipeline"

func (p pins) isOurs(program uint32) bool {
	if _, err := os.Stat(p.of(program)); err == nil {
		return true
	}
	info, err := programInfo(program)
	return err == nil && info.Name == programName
}

func programInfo(id uint32) (*ebpf.ProgramInfo, error) {
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	if err != nil {
		return nil, err
	}
	info, err := program.Info()
	return info, errors.Join(err, program.Close())
}

// Bequeath lets a successor find maps, once program has been attached. It returns
// the program's ID.
func (h *Host) Bequeath(program *ebpf.Program, maps map[string]*ebpf.Map) (uint32, error) {
	info, err := program.Info()
	if err != nil {
		return 0, err
	}
	id, _ := info.ID()
	folder, pinning := h.pins.of(uint32(id)), h.pins.mounted()
	if pinning {
		err = os.Mkdir(folder, 0o700)
	}
	for name, m := range maps {
		err = errors.Join(err, program.BindMap(m))
		if pinning {
			err = errors.Join(err, pinAnew(m, filepath.Join(folder, name)))
		}
	}
	return uint32(id), err
}

// pinAnew adds a pin, where Map.Pin would move the one that m was opened by.
func pinAnew(m *ebpf.Map, path string) error {
	fd, err := unix.FcntlInt(uintptr(m.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	twin, err := ebpf.NewMapFromFD(fd)
	if err != nil {
		return err
	}
	return errors.Join(twin.Pin(path), twin.Close())
}

// Inheritance opens the maps of the predecessor, by name. The caller closes
// them, even after an error.
func (h *Host) Inheritance() (map[string]*ebpf.Map, error) {
	folder := h.pins.of(h.Predecessor)
	entries, err := os.ReadDir(folder)
	if err != nil {
		return mapsOf(h.Predecessor)
	}
	found := map[string]*ebpf.Map{}
	for _, e := range entries {
		m, err := ebpf.LoadPinnedMap(filepath.Join(folder, e.Name()), nil)
		if err != nil {
			return found, err
		}
		found[e.Name()] = m
	}
	return found, nil
}

func mapsOf(program uint32) (map[string]*ebpf.Map, error) {
	info, err := programInfo(program)
	if err != nil {
		return nil, fmt.Errorf("its tables are not pinned, and opening them by ID needs CAP_SYS_ADMIN: %w", err)
	}
	ids, _ := info.MapIDs()
	found := map[string]*ebpf.Map{}
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			return found, err
		}
		info, err := m.Info()
		if err != nil {
			return found, errors.Join(err, m.Close())
		}
		if twin := found[info.Name]; twin != nil {
			_ = twin.Close() // The kernel has cut two long names to the same.
		}
		found[info.Name] = m
	}
	return found, nil
}
