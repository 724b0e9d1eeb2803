// Package wire joins pairs of interfaces like a cable that can be damaged.
//
// A router's XDP program runs before, and sends after, everything else in its
// own namespace, so a fault can only reach its frames from outside. Every lab
// link is therefore two veth pairs whose inner ends this package joins.
package wire

//go:generate go tool bpf2go -target bpfel -cflags "-I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu -Wall -Werror" -type match_kind bpf wire.c

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Wires holds the programs and rules of all the links in one namespace. Ends
// are named by their interface index there.
type Wires struct {
	nl  *netlink.Handle
	bpf bpfObjects
}

// New loads the programs for the namespace that nl reaches.
func New(nl *netlink.Handle) (*Wires, error) {
	w := &Wires{nl: nl}
	if err := loadBpfObjects(&w.bpf, nil); err != nil {
		return nil, fmt.Errorf("load the wire's BPF programs: %w", err)
	}
	return w, nil
}

// Close releases the programs. The links last as long as their namespace.
func (w *Wires) Close() error { return w.bpf.Close() }

// Attach makes an interface an end of a wire.
func (w *Wires) Attach(end int) error {
	err := w.nl.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: end, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
	}})
	if err != nil {
		return fmt.Errorf("add a clsact qdisc: %w", err)
	}
	hook := func(parent uint32, p *ebpf.Program) error {
		return w.nl.FilterAdd(&netlink.BpfFilter{
			FilterAttrs:  netlink.FilterAttrs{LinkIndex: end, Parent: parent, Protocol: unix.ETH_P_ALL, Priority: 1},
			Fd:           p.FD(),
			DirectAction: true,
		})
	}
	return errors.Join(hook(netlink.HANDLE_MIN_INGRESS, w.bpf.Relay), hook(netlink.HANDLE_MIN_EGRESS, w.bpf.Impair))
}

// Relay makes frames that arrive at one end leave by another.
func (w *Wires) Relay(from, to int) error { return w.bpf.FarEnds.Put(uint32(from), uint32(to)) }

// Cut undoes Relay.
func (w *Wires) Cut(from int) error { return w.bpf.FarEnds.Delete(uint32(from)) }

// Limit lets an end send at a rate in bits a second, from a queue of about 20 ms.
func (w *Wires) Limit(end int, rate uint64) error {
	const fullFrames = 10 * 1514
	bytes := rate / 8
	return w.nl.QdiscReplace(&netlink.Tbf{
		QdiscAttrs: rootQdisc(end),
		Rate:       bytes,
		Buffer:     netlink.Xmittime(bytes, uint32(max(bytes/100, fullFrames))),
		Limit:      uint32(max(bytes/50, fullFrames)),
	})
}

// Unlimit undoes Limit.
func (w *Wires) Unlimit(end int) error {
	return w.nl.QdiscDel(&netlink.Tbf{QdiscAttrs: rootQdisc(end)})
}

func rootQdisc(end int) netlink.QdiscAttrs {
	return netlink.QdiscAttrs{LinkIndex: end, Parent: netlink.HANDLE_ROOT, Handle: netlink.MakeHandle(1, 0)}
}

// A Match selects frames. The zero Match selects all of them.
type Match struct {
	kind  bpfMatchKind
	bits  int
	value [16]byte
}

// To selects IP packets for a prefix.
func To(p netip.Prefix) Match {
	m := Match{kind: bpfMatchKindMATCH_IPV6, bits: p.Bits()}
	if p.Addr().Is4() {
		m.kind = bpfMatchKindMATCH_IPV4
	}
	copy(m.value[:], p.Masked().Addr().AsSlice())
	return m
}

// EtherType selects frames of one type.
func EtherType(t uint16) Match { return match16(bpfMatchKindMATCH_ETHERTYPE, t) }

// UDPPort selects datagrams for one port.
func UDPPort(p uint16) Match { return match16(bpfMatchKindMATCH_UDP_PORT, p) }

func match16(kind bpfMatchKind, v uint16) Match {
	m := Match{kind: kind, bits: 16}
	binary.BigEndian.PutUint16(m.value[:], v)
	return m
}

func (m Match) key(end int) bpfRuleKey {
	const endAndKindBits = 64
	return bpfRuleKey{Bits: uint32(endAndKindBits + m.bits), End: uint32(end), Kind: m.kind, Value: m.value}
}

// SetLoss makes an end lose that fraction of the matching frames that it sends,
// and counts them from zero.
func (w *Wires) SetLoss(end int, m Match, fraction float64) error {
	return w.bpf.Rules.Put(m.key(end), bpfRule{Loss: uint64(fraction * (1 << 32))})
}

// Count returns how many matching frames have passed and been lost since SetLoss.
func (w *Wires) Count(end int, m Match) (passed, dropped uint64, err error) {
	var r bpfRule
	err = w.bpf.Rules.Lookup(m.key(end), &r)
	return r.Passed, r.Dropped, err
}
