// Package bfrt is a client of BF Runtime, the gRPC service through which a
// Tofino's tables are programmed. It knows nothing of any one P4 program.
package bfrt

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/tofino/internal/bfrt/pb"
)

// The parts of a target that mean "all of them".
const (
	AllPipes      = 0xffff
	allDirections = 0xff
	allParsers    = 0xff
)

// PortTable is the fixed table of ports, keyed by device port.
const PortTable = "$PORT"

// callTimeout bounds every call. The server punishes keepalive pings, so this
// is also how a server that hangs is told from one that is idle.
const callTimeout = time.Minute

// Options say which server and program a session is for.
type Options struct {
	// Address is a gRPC target, such as "127.0.0.1:50052".
	Address  string
	Device   uint32
	ClientID uint32
	// Accept is given each of the device's programs in turn. The session binds
	// to the first for which it returns nil.
	Accept func(*Schema) error
	// OnDigest and OnPort are called from one goroutine, and must not block.
	OnDigest func(name string, values Tuple)
	OnPort   func(devPort uint64, up bool)
}

// Session is the ownership of a program, from binding until the first failure
// whose effect on the tables is unknown. It never reconnects, since a server
// that comes back may have lost anything.
type Session struct {
	// Schema has the program's tables and the fixed ones.
	Schema *Schema

	options Options
	conn    *grpc.ClientConn
	rpc     pb.BfRuntimeClient
	ctx     context.Context
	end     context.CancelCauseFunc
	stopped chan struct{}
}

// Dial subscribes, finds the program and binds to it. The session lasts no
// longer than ctx.
func Dial(ctx context.Context, o Options) (*Session, error) {
	// The server has no TLS. It sends a whole table, or the program's binary, as
	// one message, and the errors of a whole batch as one trailer.
	conn, err := grpc.NewClient(o.Address,
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(), grpc.WithIdleTimeout(0),
		grpc.WithMaxHeaderListSize(16<<20), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))
	if err != nil {
		return nil, err
	}
	s := &Session{options: o, conn: conn, rpc: pb.NewBfRuntimeClient(conn), stopped: make(chan struct{})}
	s.ctx, s.end = context.WithCancelCause(ctx)
	deadline := time.AfterFunc(callTimeout, func() { s.end(context.DeadlineExceeded) })
	defer deadline.Stop()
	stream, err := s.subscribe()
	if err == nil {
		err = s.bind()
	}
	if err != nil {
		s.end(err)
		return nil, errors.Join(err, conn.Close())
	}
	go s.listen(stream)
	return s, nil
}

func (s *Session) subscribe() (pb.BfRuntime_StreamChannelClient, error) {
	stream, err := s.rpc.StreamChannel(s.ctx)
	if err != nil {
		return nil, fmt.Errorf("connect: %w", err)
	}
	// If this fails, Recv says why.
	_ = stream.Send(&pb.StreamRequest{ClientId: s.options.ClientID, Kind: &pb.StreamRequest_Subscribe{Subscribe: &pb.Subscribe{
		DeviceId: s.options.Device, Wanted: &pb.Subscribe_Wanted{Digests: true, PortChanges: true},
	}}})
	reply, err := stream.Recv()
	if err == nil {
		outcome := reply.GetSubscribe().GetOutcome()
		err = status.Error(codes.Code(outcome.GetCode()), outcome.GetMessage())
	}
	if err != nil {
		return nil, fmt.Errorf("subscribe as client %d: %w", s.options.ClientID, err)
	}
	return stream, nil
}

func (s *Session) bind() error {
	o := s.options
	loaded, err := s.rpc.GetForwardingPipelineConfig(s.ctx, &pb.GetProgramsRequest{DeviceId: o.Device, ClientId: o.ClientID})
	if err != nil {
		return fmt.Errorf("get the programs of device %d: %w", o.Device, err)
	}
	refusals := []error{fmt.Errorf("device %d runs no program that matches", o.Device)}
	for _, p := range loaded.GetPrograms() {
		if s.Schema, err = ParseSchema(loaded.GetFixed().GetSchema(), p.GetSchema()); err == nil {
			err = o.Accept(s.Schema)
		}
		if err != nil {
			refusals = append(refusals, fmt.Errorf("program %s: %w", p.GetName(), err))
			continue
		}
		_, err = s.rpc.SetForwardingPipelineConfig(s.ctx, &pb.BindRequest{
			DeviceId: o.Device, ClientId: o.ClientID, Programs: []*pb.Program{{Name: p.GetName()}},
		})
		if err != nil {
			return fmt.Errorf("bind to program %s: %w", p.GetName(), err)
		}
		return nil
	}
	return errors.Join(refusals...)
}

// listen never acknowledges a digest: the server has done so itself, and would
// end the stream.
func (s *Session) listen(stream pb.BfRuntime_StreamChannelClient) {
	defer close(s.stopped)
	for {
		message, err := stream.Recv()
		if err == nil {
			err = s.deliver(message)
		}
		if err != nil {
			s.end(fmt.Errorf("stream: %w", err))
			return
		}
	}
}

func (s *Session) deliver(message *pb.StreamResponse) error {
	if change := message.GetPortChange(); change != nil {
		if fields := change.GetEntry().GetKey().GetFields(); len(fields) == 1 {
			s.options.OnPort(toUint(fields[0].GetExact().GetValue()), change.GetUp())
		}
	}
	for _, digest := range s.Schema.Digests {
		if digest.ID != message.GetDigests().GetDigestId() {
			continue
		}
		for _, data := range message.GetDigests().GetData() {
			values, err := decodeParams(digest.Fields, data.GetFields())
			if err != nil {
				return fmt.Errorf("digest %s: %w", digest.Name, err)
			}
			s.options.OnDigest(digest.Name, values)
		}
	}
	return nil
}

// Done is closed when the session has ended.
func (s *Session) Done() <-chan struct{} { return s.ctx.Done() }

// Err says why the session ended, or is nil.
func (s *Session) Err() error { return context.Cause(s.ctx) }

// Abort ends the session, for a caller that no longer knows what the tables hold.
func (s *Session) Abort(cause error) error {
	s.end(cause)
	return s.Err()
}

// Close ends the session and waits for its callbacks. The tables stay as they are.
func (s *Session) Close() {
	s.end(errors.New("session closed"))
	<-s.stopped
	_ = s.conn.Close() // It fails only if it is closed already.
}

// refusals gives the outcome of each of the n parts of a call that failed in
// part. The server leaves out the successes after the last failure.
func refusals(err error, n int) (outcomes []error, ok bool) {
	st := status.Convert(err)
	details := st.Details()
	if st.Code() != codes.Unknown || len(details) == 0 || len(details) > n {
		return nil, false
	}
	outcomes = make([]error, n)
	for i, detail := range details {
		e, ok := detail.(*pb.Error)
		if !ok {
			return nil, false
		}
		outcomes[i] = status.Error(codes.Code(e.GetCode()), e.GetMessage())
	}
	return outcomes, slices.ContainsFunc(outcomes, func(e error) bool { return e != nil })
}
