package lab

import (
	"slices"
	"testing"
	"time"
)

// delivery reads probes sent a millisecond apart to two destinations in turn;
// x marks a lost one.
func delivery(fates string) Delivery {
	d := Delivery{start: time.Unix(100, 0), dsts: Hosts(Prefixes("10.1.0.0/24", "10.2.0.0/24")...)}
	for i, fate := range fates {
		d.samples = append(d.samples, sample{time.Duration(i) * time.Millisecond, int32(i % 2), fate != 'x'})
	}
	return d
}

func TestDowntime(t *testing.T) {
	for _, c := range []struct {
		fates     string
		downtime  int // ms
		recovered bool
	}{
		{"......", 0, true},
		{"..x...", 2, true},
		{"x.x.x...", 6, true}, // one destination is out while the other is not
		{"xx..xxxx..", 4, true},
		{"..xxxxxx", 4, false},
	} {
		d := delivery(c.fates)
		if d.Downtime() != time.Duration(c.downtime)*time.Millisecond || d.Recovered() != c.recovered {
			t.Errorf("%s: %v, recovered %v", c.fates, d, d.Recovered())
		}
	}
}

func TestSeries(t *testing.T) {
	d := delivery("...xxx..")
	origin := d.start.Add(3 * time.Millisecond)
	const ms = time.Millisecond
	want := []Point{{-4 * ms, 1}, {-2 * ms, 1}, {0, 0}, {2 * ms, 0.5}, {4 * ms, 1}}
	if got := d.Series(origin, 2*ms); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if before, after := d.Until(origin), d.Since(origin); before.Lost() != 0 || after.Sent() != 5 || d.LastLoss().Sub(origin) != 2*ms {
		t.Errorf("before: %v; after: %v; last loss %v", before, after, d.LastLoss())
	}
}
