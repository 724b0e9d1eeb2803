package gnmi

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/internal/tree"
)

const (
	maxEdits     = 10_000
	maxConfirmID = 256
	// summaryEdits is how many edits of a Set the log and the history name.
	summaryEdits = 3
)

// edit is one operation of a Set.
type edit struct {
	op gpb.UpdateResult_Operation
	// asked is the path as the client gave it. Only a delete has several paths.
	asked *gpb.Path
	paths []tree.Path
	value *tree.Node
}

func (s service) Set(ctx context.Context, request *gpb.SetRequest) (*gpb.SetResponse, error) {
	if err := s.mayWrite(ctx, "Set"); err != nil {
		return nil, err
	}
	edits, err := parseEdits(request)
	var id uint64
	action := summarize(edits)
	if err == nil {
		action, id, err = s.set(ctx, edits, request.GetExtension())
	}
	if s.audit(ctx, action, id, err); err != nil {
		return nil, err
	}
	reply := &gpb.SetResponse{Prefix: request.GetPrefix(), Timestamp: time.Now().UnixNano()}
	for _, e := range edits {
		reply.Response = append(reply.Response, &gpb.UpdateResult{Path: e.asked, Op: e.op})
	}
	return reply, nil
}

// audit logs an attempt to change the configuration. Neither the action nor the
// error holds a secret.
func (s *Server) audit(ctx context.Context, action string, commit uint64, err error) {
	log := s.log.With("user", callerOf(ctx).name, "from", callerOf(ctx).address, "action", action)
	if err != nil {
		log.Warn("Set refused", "error", status.Convert(err).Message())
	} else {
		log.Info("Set", "commit", commit)
	}
}

// set carries out the edits, or a decision about a commit that awaits
// confirmation. It returns what it did, and the commit that is then running.
func (s service) set(ctx context.Context, edits []edit, extensions []*gnmi_ext.Extension) (action string, id uint64, err error) {
	action = summarize(edits)
	confirmed, err := commitExtension(extensions, len(edits))
	if err != nil {
		return action, 0, err
	}
	commits, user := s.commits, callerOf(ctx).name
	switch a := confirmed.GetAction().(type) {
	case *gnmi_ext.Commit_Confirm:
		id, err = commits.decide(confirmed.Id, func() error { return commits.await("", time.Time{}) })
		return "confirm", id, err
	case *gnmi_ext.Commit_Cancel:
		id, err = commits.decide(confirmed.Id, func() error { return commits.undo(ctx, user) })
		return "cancel", id, err
	case *gnmi_ext.Commit_SetRollbackDuration:
		within, err := positive(a.SetRollbackDuration.GetRollbackDuration())
		if err == nil {
			id, err = commits.decide(confirmed.Id, func() error { return commits.await(confirmed.Id, time.Now().Add(within)) })
		}
		return "set the rollback duration", id, err
	}
	within := defaultConfirmWithin
	if given := confirmed.GetCommit().GetRollbackDuration(); given != nil {
		if within, err = positive(given); err != nil {
			return action, 0, err
		}
	}
	id, err = commits.change(ctx, config.Commit{User: user, Comment: action, ConfirmID: confirmed.GetId()}, within, func(root *tree.Node) error {
		for _, e := range edits {
			e.apply(root)
		}
		return nil
	})
	return action, id, err
}

func positive(d *durationpb.Duration) (time.Duration, error) {
	if d.AsDuration() <= 0 {
		return 0, status.Error(codes.InvalidArgument, "the rollback duration must be above zero")
	}
	return d.AsDuration(), nil
}

// commitExtension returns the commit-confirmed extension of a Set, or nil.
func commitExtension(extensions []*gnmi_ext.Extension, edits int) (*gnmi_ext.Commit, error) {
	if len(extensions) == 0 {
		return nil, nil
	}
	switch commit := extensions[0].GetCommit(); {
	case commit == nil || len(extensions) > 1:
		return nil, errExtension
	case commit.GetId() == "" || len(commit.GetId()) > maxConfirmID || commit.GetAction() == nil:
		return nil, status.Errorf(codes.InvalidArgument, "the commit extension needs an action, and an id of at most %d bytes", maxConfirmID)
	case commit.GetCommit() == nil && edits > 0:
		return nil, status.Error(codes.InvalidArgument, "a Set that decides on a commit cannot change the configuration too")
	default:
		return commit, nil
	}
}

// parseEdits returns the operations of a Set in the order in which they apply.
func parseEdits(request *gpb.SetRequest) (edits []edit, err error) {
	if len(request.GetUnionReplace()) > 0 {
		return nil, status.Error(codes.Unimplemented, "union_replace is not supported, since there is only one origin; use replace")
	}
	if len(request.GetDelete())+len(request.GetReplace())+len(request.GetUpdate()) > maxEdits {
		return nil, status.Errorf(codes.ResourceExhausted, "a Set may have at most %d paths; send a container as one value", maxEdits)
	}
	add := func(op gpb.UpdateResult_Operation, path *gpb.Path, value *gpb.TypedValue) {
		if err == nil {
			e := edit{op: op, asked: path}
			if err = e.parse(request.GetPrefix(), value); e.paths != nil {
				edits = append(edits, e)
			}
		}
	}
	for _, path := range request.GetDelete() {
		add(gpb.UpdateResult_DELETE, path, nil)
	}
	for _, update := range request.GetReplace() {
		add(gpb.UpdateResult_REPLACE, update.GetPath(), update.GetVal())
	}
	for _, update := range request.GetUpdate() {
		add(gpb.UpdateResult_UPDATE, update.GetPath(), update.GetVal())
	}
	return edits, err
}

func (e *edit) parse(prefix *gpb.Path, value *gpb.TypedValue) (err error) {
	if e.paths, err = resolve(prefix, e.asked, codes.NotFound); err != nil {
		return err
	}
	path := e.paths[0]
	switch {
	case len(e.paths) == 1 && path.Schema().ReadOnly:
		return status.Errorf(codes.InvalidArgument, "%s: this is state, which cannot be configured", path)
	case e.op == gpb.UpdateResult_DELETE:
		return nil
	case len(e.paths) > 1 || !path.Concrete():
		return status.Errorf(codes.InvalidArgument, "%s: only a delete may have a wildcard, or leave out a key", path)
	}
	switch e.value, err = tree.DecodeValue(path, value, tree.ConfigOnly); {
	case errors.Is(err, tree.ErrEncoding):
		return status.Error(codes.Unimplemented, err.Error())
	case err != nil:
		return status.Error(codes.InvalidArgument, err.Error())
	case e.op == gpb.UpdateResult_REPLACE && e.value.Key != nil && len(e.value.Children()) == 0:
		return status.Errorf(codes.InvalidArgument, "%s: an entry cannot be replaced by nothing; use a delete", path)
	}
	return nil
}

func (e edit) apply(root *tree.Node) {
	for _, path := range e.paths {
		switch e.op {
		case gpb.UpdateResult_DELETE:
			root.Delete(path)
		case gpb.UpdateResult_REPLACE:
			root.Replace(path, e.value)
		default:
			root.Update(path, e.value)
		}
	}
}

// summarize names the paths of some edits, and never their values.
func summarize(edits []edit) string {
	var parts []string
	for _, e := range edits[:min(len(edits), summaryEdits)] {
		parts = append(parts, fmt.Sprintf("%s %.300s", strings.ToLower(e.op.String()), e.paths[0]))
	}
	if more := len(edits) - summaryEdits; more > 0 {
		parts = append(parts, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(parts, ", ")
}
