// Package settings reads SWIFT's subtree of the configuration, which
// config/yang/nosd-swift.yang defines.
package settings

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/features/swift/internal/infer"
)

// Settings are all that an operator chooses.
type Settings struct {
	infer.Params
	MonitorOnly, UseDataPlane bool
	Lease                     time.Duration
	Prefer, Forbid            []netip.Addr
}

// milliseconds reads a number into a duration.
type milliseconds time.Duration

func (m *milliseconds) UnmarshalJSON(text []byte) error {
	var n uint32
	err := json.Unmarshal(text, &n)
	*m = milliseconds(time.Duration(n) * time.Millisecond)
	return err
}

// Parse reads the subtree as RFC 7951 JSON. What is absent has its default.
func Parse(subtree []byte) (Settings, error) {
	s := Settings{Params: infer.Defaults(), Lease: 5 * time.Second}
	var tree struct {
		Config map[string]json.RawMessage `json:"config"`
	}
	if len(subtree) > 0 {
		if err := json.Unmarshal(subtree, &tree); err != nil {
			return s, err
		}
	}
	for leaf, value := range map[string]any{
		"monitor-only":            &s.MonitorOnly,
		"use-data-plane-evidence": &s.UseDataPlane,
		"data-plane-origins":      &s.MinOrigins,
		"lease":                   (*milliseconds)(&s.Lease),
		"preferred-backups":       &s.Prefer,
		"forbidden-backups":       &s.Forbid,
		"burst-window":            (*milliseconds)(&s.Window),
		"burst-start":             &s.Start,
		"burst-stop":              &s.Stop,
		"max-burst-duration":      (*milliseconds)(&s.MaxDuration),
		"inference-interval":      &s.Trigger,
		"withdrawal-share-weight": &s.WithdrawalWeight,
		"path-share-weight":       &s.PathWeight,
		"history-limits":          &s.Plausible,
		"history-horizon":         &s.Certain,
		"depth":                   &s.Depth,
		"min-link-prefixes":       &s.MinRoutes,
		"tag-bits":                &s.TagBits,
	} {
		if text, set := tree.Config[leaf]; set {
			if err := json.Unmarshal(text, value); err != nil {
				return s, fmt.Errorf("%s: %w", leaf, err)
			}
		}
	}
	slices.Sort(s.Plausible)
	return s, s.check()
}

// check covers what the model's ranges cannot say, and what the algorithm
// could not survive.
func (s Settings) check() error {
	switch {
	case min(s.Start, s.Trigger, s.Depth, s.MinRoutes, s.MinOrigins) < 1 || min(s.WithdrawalWeight, s.PathWeight) <= 0:
		return errors.New("counts and weights must be more than zero")
	case s.Stop >= s.Start:
		return fmt.Errorf("burst-stop (%d) must be less than burst-start (%d)", s.Stop, s.Start)
	case s.MaxDuration <= s.Window:
		return fmt.Errorf("max-burst-duration (%v) must be longer than burst-window (%v)", s.MaxDuration, s.Window)
	}
	for _, neighbor := range s.Prefer {
		if slices.Contains(s.Forbid, neighbor) {
			return fmt.Errorf("%v is in both preferred-backups and forbidden-backups", neighbor)
		}
	}
	return nil
}
