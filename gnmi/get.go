package gnmi

import (
	"context"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/nosd-router/nosd/internal/tree"
)

// The reply to a Get is one message, built in memory.
const (
	maxGetEntries = 10_000
	maxGetReply   = 64 << 20
)

func (s service) Get(_ context.Context, request *gpb.GetRequest) (*gpb.GetResponse, error) {
	if err := checkRead(request, len(request.GetPath()), request.GetExtension()); err != nil {
		return nil, err
	}
	if _, ok := gpb.GetRequest_DataType_name[int32(request.GetType())]; !ok {
		return nil, status.Errorf(codes.InvalidArgument, "there is no type of data %d", request.GetType())
	}
	paths := request.GetPath()
	if len(paths) == 0 {
		paths = []*gpb.Path{{}}
	}
	reply, size := &gpb.GetResponse{}, 0
	for _, path := range paths {
		notification, err := s.get(request, path)
		if err != nil {
			return nil, err
		}
		if size += proto.Size(notification); size > maxGetReply {
			return nil, status.Errorf(codes.ResourceExhausted, "the reply would be over %d MB; use Subscribe with mode ONCE", maxGetReply>>20)
		}
		reply.Notification = append(reply.Notification, notification)
	}
	return reply, nil
}

func (s service) get(request *gpb.GetRequest, path *gpb.Path) (*gpb.Notification, error) {
	prefix := request.GetPrefix()
	paths, err := resolve(prefix, path, codes.Unimplemented)
	if err != nil {
		return nil, err
	}
	q := s.state.query(paths, request.GetType())
	root, collected := s.state.read(q, 0)
	if root, err = withScans(root, q.scans); err != nil {
		return nil, err
	}
	reply := &gpb.Notification{Timestamp: collected.UnixNano()}
	if prefix.GetTarget() != "" || prefix.GetOrigin() != "" {
		reply.Prefix = &gpb.Path{Target: prefix.GetTarget(), Origin: prefix.GetOrigin()}
	}
	add := func(at tree.Path, node *tree.Node) {
		reply.Update = append(reply.Update, &gpb.Update{
			Path: &gpb.Path{Origin: path.GetOrigin(), Elem: at.Elems()}, Val: node.TypedValue(request.GetEncoding()),
		})
	}
	for _, p := range paths {
		if request.GetEncoding() == gpb.Encoding_PROTO {
			tree.Diff(nil, root, p, func(at tree.Path, _, leaf *tree.Node) { add(at, leaf) })
		} else {
			root.Walk(p, add)
		}
	}
	if len(reply.Update) == 0 && len(paths[0]) > 0 {
		return nil, status.Errorf(codes.NotFound, "there is nothing at %s", paths[0])
	}
	return reply, nil
}

// withScans adds whole streamed lists to a tree, if they are short enough.
func withScans(root *tree.Node, scans []tableQuery) (*tree.Node, error) {
	for _, scan := range scans {
		all, entries := tree.New(), 0
		for chunk := range scan.chunks() {
			chunk.Walk(scan.path[:len(scan.list)], func(at tree.Path, entry *tree.Node) {
				all.Update(at, entry)
				entries++
			})
			if entries > maxGetEntries {
				return nil, status.Errorf(codes.ResourceExhausted,
					"%s has more than %d entries; use Subscribe with mode ONCE, or a narrower path", scan.list, maxGetEntries)
			}
		}
		root = tree.Overlay(root, all)
	}
	return root, nil
}
