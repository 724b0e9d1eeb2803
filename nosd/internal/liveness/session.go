package liveness

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/bfd"
	"github.com/nosd-router/nosd/config/model"
)

// Wish is one protocol's request for a BFD session.
type Wish struct {
	// Path is the place in the configuration that asks, for errors.
	Path string
	bfd.SessionConfig
}

// timers, authentication and multihop are what the model's enable-bfd containers
// have in common. The generator gives each place types of its own.
type (
	timers interface {
		GetDesiredMinimumTxInterval() uint32
		GetRequiredMinimumReceive() uint32
		GetDetectionMultiplier() uint8
	}
	authentication interface {
		GetType() model.E_NosdTypes_BfdAuthType
		GetKeyId() uint8
		GetKey() string
	}
	multihop interface {
		GetLocalAddress() string
		GetMinimumTtl() uint8
	}
)

var authTypes = map[model.E_NosdTypes_BfdAuthType]bfd.AuthType{
	model.NosdTypes_BfdAuthType_SIMPLE_PASSWORD:       bfd.AuthSimple,
	model.NosdTypes_BfdAuthType_KEYED_MD5:             bfd.AuthKeyedMD5,
	model.NosdTypes_BfdAuthType_METICULOUS_KEYED_MD5:  bfd.AuthMeticulousMD5,
	model.NosdTypes_BfdAuthType_KEYED_SHA1:            bfd.AuthKeyedSHA1,
	model.NosdTypes_BfdAuthType_METICULOUS_KEYED_SHA1: bfd.AuthMeticulousSHA1,
}

// Session translates an enable-bfd container. Its multihop settings make the
// session a multihop one, if the key does not already.
func Session(key bfd.Key, t timers, auth authentication, hops multihop) bfd.SessionConfig {
	if local, err := netip.ParseAddr(hops.GetLocalAddress()); err == nil {
		key.Local, key.Multihop = local, true
	}
	key.Multihop = key.Multihop || hops.GetMinimumTtl() != 0
	c := bfd.SessionConfig{
		Key:        key,
		TxInterval: time.Duration(t.GetDesiredMinimumTxInterval()) * time.Microsecond,
		RxInterval: time.Duration(t.GetRequiredMinimumReceive()) * time.Microsecond,
		Multiplier: t.GetDetectionMultiplier(),
		MinTTL:     hops.GetMinimumTtl(),
		Auth:       bfd.Auth{Type: authTypes[auth.GetType()]},
	}
	if auth.GetKey() != "" {
		c.Auth.Keys = []bfd.AuthKey{{ID: auth.GetKeyId(), Secret: auth.GetKey()}}
	}
	return c
}

// Merge gives each peer one session, as RFC 5882 asks, with the fastest of the
// timers that were wished for.
func Merge(wishes []Wish) ([]bfd.SessionConfig, error) {
	merged := map[netip.Addr]Wish{}
	for _, w := range wishes {
		if err := w.Validate(); err != nil {
			return nil, fmt.Errorf("%s: %w", w.Path, err)
		}
		first, ok := merged[w.Peer]
		if !ok {
			merged[w.Peer] = w
			continue
		}
		if conflict := conflictOf(first.SessionConfig, w.SessionConfig); conflict != "" {
			return nil, fmt.Errorf("%s: shares the BFD session to %v with %s, but differs in its %s", w.Path, w.Peer, first.Path, conflict)
		}
		first.Local, first.Interface = cmp.Or(first.Local, w.Local), cmp.Or(first.Interface, w.Interface)
		first.TxInterval = min(cmp.Or(first.TxInterval, bfd.DefaultInterval), cmp.Or(w.TxInterval, bfd.DefaultInterval))
		first.RxInterval = min(cmp.Or(first.RxInterval, bfd.DefaultInterval), cmp.Or(w.RxInterval, bfd.DefaultInterval))
		first.Multiplier = min(cmp.Or(first.Multiplier, bfd.DefaultMultiplier), cmp.Or(w.Multiplier, bfd.DefaultMultiplier))
		first.MinTTL = max(first.MinTTL, w.MinTTL)
		merged[w.Peer] = first
	}
	var sessions []bfd.SessionConfig
	for _, peer := range slices.SortedFunc(maps.Keys(merged), netip.Addr.Compare) {
		sessions = append(sessions, merged[peer].SessionConfig)
	}
	return sessions, nil
}

func conflictOf(a, b bfd.SessionConfig) string {
	switch {
	case a.Multihop != b.Multihop:
		return "number of hops"
	case a.Local.IsValid() && b.Local.IsValid() && a.Local != b.Local:
		return "local address"
	case a.Interface != "" && b.Interface != "" && a.Interface != b.Interface:
		return "interface"
	case a.Auth.Type != b.Auth.Type || !slices.Equal(a.Auth.Keys, b.Auth.Keys):
		return "authentication"
	}
	return ""
}
