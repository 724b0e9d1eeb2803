package gnmi

import (
	"context"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/protobuf/proto"

	"github.com/nosd-router/nosd/internal/tree"
)

// A notification is sent when it reaches either limit, which keeps it far below
// the 4 MB that clients accept.
const (
	notificationUpdates = 1000
	notificationBytes   = 1 << 20
)

// notifier gathers updates and deletes into notifications for one subscription.
// After an error it drops everything.
type notifier struct {
	ctx            context.Context
	send           func(*gpb.SubscribeResponse) error
	encoding       gpb.Encoding
	target, origin string

	// time is when what is being added was collected.
	time time.Time
	// shared is the number of leading elements that go in the prefix, as long as
	// the paths have them in common.
	shared  int
	pending *gpb.Notification
	size    int
	err     error
}

// add has the form of the visitor of [tree.Diff].
func (n *notifier) add(at tree.Path, _, now *tree.Node) {
	// An entry begins with its key, and is best kept in one notification.
	count := len(n.pending.GetUpdate()) + len(n.pending.GetDelete())
	if count >= notificationUpdates && at.Schema().IsKey() || count >= 2*notificationUpdates || n.size >= notificationBytes {
		n.flush()
	}
	if n.err != nil {
		return
	}
	if n.pending == nil {
		n.pending = &gpb.Notification{Timestamp: n.time.UnixNano()}
		if n.target != "" || n.origin != "" || n.shared > 0 {
			n.pending.Prefix = &gpb.Path{Target: n.target, Origin: n.origin, Elem: at[:n.shared].Elems()}
		}
	}
	path := &gpb.Path{Elem: at[n.shared:].Elems()}
	if now == nil {
		n.pending.Delete = append(n.pending.Delete, path)
		n.size += proto.Size(path)
	} else {
		update := &gpb.Update{Path: path, Val: now.TypedValue(n.encoding)}
		n.pending.Update = append(n.pending.Update, update)
		// The entries of a streamed list are small, and too many to measure.
		if n.shared == 0 {
			n.size += proto.Size(update)
		}
	}
}

func (n *notifier) flush() {
	if n.err == nil && n.pending != nil {
		n.err = n.send(&gpb.SubscribeResponse{Response: &gpb.SubscribeResponse_Update{Update: n.pending}})
	}
	if n.err == nil {
		n.err = context.Cause(n.ctx)
	}
	n.pending, n.size = nil, 0
}
