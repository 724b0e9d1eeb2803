package gnmi

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/tree"
)

// daemonUser is the author of the commits that the daemon makes itself.
const daemonUser = "nosd"

// committer owns the running configuration, and changes it one transaction at a
// time. Readers take no lock.
type committer struct {
	log     *slog.Logger
	router  Router
	file    string // the configuration file, or ""
	running atomic.Pointer[running]
	changed Signal

	mu    sync.Mutex
	store *config.Store
	// undoTimer runs while the last commit awaits confirmation.
	undoTimer *time.Timer
	closed    bool
}

// running is the configuration in force. It is never changed, only replaced.
type running struct {
	// applied is the state that mirrors config, and both is the two together.
	config, applied, both *tree.Node
	users                 map[string]user
	history               []config.Commit
}

func (c *committer) publish(device *model.Device) {
	r := &running{config: tree.FromConfig(device), users: usersOf(device), history: c.store.History()}
	r.applied = r.config.Applied()
	r.both = tree.Overlay(r.config, r.applied)
	c.running.Store(r)
	c.changed.Notify()
	c.armUndo(time.Until(c.store.Last().ConfirmBy))
}

// start applies the configuration that the daemon starts from.
func (c *committer) start(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	last := c.store.Last()
	if c.file != "" {
		device, digest, err := c.store.LoadChanged(c.file)
		if err != nil {
			return err
		}
		if device != nil && !c.onTrial(device) {
			if last.ID != 0 {
				c.log.Warn("the configuration file has changed, and takes the place of the saved configuration, which stays in the history",
					"file", c.file, "saved-commit", last.ID)
			}
			return c.startFrom(ctx, device, &config.Commit{User: daemonUser, Comment: "read " + c.file, FileDigest: digest})
		}
	}
	if last.ID == 0 {
		return c.startFrom(ctx, &model.Device{}, &config.Commit{User: daemonUser, Comment: "empty"})
	}
	if last.ConfirmID == "" {
		return c.startFromSaved(ctx, last.ID, nil)
	}
	reason := "its time ran out while the daemon was stopped"
	if time.Now().Before(last.ConfirmBy) {
		err := c.startFromSaved(ctx, last.ID, nil)
		if err == nil {
			return nil
		}
		reason = err.Error()
	}
	c.log.Warn("undoing a commit that was not confirmed", "commit", last.ID, "reason", reason)
	return c.startFromSaved(ctx, last.ID-1, new(c.undoCommit(daemonUser)))
}

func (c *committer) startFromSaved(ctx context.Context, id uint64, commit *config.Commit) error {
	c.log.Info("starting from the saved configuration", "commit", id)
	device, err := c.store.Load(id)
	if err == nil {
		err = c.startFrom(ctx, device, commit)
	}
	if err != nil {
		return fmt.Errorf("the saved configuration: %w", err)
	}
	return nil
}

// startFrom saves the configuration as a new commit, if it is given one.
func (c *committer) startFrom(ctx context.Context, device *model.Device, commit *config.Commit) error {
	if err := c.router.Check(device); err != nil {
		return err
	}
	if err := c.router.Apply(ctx, device); err != nil {
		return err
	}
	if commit != nil {
		if err := c.store.Save(device, *commit); err != nil {
			return err
		}
	}
	c.publish(device)
	return nil
}

// change runs a transaction: edit changes a copy of the running configuration,
// which is then validated, applied and saved, or else leaves no trace. With a
// ConfirmID, the commit is undone unless it is confirmed within a time. It
// returns the ID of the commit that is running after it.
func (c *committer) change(ctx context.Context, commit config.Commit, within time.Duration, edit func(*tree.Node) error) (uint64, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if last := c.store.Last(); last.ConfirmID != "" {
		return 0, status.Errorf(codes.FailedPrecondition, "commit %d, by %s, awaits confirmation until %s; confirm or cancel it first",
			last.ID, last.User, last.ConfirmBy.UTC().Format(time.RFC3339))
	}
	candidate, err := c.candidate(edit)
	if err != nil {
		return 0, err
	}
	if commit.ConfirmID != "" || !tree.Equal(c.running.Load().config, candidate) {
		err = c.commit(ctx, candidate.Device(), commit, within)
	}
	return c.store.Last().ID, err
}

// candidate returns the running configuration as edit changes it, if that is valid.
func (c *committer) candidate(edit func(*tree.Node) error) (*tree.Node, error) {
	current := c.running.Load().config
	candidate := current.Clone()
	if err := edit(candidate); err != nil {
		return nil, err
	}
	candidate.KeepSecrets(current)
	if err := c.validate(candidate); err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	return candidate, nil
}

func (c *committer) validate(candidate *tree.Node) error {
	if err := candidate.Validate(); err != nil {
		return err
	}
	device := candidate.Device()
	if err := config.Check(device); err != nil {
		return err
	}
	return c.router.Check(device)
}

func (c *committer) commit(ctx context.Context, device *model.Device, commit config.Commit, within time.Duration) error {
	if c.closed {
		return status.Error(codes.Unavailable, "the daemon is stopping")
	}
	// A client that hangs up must not leave the router half changed.
	ctx = context.WithoutCancel(ctx)
	err := c.router.Apply(ctx, device)
	if commit.ConfirmID != "" {
		commit.ConfirmBy = time.Now().Add(within)
	}
	if err == nil {
		err = c.store.Save(device, commit)
	}
	if err == nil {
		c.publish(device)
		return nil
	}
	if backErr := c.router.Apply(ctx, c.running.Load().config.Device()); backErr != nil {
		c.log.Error("the old configuration could not be put back in full", "error", backErr)
		return status.Errorf(codes.Aborted, "%v; the old configuration stands, but putting it back failed too: %v", err, backErr)
	}
	return status.Errorf(codes.Aborted, "%v; the change was rolled back", err)
}

func (c *committer) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.armUndo(0)
}
