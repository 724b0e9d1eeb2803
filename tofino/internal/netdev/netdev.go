// Package netdev moves frames through the kernel's network interfaces. Its
// functions work in the network namespace of the calling thread.
package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/internal/hostpath"
)

// maxFrame is the size of a buffer that any frame fits.
const maxFrame = 1 << 14

// alias marks the TAP interfaces that are nosd's to reuse and to delete.
const alias = "nosd: a way into the Tofino"

// Find returns the interface of a name or, without one, the only one of a driver.
func Find(name, driver string) (netlink.Link, error) {
	if name != "" {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		return link, nil
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	links, err := hostpath.List(netlink.LinkList)
	links = slices.DeleteFunc(links, func(link netlink.Link) bool {
		info, err := unix.IoctlGetEthtoolDrvinfo(fd, link.Attrs().Name)
		return err != nil || unix.ByteSliceToString(info.Driver[:]) != driver
	})
	if err := errors.Join(err, unix.Close(fd)); err != nil {
		return nil, err
	}
	if len(links) != 1 {
		return nil, fmt.Errorf("%d interfaces have the driver %s: load that module, or name one in the configuration", len(links), driver)
	}
	return links[0], nil
}

// Listen returns a file that reads the frames which an interface receives, and
// sends those that are written to it.
func Listen(link netlink.Link) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	const backlog = 8 << 20
	index := link.Attrs().Index
	everything := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_PROMISC}),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, backlog),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: everything, Ifindex: index}),
	)
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", link.Attrs().Name, errors.Join(err, unix.Close(fd)))
	}
	return os.NewFile(uintptr(fd), link.Attrs().Name), nil
}

// Pump calls handle with each frame of a file until it is closed. The frame is
// good only during the call.
func Pump(file *os.File, handle func(frame []byte)) {
	for buffer := make([]byte, maxFrame); ; {
		n, err := file.Read(buffer)
		if err == nil {
			handle(buffer[:n])
		} else if !errors.Is(err, unix.ENETDOWN) { // That one is told once, and passes.
			return
		}
	}
}

// TAP is an interface whose wire is a file. It outlives the file, without a
// carrier, so that it keeps its addresses while the daemon restarts.
type TAP struct {
	*os.File
	Link netlink.Link
}

// OpenTAP makes an interface, or takes up one that it has made before.
func OpenTAP(name string) (*TAP, error) {
	if old, err := netlink.LinkByName(name); err == nil && old.Attrs().Alias != alias {
		return nil, fmt.Errorf("the kernel has an interface %s already, which is not nosd's", name)
	}
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, fmt.Errorf("%q cannot name an interface: %w", name, err)
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	var link netlink.Link
	if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err == nil {
		link, err = netlink.LinkByName(name)
	}
	if err == nil {
		err = errors.Join(netlink.LinkSetAlias(link, alias), unix.IoctlSetInt(fd, unix.TUNSETPERSIST, 1))
	}
	if err != nil {
		return nil, fmt.Errorf("make the interface %s: %w", name, errors.Join(err, unix.Close(fd)))
	}
	return &TAP{os.NewFile(uintptr(fd), name), link}, nil
}

// SetCarrier tells the kernel whether the link is up.
func (t *TAP) SetCarrier(up bool) error {
	raw, err := t.SyscallConn()
	if err != nil {
		return err
	}
	var carrier int
	if up {
		carrier = 1
	}
	closed := raw.Control(func(fd uintptr) { err = unix.IoctlSetPointerInt(int(fd), unix.TUNSETCARRIER, carrier) })
	return errors.Join(closed, err)
}

// DeleteTAPs deletes those that OpenTAP has made, but for the ones to keep.
func DeleteTAPs(keep map[string]bool) error {
	links, err := hostpath.List(netlink.LinkList)
	for _, link := range links {
		if link.Attrs().Alias == alias && !keep[link.Attrs().Name] {
			err = errors.Join(err, netlink.LinkDel(link))
		}
	}
	return err
}
