// Package plugins is the SDK for nosd's plugins: programs that watch routes,
// ports and the data plane, and hand evidence of failures to the daemon's
// arbiter. FANcY, Blink and SWIFT are built on it and see nothing else.
//
// A plugin is one function, given to [Serve], that reads [Host.Events] until
// its context ends. It keeps nothing between runs: if it returns, crashes or
// stops reading, the daemon starts a new process and sends everything again.
package plugins

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/go-plugin"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nosd-router/nosd/plugins/internal/handshake"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// Func is a plugin. Its context ends when the daemon stops it.
type Func func(ctx context.Context, host *Host) error

// Serve runs a plugin, and is all that its main function needs to call. It
// makes [slog.Default] write to the daemon's log. If nosd did not start the
// program, Serve says so and exits.
func Serve(run Func) {
	slog.SetDefault(slog.New(slog.NewJSONHandler(os.Stderr, nil)))
	plugin.Serve(&plugin.ServeConfig{
		HandshakeConfig: handshake.Config,
		Plugins:         handshake.Set(&server{run: run, events: make(chan Event)}),
		Logger:          hclog.New(&hclog.LoggerOptions{Level: hclog.Error}),
		GRPCServer: func(options []grpc.ServerOption) *grpc.Server {
			return grpc.NewServer(append(options, grpc.MaxRecvMsgSize(handshake.MaxMessage), grpc.WaitForHandlers(true))...)
		},
	})
}

// server turns the daemon's calls into events.
type server struct {
	pluginv1.UnimplementedPluginServer
	run    Func
	events chan Event
}

func (s *server) Run(ctx context.Context, r *pluginv1.RunRequest) (*emptypb.Empty, error) {
	conn, err := grpc.NewClient("unix://"+r.GetHostSocket(),
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithStaticStreamWindowSize(handshake.Window), grpc.WithStaticConnWindowSize(handshake.Window),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(handshake.MaxMessage)))
	if err != nil {
		return nil, fmt.Errorf("connecting to the daemon: %w", err)
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	host := &Host{name: r.GetName(), conn: conn, client: pluginv1.NewHostClient(conn), events: s.events, fail: fail}
	if err = s.run(ctx, host); ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return &emptypb.Empty{}, errors.Join(err, conn.Close())
}

func (s *server) Configure(ctx context.Context, c *pluginv1.Configuration) (*emptypb.Empty, error) {
	return &emptypb.Empty{}, deliver(ctx, s.events, Config(c.GetJson()))
}

func (s *server) Ping(ctx context.Context, _ *emptypb.Empty) (*emptypb.Empty, error) {
	return &emptypb.Empty{}, deliver(ctx, s.events, Tick{})
}

func deliver(ctx context.Context, events chan<- Event, e Event) error {
	select {
	case events <- e:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
