package model

import "time"

// Time returns a time as a leaf of type timeticks64, which is absent for the
// zero time.
func Time(t time.Time) *uint64 {
	if t.IsZero() {
		return nil
	}
	return new(uint64(t.UnixNano()))
}

// NonZero returns a value as a leaf, which is absent for the zero value.
func NonZero[T comparable](value T) *T {
	var zero T
	if value == zero {
		return nil
	}
	return &value
}
