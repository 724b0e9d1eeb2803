package blink_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/asic/xdp"
	"github.com/nosd-router/nosd/internal/testenv"
)

// experiment sends simulated traffic through the shipped program.
type experiment struct {
	testing.TB
	router *xdp.Offline
}

var traffics = []struct {
	name  string
	start func(*network)
}{{"steady", (*network).steady}, {"churning", (*network).churning}}

func newExperiment(t testing.TB) experiment {
	testenv.Root(t)
	router, err := xdp.OpenOffline()
	e := experiment{t, router}
	e.must(err)
	t.Cleanup(func() { e.must(router.Close()) })
	e.must(errors.Join(
		asictest.Wire(router, 1),
		router.ConfigureBlink(asic.DefaultBlinkParams()),
		router.WriteRoutes([]asic.RouteUpdate{{Key: netip.PrefixFrom(destination, 32), Value: asic.Route{Tag: 1, BlinkSlot: 1}}}),
	))
	return e
}

func (e experiment) must(err error) {
	if err != nil {
		e.Fatal(err)
	}
}

// start begins a trial. fired becomes true when Blink sees a failure.
func (e experiment) start(seed int, traffic func(*network)) (n *network, fired *bool) {
	e.must(e.router.WriteBlinkSlots([]asic.Update[uint16, asic.BlinkSlot]{{Key: 1, Value: asic.BlinkSlot{MonitorOnly: true}}}))
	origin := e.router.Now()
	fired = new(bool)
	n = newNetwork(uint64(seed), func(headers []byte, length int) {
		e.router.SetTime(origin.Add(n.now))
		e.must(e.router.Feed(1, headers, length))
		if len(e.router.Events()) > 0 {
			<-e.router.Events()
			*fired = true
		}
	})
	traffic(n)
	return n, fired
}

// detections returns how long Blink took in each trial in which it saw the link
// fail within 3 s. Until then the link loses 1%.
func (e experiment) detections(traffic func(*network), trials int) (delays []time.Duration) {
	for seed := range trials {
		n, fired := e.start(seed, traffic)
		n.loss = 0.01
		if n.run(seconds(n.uniform(6, 7)), fired); *fired {
			e.Fatalf("trial %d: Blink fired before the failure", seed)
		}
		failed := n.now
		n.loss = 1
		if n.run(3*time.Second, fired); *fired {
			delays = append(delays, n.now-failed)
		}
	}
	slices.Sort(delays)
	return delays
}

// falsePositives returns in how many trials Blink fired under random loss.
func (e experiment) falsePositives(traffic func(*network), loss float64, trials int, length time.Duration) (count int) {
	for seed := range trials {
		n, fired := e.start(1000+seed, traffic)
		n.loss = loss
		if n.run(length, fired); *fired {
			count++
		}
	}
	return count
}

// BenchmarkAccuracy does not depend on the machine. Run it with -benchtime=1x.
func BenchmarkAccuracy(b *testing.B) {
	const failures, lossTrials = 100, 10
	for _, traffic := range traffics {
		b.Run(traffic.name, func(b *testing.B) {
			e := newExperiment(b)
			for b.Loop() {
				delays := e.detections(traffic.start, failures)
				if len(delays) == 0 {
					b.Fatal("no failure was detected")
				}
				b.ReportMetric(100*float64(len(delays))/failures, "detected-%")
				b.ReportMetric(float64(delays[len(delays)/2].Milliseconds()), "median-ms")
				for _, loss := range []int{2, 4, 8} {
					count := e.falsePositives(traffic.start, float64(loss)/100, lossTrials, 30*time.Second)
					b.ReportMetric(100*float64(count)/lossTrials, fmt.Sprintf("false-at-%d-%%", loss))
				}
			}
		})
	}
}

// TestAccuracy is a small part of the benchmark.
func TestAccuracy(t *testing.T) {
	e := newExperiment(t)
	for _, traffic := range traffics {
		if delays := e.detections(traffic.start, 2); len(delays) < 2 {
			t.Errorf("%s: %d of 2 failures were detected", traffic.name, len(delays))
		}
		if e.falsePositives(traffic.start, 0.04, 1, 10*time.Second) > 0 {
			t.Errorf("%s: Blink fired under 4%% of random loss", traffic.name)
		}
	}
}
