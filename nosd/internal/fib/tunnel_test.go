package fib

import (
	"reflect"
	"testing"

	"github.com/nosd-router/nosd/asic"
)

func (r *rig) primaryGroup(dst string) asic.Group {
	tables, err := r.device.Dump()
	r.check(err)
	_, route, _ := r.device.Lookup(addr(dst))
	return tables.Groups[tables.Tags[route.Tag].Paths[0]]
}

func meteredFlow() []Route {
	return []Route{{Prefix: nth(0), Exclusive: true, Meter: 7, Vias: []Via{
		{Addr: peer(1), Port: "eth1", Label: 16, Tunnel: "a", Weight: 5},
		{Addr: peer(2), Port: "eth2", Label: 17, Tunnel: "b", Weight: 3},
		{Addr: peer(3), Port: "eth3", Label: 18, Tunnel: "c", Weight: 2},
	}}}
}

func TestTunnelKeepsItsPlaceWhenItsPortFails(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		r.SetRoutes("ffc", meteredFlow())
		before := r.primaryGroup("10.0.0.1")
		r.fail(port(1))
		r.SetTopology(topology(1))
		r.want("10.0.0.1", "2[17]+3[18]")
		if after := r.primaryGroup("10.0.0.1"); !reflect.DeepEqual(after, before) {
			r.t.Errorf("the group changed from %v to %v, which moves healthy flows", before, after)
		}
	})
}

func TestRemoteExitBacksUpThroughTunnelsAndTheirMeter(t *testing.T) {
	run(t, asic.Capacity{}, func(r *rig) {
		r.SetRoutes("ffc", meteredFlow())
		exit := Path{Peer: addr("10.0.0.1"), NextHop: addr("10.0.0.1")}
		r.announce("10.8.0.0/16", exit)
		if got := r.primaryGroup("10.8.0.1").Meter; got != 7 {
			r.t.Errorf("traffic to the remote exit has meter %d, want the flow's", got)
		}
		r.announce("10.9.0.0/16", via(4), exit)
		r.want("10.9.0.1", "4")
		r.fail(neighbor(4))
		r.want("10.9.0.1", "1[16]+2[17]+3[18]")
	})
}
