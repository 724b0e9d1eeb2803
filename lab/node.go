package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// A Node is a network namespace, with a private mount namespace for the
// processes started in it.
type Node struct {
	Lab     *Lab
	Name    string
	Dir     string          // a folder of its own, removed with the lab
	Ports   []*Port         // eth0, eth1, ... in the order of connection
	Netlink *netlink.Handle // for what the methods below do not cover

	ns netns.NsHandle
	// home feeds the thread that made the namespaces. Processes are forked
	// there: they inherit its mounts, and are killed when it ends.
	home chan func()
}

// Host adds a node whose kernel does not forward.
func (l *Lab) Host(name string) *Node {
	l.owner.Helper()
	n := &Node{Lab: l, Name: name, Dir: filepath.Join(l.dir, name), home: make(chan func())}
	l.Check(os.Mkdir(n.Dir, 0o700))
	goOnDoomedThread(func() {
		for f := range n.home {
			f()
		}
	})
	l.owner.Cleanup(func() { close(n.home) })
	if err := n.atHome(n.unshare); err != nil {
		l.Fatalf("make the namespaces of %s (a container must be privileged): %w", name, err)
	}
	l.Defer(func() error { n.Netlink.Close(); return n.ns.Close() })
	for _, scope := range []string{"all", "default"} {
		n.Sysctl("net/ipv4/conf/"+scope+"/rp_filter", "0")
		n.Sysctl("net/ipv6/conf/"+scope+"/accept_dad", "0")
	}
	n.Sysctl("net/ipv4/ip_forward", "0")
	n.check("set lo up", n.Netlink.LinkSetUp(loopback()))
	return n
}

// Router adds a node whose kernel forwards IPv4 and IPv6.
func (l *Lab) Router(name string) *Node {
	l.owner.Helper()
	n := l.Host(name)
	n.Forward()
	return n
}

// Forward turns a host into a router.
func (n *Node) Forward() {
	n.Sysctl("net/ipv4/ip_forward", "1")
	n.Sysctl("net/ipv6/conf/all/forwarding", "1")
}

func (n *Node) unshare() (err error) {
	if err := unix.Unshare(unix.CLONE_NEWNET | unix.CLONE_NEWNS); err != nil {
		return err
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("make mounts private: %w", err)
	}
	// A sysfs shows the interfaces of the namespace that mounted it.
	if err := unix.Mount("sysfs", "/sys", "sysfs", 0, ""); err != nil {
		return fmt.Errorf("mount /sys: %w", err)
	}
	if n.ns, err = netns.Get(); err != nil {
		return err
	}
	n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
	return err
}

// goOnDoomedThread runs f on a thread that ends with it, so that f may change
// the thread's namespaces and priority. The main thread cannot end.
func goOnDoomedThread(f func()) {
	claimed := make(chan struct{})
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == os.Getpid() {
			goOnDoomedThread(f)
			runtime.UnlockOSThread()
			close(claimed)
			return
		}
		close(claimed)
		f()
	}()
	<-claimed
}

func (n *Node) atHome(f func() error) error {
	result := make(chan error)
	n.home <- func() { result <- f() }
	return <-result
}

// Do calls f in the node's network namespace. Sockets that f opens stay in it;
// goroutines that f starts are not in it. Any goroutine may call Do.
func (n *Node) Do(f func() error) error {
	result := make(chan error, 1)
	goOnDoomedThread(func() {
		err := errors.New("the function ended its goroutine")
		defer func() { result <- err }()
		if setErr := netns.Set(n.ns); setErr != nil {
			err = setErr
			return
		}
		err = f()
	})
	return <-result
}

