package fib

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/fake"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
)

func TestARerouteIsOneWriteWhateverTheTable(t *testing.T) {
	link := Link{Peer: peer(1), From: 1, To: 5}
	for _, size := range []int{1, 20_000} {
		for _, subject := range []arbiter.Subject{port(1), neighbor(1), link.subject()} {
			run(t, asic.Capacity{}, func(r *rig) {
				r.EncodeLinks([]Link{link})
				r.fill(size, via(1, 1, 5, 6), via(2, 2, 6))
				r.announce("172.16.0.0/16", via(1, 1, 7))
				r.settle()
				before := r.device.Writes()
				r.fail(subject)
				r.settle()
				if writes := r.device.Writes() - before; writes != 1 {
					r.t.Errorf("%v with %d routes took %d writes", subject, size, writes)
				}
				r.want(nth(size-1).Addr().String(), "2")
				r.want("172.16.0.1", "1")
				e := r.arbiter.Events()[0]
				if e.Prefixes != size || e.Writes != 1 || (e.Unprotected == 1) != (subject.Kind != arbiter.ASLink) ||
					!slices.Equal(e.From, []string{"192.168.1.2 on eth1"}) || !slices.Equal(e.To, []string{"192.168.2.2 on eth2"}) {
					r.t.Errorf("the event is %+v", e)
				}
				r.heal(subject)
				r.want("10.0.0.1", "1")
			})
		}
	}
}

func TestARerouteDoesNotWaitForTheTables(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		r.fill(1, via(1), via(2))
		r.mu.Lock()
		defer r.mu.Unlock()
		r.check(r.arbiter.Assert(arbiter.Evidence{Source: "test", Subject: port(1)}))
		r.want("10.0.0.1", "2")
	})
}

func TestANextHopMadeDuringAFailureStartsDown(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		r.fail(neighbor(1))
		r.fill(1, via(1), via(2))
		r.want("10.0.0.1", "2")
	})
}

func TestTheDetourAvoidsBothEndsOrElseTheLink(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		link := Link{Peer: peer(1), From: 5, To: 6}
		r.announce("10.0.0.0/24", via(1, 1, 5, 6, 8), via(2, 2, 5, 6, 8), via(3, 3, 6, 5, 8), via(4, 4, 6, 8), via(5, 9, 8))
		r.announce("10.0.1.0/24", via(1, 1, 5, 6), via(2, 2, 5, 6), via(4, 4, 6))
		r.announce("10.0.2.0/24", via(1, 1, 5, 6), via(2, 2, 5, 6))
		r.announce("10.0.3.0/24", via(1, 1, 2, 3, 4, 5, 6), via(2, 2, 6))
		r.EncodeLinks([]Link{link})
		r.settle()
		r.fail(link.subject())
		r.want("10.0.0.1", "5")
		r.want("10.0.1.1", "4")
		r.want("10.0.2.1", "1") // no good backup
		r.want("10.0.3.1", "1") // too deep

		entry, _ := r.Lookup(addr("10.0.1.1"))
		if !slices.Equal(entry.Avoided, []arbiter.Subject{link.subject()}) || entry.Groups[entry.Choice.Path].NextHops[0].PortName != "eth4" {
			r.t.Errorf("explained as %+v", entry)
		}

		r.EncodeLinks(nil)
		r.announce("10.0.0.0/24", via(1, 1, 5, 6, 8), via(2, 2, 5, 6, 8), via(4, 4, 6, 8))
		r.settle()
		r.want("10.0.0.1", "4") // chosen again, and the link stays encoded while diverted
	})
}

func TestABackupBehindADivertedLinkIsPassedOver(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		link := Link{Peer: peer(2), From: 2, To: 6}
		r.EncodeLinks([]Link{link})
		r.fill(1, via(1, 1, 6), via(2, 2, 6), via(3, 3, 6))
		r.fail(link.subject())
		r.want("10.0.0.1", "1")
		r.fail(port(1))
		r.want("10.0.0.1", "3")
	})
}

