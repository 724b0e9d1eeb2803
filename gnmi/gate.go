package gnmi

import (
	"context"
	"runtime/debug"
	"slices"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
)

// gate admits the RPCs of one listener.
type gate struct {
	server   *Server
	identify identifier
	streams  atomic.Int32
}

func (g *gate) admit(ctx context.Context) (context.Context, error) {
	p, _ := peer.FromContext(ctx)
	c, err := g.identify(ctx, p)
	c.address = p.Addr.String()
	return context.WithValue(ctx, callerKey{}, c), err
}

// survive makes a panic cost one RPC, and not the router's sessions.
func (g *gate) survive(method string, err *error) {
	if cause := recover(); cause != nil {
		g.server.log.Error("an RPC panicked", "method", method, "cause", cause, "stack", string(debug.Stack()))
		*err = status.Error(codes.Internal, "the daemon failed; its log has the details")
	}
}

// guard returns a service whose unary methods pass the gate. An interceptor would
// run only once the request is read, so strangers could fill the router's memory.
func (g *gate) guard(service grpc.ServiceDesc) *grpc.ServiceDesc {
	service.Methods = slices.Clone(service.Methods)
	for i, method := range service.Methods {
		service.Methods[i].Handler = func(server any, ctx context.Context, read func(any) error, next grpc.UnaryServerInterceptor) (_ any, err error) {
			defer g.survive(method.MethodName, &err)
			if ctx, err = g.admit(ctx); err != nil {
				return nil, err
			}
			return method.Handler(server, ctx, read, next)
		}
	}
	return &service
}

func (g *gate) stream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) (err error) {
	defer g.survive(info.FullMethod, &err)
	ctx, err := g.admit(stream.Context())
	if err != nil {
		return err
	}
	defer g.streams.Add(-1)
	if g.streams.Add(1) > maxStreams {
		return status.Errorf(codes.ResourceExhausted, "there are %d subscriptions already", maxStreams)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if c := callerOf(ctx); c.configured {
		go g.revoke(ctx, c, cancel)
	}
	return handle(service, admitted{stream, ctx})
}

// revoke ends a stream when its user is removed, or gets another password.
func (g *gate) revoke(ctx context.Context, c caller, cancel context.CancelCauseFunc) {
	committed := newWaker()
	defer g.server.commits.changed.wakers.add(committed)()
	for {
		if u, ok := g.server.commits.running.Load().users[c.name]; !ok || u.hash != c.hash {
			cancel(status.Error(codes.Unauthenticated, "the user was removed, or has a new password"))
		}
		select {
		case <-ctx.Done():
			return
		case <-committed:
		}
	}
}

// admitted is a stream whose context knows the caller.
type admitted struct {
	grpc.ServerStream
	ctx context.Context
}

func (a admitted) Context() context.Context { return a.ctx }
