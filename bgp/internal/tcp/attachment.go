package tcp

import (
	"net"
	"net/netip"
)

// An Attachment is the interface that a session runs over.
type Attachment struct {
	// IPv4 and IPv6 are the addresses to give as next hop, if there are any:
	// the session's own, and the interface's first of the other family.
	IPv4, IPv6 netip.Addr
	// LinkLocal is set if the interface has one and the peer is on its link.
	LinkLocal netip.Addr
	Name      string
	// Subnets are the interface's, if the peer is on its link.
	Subnets []netip.Prefix
}

// Locate describes the interface that has a session's local address. If it
// cannot be found, the Attachment has that address alone.
func Locate(local, remote netip.Addr) Attachment {
	interfaces, _ := net.Interfaces()
	for _, i := range interfaces {
		if local.Zone() != "" && local.Zone() != i.Name {
			continue
		}
		addrs, _ := i.Addrs()
		var prefixes []netip.Prefix
		found := false
		for _, a := range addrs {
			if prefix, err := netip.ParsePrefix(a.String()); err == nil {
				prefixes, found = append(prefixes, prefix), found || prefix.Addr() == local.WithZone("")
			}
		}
		if found {
			return attach(i.Name, local, remote, prefixes)
		}
	}
	return attach(local.Zone(), local, remote, nil)
}

func attach(name string, local, remote netip.Addr, prefixes []netip.Prefix) Attachment {
	a, onLink := Attachment{Name: name}, remote.IsLinkLocalUnicast()
	a.offer(local.WithZone(""))
	for _, prefix := range prefixes {
		if !prefix.Addr().IsLoopback() || local.IsLoopback() {
			a.offer(prefix.Addr())
		}
		onLink = onLink || prefix.Contains(remote)
	}
	if !onLink {
		a.LinkLocal = netip.Addr{}
	} else if !local.IsLoopback() {
		a.Subnets = prefixes
	}
	if !a.IPv6.IsValid() {
		a.IPv6 = a.LinkLocal
	}
	return a
}

// offer keeps an address if it is the first of its kind.
func (a *Attachment) offer(addr netip.Addr) {
	place := &a.IPv6
	if addr.Is4() {
		place = &a.IPv4
	} else if addr.IsLinkLocalUnicast() {
		place = &a.LinkLocal
	}
	if !place.IsValid() {
		*place = addr
	}
}
