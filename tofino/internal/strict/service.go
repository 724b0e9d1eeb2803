package strict

import (
	"context"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/protoadapt"

	"github.com/nosd-router/nosd/tofino/internal/bfrt"
	"github.com/nosd-router/nosd/tofino/internal/bfrt/pb"
)

// service is one life of the server, from a start to a halt.
type service struct {
	pb.UnimplementedBfRuntimeServer
	*Server
	grpc    *grpc.Server
	conns   *handoff
	clients map[uint32]*client
	owner   *client
}

type client struct {
	wanted       *pb.Subscribe_Wanted
	watchesPorts bool
	outbox       chan *pb.StreamResponse
}

// notify drops what a slow client has no room for, as the chip does.
func (c *client) notify(message *pb.StreamResponse) {
	select {
	case c.outbox <- message:
	default:
	}
}

func (v *service) StreamChannel(stream pb.BfRuntime_StreamChannelServer) error {
	var c *client
	var id uint32
	for {
		request, err := stream.Recv()
		switch {
		case err != nil:
			v.unsubscribe(id, c)
			return nil
		case request.GetDigestAck() != nil:
			// The real server also forgets to release the client's binding.
			return status.Error(codes.Unimplemented, "a digest cannot be acknowledged")
		case request.GetSubscribe() != nil && c == nil:
			id = request.GetClientId()
			if c, err = v.subscribe(id, request.GetSubscribe()); err != nil {
				return err
			}
			go c.send(stream)
		}
	}
}

func (c *client) send(stream pb.BfRuntime_StreamChannelServer) {
	for {
		select {
		case message := <-c.outbox:
			if stream.Send(message) != nil {
				return
			}
		case <-stream.Context().Done():
			return
		}
	}
}

func (v *service) subscribe(id uint32, request *pb.Subscribe) (*client, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.clients[id] != nil {
		return nil, status.Errorf(codes.InvalidArgument, "client %d is subscribed already", id)
	}
	c := &client{wanted: request.GetWanted(), outbox: make(chan *pb.StreamResponse, 4096)}
	v.clients[id] = c
	c.notify(&pb.StreamResponse{Kind: &pb.StreamResponse_Subscribe{Subscribe: &pb.Subscribe{Outcome: &pb.Subscribe_Outcome{}}}})
	return c, nil
}

func (v *service) unsubscribe(id uint32, c *client) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.clients[id] == c {
		delete(v.clients, id)
	}
	if v.owner == c {
		v.owner = nil
	}
}

func (v *service) GetForwardingPipelineConfig(_ context.Context, r *pb.GetProgramsRequest) (*pb.GetProgramsResponse, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if r.GetDeviceId() != 0 {
		return nil, status.Errorf(codes.NotFound, "there is no device %d", r.GetDeviceId())
	}
	return &pb.GetProgramsResponse{
		Programs: []*pb.Program{{Name: ProgramName, Schema: v.program}},
		Fixed:    &pb.GetProgramsResponse_Fixed{Schema: fixedSchema},
	}, nil
}

func (v *service) SetForwardingPipelineConfig(_ context.Context, r *pb.BindRequest) (*pb.BindResponse, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch c := v.clients[r.GetClientId()]; {
	case c == nil:
		return nil, status.Errorf(codes.Unavailable, "client %d has not subscribed", r.GetClientId())
	case len(r.GetPrograms()) != 1:
		return nil, status.Error(codes.InvalidArgument, "a client binds to exactly one program")
	case r.GetDeviceId() != 0 || r.GetPrograms()[0].GetName() != ProgramName:
		return nil, status.Error(codes.NotFound, "there is no such program")
	case v.owner != nil:
		return nil, status.Error(codes.AlreadyExists, "another client owns the program")
	default:
		v.owner = c
		return &pb.BindResponse{}, nil
	}
}

func (v *service) admit(id uint32, target *pb.Target) error {
	switch {
	case v.running != v:
		return status.Error(codes.Unavailable, "the server has stopped")
	case v.owner == nil || v.clients[id] != v.owner:
		return status.Errorf(codes.Unknown, "client %d is not bound", id)
	case target.GetDeviceId() != 0:
		return status.Errorf(codes.InvalidArgument, "the client is not bound to device %d", target.GetDeviceId())
	}
	return nil
}

