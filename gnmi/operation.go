package gnmi

import (
	"bytes"
	"context"
	"encoding/json"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/gnmi/operationsv1"
)

// Operation is something that an operator can ask for and gNMI cannot express.
// It is served by the service in package operationsv1.
type Operation struct {
	name string
	role Role
	run  func(ctx context.Context, request []byte, send func(any) error) error
}

// NewOperation defines an operation for the users who have at least a role. Its
// request and replies travel as JSON, and each reply must be well under 4 MB.
// An error that run returns may be a gRPC status.
func NewOperation[Request, Reply any](name string, role Role, run func(ctx context.Context, request Request, send func(Reply) error) error) Operation {
	return Operation{name, role, func(ctx context.Context, text []byte, send func(any) error) error {
		var request Request
		decoder := json.NewDecoder(bytes.NewReader(text))
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(&request); err != nil && len(text) > 0 {
			return status.Errorf(codes.InvalidArgument, "%s: %v", name, err)
		}
		return run(ctx, request, func(reply Reply) error { return send(reply) })
	}}
}

type operationService struct {
	operationsv1.UnimplementedOperationsServer
	*Server
}

func (s operationService) Run(request *operationsv1.Request, stream operationsv1.Operations_RunServer) error {
	ctx := stream.Context()
	operation, ok := s.operations[request.GetName()]
	if !ok {
		return status.Errorf(codes.Unimplemented, "this daemon has no operation %.64q", request.GetName())
	}
	if operation.role == ReadWrite {
		if err := s.mayWrite(ctx, operation.name); err != nil {
			return err
		}
		s.log.Info("operation", "name", operation.name, "user", callerOf(ctx).name, "from", callerOf(ctx).address)
	}
	return operation.run(ctx, request.GetJson(), func(reply any) error {
		text, err := json.Marshal(reply)
		if err != nil {
			return err
		}
		return stream.Send(&operationsv1.Reply{Json: text})
	})
}