func TestOneBackupSurvivesThePort(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		paths := []Path{via(1)}
		for host := range byte(4) {
			gateway := netip.AddrFrom4([4]byte{192, 168, 1, 10 + host})
			paths = append(paths, Path{Peer: gateway, NextHop: gateway})
		}
		r.fill(1, append(paths, via(2))...)
		r.fail(port(1))
		r.want("10.0.0.1", "2")
	})
}

func TestMultipath(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		link := Link{Peer: peer(2), From: 2, To: 6}
		r.EncodeLinks([]Link{link})
		r.learn(Learned{Prefix: nth(0), Equal: 2, Paths: []Path{via(1, 1, 6), via(2, 2, 6), via(3, 3, 4, 6)}})
		r.want("10.0.0.1", "1+2")
		r.fail(link.subject())
		r.want("10.0.0.1", "1")
		r.heal(link.subject())
		r.fail(neighbor(1))
		r.want("10.0.0.1", "2")
		r.fail(neighbor(2))
		r.want("10.0.0.1", "3")
	})
}

func TestBackupPolicy(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		r.fill(1, via(1), via(2), via(3), via(4))
		r.SetBackupPolicy("swift", BackupPolicy{Prefer: []netip.Addr{peer(4)}})
		r.SetBackupPolicy("blink", BackupPolicy{Forbid: []netip.Addr{peer(1), peer(2)}})
		r.settle()
		for _, step := range []struct {
			exit string
			then int
		}{{"1", 1}, {"4", 4}, {"3", 3}, {"1", 2}} {
			r.want("10.0.0.1", step.exit)
			r.fail(neighbor(step.then))
		}
	})
}

func TestMonitoredPrefixes(t *testing.T) {
	run(t, asic.Capacity{BlinkSlots: 4, FancySlots: 4}, func(r *rig) {
		r.announce("10.0.0.0/8", via(1))
		r.announce("10.2.0.0/24", via(1, 1, 5, 6), via(2, 2, 5, 6), via(3, 3, 4, 6))
		r.check(r.Monitor(FancySlot, map[netip.Prefix]uint16{prefix("10.1.0.0/24"): 3}))
		r.check(r.Monitor(BlinkSlot, map[netip.Prefix]uint16{prefix("10.2.0.0/24"): 2}))
		r.settle()
		if p, route, _ := r.device.Lookup(addr("10.1.0.1")); p.Bits() != 24 || route.FancySlot != 3 {
			r.t.Errorf("found %v with %+v", p, route)
		}
		r.want("10.1.0.1", "1")

		r.announce("10.1.0.0/16", via(2))
		r.want("10.1.0.1", "2")
		r.announce("10.1.0.0/16")
		r.announce("10.0.0.0/8")
		r.want("10.1.0.1", "")

		r.fail(neighbor(1))
		r.want("10.2.0.1", "3") // the most disjoint path, while Blink watches
		r.check(r.Monitor(BlinkSlot, nil))
		r.settle()
		r.want("10.2.0.1", "2")
		if _, route, _ := r.device.Lookup(addr("10.2.0.1")); route.BlinkSlot != 0 {
			r.t.Errorf("the slot is still %d", route.BlinkSlot)
		}
		if r.Monitor(BlinkSlot, map[netip.Prefix]uint16{nth(0): 5}) == nil {
			r.t.Error("a slot beyond the capacity was taken")
		}
	})
}

func BenchmarkLearn(b *testing.B) {
	routes := make([]Learned, 1_000_000)
	for i := range routes {
		if routes[i].Prefix = nth(i); i%5 == 0 {
			routes[i].Paths = []Path{via(1, 1, uint32(i%100), uint32(i)), via(2, 2, uint32(i%90), uint32(i))}
		} else {
			routes[i].Paths = routes[i-1].Paths
		}
	}
	for b.Loop() {
		r := newRig(b, fake.New(fake.Options{}))
		r.opts.Device = withoutRoutes{r.device}
		for batch := range slices.Chunk(routes, 1024) {
			r.Learn(batch)
		}
	}
}

type withoutRoutes struct{ asic.Device }

func (withoutRoutes) WriteRoutes([]asic.RouteUpdate) error { return nil }
