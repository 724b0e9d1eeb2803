// Package pluginv1 is version 1 of the plugin protocol, generated from the
// .proto files beside it. Plugins written in Go use package plugins instead.
package pluginv1

//go:generate sh -c "protoc --plugin=protoc-gen-go=$(go tool -n protoc-gen-go) --plugin=protoc-gen-go-grpc=$(go tool -n protoc-gen-go-grpc) --go_out=paths=source_relative:. --go-grpc_out=paths=source_relative:. *.proto"
