package gnmi

import (
	"context"
	"errors"
	"slices"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"github.com/openconfig/goyang/pkg/yang"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/nosd-router/nosd/internal/tree"
)

// maxPaths bounds the paths of a Get or a subscription.
const maxPaths = 256

var encodings = []gpb.Encoding{gpb.Encoding_JSON, gpb.Encoding_JSON_IETF, gpb.Encoding_PROTO}

func (service) Capabilities(context.Context, *gpb.CapabilityRequest) (*gpb.CapabilityResponse, error) {
	version := proto.GetExtension(gpb.File_github_com_openconfig_gnmi_proto_gnmi_gnmi_proto.Options(), gpb.E_GnmiService)
	reply := &gpb.CapabilityResponse{SupportedEncodings: encodings, GNMIVersion: version.(string)}
	for _, module := range tree.Modules() {
		// The files are nosd's own, whatever their names, and so is their version.
		reply.SupportedModels = append(reply.SupportedModels, &gpb.ModelData{Name: module.Name, Organization: "nosd", Version: schemaVersion})
	}
	return reply, nil
}

// schemaVersion is the version of config/yang as a whole.
const schemaVersion = "1.0.0"

func isModule(name string) bool {
	return slices.ContainsFunc(tree.Modules(), func(m *yang.Module) bool { return m.Name == name })
}

// readRequest is what a Get and a subscription have in common.
type readRequest interface {
	GetEncoding() gpb.Encoding
	GetUseModels() []*gpb.ModelData
}

func checkRead(request readRequest, paths int, extensions []*gnmi_ext.Extension) error {
	switch {
	case !slices.Contains(encodings, request.GetEncoding()):
		return status.Errorf(codes.Unimplemented, "the encoding %v is not supported; use one of %v", request.GetEncoding(), encodings)
	case len(request.GetUseModels()) > 0:
		return status.Error(codes.Unimplemented, "use_models is not supported")
	case len(extensions) > 0:
		return errExtension
	case paths > maxPaths:
		return status.Errorf(codes.ResourceExhausted, "a request may have at most %d paths", maxPaths)
	}
	return nil
}

var errExtension = status.Error(codes.Unimplemented, "the only extension that is supported is commit, once, in a Set")

// resolve returns the paths that a client's path stands for. A path that the
// schema lacks gets the code unknown, which differs between RPCs.
func resolve(prefix, path *gpb.Path, unknown codes.Code) ([]tree.Path, error) {
	for _, p := range []*gpb.Path{prefix, path} {
		// Some clients send the old form beside the new.
		if len(p.GetElement()) > 0 && len(p.GetElem()) == 0 { //nolint:staticcheck // It is read to be refused.
			return nil, status.Error(codes.InvalidArgument, "a path must use elem, not the deprecated element")
		}
		if origin := p.GetOrigin(); origin != "" && origin != "openconfig" && origin != "rfc7951" && !isModule(origin) {
			return nil, status.Errorf(unknown, "the origin %.64q is not supported; use openconfig, or none", origin)
		}
	}
	paths, err := tree.Resolve(slices.Concat(prefix.GetElem(), path.GetElem()))
	if errors.Is(err, tree.ErrUnknown) {
		return nil, status.Error(unknown, err.Error())
	} else if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	return paths, nil
}
