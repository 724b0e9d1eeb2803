// Package operationsv1 is version 1 of the gRPC service for operations that are
// not gNMI, generated from operations.proto.
package operationsv1

//go:generate sh -c "protoc --plugin=protoc-gen-go=$(go tool -n protoc-gen-go) --plugin=protoc-gen-go-grpc=$(go tool -n protoc-gen-go-grpc) --go_out=paths=source_relative:. --go-grpc_out=paths=source_relative:. operations.proto"
