package host

import (
	"encoding/binary"
	"errors"
	"os"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The generic netlink family "netdev" of Linux 6.3 and later, from linux/netdev.h.
const (
	netdevFamily      = "netdev"
	netdevGroup       = "mgmt"
	netdevGet         = 1
	netdevIfindex     = 1
	netdevXDPFeatures = 3
	netdevCanTransmit = 1 << 2
)

// takesRedirects tells whether an interface sends what a driver redirects to it.
// A veth does only while its peer polls.
func takesRedirects(ifindex int) (bool, error) {
	family, err := netlink.GenlFamilyGet(netdevFamily)
	if err != nil {
		return false, err
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	request.AddRawData([]byte{netdevGet, byte(family.Version), 0, 0})
	request.AddRawData(nl.NewRtAttr(netdevIfindex, nl.Uint32Attr(uint32(ifindex))).Serialize())
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(replies) == 0 {
		return false, err
	}
	attrs, err := nl.ParseRouteAttrAsMap(replies[0][nl.SizeofGenlmsg:])
	features := attrs[netdevXDPFeatures].Value
	return len(features) == 8 && binary.NativeEndian.Uint64(features)&netdevCanTransmit != 0, err
}

// WatchAttachments returns a socket that has a message to read whenever the
// result of Attachments may have changed, or nil if the kernel cannot tell.
func (h *Host) WatchAttachments() (socket *os.File, err error) {
	err = h.Do(func() error {
		family, missing := netlink.GenlFamilyGet(netdevFamily)
		if missing == nil {
			socket, err = subscribe(family)
		}
		return err
	})
	return socket, err
}

func subscribe(family *netlink.GenlFamily) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_GENERIC)
	if err != nil {
		return nil, err
	}
	err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
	for _, group := range family.Groups {
		if group.Name == netdevGroup {
			err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, int(group.ID)))
		}
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), netdevFamily), nil
}
