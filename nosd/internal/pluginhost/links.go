package pluginhost

import (
	"context"
	"net/netip"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/plugins/host"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// Links is the resource that decides which AS links tags carry. The links stay
// through a crash: the next process will want much the same, and to take them
// out would have the whole table tagged twice in the midst of an outage.
func Links(table *fib.FIB) host.Resource {
	return host.Resource{
		Attach: func(_ string, server grpc.ServiceRegistrar) (func(), error) {
			pluginv1.RegisterLinksServer(server, linksServer{table: table})
			return nil, nil
		},
		Revoke: func() { table.EncodeLinks(nil) },
	}
}

type linksServer struct {
	pluginv1.UnimplementedLinksServer
	table *fib.FIB
}

func (s linksServer) Encode(_ context.Context, r *pluginv1.EncodeRequest) (*emptypb.Empty, error) {
	links := make([]fib.Link, len(r.GetLinks()))
	for i, m := range r.GetLinks() {
		peer, err := netip.ParseAddr(m.GetPeer())
		if err != nil {
			return nil, status.Errorf(codes.InvalidArgument, "link %d: %v", i, err)
		}
		links[i] = fib.Link{Peer: peer, From: m.GetFromAs(), To: m.GetToAs()}
	}
	s.table.EncodeLinks(links)
	return &emptypb.Empty{}, nil
}
