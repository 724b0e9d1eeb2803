package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/lab/internal/wire"
)

// A Link is a cable between two ports.
type Link struct{ A, B *Port }

// A Port is one end of a link. Its faults harm the frames that it sends.
type Port struct {
	Node       *Node
	Link       *Link
	Peer       *Port
	Name       string
	Index      int
	MAC        net.HardwareAddr
	IPv4, IPv6 netip.Addr     // the first of each family, if any
	Addrs      []netip.Prefix // all of them, with their subnets' lengths

	inner   netlink.Link // the veth peer, in the middle of the link
	lossy   map[Match]bool
	delay   *wire.DelayLine
	limited bool
}

// Connect adds a port to each of two nodes and joins them. In each subnet, a
// gets the first host address and b the second.
func (l *Lab) Connect(a, b *Node, subnets ...string) *Link {
	l.owner.Helper()
	link := &Link{a.addPort(), b.addPort()}
	link.A.Peer, link.B.Peer = link.B, link.A
	for _, p := range link.ports() {
		p.Link = link
		l.Check(l.wires.Relay(p.entry(), p.exit()))
	}
	for _, s := range subnets {
		subnet, err := netip.ParsePrefix(s)
		l.Check(err)
		first := subnet.Masked().Addr()
		if subnet.Bits() < first.BitLen()-1 {
			first = first.Next()
		}
		link.A.AddAddr(netip.PrefixFrom(first, subnet.Bits()))
		link.B.AddAddr(netip.PrefixFrom(first.Next(), subnet.Bits()))
	}
	link.awaitUp()
	return link
}

func (n *Node) addPort() *Port {
	l := n.Lab
	l.owner.Helper()
	// The kernel holds a veth's carrier events back for up to a second if its
	// index equals its peer's. The peer takes the lowest free one, so the inner
	// ends are numbered from far above.
	const innerBase = 10000
	l.lastIndex++
	index := innerBase + l.lastIndex
	p := &Port{
		Node:  n,
		Name:  fmt.Sprintf("eth%d", len(n.Ports)),
		MAC:   net.HardwareAddr{0x02, 0, 0, 0, byte(l.lastIndex >> 8), byte(l.lastIndex)},
		inner: device(fmt.Sprintf("wire%d", l.lastIndex), index),
		lossy: map[Match]bool{},
	}
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.Index, veth.Flags = p.inner.Attrs().Name, index, net.FlagUp
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = p.Name, p.MAC, netlink.NsFd(n.ns)
	veth.NumRxQueues, veth.NumTxQueues = 1, 1
	// The inner end needs GRO only in order to poll, and must merge nothing.
	veth.GROMaxSize, veth.GROIPv4MaxSize = 1, 1
	n.check("add "+p.Name, l.middle.Netlink.LinkAdd(veth))
	outer, err := n.Netlink.LinkByName(p.Name)
	n.check("find "+p.Name, err)
	p.Index = outer.Attrs().Index
	n.Sysctl("net/ipv6/conf/"+p.Name+"/keep_addr_on_down", "1")
	n.check("set up "+p.Name, errors.Join(
		n.atHome(func() error { return setOffloads(p.Name, false) }),
		n.Netlink.LinkSetUp(outer),
		l.middle.atHome(func() error { return setOffloads(veth.Name, true) }),
		l.wires.Attach(index),
	))
	n.Ports = append(n.Ports, p)
	l.Defer(p.closeDelay)
	return p
}

// setOffloads makes a veth fit for XDP. Checksums and VLAN tags must be in the
// frame, where XDP sees them, and a veth receives redirected frames only if it
// polls, as it does with GRO on.
func setOffloads(name string, poll bool) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	err = errors.Join(ethtool(fd, name, unix.ETHTOOL_STXCSUM, 0), ethtool(fd, name, unix.ETHTOOL_SFLAGS, 0))
	if poll {
		err = errors.Join(err, ethtool(fd, name, unix.ETHTOOL_SGRO, 1))
	}
	return errors.Join(err, unix.Close(fd))
}

func ethtool(fd int, name string, command, value uint32) error {
	request := struct {
		name [unix.IFNAMSIZ]byte
		data *[2]uint32
		_    [16]byte
	}{data: &[2]uint32{command, value}}
	copy(request.name[:], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return fmt.Errorf("ethtool command %#x: %w", command, errno)
	}
	return nil
}

// AddAddr gives the port an address, such as 192.168.0.1/24.
func (p *Port) AddAddr(addr netip.Prefix) {
	p.Node.Lab.owner.Helper()
	p.Node.addAddr(p.outer(), addr)
	p.Addrs = append(p.Addrs, addr)
	first := &p.IPv6
	if addr.Addr().Is4() {
		first = &p.IPv4
	}
	if !first.IsValid() {
		*first = addr.Addr()
	}
}

// SetMTU sets the MTU of both ports, and of the wire between them.
func (k *Link) SetMTU(mtu int) {
	for _, p := range k.ports() {
		p.Node.check("set the MTU", errors.Join(
			p.Node.Netlink.LinkSetMTU(p.outer(), mtu),
			k.lab().middle.Netlink.LinkSetMTU(p.inner, mtu),
		))
	}
}

// Down pulls the cable: both ports lose their carrier.
func (k *Link) Down() {
	for _, p := range k.ports() {
		p.Node.check("take the link down", k.lab().middle.Netlink.LinkSetDown(p.inner))
	}
}

// Up undoes Down.
func (k *Link) Up() {
	for _, p := range k.ports() {
		p.Node.check("bring the link up", k.lab().middle.Netlink.LinkSetUp(p.inner))
	}
	k.awaitUp()
}

// awaitUp waits for the kernel to notice the carrier, before which it sends nothing.
func (k *Link) awaitUp() {
	for _, p := range k.ports() {
		k.lab().Await("a carrier", func() error {
			return errors.Join(operational(p.Node, p.Index), operational(k.lab().middle, p.entry()))
		})
	}
}

func operational(n *Node, index int) error {
	link, err := n.Netlink.LinkByIndex(index)
	if err == nil && link.Attrs().OperState != netlink.OperUp {
		err = fmt.Errorf("%s on %s is %s", link.Attrs().Name, n.Name, link.Attrs().OperState)
	}
	return err
}

func (k *Link) ports() [2]*Port { return [2]*Port{k.A, k.B} }
func (k *Link) lab() *Lab       { return k.A.Node.Lab }

func (p *Port) outer() netlink.Link { return device(p.Name, p.Index) }

// entry and exit are where the port's frames enter and leave the wire.
func (p *Port) entry() int { return p.inner.Attrs().Index }
func (p *Port) exit() int  { return p.Peer.entry() }
