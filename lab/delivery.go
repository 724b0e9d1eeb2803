package lab

import (
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// A Delivery is the fate of every probe of a stream. Its times are those at
// which probes were sent, so a slow receiver does not look like an outage.
type Delivery struct {
	start   time.Time
	dsts    []netip.Addr
	samples []sample
}

type sample struct {
	sent      time.Duration // since the start
	dst       int32         // index in dsts
	delivered bool
}

// To keeps the probes for some destinations.
func (d Delivery) To(dsts ...netip.Addr) Delivery {
	wanted := make([]bool, len(d.dsts))
	for i, dst := range d.dsts {
		wanted[i] = slices.Contains(dsts, dst)
	}
	return d.keep(func(s sample) bool { return wanted[s.dst] })
}

// Since keeps the probes sent from t on.
func (d Delivery) Since(t time.Time) Delivery {
	from := t.Sub(d.start)
	return d.keep(func(s sample) bool { return s.sent >= from })
}

// Until keeps the probes sent before t.
func (d Delivery) Until(t time.Time) Delivery {
	to := t.Sub(d.start)
	return d.keep(func(s sample) bool { return s.sent < to })
}

func (d Delivery) keep(wanted func(sample) bool) Delivery {
	d.samples = slices.DeleteFunc(slices.Clone(d.samples), func(s sample) bool { return !wanted(s) })
	return d
}

// Sent returns the number of probes.
func (d Delivery) Sent() int { return len(d.samples) }

// Lost returns the number of probes that never arrived.
func (d Delivery) Lost() int {
	lost := 0
	for _, s := range d.samples {
		if !s.delivered {
			lost++
		}
	}
	return lost
}

// Downtime returns the longest outage of any destination: from a lost probe to
// the next that arrived there, or to the end of the stream.
func (d Delivery) Downtime() time.Duration {
	const up = -1
	var longest time.Duration
	downSince := slices.Repeat([]time.Duration{up}, len(d.dsts))
	for _, s := range d.samples {
		since := &downSince[s.dst]
		if *since != up {
			longest = max(longest, s.sent-*since)
		}
		if s.delivered {
			*since = up
		} else if *since == up {
			*since = s.sent
		}
	}
	return longest
}

// Recovered reports whether the last probe to every destination arrived.
func (d Delivery) Recovered() bool {
	down := make([]bool, len(d.dsts))
	for _, s := range d.samples {
		down[s.dst] = !s.delivered
	}
	return !slices.Contains(down, true)
}

// LastLoss returns when the last lost probe was sent, or the zero time. It
// marks the end of partial loss, which Downtime cannot see.
func (d Delivery) LastLoss() time.Time {
	for _, s := range slices.Backward(d.samples) {
		if !s.delivered {
			return d.start.Add(s.sent)
		}
	}
	return time.Time{}
}

// A Point is the share of traffic, from 0 to 1, delivered in an interval.
type Point struct {
	At        time.Duration // when the interval starts, from the origin of the series
	Delivered float64
}

// Series returns the delivery over time, in intervals of step counted from
// origin. Intervals in which nothing was sent are left out.
func (d Delivery) Series(origin time.Time, step time.Duration) []Point {
	var series []Point
	shift := d.start.Sub(origin)
	for rest := d.samples; len(rest) > 0; {
		at := rest[0].sent + shift
		at -= (at%step + step) % step
		sent, delivered := 0, 0
		for ; sent < len(rest) && rest[sent].sent+shift < at+step; sent++ {
			if rest[sent].delivered {
				delivered++
			}
		}
		series = append(series, Point{at, float64(delivered) / float64(sent)})
		rest = rest[sent:]
	}
	return series
}

func (d Delivery) String() string {
	return fmt.Sprintf("%d of %d probes lost, downtime %v", d.Lost(), d.Sent(), d.Downtime().Round(100*time.Microsecond))
}

// Round returns the mean time between two probes to one destination, which is
// the resolution of every figure here.
func (d Delivery) Round() time.Duration {
	const finest = time.Microsecond
	probed := map[int32]bool{}
	for _, s := range d.samples {
		probed[s.dst] = true
	}
	if len(d.samples) < 2 {
		return finest
	}
	span := d.samples[len(d.samples)-1].sent - d.samples[0].sent
	return max(span*time.Duration(len(probed))/time.Duration(len(d.samples)-1), finest)
}
