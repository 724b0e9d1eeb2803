package blink

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
)

// defaultAutomatic is how many prefixes are chosen if none is configured.
const defaultAutomatic = 1000

// backstop is how much longer than the hold time the data plane keeps a reroute
// by itself. It leaves the arbiter room for its hold-down.
const backstop = 10 * time.Minute

// settings is the container config of config/yang/nosd-blink.yang, which comes
// with its defaults filled in.
type settings struct {
	MonitorOnly       bool           `json:"monitor-only"`
	Prefixes          []netip.Prefix `json:"prefixes"`
	Automatic         *int           `json:"automatic-prefixes"`
	SelectionInterval milliseconds   `json:"selection-interval"`
	MinSegmentRate    float64        `json:"min-segment-rate"`
	SampleOneIn       int            `json:"sample-one-in"`
	Prefer            []netip.Addr   `json:"preferred-backups"`
	Forbid            []netip.Addr   `json:"forbidden-backups"`
	Cells             int            `json:"cells"`
	Threshold         int            `json:"threshold"`
	Window            milliseconds   `json:"window"`
	IdleTimeout       milliseconds   `json:"idle-timeout"`
	MaxFlowAge        milliseconds   `json:"max-flow-age"`
	ProbeTime         milliseconds   `json:"probe-time"`
	LoopDuplicates    int            `json:"loop-duplicates"`
	HoldTime          milliseconds   `json:"hold-time"`
	MaxReroutes       int            `json:"max-reroutes"`
	ReroutePeriod     milliseconds   `json:"reroute-period"`
	Lease             milliseconds   `json:"lease"`
}

type milliseconds uint32

func (m milliseconds) duration() time.Duration { return time.Duration(m) * time.Millisecond }

func parseSettings(subtree []byte) (settings, error) {
	var tree struct{ Config settings }
	if err := json.Unmarshal(subtree, &tree); err != nil {
		return settings{}, err
	}
	s := tree.Config
	s.Threshold = cmp.Or(s.Threshold, (s.Cells+1)/2)
	for _, prefix := range s.Prefixes {
		if prefix != prefix.Masked() {
			return s, fmt.Errorf("prefixes: %v has bits set past its length", prefix)
		}
	}
	for _, addr := range s.Prefer {
		if slices.Contains(s.Forbid, addr) {
			return s, fmt.Errorf("%v is both a preferred and a forbidden backup", addr)
		}
	}
	return s, s.params().Validate()
}

// Check reports what is wrong with Blink's subtree of a configuration.
func Check(subtree []byte) error {
	_, err := parseSettings(subtree)
	return err
}

// automatic is how many prefixes to choose by traffic.
func (s settings) automatic() int {
	switch {
	case s.Automatic != nil:
		return *s.Automatic
	case len(s.Prefixes) == 0:
		return defaultAutomatic
	}
	return 0
}

func (s settings) params() asic.BlinkParams {
	p := asic.BlinkParams{
		Cells: s.Cells, Threshold: s.Threshold, Window: s.Window.duration(),
		IdleTimeout: s.IdleTimeout.duration(), MaxFlowAge: s.MaxFlowAge.duration(),
		ProbeTime: s.ProbeTime.duration(), LoopDuplicates: s.LoopDuplicates, HoldTime: s.HoldTime.duration() + backstop,
		MaxReroutes: s.MaxReroutes, ReroutePeriod: s.ReroutePeriod.duration(),
	}
	if s.automatic() > 0 {
		p.SampleOneIn = s.SampleOneIn
	}
	return p
}
