// Package handshake is what the daemon and a plugin must agree on before they
// can speak gRPC.
package handshake

import (
	"context"

	"github.com/hashicorp/go-plugin"
	"google.golang.org/grpc"

	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// MaxMessage is the size of the largest message, in either direction.
const MaxMessage = 16 << 20

// Window is how much may be in flight on the connection to the daemon. Unless it
// is fixed, gRPC measures the path with a ping after every small message.
const Window = 1 << 20

// Name is the key of the one entry in Set.
const Name = "nosd"

// Config tells a plugin that nosd started it, and with which protocol.
var Config = plugin.HandshakeConfig{ProtocolVersion: 1, MagicCookieKey: "NOSD_PLUGIN", MagicCookieValue: "nosd"}

// Set describes the Plugin service to go-plugin. The daemon passes nil, and is
// dispensed a pluginv1.PluginClient.
func Set(server pluginv1.PluginServer) plugin.PluginSet {
	return plugin.PluginSet{Name: service{server: server}}
}

type service struct {
	plugin.NetRPCUnsupportedPlugin
	server pluginv1.PluginServer
}

func (s service) GRPCServer(_ *plugin.GRPCBroker, server *grpc.Server) error {
	pluginv1.RegisterPluginServer(server, s.server)
	return nil
}

func (service) GRPCClient(_ context.Context, _ *plugin.GRPCBroker, conn *grpc.ClientConn) (any, error) {
	return pluginv1.NewPluginClient(conn), nil
}
