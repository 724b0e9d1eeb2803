package asic

import (
	"errors"
	"fmt"
)

// The causes of a failed write. Back ends wrap them with detail.
var (
	// ErrFull means that the table has no room for the entry.
	ErrFull = errors.New("table is full")
	// ErrInvalid means that the caller asked for something impossible, such as
	// an identifier beyond the table's capacity.
	ErrInvalid = errors.New("invalid entry")
	// ErrUnsupported means that the back end, or the program that is loaded,
	// lacks the feature.
	ErrUnsupported = errors.New("not supported by this data plane")
)

// BatchError lists the updates of a batch that failed. The others were applied.
type BatchError struct {
	// Failed is in the order of the batch.
	Failed []Failure
}

// Failure is one update that was not applied.
type Failure struct {
	// Index is the update's position in its batch.
	Index int
	Err   error
}

// Add records the outcome of an update; a nil err is no failure.
func (e *BatchError) Add(index int, err error) {
	if err != nil {
		e.Failed = append(e.Failed, Failure{Index: index, Err: err})
	}
}

// OrNil returns e if any update failed.
func (e *BatchError) OrNil() error {
	if len(e.Failed) == 0 {
		return nil
	}
	return e
}

func (e *BatchError) Error() string {
	if len(e.Failed) == 0 {
		return "no update failed"
	}
	first := e.Failed[0]
	return fmt.Sprintf("%d updates failed, the first at index %d: %v", len(e.Failed), first.Index, first.Err)
}

// Unwrap lets [errors.Is] find the cause of any of the failures.
func (e *BatchError) Unwrap() []error {
	causes := make([]error, len(e.Failed))
	for i, f := range e.Failed {
		causes[i] = f.Err
	}
	return causes
}
