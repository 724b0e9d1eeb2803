package gnmi

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/tree"
)

const (
	// defaultConfirmWithin is from the specification of commit-confirmed.
	defaultConfirmWithin = 10 * time.Minute
	// undoRetry is the pause before an undo that failed is tried again.
	undoRetry = 10 * time.Second
)

// armUndo sets the timer if the last commit awaits confirmation, and else stops it.
func (c *committer) armUndo(after time.Duration) {
	if c.undoTimer != nil {
		c.undoTimer.Stop()
		c.undoTimer = nil
	}
	if c.closed || c.store.Last().ConfirmID == "" {
		return
	}
	var timer *time.Timer
	timer = time.AfterFunc(after, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.undoTimer != timer {
			return // It fired while a client held the lock, and the client has decided.
		}
		c.log.Warn("undoing a commit that was not confirmed", "commit", c.store.Last().ID)
		if err := c.undo(context.Background(), daemonUser); err != nil {
			c.log.Error("the undo failed, and will be tried again", "error", err)
			c.armUndo(undoRetry)
		}
	})
	c.undoTimer = timer
}

// onTrial reports whether a configuration is the one that awaits confirmation.
func (c *committer) onTrial(device *model.Device) bool {
	last := c.store.Last()
	if last.ConfirmID == "" {
		return false
	}
	saved, err := c.store.Load(last.ID)
	return err == nil && tree.Equal(tree.FromConfig(saved), tree.FromConfig(device))
}

// undoCommit describes the undoing of the last commit. If that came from an edit
// of the configuration file, the file counts as read: or else the next start
// would bring the change back, and for good.
func (c *committer) undoCommit(user string) config.Commit {
	commit := config.Commit{User: user, Comment: fmt.Sprintf("undo unconfirmed commit %d", c.store.Last().ID)}
	if c.file == "" {
		return commit
	}
	// A file that cannot be loaded is not the commit's, and must not hold up the undo.
	if device, digest, _ := c.store.LoadChanged(c.file); device != nil && c.onTrial(device) {
		c.log.Warn("the configuration file holds the change that is undone, and is passed over until it changes again", "file", c.file)
		commit.FileDigest = digest
	}
	return commit
}

func (c *committer) undo(ctx context.Context, user string) error {
	device, err := c.store.Load(c.store.Last().ID - 1)
	if err != nil {
		return err
	}
	return c.commit(ctx, device, c.undoCommit(user), 0)
}

// decide runs a decision about the commit that awaits confirmation under an id.
// It returns the ID of the commit that is running after it.
func (c *committer) decide(id string, decision func() error) (uint64, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch awaited := c.store.Last().ConfirmID; {
	case awaited == "":
		return 0, status.Error(codes.FailedPrecondition, "no commit awaits confirmation")
	case awaited != id:
		return 0, status.Errorf(codes.InvalidArgument, "the commit that awaits confirmation does not have the id %.64q", id)
	}
	err := decision()
	return c.store.Last().ID, err
}

// await changes what the last commit waits for. Zero values confirm it.
func (c *committer) await(id string, by time.Time) error {
	if err := c.store.SetConfirmation(id, by); err != nil {
		return status.Error(codes.Aborted, err.Error())
	}
	c.publish(c.running.Load().config.Device())
	return nil
}
