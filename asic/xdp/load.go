package xdp

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/asic/xdp/internal/host"
)

// layoutVersion must grow whenever the contents of a map that is adopted change
// their meaning. A change of size is noticed without it.
const layoutVersion = 1

// coreMaps are adopted all together, or not at all.
var coreMaps = []string{
	bpfMapSettings, bpfMapPorts, bpfMapPortIds, bpfMapPortHints, bpfMapPortCounters, bpfMapFloodPorts,
	bpfMapTop, bpfMapRoot4, bpfMapRoot6, bpfMapNodes, bpfMapCovers, bpfMapMonitored,
	bpfMapNextHops, bpfMapGroups, bpfMapTags, bpfMapDiverted,
}

func (d *Device) load(offline bool, inherited map[string]*ebpf.Map) error {
	spec, err := loadBpf()
	if err != nil {
		return err
	}
	if err := spec.Variables[bpfVarOffline].Set(offline); err != nil {
		return err
	}
	d.objects, err = ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: inherited})
	if errors.Is(err, unix.EPERM) {
		return errors.New("loading the XDP program needs root, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN")
	}
	if err != nil {
		return fmt.Errorf("loading the XDP program, which needs Linux 6.1 or later: %w", err)
	}
	for name, m := range d.objects.Maps {
		if name[0] == '.' || m.Flags()&unix.BPF_F_MMAPABLE == 0 {
			continue
		}
		size := int((m.ValueSize()+7)&^7) * int(m.MaxEntries())
		memory, err := unix.Mmap(m.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		if err != nil {
			return fmt.Errorf("mapping the table %s: %w", name, err)
		}
		d.memory[name] = memory
		runtime.AddCleanup(d, func(memory []byte) { _ = unix.Munmap(memory) }, memory)
	}
	return nil
}

// unload lets go of the kernel's objects. Blank memory takes the place of the
// tables, so that a write that races with Close is lost and does not crash.
func (d *Device) unload() (err error) {
	for _, memory := range d.memory {
		_, failed := unix.MmapPtr(-1, 0, unsafe.Pointer(&memory[0]), uintptr(len(memory)), unix.PROT_READ|unix.PROT_WRITE,
			unix.MAP_FIXED|unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
		err = errors.Join(err, failed)
	}
	if d.objects != nil {
		d.objects.Close()
	}
	return err
}

func (d *Device) program() *ebpf.Program { return d.objects.Programs[bpfProgNosdPipeline] }

// table returns the contents of a map that was declared with TABLE. It is good
// for as long as d is.
func table[T any](d *Device, name string) []T {
	memory := d.memory[name]
	var entry T
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), len(memory)/int(unsafe.Sizeof(entry)))
}

// store writes an entry of a table that packets may be reading, 8 bytes at a
// time and from the last to the first. The size of T is a multiple of 8.
func store[T any](entry *T, value T) {
	aligned := struct {
		_     [0]uint64
		value T
	}{value: value}
	words := unsafe.Sizeof(value) / 8
	to, from := unsafe.Slice((*uint64)(unsafe.Pointer(entry)), words), unsafe.Slice((*uint64)(unsafe.Pointer(&aligned)), words)
	for i := len(to) - 1; i >= 0; i-- {
		atomic.StoreUint64(&to[i], from[i])
	}
}

// quiesce waits until every packet that is in the program has left it.
func quiesce() {
	// This command waits for an RCU grace period, and XDP runs under RCU.
	const membarrierGlobal = 1
	if _, _, errno := unix.Syscall(unix.SYS_MEMBARRIER, membarrierGlobal, 0, 0); errno != 0 {
		time.Sleep(20 * time.Millisecond)
	}
}

// inherit returns the maps of a predecessor that this program can take over.
// The caller closes them. It fails unless those include all core maps.
func inherit(h *host.Host, layout uint32) (map[string]*ebpf.Map, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	found, err := h.Inheritance()
	defer closeMaps(found)
	if err != nil {
		return nil, err
	}
	taken := map[string]*ebpf.Map{}
	take := func(names []string) error {
		for _, name := range names {
			if found[name] == nil {
				return fmt.Errorf("it has no table %s", name)
			}
			if err := spec.Maps[name].Compatible(found[name]); err != nil {
				return fmt.Errorf("its table %s differs: %w", name, err)
			}
		}
		for _, name := range names {
			taken[name] = found[name]
			delete(found, name)
		}
		return nil
	}
	if err := take(coreMaps); err != nil {
		return nil, err
	}
	var s bpfSettings
	if err := taken[bpfMapSettings].Lookup(uint32(0), &s); err != nil || s.Layout != layout {
		closeMaps(taken)
		return nil, errors.Join(fmt.Errorf("its tables have layout %d, not %d", s.Layout, layout), err)
	}
	for _, f := range features {
		_ = take(f.keep) // The feature starts afresh.
	}
	return taken, nil
}

// bequest returns the maps that a successor may adopt.
func (d *Device) bequest() map[string]*ebpf.Map {
	names := slices.Clone(coreMaps)
	for _, f := range features {
		names = append(names, f.keep...)
	}
	maps := map[string]*ebpf.Map{}
	for _, name := range names {
		maps[name] = d.objects.Maps[name]
	}
	return maps
}

func closeMaps(maps map[string]*ebpf.Map) {
	for _, m := range maps {
		_ = m.Close()
	}
}
