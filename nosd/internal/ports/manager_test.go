package ports

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/fake"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/lab"
)

// rig is a manager in a namespace, with one link to a host.
type rig struct {
	*Manager
	t        *testing.T
	lab      *lab.Lab
	link     *lab.Link
	device   *fake.Device
	stateDir string

	heardMu sync.Mutex
	heard   []string
}

func newRig(t *testing.T) *rig {
	l := labtest.New(t)
	r := &rig{t: t, lab: l, device: fake.New(fake.Options{}), stateDir: t.TempDir()}
	r.link = l.Connect(l.Router("router"), l.Host("host"), "192.168.0.0/24", "fd00::/64")
	r.start()
	t.Cleanup(func() { r.Close() })
	return r
}

func (r *rig) start() {
	old, err := r.device.Dump()
	r.lab.Check(err)
	hear := func(words ...any) {
		r.heardMu.Lock()
		defer r.heardMu.Unlock()
		r.heard = append(r.heard, strings.TrimSpace(fmt.Sprintln(words...)))
	}
	r.lab.Check(r.link.A.Node.Do(func() (err error) {
		r.Manager, err = New(Options{
			Device: r.device, StateDir: r.stateDir, Log: slog.New(slog.DiscardHandler), Adopt: old.Ports,
			LinkChanged:     func(port string, up bool, _ time.Time) { hear(port, up) },
			NeighborChanged: func(n Neighbor, answers bool) { hear(n.Addr, answers) },
		})
		return err
	}))
}

func eth0(addresses ...string) []Interface {
	return []Interface{{Name: "eth0", Enabled: true, Addresses: lab.Prefixes(addresses...)}}
}

func (r *rig) await(what string, holds func(Port, *Snapshot) bool) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		s := r.Snapshot()
		if port, _ := s.Port("eth0"); !holds(port, s) {
			return fmt.Errorf("%s; the state is %+v", what, s)
		}
		return nil
	})
}

func (r *rig) awaitHeard(want ...string) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		r.heardMu.Lock()
		defer r.heardMu.Unlock()
		if !slices.Equal(r.heard, want) {
			return fmt.Errorf("heard %q, want %q", r.heard, want)
		}
		return nil
	})
}

func (r *rig) has(address string) bool {
	port, _ := r.Snapshot().Port("eth0")
	return slices.Contains(port.Addresses, netip.MustParsePrefix(address))
}

func TestOnlyConfiguredAddressesAreRemoved(t *testing.T) {
	r := newRig(t)
	r.lab.Check(r.Apply(eth0("fd00::1/64", "10.1.0.1/24", "10.2.0.1/24")))
	r.lab.Check(r.Apply(eth0("10.2.0.1/24", "10.3.0.1/24")))
	r.Close()
	r.start()
	r.lab.Check(r.Apply(eth0("10.3.0.1/24")))
	for address, want := range map[string]bool{"192.168.0.1/24": true, "fd00::1/64": false, "10.1.0.1/24": false, "10.2.0.1/24": false, "10.3.0.1/24": true} {
		if r.has(address) != want {
			t.Errorf("having %s is %v", address, !want)
		}
	}
}

func TestWhatCannotBeDoneChangesNothing(t *testing.T) {
	r := newRig(t)
	r.lab.Check(r.Apply(eth0()))
	err := r.Apply(append(eth0("10.1.0.1/24"), Interface{Name: "eth9"}))
	if err == nil || !strings.Contains(err.Error(), `"eth9" does not exist`) {
		t.Errorf("a missing interface gave %v", err)
	}
	if err := r.Apply([]Interface{{Name: "eth0", SpeedMbps: 100}}); !errors.Is(err, asic.ErrUnsupported) {
		t.Errorf("a speed gave %v", err)
	}
	r.lab.Check(r.Reprogram())
	if r.has("10.1.0.1/24") {
		t.Error("a refused configuration left an address")
	}
}

func TestLinkState(t *testing.T) {
	r := newRig(t)
	config := eth0("fd01::1/64")
	config[0].MTU = 1400
	r.lab.Check(r.Apply(config))
	if tables, _ := r.device.Dump(); len(tables.Ports) != 1 || tables.Ports[0].MTU != 1400 || tables.Ports[0].MAC != asic.MAC(r.link.A.MAC) {
		t.Errorf("the data plane has %+v", tables.Ports)
	}
	r.link.Down()
	r.awaitHeard("eth0 false")
	r.link.Up()
	r.awaitHeard("eth0 false", "eth0 true")

	config[0].Enabled = false
	r.lab.Check(r.Apply(config))
	r.await("not shut", func(p Port, _ *Snapshot) bool { return !p.AdminUp })
	config[0].Enabled = true
	r.lab.Check(r.Apply(config))
	r.await("the IPv6 address did not come back", func(p Port, _ *Snapshot) bool { return p.Up && r.has("fd01::1/64") })
}

func TestALinkLostWhileNoDaemonRanIsReported(t *testing.T) {
	r := newRig(t)
	r.lab.Check(r.Apply(eth0()))
	r.Close()
	r.link.Down()
	r.start()
	r.awaitHeard("eth0 false")
}

func TestNeighborsAreResolvedAndRefreshed(t *testing.T) {
	for _, family := range []string{"ipv4", "ipv6"} {
		t.Run(family, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			host, n := r.link.B, Neighbor{Port: "eth0", Addr: r.link.B.IPv4}
			if family == "ipv6" {
				n.Addr = host.IPv6
			}
			for name, value := range map[string]string{"base_reachable_time_ms": "300", "retrans_time_ms": "200", "delay_first_probe_time": "0"} {
				r.link.A.Node.Sysctl("net/"+family+"/neigh/eth0/"+name, value)
			}
			r.lab.Check(r.Apply(eth0()))
			r.Need([]Neighbor{n})
			r.await("not resolved", func(_ Port, s *Snapshot) bool { return s.Neighbors[n] == asic.MAC(host.MAC) })

			r.link.Silence()
			r.awaitHeard(n.Addr.String() + " false")
			if _, kept := r.Snapshot().Neighbors[n]; !kept {
				t.Error("a silent neighbor's address was dropped")
			}
			mac := net.HardwareAddr{2, 0, 0, 0, 0, 0x99}
			r.lab.Check(host.Node.Netlink.LinkSetHardwareAddr(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: host.Index}}, mac))
			r.link.Heal()
			r.await("the new address was not seen", func(_ Port, s *Snapshot) bool { return s.Neighbors[n] == asic.MAC(mac) })
			r.awaitHeard(n.Addr.String()+" false", n.Addr.String()+" true")
		})
	}
}

func TestTheOldConfigurationUndoesOneThatFailedHalfway(t *testing.T) {
	r := newRig(t)
	r.lab.Connect(r.link.A.Node, r.lab.Host("other"), "192.168.1.0/24")
	old := []Interface{{Name: "eth0", Enabled: true, MTU: 1400}, {Name: "eth1", Enabled: true}}
	r.lab.Check(r.Apply(old))
	impossible := Interface{Name: "eth1", Enabled: true, MTU: 1}
	for _, failing := range [][]Interface{{{Name: "eth0", MTU: 1300}, impossible}, {impossible}} {
		if r.Apply(failing) == nil {
			t.Fatal("an MTU of 1 was accepted")
		}
		r.lab.Check(r.Apply(old))
		if port, _ := r.Snapshot().Port("eth0"); !port.AdminUp || port.MTU != 1400 {
			t.Errorf("after %+v, eth0 is left as %+v", failing, port)
		}
	}
}
