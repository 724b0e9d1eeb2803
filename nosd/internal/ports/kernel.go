package ports

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// retryDump repeats a listing that a concurrent change interrupted.
func retryDump[T any](list func() ([]T, error)) (items []T, err error) {
	for range 10 {
		if items, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}

func (m *Manager) listLinks() (map[string]netlink.Link, error) {
	list, err := retryDump(m.kernel.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	links := map[string]netlink.Link{}
	for _, link := range list {
		links[link.Attrs().Name] = link
	}
	return links, nil
}

// listAddresses returns each interface's addresses, by its index.
func (m *Manager) listAddresses() (map[int][]netip.Prefix, error) {
	list, err := retryDump(func() ([]netlink.Addr, error) { return m.kernel.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list addresses: %w", err)
	}
	addresses := map[int][]netip.Prefix{}
	for _, a := range list {
		if addr, ok := netip.AddrFromSlice(a.IP); ok {
			length, _ := a.Mask.Size()
			addresses[a.LinkIndex] = append(addresses[a.LinkIndex], netip.PrefixFrom(addr.Unmap(), length))
		}
	}
	return addresses, nil
}

// configure takes the kernel from the configuration before to this one.
func (m *Manager) configure(config []Interface) error {
	links, err := m.listLinks()
	if err != nil {
		return err
	}
	for _, c := range config {
		// One that was there and has gone must not block unrelated edits.
		_, had := m.Snapshot().Port(c.Name)
		switch link := links[c.Name]; {
		case link == nil && !had:
			return fmt.Errorf("interface %q does not exist in this network namespace", c.Name)
		case link != nil && !c.Loopback && link.Attrs().EncapType != "ether":
			return fmt.Errorf("interface %q is not Ethernet but %s", c.Name, link.Attrs().EncapType)
		}
	}
	wanted := ownershipOf(config)
	wanted.Found = m.owned.asFound(config, links)
	if err := m.release(links, m.owned.without(wanted)); err != nil {
		return err
	}
	if err := m.giveBack(links, wanted.Found); err != nil {
		return err
	}
	// Recorded first: after a crash, what was half done is still known to be ours.
	if err := wanted.save(m.opts.StateDir, m.owned); err != nil {
		return err
	}
	m.owned = wanted
	return m.setUp(config, links, true)
}

// restore puts back what the kernel drops by itself, such as the IPv6 addresses
// of an interface that was down, or everything of one that was made anew.
func (m *Manager) restore() error {
	links, err := m.listLinks()
	if err != nil {
		return err
	}
	return m.setUp(m.config, links, false)
}

// setUp configures the interfaces. Without force it leaves the settings of those
// that it knows alone, so that "ip link set down" is not undone at once.
func (m *Manager) setUp(config []Interface, links map[string]netlink.Link, force bool) error {
	addresses, err := m.listAddresses()
	if err != nil {
		return err
	}
	for _, c := range config {
		if links[c.Name] == nil {
			continue
		}
		link, err := m.ensureLink(c, links)
		if err == nil {
			known, _ := m.Snapshot().Port(c.KernelName())
			want := linkSettings{MTU: c.MTU, Up: c.Enabled}
			if told, ok := m.told[c.KernelName()]; known.IfIndex != link.Attrs().Index || force && (!ok || told != want) {
				if err = m.setLink(c, link); err == nil {
					m.told[c.KernelName()] = want
				}
			}
		}
		if err == nil {
			err = m.addAddresses(link, c.Addresses, addresses[link.Attrs().Index])
		}
		if err != nil {
			return fmt.Errorf("interface %q: %w", c.KernelName(), err)
		}
	}
	return nil
}

func (m *Manager) ensureLink(c Interface, links map[string]netlink.Link) (netlink.Link, error) {
	link, parent := links[c.KernelName()], links[c.Name].Attrs().Index
	if c.VLAN == 0 {
		return link, nil
	}
	if link != nil {
		if vlan, ok := link.(*netlink.Vlan); !ok || vlan.VlanId != int(c.VLAN) || vlan.ParentIndex != parent {
			return nil, fmt.Errorf("the name is taken by an interface that is not VLAN %d of %q", c.VLAN, c.Name)
		}
		return link, nil
	}
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.ParentIndex = c.KernelName(), parent
	if err := m.kernel.LinkAdd(&netlink.Vlan{LinkAttrs: attrs, VlanId: int(c.VLAN)}); errors.Is(err, unix.EOPNOTSUPP) {
		return nil, errors.New("this kernel has no VLAN interfaces (CONFIG_VLAN_8021Q)")
	} else if err != nil {
		return nil, fmt.Errorf("create the VLAN: %w", err)
	}
	return m.kernel.LinkByName(attrs.Name)
}

func (m *Manager) setLink(c Interface, link netlink.Link) error {
	delete(m.told, link.Attrs().Name)
	if c.MTU != 0 && c.MTU != link.Attrs().MTU {
		if err := m.kernel.LinkSetMTU(link, c.MTU); err != nil {
			return fmt.Errorf("set the MTU to %d: %w", c.MTU, err)
		}
	}
	if !c.Enabled {
		return m.kernel.LinkSetDown(link)
	}
	return m.kernel.LinkSetUp(link)
}

func (m *Manager) addAddresses(link netlink.Link, want, have []netip.Prefix) error {
	for _, addr := range want {
		if slices.Contains(have, addr) {
			continue
		}
		// IPv6 cannot hold one address with two lengths.
		if i := slices.IndexFunc(have, func(p netip.Prefix) bool { return p.Addr() == addr.Addr() }); i >= 0 && addr.Addr().Is6() {
			return fmt.Errorf("cannot add %v: the interface has %v", addr, have[i])
		}
		if err := m.kernel.AddrAdd(link, kernelAddr(addr)); err != nil && !errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("add %v: %w", addr, err)
		}
	}
	return nil
}

// release removes addresses and VLANs that are no longer configured.
func (m *Manager) release(links map[string]netlink.Link, gone ownership) error {
	for name, addresses := range gone.Addresses {
		for _, addr := range addresses {
			if links[name] == nil {
				break
			}
			if err := m.kernel.AddrDel(links[name], kernelAddr(addr)); err != nil && !errors.Is(err, unix.EADDRNOTAVAIL) {
				return fmt.Errorf("interface %q: remove %v: %w", name, addr, err)
			}
		}
	}
	for _, name := range gone.VLANs {
		if vlan, ok := links[name].(*netlink.Vlan); ok {
			if err := m.kernel.LinkDel(vlan); err != nil {
				return fmt.Errorf("interface %q: remove the VLAN: %w", name, err)
			}
		}
	}
	return nil
}

// giveBack puts back the settings that the configuration no longer overrides.
func (m *Manager) giveBack(links map[string]netlink.Link, kept map[string]linkSettings) error {
	for name, found := range m.owned.Found {
		link := links[name]
		still, configured := kept[name]
		var err error
		switch {
		case link == nil:
		case !configured:
			err = m.setLink(Interface{MTU: found.MTU, Enabled: found.Up}, link)
		case found.MTU != 0 && still.MTU == 0:
			delete(m.told, name)
			err = m.kernel.LinkSetMTU(link, found.MTU)
		}
		if err != nil {
			return fmt.Errorf("interface %q: %w", name, err)
		}
	}
	return nil
}

// kernelAddr skips duplicate address detection: a router's addresses are planned,
// and BGP and BFD would wait a second or two for it.
func kernelAddr(p netip.Prefix) *netlink.Addr {
	addr := &netlink.Addr{IPNet: &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}}
	if p.Addr().Is6() {
		addr.Flags = unix.IFA_F_NODAD
	}
	return addr
}
