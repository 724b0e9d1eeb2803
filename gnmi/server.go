// Package gnmi is nosd's management server. It owns the running configuration,
// which it changes in transactions and keeps on disk, and it serves that and the
// router's state over gNMI, and as Prometheus metrics.
package gnmi

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"syscall"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/net/netutil"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/gnmi/internal/metrics"
	"github.com/nosd-router/nosd/gnmi/operationsv1"
	"github.com/nosd-router/nosd/internal/socket"
)

// Limits on clients. The socket and TCP each have their own, so that remote
// collectors cannot crowd out the operator at the console.
const (
	maxConnections = 1024
	maxStreams     = 512
	// maxRequest leaves room around the largest configuration.
	maxRequest = config.MaxSize + 1<<20
	// maxMetadata and maxUnread bound what an RPC can send before it is admitted.
	maxMetadata = 16 << 10
	maxUnread   = 64 << 10
)

// Options configure a [Server].
type Options struct {
	// StateDir holds the saved configuration and the Unix socket.
	StateDir string
	// ConfigFile is optional. It takes the place of the saved configuration if
	// it has changed since it was last read.
	ConfigFile string
	// Listen, if set, is a TCP address to serve on as well. It needs TLS, or
	// Insecure.
	Listen string
	TLS    TLS
	// Insecure serves TCP without TLS, and lets anyone who connects do anything.
	Insecure bool
	// MetricsListen, if set, is a TCP address on which to serve /metrics.
	MetricsListen string
	// Version is the daemon's.
	Version string
	Logger  *slog.Logger
	Router  Router
}

// Server is the management server.
type Server struct {
	log        *slog.Logger
	commits    *committer
	state      *state
	operations map[string]Operation
	passwords  passwords

	local, remote, metrics *endpoint
}

// endpoint is a listener and what serves it.
type endpoint struct {
	net.Listener
	serve func(net.Listener) error
	stop  func()
}

// New listens, chooses the configuration to start from, and applies it. The
// caller must then call [Server.Serve].
func New(ctx context.Context, opts Options) (*Server, error) {
	s := &Server{log: opts.Logger, operations: map[string]Operation{}}
	if err := s.start(ctx, opts); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *Server) start(ctx context.Context, opts Options) error {
	store, err := config.OpenStore(opts.StateDir)
	if err != nil {
		return err
	}
	// A mistake in an address or a certificate must not leave a router half started.
	if err := s.listen(opts); err != nil {
		return err
	}
	s.commits = &committer{log: s.log, router: opts.Router, file: opts.ConfigFile, store: store}
	if err := s.commits.start(ctx); err != nil {
		return err
	}
	if opts.Listen != "" && !opts.Insecure && len(s.commits.running.Load().users) == 0 {
		s.log.Warn("nobody can log in over TCP until a user is configured under /system/aaa")
	}
	for _, operation := range slices.Concat(s.configOperations(), opts.Router.Operations()) {
		s.operations[operation.name] = operation
	}
	s.state, err = newState(s.commits, append(opts.Router.Sources(), s.systemSource(opts.Version)))
	return err
}

func (s *Server) listen(opts Options) error {
	if err := opts.checkSecurity(); err != nil {
		return err
	}
	local, err := socket.Listen(opts.StateDir)
	if err != nil {
		return err
	}
	s.local = s.grpcEndpoint(local, localCaller)
	if opts.Listen != "" {
		if s.remote, err = s.listenTCP(opts); err != nil {
			return fmt.Errorf("gNMI: %w", err)
		}
	}
	if opts.MetricsListen != "" {
		if s.metrics, err = s.listenMetrics(opts.MetricsListen); err != nil {
			return fmt.Errorf("metrics: %w", err)
		}
	}
	return nil
}

