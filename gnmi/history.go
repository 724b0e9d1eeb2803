package gnmi

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/ops"
	"github.com/nosd-router/nosd/internal/tree"
)

// systemSource supplies what the server itself knows: the daemon and its commits.
func (s *Server) systemSource(version string) Source {
	started := time.Now()
	return Source{Paths: []string{"/system/state", "/commits"}, Fill: func(d *model.Device) {
		system := d.GetOrCreateSystem()
		system.SoftwareVersion, system.BootTime = &version, model.Time(started)
		system.CurrentDatetime = new(time.Now().Format(time.RFC3339))
		for _, commit := range s.commits.running.Load().history {
			c := d.GetOrCreateCommit(commit.ID)
			c.Time, c.User, c.Comment = model.Time(commit.Time), &commit.User, model.NonZero(commit.Comment)
			c.ConfirmId, c.ConfirmBy = model.NonZero(commit.ConfirmID), model.Time(commit.ConfirmBy)
			system.LastConfigurationTimestamp = c.Time
		}
	}}
}

func (s *Server) configOperations() []Operation {
	return []Operation{
		// A reader who could compare configurations could guess at their secrets.
		NewOperation(ops.Diff, ReadWrite, s.diff),
		NewOperation(ops.Rollback, ReadWrite, s.rollback),
	}
}

// diff tells what would change. It runs here because only the daemon can compare
// secrets, and knows what its data plane supports.
func (s *Server) diff(_ context.Context, request ops.DiffRequest, send func(ops.Change) error) error {
	list, err := s.commits.preview(func(root *tree.Node) error {
		if request.Config == nil {
			return s.commits.restore(root, request.Commit)
		}
		next, err := tree.Decode(nil, request.Config, tree.ConfigOnly)
		if err != nil {
			return status.Error(codes.InvalidArgument, err.Error())
		}
		root.Replace(nil, next)
		return nil
	})
	if err != nil {
		return err
	}
	for _, change := range list {
		if err := send(change); err != nil {
			return err
		}
	}
	return nil
}

// preview returns what a transaction would change.
func (c *committer) preview(edit func(*tree.Node) error) ([]ops.Change, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	candidate, err := c.candidate(edit)
	if err != nil {
		return nil, err
	}
	return changes(c.running.Load().config, candidate), nil
}

func changes(old, now *tree.Node) (list []ops.Change) {
	tree.Diff(old, now, nil, func(at tree.Path, old, now *tree.Node) {
		if at.Schema().IsKey() {
			return
		}
		change := ops.Change{Path: at.String(), Op: ops.Changed}
		if old == nil {
			change.Op = ops.Added
		} else if old.Value != nil {
			change.Old = old.JSON(tree.Plain)
		}
		if now == nil {
			change.Op = ops.Removed
		} else {
			change.New = now.JSON(tree.Plain)
		}
		list = append(list, change)
	})
	tree.Reordered(old, now, func(at tree.Path, _, _ *tree.Node) {
		list = append(list, ops.Change{Path: at.String(), Op: ops.Reordered})
	})
	return list
}

func (s *Server) rollback(ctx context.Context, request ops.RollbackRequest, send func(ops.RollbackReply) error) error {
	if history := s.commits.running.Load().history; request.Commit == 0 {
		request.Commit = history[len(history)-1].ID - 1
	}
	commit := config.Commit{User: callerOf(ctx).name, Comment: fmt.Sprintf("roll back to commit %d", request.Commit)}
	if request.ConfirmWithin > 0 {
		commit.ConfirmID = "rollback"
	}
	id, err := s.commits.change(ctx, commit, request.ConfirmWithin, func(root *tree.Node) error {
		return s.commits.restore(root, request.Commit)
	})
	s.audit(ctx, commit.Comment, id, err)
	if err != nil {
		return err
	}
	return send(ops.RollbackReply{Restored: request.Commit, Commit: id})
}

// restore makes root the configuration of an earlier commit.
func (c *committer) restore(root *tree.Node, id uint64) error {
	if id == 0 {
		return status.Error(codes.NotFound, "there is no earlier commit")
	}
	device, err := c.store.Load(id)
	if err != nil {
		return status.Error(codes.NotFound, err.Error())
	}
	root.Replace(nil, tree.FromConfig(device))
	return nil
}
