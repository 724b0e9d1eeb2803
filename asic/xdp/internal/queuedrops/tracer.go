package queuedrops

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// maxInterfaces bounds those that are watched.
const maxInterfaces = 1024

// tracer adds up the tracepoint's drops by the index of the egress interface.
// The tracepoint does not name the namespace, so the count includes interfaces
// with the same index in others. A nil tracer counts nothing.
type tracer struct {
	counts *ebpf.Map
	event  *os.File
}

func startTracer() (*tracer, error) {
	id, ifindexAt, dropsAt, err := tracepoint()
	if err != nil {
		return nil, fmt.Errorf("finding the tracepoint: %w", err)
	}
	counts, err := ebpf.NewMap(&ebpf.MapSpec{Name: "nosd_drops", Type: ebpf.Hash, KeySize: 4, ValueSize: 4, MaxEntries: maxInterfaces})
	if err != nil {
		return nil, err
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "nosd_drops", Type: ebpf.TracePoint, License: "Apache-2.0", Instructions: asm.Instructions{
		asm.LoadMem(asm.R6, asm.R1, int16(dropsAt), asm.Word),
		asm.JEq.Imm(asm.R6, 0, "done"),
		asm.LoadMem(asm.R2, asm.R1, int16(ifindexAt), asm.Word),
		asm.StoreMem(asm.RFP, -4, asm.R2, asm.Word),
		asm.LoadMapPtr(asm.R1, counts.FD()),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, -4),
		asm.FnMapLookupElem.Call(),
		asm.JEq.Imm(asm.R0, 0, "done"),
		asm.StoreXAdd(asm.R0, asm.R6, asm.Word),
		// Zero would hide the event from anyone else who traces it.
		asm.Mov.Imm(asm.R0, 1).WithSymbol("done"),
		asm.Return(),
	}})
	if err != nil {
		return nil, errors.Join(err, counts.Close())
	}
	t := &tracer{counts: counts}
	t.event, err = attach(id, program)
	if err = errors.Join(err, program.Close()); err != nil {
		return nil, errors.Join(err, counts.Close())
	}
	return t, nil
}

var format = regexp.MustCompile(`(?s)ID: (\d+).* to_ifindex;\toffset:(\d+);\tsize:4;.* drops;\toffset:(\d+);\tsize:4;`)

// tracepoint reads the tracepoint's number and the offsets of two fields. It
// uses a tracefs that is mounted nowhere, since the system may have none, which
// is also why package link cannot attach it.
func tracepoint() (id, ifindexAt, dropsAt int, err error) {
	fs, err := unix.Fsopen("tracefs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, 0, 0, err
	}
	defer func() { _ = unix.Close(fs) }()
	if err := unix.FsconfigCreate(fs); err != nil {
		return 0, 0, 0, err
	}
	root, err := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_RDONLY)
	if err != nil {
		return 0, 0, 0, err
	}
	defer func() { _ = unix.Close(root) }()
	text, err := os.ReadFile(fmt.Sprintf("/proc/self/fd/%d/events/xdp/xdp_devmap_xmit/format", root))
	if err != nil {
		return 0, 0, 0, err
	}
	match := format.FindSubmatch(text)
	if match == nil {
		return 0, 0, 0, errors.New("its format is unknown")
	}
	number := func(i int) int {
		n, failed := strconv.Atoi(string(match[i]))
		err = errors.Join(err, failed)
		return n
	}
	id, ifindexAt, dropsAt = number(1), number(2), number(3)
	return id, ifindexAt, dropsAt, err
}

// attach makes the program run, on every processor, until the result is closed.
func attach(id int, program *ebpf.Program) (*os.File, error) {
	attr := unix.PerfEventAttr{Type: unix.PERF_TYPE_TRACEPOINT, Config: uint64(id), Bits: unix.PerfBitDisabled}
	attr.Size = uint32(unsafe.Sizeof(attr))
	fd, err := unix.PerfEventOpen(&attr, -1, 0, -1, unix.PERF_FLAG_FD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("opening the tracepoint: %w", err)
	}
	event := os.NewFile(uintptr(fd), "tracepoint")
	if err := unix.IoctlSetInt(fd, unix.PERF_EVENT_IOC_SET_BPF, program.FD()); err != nil {
		return nil, errors.Join(fmt.Errorf("attaching to the tracepoint: %w", err), event.Close())
	}
	return event, nil
}

// refused returns an interface's count, and starts one if there is none.
func (t *tracer) refused(ifindex uint32) (n uint32, err error) {
	if t == nil {
		return 0, nil
	}
	if err = t.counts.Lookup(ifindex, &n); errors.Is(err, ebpf.ErrKeyNotExist) {
		err = t.counts.Put(ifindex, n)
	}
	return n, err
}

func (t *tracer) close() error {
	if t == nil {
		return nil
	}
	return errors.Join(t.event.Close(), t.counts.Close())
}
