package hostpath

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/asic"
)

// knob is a sysctl, or else an offload of an interface.
type knob struct {
	Sysctl    string `json:"sysctl,omitempty"`
	Interface string `json:"interface,omitempty"`
	Offload   string `json:"offload,omitempty"`
}

type setting struct {
	knob
	Value string `json:"value"`
}

const sysctlRoot = "/proc/sys/net"

func sysctl(family, iface, name string) knob {
	return knob{Sysctl: filepath.Join(family, "conf", iface, name)}
}

func offload(iface, name string) knob { return knob{Interface: iface, Offload: name} }

func (k knob) get() (string, error) {
	if k.Sysctl == "" {
		return getOffload(k.Interface, offloads[k.Offload])
	}
	value, err := os.ReadFile(filepath.Join(sysctlRoot, k.Sysctl))
	return strings.TrimSpace(string(value)), err
}

func (k knob) set(value string) error {
	if old, err := k.get(); err == nil && old == value {
		return nil
	}
	if k.Sysctl != "" {
		return os.WriteFile(filepath.Join(sysctlRoot, k.Sysctl), []byte(value), 0)
	}
	if err := setOffload(k.Interface, offloads[k.Offload], value == "1"); err != nil {
		return fmt.Errorf("setting %s of %s to %s: %w", k.Offload, k.Interface, value, err)
	}
	return nil
}

// original returns a knob's value before any owner of the state folder changed
// it, or "" if there is no such knob.
func (h *Host) original(k knob) string {
	if i := indexOf(h.record.Originals, k); i >= 0 {
		return h.record.Originals[i].Value
	}
	value, _ := k.get()
	return value
}

func indexOf(settings []setting, k knob) int {
	return slices.IndexFunc(settings, func(s setting) bool { return s.knob == k })
}

// wantedSettings lists what the ports need, in the order in which to set it.
// The kernel forwards what the program cannot: packets for neighbors that are
// not resolved yet.
func (h *Host) wantedSettings() (want []setting) {
	ports := h.record.Ports
	if len(ports) == 0 {
		return nil
	}
	// Turning on IPv6 forwarding anywhere drops the default routes that other
	// interfaces have from router advertisements, unless they insist.
	entries, _ := os.ReadDir(filepath.Join(sysctlRoot, "ipv6/conf"))
	for _, e := range entries {
		ours := slices.ContainsFunc(ports, func(p asic.Port) bool { return p.Name == e.Name() }) ||
			slices.Contains([]string{"all", "default", "lo"}, e.Name())
		if k := sysctl("ipv6", e.Name(), "accept_ra"); !ours && h.original(k) == "1" && h.original(sysctl("ipv6", e.Name(), "forwarding")) == "0" {
			want = append(want, setting{k, "2"})
		}
	}
	// Before Linux 6.17, IPv6 forwarding is for all interfaces or for none.
	if h.original(sysctl("ipv6", "all", "force_forwarding")) == "" {
		want = append(want, setting{sysctl("ipv6", "all", "forwarding"), "1"})
	}
	want = append(want, setting{knob{Sysctl: "ipv4/icmp_errors_use_inbound_ifaddr"}, "1"})
	for _, p := range ports {
		want = append(want, h.portSettings(p)...)
	}
	return want
}

func (h *Host) portSettings(p asic.Port) []setting {
	want := []setting{
		{sysctl("ipv4", p.Name, "forwarding"), "1"},
		{sysctl("ipv6", p.Name, "forwarding"), "1"},
		{sysctl("ipv6", p.Name, "force_forwarding"), "1"},
	}
	// The kernel's way back to most sources is the host link, which a strict
	// reverse-path filter would hold against them.
	filter := sysctl("ipv4", p.Name, "rp_filter")
	if max(h.original(filter), h.original(sysctl("ipv4", "all", "rp_filter"))) == "1" {
		want = append(want, setting{filter, "2"})
	}
	if slices.ContainsFunc(h.record.Ports, func(sub asic.Port) bool { return sub.Parent == p.ID }) {
		want = append(want, setting{offload(p.Name, rxVLAN), "0"})
	}
	return want
}

// applySettings restores the knobs that are no longer wanted, and sets the
// others. It records a value before it changes it. Knobs that the kernel lacks,
// or that have gone with their interface, are passed over.
func (h *Host) applySettings(want []setting) error {
	var errs []error
	var originals []setting
	for _, s := range slices.Backward(h.record.Originals) {
		if indexOf(want, s.knob) >= 0 {
			originals = append(originals, s)
		} else if _, gone := s.get(); gone == nil {
			errs = append(errs, s.set(s.Value))
		}
	}
	slices.Reverse(originals)
	var changes []setting
	for _, s := range want {
		if value, err := s.get(); err == nil && value != s.Value {
			changes = append(changes, s)
			if indexOf(originals, s.knob) < 0 {
				originals = append(originals, setting{s.knob, value})
			}
		}
	}
	h.record.Originals = originals
	if err := h.record.write(h.dir); err != nil {
		return err
	}
	for _, s := range changes {
		errs = append(errs, s.set(s.Value))
	}
	return errors.Join(errs...)
}

// Offloads, by the names that ethtool(8) has for them.
const (
	TxChecksum = "tx"
	GRO        = "gro"
	rxVLAN     = "rxvlan"
)

// SetOffload turns an offload on or off, for good, on an interface that the
// caller has made.
func SetOffload(iface, name string, on bool) error {
	return setOffload(iface, offloads[name], on)
}

// offloadBit is where the SIOCETHTOOL ioctl keeps an offload.
type offloadBit struct{ get, set, mask uint32 }

var offloads = map[string]offloadBit{
	TxChecksum: {unix.ETHTOOL_GTXCSUM, unix.ETHTOOL_STXCSUM, 1},
	GRO:        {unix.ETHTOOL_GGRO, unix.ETHTOOL_SGRO, 1},
	rxVLAN:     {unix.ETHTOOL_GFLAGS, unix.ETHTOOL_SFLAGS, 1 << 8},
}

func getOffload(iface string, bit offloadBit) (string, error) {
	word, err := ethtool(iface, bit.get, 0)
	if err != nil {
		return "", err
	}
	return strconv.Itoa(int(min(word&bit.mask, 1))), nil
}

func setOffload(iface string, bit offloadBit, on bool) error {
	word, err := ethtool(iface, bit.get, 0)
	if err != nil {
		return err
	}
	if word &^= bit.mask; on {
		word |= bit.mask
	}
	_, err = ethtool(iface, bit.set, word)
	return err
}

// ethtool runs a command that takes and gives one word.
func ethtool(iface string, command, word uint32) (uint32, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	value := &[2]uint32{command, word}
	request := struct {
		name  [unix.IFNAMSIZ]byte
		value *[2]uint32
		_     [16]byte
	}{value: value}
	copy(request.name[:unix.IFNAMSIZ-1], iface)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		err = errno
	}
	return value[1], errors.Join(err, unix.Close(fd))
}