func (v *service) Write(_ context.Context, r *pb.WriteRequest) (*pb.WriteResponse, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.admit(r.GetClientId(), r.GetTarget()); err != nil {
		return nil, err
	}
	if r.GetAtomicity() != pb.WriteRequest_CONTINUE_ON_ERROR {
		return nil, status.Errorf(codes.Unimplemented, "%v is not implemented", r.GetAtomicity())
	}
	v.counts.Writes++
	outcomes := make([]error, len(r.GetUpdates()))
	for i, u := range r.GetUpdates() {
		v.counts.Updates++
		outcomes[i] = v.update(r.GetTarget().GetPipe(), u)
		if v.crashIn--; v.crashIn == 0 {
			v.running = nil
			go func(crashed chan struct{}) {
				v.grpc.Stop()
				close(crashed)
			}(v.crashed)
			return nil, status.Error(codes.Unavailable, "the server has crashed")
		}
	}
	return &pb.WriteResponse{}, summarize(outcomes)
}

func (v *service) update(pipe uint32, u *pb.Update) error {
	entity := u.GetEntity()
	t, err := v.find(entity.GetEntry().GetTableId() | entity.GetAttribute().GetTableId() | entity.GetOperation().GetTableId())
	switch {
	case err != nil:
		return err
	case entity.GetOperation() != nil:
		return t.operate(entity.GetOperation().GetName())
	case entity.GetAttribute() != nil:
		if !slices.Contains(t.Attributes, "port_status_notif_cb") {
			return status.Errorf(codes.Unimplemented, "table %s lacks that attribute", t.Name)
		}
		v.owner.watchesPorts = entity.GetAttribute().GetPortChanges().GetEnable()
		return nil
	}
	e, err := t.Decode(entity.GetEntry())
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	return v.apply(t, pipe, bfrt.Update{Op: u.GetOp(), Entry: e})
}

func (v *service) find(id uint32) (*table, error) {
	if t := v.byID[id]; t != nil {
		return t, nil
	}
	return nil, status.Errorf(codes.NotFound, "no table has the id %d", id)
}

func (v *service) Read(r *pb.ReadRequest, stream pb.BfRuntime_ReadServer) error {
	response, outcomes, err := v.read(r)
	if err == nil {
		err = stream.Send(response)
	}
	if err != nil {
		return err
	}
	return summarize(outcomes)
}

func (v *service) read(r *pb.ReadRequest) (*pb.ReadResponse, []error, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.admit(r.GetClientId(), r.GetTarget()); err != nil {
		return nil, nil, err
	}
	response, outcomes := &pb.ReadResponse{}, make([]error, len(r.GetEntities()))
	for i, entity := range r.GetEntities() {
		outcomes[i] = v.readEntry(entity.GetEntry(), response)
	}
	return response, outcomes, nil
}

func (v *service) readEntry(request *pb.TableEntry, response *pb.ReadResponse) error {
	t, err := v.find(request.GetTableId())
	if err != nil {
		return err
	}
	wanted, err := t.Decode(request)
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	if request.GetIsDefault() != (len(t.Key) == 0) {
		return status.Errorf(codes.Unimplemented, "table %s is not read in that way", t.Name)
	}
	entries, err := t.read(wanted.Key, request.GetFlags().GetFromHardware())
	for _, e := range entries {
		encoded, err := t.Encode(e)
		if err != nil {
			return status.Error(codes.Internal, err.Error())
		}
		response.Entities = append(response.Entities, &pb.Entity{Kind: &pb.Entity_Entry{Entry: encoded}})
	}
	return err
}

// summarize makes the status of a call: one detail for each part, up to the last
// that failed.
func summarize(outcomes []error) error {
	for len(outcomes) > 0 && outcomes[len(outcomes)-1] == nil {
		outcomes = outcomes[:len(outcomes)-1]
	}
	if len(outcomes) == 0 {
		return nil
	}
	details := make([]protoadapt.MessageV1, len(outcomes))
	for i, outcome := range outcomes {
		st := status.Convert(outcome)
		details[i] = &pb.Error{Code: int32(st.Code()), Message: st.Message()}
	}
	st, err := status.New(codes.Unknown, "the batch failed in part").WithDetails(details...)
	if err != nil {
		return err
	}
	return st.Err()
}
