// Package ops holds the names, requests and replies of the operations that
// nosctl asks of a daemon outside gNMI. They travel as JSON.
package ops

import (
	"encoding/json"
	"time"
)

// The operations on the configuration.
const (
	// Diff takes a [DiffRequest], and sends a [Change] for each difference.
	Diff = "config-diff"
	// Rollback takes a [RollbackRequest], and sends a [RollbackReply].
	Rollback = "config-rollback"
)

// DiffRequest names what to compare the running configuration with: a whole
// configuration, or else a commit of the history.
type DiffRequest struct {
	Config json.RawMessage `json:"config,omitempty"`
	Commit uint64          `json:"commit,omitempty"`
}

// Change is a difference at a leaf, or at a whole entry that is removed.
type Change struct {
	Op   string          `json:"op"`
	Path string          `json:"path"`
	Old  json.RawMessage `json:"old,omitempty"`
	New  json.RawMessage `json:"new,omitempty"`
}

// The values of [Change.Op].
const (
	Added     = "add"
	Removed   = "remove"
	Changed   = "change"
	Reordered = "reorder"
)

// RollbackRequest asks for the configuration of an earlier commit.
type RollbackRequest struct {
	// Commit is zero for the one before the last.
	Commit uint64 `json:"commit,omitempty"`
	// ConfirmWithin, if set, undoes the rollback unless it is confirmed.
	ConfirmWithin time.Duration `json:"confirm-within-ns,omitempty"`
}

// RollbackReply names the commit whose configuration came back, and the one
// that is now running.
type RollbackReply struct {
	Restored uint64 `json:"restored"`
	Commit   uint64 `json:"commit"`
}
