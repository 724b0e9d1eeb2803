package tofino

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
	"github.com/nosd-router/nosd/tofino/internal/strict"
)

func (r *rig) expectPorts(want map[uint64]string) {
	r.t.Helper()
	got := map[uint64]string{}
	for key, e := range r.server.Entries(bfrt.PortTable) {
		got[key.Uints()[0]] = fmt.Sprintln(e.Fields["$SPEED"], e.Fields["$FEC"], e.Fields["$PORT_ENABLE"])
	}
	for port := range want {
		want[port] += "\n"
	}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.t.Errorf("the ports are %v, want %v", got, want)
	}
}

func TestPortSettings(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.must(r.CreatePorts([]asic.PortSettings{
		{Name: "swp1", Enabled: true}, {Name: "eth2", SpeedMbps: 40000}, {Name: "lo"},
		{Name: "swp3s0", Enabled: true}, {Name: "swp3s2", Enabled: true, SpeedMbps: 10000, FEC: asic.FECFirecode},
	}))
	r.expectPorts(map[uint64]string{
		strict.DevPort(1, 0): "BF_SPEED_100G BF_FEC_TYP_REED_SOLOMON true",
		strict.DevPort(2, 0): "BF_SPEED_40G BF_FEC_TYP_NONE false",
		strict.DevPort(3, 0): "BF_SPEED_25G BF_FEC_TYP_REED_SOLOMON true",
		strict.DevPort(3, 2): "BF_SPEED_10G BF_FEC_TYP_FIRECODE true",
	})
	const pipe, group, queue = 0, 1, 2*8 + 5 // Class 5 of the third lane of cage 3.
	if got := r.server.Entries("tm.queue.sched_cfg")[bfrt.Of(pipe, group, queue)].Fields["max_priority"]; got != "5" {
		t.Errorf("the queue has the priority %v", got)
	}

	// A cage is joined again, and a port that is only enabled keeps its MAC.
	r.server.Refuse(func(u bfrt.Update) error {
		if u.Table == bfrt.PortTable && u.Key == bfrt.Of(strict.DevPort(2, 0)) && (u.Op != bfrt.Modify || u.Fields["$SPEED"] != nil) {
			t.Errorf("the port is flapped: %v", u)
		}
		return nil
	})
	r.must(r.CreatePorts([]asic.PortSettings{{Name: "eth2", SpeedMbps: 40000, Enabled: true}, {Name: "swp3", FEC: asic.FECNone}}))
	r.expectPorts(map[uint64]string{
		strict.DevPort(2, 0): "BF_SPEED_40G BF_FEC_TYP_NONE true", strict.DevPort(3, 0): "BF_SPEED_100G BF_FEC_TYP_NONE false",
	})
}

func TestBadPortSettings(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for want, ports := range map[string][]asic.PortSettings{
		"interface swp33: invalid entry: the switch has no port 33/0": {{Name: "swp33"}},
		"interface uplink: invalid entry: it is not named swpN":       {{Name: "uplink"}},
		"swp1 has the same front-panel port":                          {{Name: "swp1"}, {Name: "eth1"}},
		"the speed is 400000 Mbit/s":                                  {{Name: "swp1", SpeedMbps: 400000}},
		"interface swp1s1 (device port 1) at 25000 Mbit/s":            {{Name: "swp1"}, {Name: "swp1s1"}},
		"interface swp9 (device port 16) at 10000 Mbit/s with FEC":    {{Name: "swp9", SpeedMbps: 10000, FEC: asic.FECReedSolomon}},
	} {
		if err := r.CreatePorts(ports); !errors.Is(err, asic.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestLinkStateIsFollowed(t *testing.T) {
	t.Parallel()
	r, links := newRig(t), map[uint64]bool{}
	r.panel.follow(func(port uint64, up bool) { links[port] = up })
	expect := func(up bool) {
		testenv.Eventually(t, func() error {
			r.panel.mu.Lock()
			defer r.panel.mu.Unlock()
			if links[wireOf(2)] != up || !links[wireOf(1)] {
				return fmt.Errorf("the links are %v", links)
			}
			return nil
		})
	}
	r.server.SetCable(wireOf(2), false)
	expect(false)
	r.server.Halt()
	r.server.SetCable(wireOf(2), true)
	r.server.Resume()
	expect(true)
}

func TestCPUPort(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.must(asictest.InstallCases(r))
	own := asictest.Packet{Dst: netip.MustParseAddr("10.2.0.1"), TTL: 1, Size: 100}
	r.must(errors.Join(r.transmit(wireOf(4), own.Frame()), r.route(own.Frame())))
	routed := own
	routed.DstMAC, routed.SrcMAC = asictest.HopMAC(2), asictest.PortMAC(3)
	if out := r.injected; len(out) != 2 || out[0].Port != wireOf(4) || out[0].Queue != 7 || !bytes.Equal(out[0].Frame, own.Frame()) ||
		out[1].Port != wireOf(3) || !bytes.Equal(out[1].Frame, routed.Frame()) {
		t.Errorf("the router's own frames leave as %x", out)
	}

	// The header that commands the chip means nothing on a wire.
	forged := append([]byte{byte(fateSentByCPU), 0, 0, byte(wireOf(3)), 12: cpuEtherType >> 8, cpuEtherType & 0xff}, own.Frame()...)
	if out := r.run(wireOf(1), forged); len(out) > 0 {
		t.Errorf("a frame from a wire with the CPU's header leaves as %x", out)
	}

	big := asictest.Packet{Dst: own.Dst, VLAN: 10, Size: 1400}.Frame()
	var got punt
	for _, out := range r.run(wireOf(1), big) {
		r.fromChip(out.Frame, func(p punt) { got = p })
	}
	if got.fate != puntTooBig || got.port != 6 || got.devPort != wireOf(1) || got.mtu != 1300 || !bytes.Equal(got.frame, big) || len(ipPacket(big)) != 1400 {
		t.Errorf("a packet that is too big is punted as %.40v", got)
	}
}

func TestAFloodOfPuntsStarvesNothingElse(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.must(asictest.InstallCases(r))
	const excess = 20
	unresolved := asictest.Packet{Dst: netip.MustParseAddr("192.0.2.9")}
	for range puntRates[puntGlean] + excess {
		r.process(1, unresolved.Frame())
	}
	unresolved.DstMAC = asictest.PortMAC(3)
	local := asictest.Packet{Dst: netip.MustParseAddr("192.0.2.1")}
	if r.process(1, local.Frame()).Verdict != asictest.Punted || r.process(3, unresolved.Frame()).Verdict != asictest.Punted {
		t.Error("other packets for the CPU are lost")
	}
	status, err := r.PortStatus()
	if r.must(err); status[0].Punted != puntRates[puntGlean]+1 || status[0].Drops[dropPoliced] != excess {
		t.Errorf("the port has %+v", status[0])
	}
}

func TestTrafficClassChoosesTheQueue(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	metered := group(1)
	metered.Meter = 1
	r.must(errors.Join(asictest.Wire(r, 1), r.WriteMeters(put(asic.MeterID(1), asic.Meter{Class: 5})),
		r.WriteGroups(put(asic.GroupID(1), metered)), r.WriteRoutes(someRoutes(1, 1))))
	if out := r.run(wireOf(1), asictest.Packet{Dst: netip.MustParseAddr("10.0.0.1")}.Frame()); len(out) != 1 || out[0].Queue != 5 {
		t.Errorf("the packet leaves as %x", out)
	}
}