// Dial connects from the node to a literal address. Any goroutine may call it.
func (n *Node) Dial(ctx context.Context, network, address string) (c net.Conn, err error) {
	err = n.Do(func() error {
		c, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return c, err
}

// Listen opens a listener in the node, which the lab closes.
func (n *Node) Listen(network, address string) (ln net.Listener) {
	n.Lab.owner.Helper()
	n.check("listen", n.Do(func() (err error) {
		ln, err = new(net.ListenConfig).Listen(n.Lab.Context(), network, address)
		return err
	}))
	n.Lab.Defer(ln.Close)
	return ln
}

// ListenUDP opens a socket in the node, which the lab closes. ":0" serves both
// IPv4 and IPv6.
func (n *Node) ListenUDP(address string) *net.UDPConn {
	n.Lab.owner.Helper()
	var c net.PacketConn
	n.check("listen", n.Do(func() (err error) {
		c, err = new(net.ListenConfig).ListenPacket(n.Lab.Context(), "udp", address)
		return err
	}))
	n.Lab.Defer(c.Close)
	return c.(*net.UDPConn)
}

// Sysctl sets a kernel parameter, such as "net/ipv4/ip_forward".
func (n *Node) Sysctl(path, value string) {
	n.Lab.owner.Helper()
	n.check("sysctl", n.atHome(func() error { return os.WriteFile("/proc/sys/"+path, []byte(value), 0) }))
}

// Hide covers a folder with an empty one for the node's processes, so that what
// they write there goes with the lab.
func (n *Node) Hide(dir string) {
	n.Lab.owner.Helper()
	n.check("hide "+dir, n.atHome(func() error { return unix.Mount("tmpfs", dir, "tmpfs", 0, "") }))
}

// WriteFile writes a file in the node's folder and returns its path.
func (n *Node) WriteFile(name string, data []byte) string {
	n.Lab.owner.Helper()
	path := filepath.Join(n.Dir, name)
	n.Lab.Check(os.WriteFile(path, data, 0o600))
	return path
}

// Loopback gives the node addresses that belong to no link.
func (n *Node) Loopback(addrs ...netip.Addr) {
	n.Lab.owner.Helper()
	for _, a := range addrs {
		n.addAddr(loopback(), netip.PrefixFrom(a, a.BitLen()))
	}
}

// Own makes every address of the prefixes the node's own, so that one node can
// stand for many networks.
func (n *Node) Own(prefixes ...netip.Prefix) {
	n.Lab.owner.Helper()
	for _, p := range prefixes {
		n.check("own "+p.String(), n.Netlink.RouteReplace(&netlink.Route{
			Dst: ipNet(p), LinkIndex: loopback().Attrs().Index,
			Type: unix.RTN_LOCAL, Table: unix.RT_TABLE_LOCAL, Scope: netlink.SCOPE_HOST,
		}))
	}
}

// Route adds or replaces a kernel route, with one next hop or several.
func (n *Node) Route(prefix string, via ...netip.Addr) {
	n.Lab.owner.Helper()
	p, err := netip.ParsePrefix(prefix)
	n.Lab.Check(err)
	route := &netlink.Route{Dst: ipNet(p)}
	for _, hop := range via {
		route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{Gw: hop.AsSlice()})
	}
	n.check("route "+prefix, n.Netlink.RouteReplace(route))
}

// Gateway adds default routes through a neighbor's port, one for each address
// family that the port has.
func (n *Node) Gateway(via *Port) {
	n.Lab.owner.Helper()
	if via.IPv4.IsValid() {
		n.Route("0.0.0.0/0", via.IPv4)
	}
	if via.IPv6.IsValid() {
		n.Route("::/0", via.IPv6)
	}
}

func (n *Node) addAddr(link netlink.Link, p netip.Prefix) {
	n.Lab.owner.Helper()
	n.check("add "+p.String(), n.Netlink.AddrReplace(link, &netlink.Addr{IPNet: ipNet(p), Flags: unix.IFA_F_NODAD}))
}

func (n *Node) check(step string, err error) {
	n.Lab.owner.Helper()
	if err != nil {
		n.Lab.Check(fmt.Errorf("%s: %s: %w", n.Name, step, err))
	}
}

func loopback() netlink.Link { return device("lo", 1) }

func device(name string, index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: name, Index: index}}
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
