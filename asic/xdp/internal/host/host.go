// Package host connects the XDP program to the kernel of a network namespace:
// it makes the host link, attaches the program, and finds it again.
package host

import (
	"errors"
	"fmt"
	"path/filepath"

	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/internal/hostpath"
)

// The two ends of the host link, a veth pair. The kernel routes its own packets
// to the first, and the program takes them from the second.
const (
	outName = "nosd0"
	inName  = "nosd1"

	// linkMTU lets the largest frame of any port cross in an envelope.
	linkMTU = 65535
)

// Host is the kernel's side of the XDP data plane.
type Host struct {
	*hostpath.Host
	// Out and In are the ifindexes of the kernel's end of the host link, and of
	// the program's.
	Out, In int
	// Predecessor is the ID of the program that an earlier owner of the same
	// state folder left running, or zero.
	Predecessor uint32

	pins pins
}

// Open claims the network namespace of the calling thread, and makes the host
// link unless it is there.
func Open(stateDir string) (*Host, error) {
	path, err := hostpath.Open(stateDir)
	if err != nil {
		return nil, err
	}
	h := &Host{Host: path, pins: pinsOf(stateDir)}
	if err := h.Do(h.makeLink); err != nil {
		return nil, errors.Join(fmt.Errorf("making the host link %s: %w", outName, err), h.Close())
	}
	return h, nil
}

func pinsOf(stateDir string) pins { return pins(filepath.Join(stateDir, "bpf")) }

func (h *Host) makeLink() error {
	if _, err := netlink.LinkByName(outName); err != nil {
		attrs := netlink.NewLinkAttrs()
		attrs.Name, attrs.MTU = outName, linkMTU
		pair := netlink.NewVeth(attrs)
		pair.PeerName = inName
		if err := netlink.LinkAdd(pair); err != nil {
			return err
		}
	}
	out, err := netlink.LinkByName(outName)
	if err != nil {
		return err
	}
	in, err := netlink.LinkByName(inName)
	if err != nil {
		return err
	}
	h.Out, h.In = out.Attrs().Index, in.Attrs().Index
	if h.Resumed {
		h.Predecessor = attachedProgram(in)
	}
	return errors.Join(
		hostpath.PrepareLink(out), hostpath.PrepareLink(in),
		// The program must get finished packets, none larger than a port's MTU.
		hostpath.SetOffload(outName, hostpath.TxChecksum, false),
		// A veth takes frames from a driver's XDP only if its peer polls.
		hostpath.SetOffload(inName, hostpath.GRO, true),
	)
}

// Reset removes all that the owners of a state folder have left in the kernel.
func Reset(stateDir string) error {
	pins := pinsOf(stateDir)
	err := hostpath.Reset(stateDir, func() error {
		err := pins.detachAllBut(nil)
		if link, missing := netlink.LinkByName(outName); missing == nil {
			err = errors.Join(err, netlink.LinkDel(link))
		}
		return err
	})
	if err != nil {
		return err
	}
	return pins.removeAllBut(0)
}
