package hostpath

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/asic"
)

// The kernel has only the connected routes. For all else it has one route, in a
// table of its own, that leads over the host link into the data plane. Policy
// rules keep that route and a management default route out of each other's way.
const (
	table = 1179

	// priorityConnected prefers any route of the main table but a default one.
	priorityConnected = 32700
	// priorityRouter takes what is from the router's addresses, or has come in
	// on a port, to the data plane.
	priorityRouter = 32701
	// priorityLast takes there what the main table has no route for.
	priorityLast = 32800
)

// The address families, as indices.
const (
	IPv4 = iota
	IPv6
)

var families = [...]struct {
	number     int
	everywhere netip.Prefix
	leastMTU   int
}{
	IPv4: {unix.AF_INET, netip.MustParsePrefix("0.0.0.0/0"), 68},
	IPv6: {unix.AF_INET6, netip.MustParsePrefix("::/0"), 1280},
}

// rule is the comparable part of a netlink.Rule.
type rule struct {
	family, priority int
	from             netip.Prefix
	inbound          string
}

// Route makes the kernel send its own packets to the interface hostLink. A
// socket that has not chosen a source address gets that of its family's exit
// port, if that has one.
func (h *Host) Route(hostLink int, exits [2]asic.PortID) error {
	return h.Do(func() error {
		var errs []error
		rules := map[rule]bool{}
		for family, exit := range exits {
			errs = append(errs, h.routeFamily(hostLink, family, exit, rules))
		}
		return errors.Join(append(errs, applyRules(rules))...)
	})
}

// routeFamily installs a family's route, and adds the rules that it needs.
func (h *Host) routeFamily(hostLink, family int, exit asic.PortID, rules map[rule]bool) error {
	f := families[family]
	managed, err := defaultRouteInterfaces(f.number)
	if err != nil {
		return err
	}
	// own lists the router's addresses, the best source first.
	own, err := loopbackAddresses(f.number)
	if err != nil {
		return err
	}
	mtu := math.MaxUint16
	for _, p := range h.record.Ports {
		mtu = min(mtu, max(p.MTU, f.leastMTU))
		// Whoever manages the router through a port must not be locked out.
		if managed[p.IfIndex] {
			continue
		}
		rules[rule{family: f.number, priority: priorityRouter, inbound: p.Name}] = true
		if addrs := sources(p, f.everywhere.Addr()); p.ID == exit {
			own = append(addrs, own...)
		} else {
			own = append(own, addrs...)
		}
	}
	rules[rule{family: f.number, priority: priorityConnected}] = true
	rules[rule{family: f.number, priority: priorityLast}] = true
	for _, a := range own {
		rules[rule{family: f.number, priority: priorityRouter, from: netip.PrefixFrom(a, a.BitLen())}] = true
	}

	route := &netlink.Route{Table: table, Dst: ipNet(f.everywhere), LinkIndex: hostLink, MTU: mtu, Protocol: unix.RTPROT_STATIC}
	if len(own) > 0 {
		route.Src = own[0].AsSlice()
	}
	err = netlink.RouteReplace(route)
	if err != nil && route.Src != nil {
		// An IPv6 address is refused until it has proved unique.
		route.Src = nil
		return errors.Join(fmt.Errorf("using %v as the source address: %w", own[0], err), netlink.RouteReplace(route))
	}
	if len(own) == 0 && family == IPv6 {
		return nil // The kernel may lack IPv6, and nothing needs it.
	}
	return err
}

// sources returns the addresses of a port that can be the source of a packet to
// dst.
func sources(p asic.Port, dst netip.Addr) (addrs []netip.Addr) {
	for _, a := range p.Addresses {
		if a.Addr().Is4() == dst.Is4() && a.Addr().IsGlobalUnicast() {
			addrs = append(addrs, a.Addr())
		}
	}
	return addrs
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func addrOf(ip net.IP) netip.Addr {
	a, _ := netip.AddrFromSlice(ip)
	return a.Unmap()
}

func defaultRouteInterfaces(family int) (map[int]bool, error) {
	routes, err := List(func() ([]netlink.Route, error) {
		return netlink.RouteListFiltered(family, &netlink.Route{}, netlink.RT_FILTER_DST)
	})
	interfaces := map[int]bool{}
	for _, r := range routes {
		interfaces[r.LinkIndex] = true
		for _, hop := range r.MultiPath {
			interfaces[hop.LinkIndex] = true
		}
	}
	return interfaces, err
}

func loopbackAddresses(family int) (addrs []netip.Addr, err error) {
	const loopbackIndex = 1
	all, err := List(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, family) })
	for _, a := range all {
		if addr := addrOf(a.IP); a.LinkIndex == loopbackIndex && addr.IsGlobalUnicast() {
			addrs = append(addrs, addr)
		}
	}
	return addrs, err
}

// ruleProtocol marks the rules as nosd's. Linux assigns the number to no one.
const ruleProtocol = 179

// applyRules makes want the whole set of nosd's rules, adding before it deletes.
func applyRules(want map[rule]bool) error {
	var errs []error
	have := map[rule]bool{}
	for _, f := range families {
		rules, err := List(func() ([]netlink.Rule, error) { return netlink.RuleList(f.number) })
		if errors.Is(err, unix.EAFNOSUPPORT) {
			continue
		}
		errs = append(errs, err)
		for _, r := range rules {
			if r.Protocol == ruleProtocol {
				have[ruleOf(f.number, r)] = true
			}
		}
	}
	for r := range want {
		if !have[r] {
			errs = append(errs, r.change(netlink.RuleAdd))
		}
	}
	for r := range have {
		if !want[r] {
			errs = append(errs, r.change(netlink.RuleDel))
		}
	}
	return errors.Join(errs...)
}

func ruleOf(family int, r netlink.Rule) rule {
	got := rule{family: family, priority: r.Priority, inbound: r.IifName}
	if r.Src != nil {
		bits, _ := r.Src.Mask.Size()
		got.from = netip.PrefixFrom(addrOf(r.Src.IP), bits)
	}
	return got
}

func (r rule) change(operation func(*netlink.Rule) error) error {
	n := netlink.NewRule()
	n.Family, n.Priority, n.IifName, n.Table, n.Protocol = r.family, r.priority, r.inbound, table, ruleProtocol
	if r.priority == priorityConnected {
		n.Table, n.SuppressPrefixlen = unix.RT_TABLE_MAIN, 0
	}
	if r.from.IsValid() {
		n.Src = ipNet(r.from)
	}
	if err := operation(n); err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
		return fmt.Errorf("%v: %w", n, err)
	}
	return nil
}

// PrepareLink brings up an end of a host link, with nothing to say of its own.
func PrepareLink(link netlink.Link) error {
	// A kernel may lack IPv6.
	_ = sysctl("ipv6", link.Attrs().Name, "addr_gen_mode").set("1")
	_ = sysctl("ipv6", link.Attrs().Name, "accept_ra").set("0")
	_ = sysctl("ipv6", link.Attrs().Name, "disable_ipv6").set("0")
	return errors.Join(netlink.LinkSetARPOff(link), netlink.LinkSetUp(link))
}

// AddressFacing returns the address of a port from which to answer a sender, or
// the zero address if it has none.
func AddressFacing(p asic.Port, sender netip.Addr) netip.Addr {
	for _, a := range p.Addresses {
		if a.Contains(sender) {
			return a.Addr()
		}
	}
	return append(sources(p, sender), netip.Addr{})[0]
}
