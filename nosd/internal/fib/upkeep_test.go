package fib

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/fake"
)

// ownRoutes is the number of routes that the ports bring: three each.
const ownRoutes = 3 * neighbors

func TestAFullTableKeepsItsOwnRoutesAndTheShortest(t *testing.T) {
	run(t, asic.Capacity{IPv4Routes: ownRoutes + 10}, func(r *rig) {
		r.fill(50, via(1))
		r.announce("10.0.0.0/8", via(2))
		r.SetRoutes("static", []Route{static("172.16.0.1/32", 1, direct(3))})
		r.settle()
		r.wantAlarms("fib/full/ipv4-routes")
		r.want("172.16.0.1", "3")
		exits := map[string]int{}
		for i := range 50 {
			exits[r.exits(nth(i).Addr())]++
		}
		if usage := r.Usage()[0]; exits["1"] != 8 || exits["2"] != 42 || usage.Waiting != 42 {
			r.t.Errorf("exits are %v, with %+v", exits, usage)
		}
		r.fill(45)
		r.settle()
		r.wantAlarms()
		for i := 45; i < 50; i++ {
			r.want(nth(i).Addr().String(), "1")
		}
	})
}

func TestATableThatFillsEarlyStillTakesAStaticRoute(t *testing.T) {
	run(t, asic.Capacity{IPv4Routes: ownRoutes + 10}, func(r *rig) {
		r.families[0] = family{name: "ipv4-routes", capacity: 1000, limit: 1000, installed: ownRoutes}
		r.fill(50, via(1))
		r.SetRoutes("static", []Route{static("172.16.0.1/32", 1, direct(3))})
		r.settle()
		r.wantAlarms("fib/full/ipv4-routes")
		r.want("172.16.0.1", "3")
	})
}

func TestScarceTagsCostProtectionBeforeReachability(t *testing.T) {
	run(t, asic.Capacity{Tags: 256}, func(r *rig) {
		var links []Link
		for i := range 400 {
			links = append(links, Link{Peer: peer(1), From: 1, To: uint32(100 + i)})
			r.learn(Learned{Prefix: nth(i), Paths: []Path{via(1, 1, uint32(100+i)), via(2, 2)}})
		}
		r.EncodeLinks(links)
		r.settle()
		r.wantAlarms("fib/full/tags")
		r.fail(port(1))
		for i := range 400 {
			r.want(nth(i).Addr().String(), "2")
		}
		r.heal(port(1))
		r.EncodeLinks(links[390:])
		r.settle()
		r.wantAlarms()
		r.fail(links[399].subject())
		r.want(nth(399).Addr().String(), "2")
	})
}

func TestRefusedWritesRaiseAnAlarmAndAreRetried(t *testing.T) {
	for _, table := range []fake.Table{fake.NextHops, fake.Groups, fake.Tags, fake.Routes, fake.Steering} {
		run(t, asic.Capacity{}, func(r *rig) {
			r.fill(1, via(1))
			r.fail(port(2))
			refusal := errors.New("parity error")
			r.device.SetFault(func(written fake.Table, _ any) error {
				if written == table {
					return refusal
				}
				return nil
			})
			r.fill(1, via(2), via(3))
			r.settle()
			r.wantAlarms(alarmWrite)
			if err := r.Sync(); !errors.Is(err, refusal) {
				r.t.Errorf("with %s failing, Sync returned %v", table, err)
			}
			if table != fake.Steering {
				r.want("10.0.0.1", "1")
			}
			r.device.SetFault(nil)
			r.settle()
			r.wantAlarms()
			r.want("10.0.0.1", "3")
		})
	}
}

func TestAWipedDataPlaneIsWrittenAgain(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		r.fill(10, via(1), via(2))
		r.fail(port(1))
		before := r.dump()
		size := r.size()
		r.device.Wipe()
		r.check(r.device.SetPorts(before.Ports))
		r.Rewrite()
		r.want("10.0.9.1", "2")
		if r.size() != size {
			r.t.Errorf("has %s, had %s", r.size(), size)
		}
	})
}

func TestARestartKeepsForwardingAndSweeps(t *testing.T) {
	run(t, asic.Capacity{}, func(old *rig) {
		link := Link{Peer: peer(1), From: 1, To: 5}
		old.EncodeLinks([]Link{link})
		old.fill(10, via(1, 1, 5), via(2, 2))
		old.fail(link.subject())
		old.stop()

		r := newRig(old.t, old.device)
		r.settle()
		r.want("10.0.9.1", "1") // the old evidence is void
		r.fail(port(1))
		r.want("10.0.9.1", "2") // and the old backups work
		r.heal(port(1))
		r.fill(5, via(3))
		if entry, _ := r.Lookup(netip.MustParseAddr("10.0.9.1")); !entry.Stale {
			r.t.Errorf("explained as %+v", entry)
		}
		if swept := r.Sweep(); swept != 5 {
			r.t.Errorf("swept %d routes", swept)
		}
		r.settle()
		r.want("10.0.4.1", "3")
		r.want("10.0.5.1", "")

		fresh := newRig(r.t, fake.New(fake.Options{}))
		fresh.fill(5, via(3))
		if r.size() != fresh.size() {
			r.t.Errorf("has %s; a cold start has %s", r.size(), fresh.size())
		}
	})
}

func TestARestartWaitsForBGPBeforeItFallsBack(t *testing.T) {
	run(t, asic.Capacity{FancySlots: 1}, func(old *rig) {
		configure := func(r *rig) {
			discard := Via{Action: asic.Discard}
			r.SetRoutes("static", []Route{static("10.0.0.0/8", 1, discard), static("10.0.0.0/24", 250, discard)})
			r.check(r.Monitor(FancySlot, map[netip.Prefix]uint16{nth(1): 1}))
		}
		configure(old)
		old.fill(2, via(1))
		old.stop()

		r := newRig(old.t, old.device)
		configure(r)
		r.settle()
		r.want("10.0.0.1", "1")
		r.want("10.0.1.1", "1")
		r.fill(1, via(2))
		r.want("10.0.0.1", "2")
		r.Sweep()
		r.want("10.0.1.1", "discard")
	})
}
