package pathvector_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/lab"
)

// await waits until a router shows a path to router 1, and an exit on which BGP agrees.
func await(r *router.Router, exit int, path ...int) {
	r.Node.Lab.Await(fmt.Sprint(r.Node.Name, " to have exit ", exit, " and path ", path), func() error {
		text, err := r.Ctl("show", "pathvector", "--json")
		if err != nil {
			return err
		}
		var shown struct {
			Paths []struct{ Path []int }
			Exits []struct {
				Router int
				BGP    int `json:"bgp-router"`
			}
		}
		if err := json.Unmarshal([]byte(text), &shown); err != nil {
			return err
		}
		if !slices.Equal(shown.Paths[0].Path, path) || shown.Exits[0].Router != exit || shown.Exits[0].BGP != exit {
			return fmt.Errorf("it shows %s", text)
		}
		return nil
	})
}

func TestCaseStudy(t *testing.T) {
	l := labtest.New(t)
	s := topo.NewExitStudy(l, labtest.Nosd(t))
	agreed, byBGP := lab.Hosts(topo.AgreedPrefix)[0], lab.Hosts(topo.BGPPrefix)[0]
	await(s.Routers[3], 1, 3, 2, 1)

	s.Links[1].Down()
	await(s.Routers[3], 1, 5, 1)
	l.Reach(s.Customer, s.Sink, agreed, byBGP)
	l.Reach(s.Peer, s.Sink, agreed, byBGP)

	s.Upstreams[1].Withdraw(topo.AgreedPrefix)
	await(s.Routers[3], 5, 5, 1)
	await(s.Routers[2], 5, 4, 5, 1)
	left := map[int]lab.Counter{}
	for n, link := range s.Exits {
		left[n] = link.A.Count(lab.To(topo.AgreedPrefix))
	}
	peer := s.Probe(s.Peer, 200)
	l.Sleep(200 * time.Millisecond)
	if d := peer.Stop(); d.Sent() == 0 || d.Lost() != d.Sent() || left[5].Passed() != 0 {
		t.Errorf("the peer's flow was not blocked: %v", d)
	}
	l.Reach(s.Customer, s.Sink, agreed)
	if left[1].Passed() != 0 || left[3].Passed() != 0 || left[5].Passed() == 0 {
		t.Errorf("the exits at routers 1, 3 and 5 carried %d, %d and %d probes", left[1].Passed(), left[3].Passed(), left[5].Passed())
	}
	if text, err := s.Routers[2].Ctl("explain", agreed.String()); err != nil || !strings.Contains(text, "to router 5 by router 4") {
		t.Errorf("explain gives %v:\n%s", err, text)
	}

	// An exit that loses its link offers nothing more.
	s.Exits[5].Down()
	await(s.Routers[3], 3, 5, 1)
	l.Reach(s.Customer, s.Sink, agreed)
}

func TestReconvergenceWithEveryOtherDaemonStopped(t *testing.T) {
	l := labtest.New(t)
	ring := topo.NewHostRing(l, labtest.Nosd(t), 5, 3)
	for i, r := range ring.Routers {
		if i != 1 {
			r.Process.Signal(syscall.SIGSTOP)
			defer r.Process.Signal(syscall.SIGCONT)
		}
	}
	ring.Links[1].Down() // between routers 2 and 3
	l.Reach(ring.Source, ring.Sink, ring.Dst)
	l.Transfer(ring.Source, ring.Sink, ring.Dst, 100_000)
}

func TestARestartLosesNothing(t *testing.T) {
	l := labtest.New(t)
	ring := topo.NewHostRing(l, labtest.Nosd(t), 3, 2)
	ring.Links[2].Down() // so that there is no other way
	probes := ring.Probe(200)
	probes.AwaitDelivery()
	start := time.Now()
	ring.Routers[1].Process.Kill()
	l.Sleep(1500 * time.Millisecond) // more than ten ticks
	ring.Routers[1].Start()
	l.Sleep(1500 * time.Millisecond) // past the sweep
	if d := probes.Stop().Since(start); d.Lost() > 0 {
		t.Errorf("%v", d)
	}
}
