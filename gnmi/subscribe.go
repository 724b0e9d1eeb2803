package gnmi

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// changeGap is the least time between two looks at what has changed, so that a
// storm of changes reaches a subscriber in batches.
const changeGap = 5 * time.Millisecond

// subscriber is one Subscribe RPC. It does all its work in the RPC's goroutine,
// and sends while holding no lock, so a client that stops reading stops only
// itself. When it reads again it gets the state as it is then.
type subscriber struct {
	ctx     context.Context
	stream  gpb.GNMI_SubscribeServer
	watches []*watch
	// polls is closed when the client has no more to say.
	polls chan struct{}
}

func (s service) Subscribe(stream gpb.GNMI_SubscribeServer) error {
	request, err := stream.Recv()
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	list := request.GetSubscribe()
	if len(list.GetSubscription()) == 0 {
		return status.Error(codes.InvalidArgument, "the first request must be a list of at least one subscription")
	}
	if err := checkRead(list, len(list.GetSubscription()), request.GetExtension()); err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(stream.Context())
	defer cancel(nil)
	sub := &subscriber{ctx: ctx, stream: stream, polls: make(chan struct{})}
	for _, subscription := range list.GetSubscription() {
		if err := sub.add(s.state, list, subscription); err != nil {
			return err
		}
	}
	switch list.GetMode() {
	case gpb.SubscriptionList_ONCE:
		return sub.round(list.GetUpdatesOnly())
	case gpb.SubscriptionList_POLL:
		go sub.receive(true, cancel)
		return sub.poll(list.GetUpdatesOnly())
	case gpb.SubscriptionList_STREAM:
		go sub.receive(false, cancel)
		return sub.follow(list.GetUpdatesOnly())
	}
	return status.Errorf(codes.InvalidArgument, "there is no mode %d", list.GetMode())
}

func (sub *subscriber) add(st *state, list *gpb.SubscriptionList, subscription *gpb.Subscription) error {
	prefix, path := list.GetPrefix(), subscription.GetPath()
	paths, err := resolve(prefix, path, codes.Unimplemented)
	if err != nil {
		return err
	}
	watches := []*watch{{state: st, query: st.query(paths, gpb.GetRequest_ALL), out: notifier{
		ctx: sub.ctx, send: sub.stream.Send, encoding: list.GetEncoding(),
		target: prefix.GetTarget(), origin: cmp.Or(prefix.GetOrigin(), path.GetOrigin()),
	}}}
	if list.GetMode() == gpb.SubscriptionList_STREAM {
		watches, err = watches[0].schedule(subscription)
	}
	sub.watches = append(sub.watches, watches...)
	return err
}

// receive reads the requests that follow the first.
func (sub *subscriber) receive(mayPoll bool, cancel context.CancelCauseFunc) {
	defer close(sub.polls)
	for {
		request, err := sub.stream.Recv()
		if err != nil {
			return
		}
		if request.GetPoll() == nil || !mayPoll {
			cancel(status.Error(codes.InvalidArgument, "only a poll may follow the subscriptions, and only in the mode POLL"))
			return
		}
		select {
		case sub.polls <- struct{}{}:
		case <-sub.ctx.Done():
			return
		}
	}
}

// round sends everything, unless it is told to be silent, and then one sync.
func (sub *subscriber) round(silent bool) error {
	for _, w := range sub.watches {
		if silent {
			w.remember()
		} else if err := w.sendAll(0); err != nil {
			return err
		}
	}
	return sub.stream.Send(&gpb.SubscribeResponse{Response: &gpb.SubscribeResponse_SyncResponse{SyncResponse: true}})
}

func (sub *subscriber) poll(updatesOnly bool) error {
	for silent := updatesOnly; ; silent = false {
		if err := sub.round(silent); err != nil {
			return err
		}
		select {
		case _, more := <-sub.polls:
			if more {
				continue
			}
		case <-sub.ctx.Done():
		}
		return context.Cause(sub.ctx)
	}
}

func (sub *subscriber) follow(updatesOnly bool) error {
	changed := newWaker()
	for _, w := range sub.watches {
		for _, stop := range w.listen(changed) {
			defer stop()
		}
		w.begin(time.Now())
	}
	if err := sub.round(updatesOnly); err != nil {
		return err
	}
	for {
		woken := false
		next := slices.MinFunc(sub.watches, func(a, b *watch) int { return a.due().Compare(b.due()) })
		select {
		case <-sub.ctx.Done():
			return context.Cause(sub.ctx)
		case <-changed:
			woken = true
		case <-time.After(time.Until(next.due())):
		}
		for _, w := range sub.watches {
			if err := w.run(time.Now(), woken); err != nil {
				return err
			}
		}
		if woken {
			time.Sleep(changeGap)
		}
	}
}
