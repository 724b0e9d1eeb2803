package config

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/nosd-router/nosd/config/model"
)

// checks are the rules that YANG cannot state. A file adds its own from init.
var checks []func(*model.Device, *faults)

// Check applies the rules that the YANG cannot state to a configuration that
// meets the YANG. [Load] and [Parse] call it.
func Check(device *model.Device) error {
	var found faults
	for _, check := range checks {
		check(device, &found)
	}
	return errors.Join(found[:min(len(found), maxFaults)]...)
}

// maxFaults is how many faults of one configuration are reported.
const maxFaults = 10

type faults []error

// add records a fault at a path.
func (f *faults) add(path, format string, args ...any) {
	*f = append(*f, fmt.Errorf("%s: %s", path, fmt.Sprintf(format, args...)))
}

// sorted visits a list in the order of its keys, so that faults come in one order.
func sorted[K cmp.Ordered, V any](list map[K]V) iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		for _, key := range slices.Sorted(maps.Keys(list)) {
			if !yield(key, list[key]) {
				return
			}
		}
	}
}
