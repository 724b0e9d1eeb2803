package host

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/internal/hostpath"
)

// Attachment is how the program runs on an interface.
type Attachment struct {
	// Attached is false if it does not run there.
	Attached bool
	// Native is true if it runs in the driver.
	Native bool
	// Direct is true if the interface sends what a driver redirects to it.
	Direct bool
	Veth   bool
}

func attachedProgram(link netlink.Link) uint32 {
	if xdp := link.Attrs().Xdp; xdp != nil && xdp.Attached {
		return xdp.ProgId
	}
	return 0
}

func isNative(link netlink.Link) bool {
	return attachedProgram(link) != 0 && link.Attrs().Xdp.AttachMode == nl.XDP_ATTACHED_DRV
}

func modeFlag(native bool) int {
	if native {
		return unix.XDP_FLAGS_DRV_MODE
	}
	return unix.XDP_FLAGS_SKB_MODE
}

// Attach makes program run on the host link and on exactly these interfaces,
// replacing any other of nosd's in one step. It returns, by ifindex, why an
// interface does not run it, or does not in its driver.
//
// The attachments are made through netlink and not as BPF links, so that they
// outlive the process without being pinned.
func (h *Host) Attach(program *ebpf.Program, id uint32, ifindexes []int) (refusals map[int]error, err error) {
	refusals = map[int]error{}
	err = h.Do(func() error {
		// The host link is first, since it is where a successor looks.
		if _, err := h.attach(h.In, program.FD(), id, false); err != nil {
			return fmt.Errorf("attaching to %s: %w", inName, err)
		}
		var errs []error
		for _, ifindex := range ifindexes {
			notNative, err := h.attach(ifindex, program.FD(), id, true)
			if refusal := errors.Join(err, notNative); refusal != nil {
				refusals[ifindex] = refusal
			}
			errs = append(errs, err)
		}
		errs = append(errs, h.pins.detachAllBut(append([]int{h.In}, ifindexes...)))
		if err := errors.Join(errs...); err != nil {
			return err
		}
		return h.pins.removeAllBut(id)
	})
	return refusals, err
}

func (h *Host) attach(ifindex, fd int, id uint32, tryNative bool) (notNative, err error) {
	link, err := netlink.LinkByIndex(ifindex)
	if err != nil {
		return nil, fmt.Errorf("interface %d: %w", ifindex, err)
	}
	name := link.Attrs().Name
	switch current := attachedProgram(link); {
	case current == id:
		return nil, nil
	case current != 0 && !h.pins.isOurs(current):
		return nil, fmt.Errorf("%s runs another XDP program (id %d): remove it with \"ip link set %[1]s xdp off\"", name, current)
	case current != 0:
		// A change of mode would leave a moment without a program.
		err = netlink.LinkSetXdpFdWithFlags(link, fd, modeFlag(isNative(link)))
	default:
		if tryNative {
			if notNative = netlink.LinkSetXdpFdWithFlags(link, fd, modeFlag(true)); notNative == nil {
				return nil, nil
			}
		}
		err = netlink.LinkSetXdpFdWithFlags(link, fd, modeFlag(false))
	}
	if err != nil {
		return nil, fmt.Errorf("attaching the XDP program to %s: %w", name, err)
	}
	return notNative, nil
}

func (p pins) detachAllBut(keep []int) error {
	links, err := hostpath.List(netlink.LinkList)
	for _, link := range links {
		if id := attachedProgram(link); id != 0 && !slices.Contains(keep, link.Attrs().Index) && p.isOurs(id) {
			if failed := netlink.LinkSetXdpFdWithFlags(link, -1, modeFlag(isNative(link))); !errors.Is(failed, unix.ENODEV) {
				err = errors.Join(err, failed)
			}
		}
	}
	return err
}

// Attachments tells, by ifindex, how nosd's program runs on some interfaces.
func (h *Host) Attachments(ifindexes []int) map[int]Attachment {
	all := map[int]Attachment{}
	_ = h.Do(func() error {
		for _, ifindex := range ifindexes {
			link, gone := netlink.LinkByIndex(ifindex)
			if gone != nil {
				continue
			}
			id := attachedProgram(link)
			a := Attachment{Attached: id != 0 && h.pins.isOurs(id), Veth: link.Type() == "veth"}
			a.Native = a.Attached && isNative(link)
			var unknown error
			if a.Direct, unknown = takesRedirects(ifindex); unknown != nil {
				a.Direct = a.Native && !a.Veth
			}
			all[ifindex] = a
		}
		return nil
	})
	return all
}