func (s *Server) listenTCP(opts Options) (*endpoint, error) {
	identify, options := anonymousCaller, []grpc.ServerOption(nil)
	if !opts.Insecure {
		tlsConfig, err := opts.TLS.serverConfig(s.log)
		if err != nil {
			return nil, err
		}
		identify, options = s.authenticate, append(options, grpc.Creds(credentials.NewTLS(tlsConfig)))
	}
	listener, err := s.bind(opts.Listen)
	if err != nil {
		return nil, err
	}
	if opts.Insecure {
		s.log.Warn("gNMI is open to anyone who can connect", "address", listener.Addr())
	} else {
		s.log.Info("gNMI is listening", "address", listener.Addr())
	}
	return s.grpcEndpoint(listener, identify, options...), nil
}

// bind listens on a TCP address, even one that the machine does not have yet:
// after a boot, the configuration that is about to be applied may bring it.
func (s *Server) bind(address string) (net.Listener, error) {
	listener, err := net.Listen("tcp", address)
	if !errors.Is(err, unix.EADDRNOTAVAIL) {
		return listener, err
	}
	s.log.Warn("no interface has this address yet; it will answer once one does", "address", address)
	free := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) (err error) {
		controlErr := conn.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_FREEBIND, 1) })
		return errors.Join(controlErr, err)
	}}
	return free.Listen(context.Background(), "tcp", address)
}

func (s *Server) grpcEndpoint(listener net.Listener, identify identifier, options ...grpc.ServerOption) *endpoint {
	g := &gate{server: s, identify: identify}
	server := grpc.NewServer(append(options,
		grpc.StreamInterceptor(g.stream),
		grpc.MaxRecvMsgSize(maxRequest),
		grpc.MaxHeaderListSize(maxMetadata),
		grpc.StaticStreamWindowSize(maxUnread),
		grpc.StaticConnWindowSize(maxRequest),
		grpc.MaxConcurrentStreams(2*maxStreams),
		grpc.ConnectionTimeout(20*time.Second),
		grpc.WaitForHandlers(true),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Second, PermitWithoutStream: true}),
	)...)
	server.RegisterService(g.guard(gpb.GNMI_ServiceDesc), service{Server: s})
	server.RegisterService(g.guard(operationsv1.Operations_ServiceDesc), operationService{Server: s})
	reflection.Register(server)
	return &endpoint{netutil.LimitListener(listener, maxConnections), server.Serve, server.Stop}
}

func (s *Server) listenMetrics(address string) (*endpoint, error) {
	listener, err := s.bind(address)
	if err != nil {
		return nil, err
	}
	s.log.Info("metrics are served", "address", listener.Addr())
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics.Handler(s.readForMetrics))
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 5 * time.Minute}
	return &endpoint{netutil.LimitListener(listener, maxConnections), server.Serve, func() { _ = server.Close() }}, nil
}

// Addr returns the TCP address of gNMI, or nil.
func (s *Server) Addr() net.Addr { return s.remote.addr() }

// MetricsAddr returns the TCP address of the metrics, or nil.
func (s *Server) MetricsAddr() net.Addr { return s.metrics.addr() }

func (e *endpoint) addr() net.Addr {
	if e == nil {
		return nil
	}
	return e.Addr()
}

func (s *Server) endpoints() []*endpoint {
	return slices.DeleteFunc([]*endpoint{s.local, s.remote, s.metrics}, func(e *endpoint) bool { return e == nil })
}

// Serve serves until ctx is done. A Set that is under way is completed, and the
// router is not called again once Serve has returned.
func (s *Server) Serve(ctx context.Context) error {
	group, serving := errgroup.WithContext(ctx)
	for _, e := range s.endpoints() {
		group.Go(func() error { return e.serve(e.Listener) })
	}
	<-serving.Done()
	s.close()
	if err := group.Wait(); !errors.Is(err, http.ErrServerClosed) && ctx.Err() == nil {
		return err
	}
	return nil
}

func (s *Server) close() {
	for _, e := range s.endpoints() {
		e.stop()
		_ = e.Close() // A server that has run has closed it.
	}
	if s.commits != nil {
		s.commits.close()
	}
}

// service is the gNMI service of a server.
type service struct {
	gpb.UnimplementedGNMIServer
	*Server
}
