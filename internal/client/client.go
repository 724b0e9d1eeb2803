// Package client talks to a daemon's management server, in terms of package
// model. nosctl, the lab and the tests share it.
package client

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"github.com/nosd-router/nosd/gnmi/operationsv1"
	"github.com/nosd-router/nosd/internal/socket"
)

// Options say where a daemon is, and who is calling.
type Options struct {
	// StateDir is used unless there is an Address, which is host:port.
	StateDir, Address string
	// Insecure connects to Address without TLS.
	Insecure bool
	// CAFile is what vouches for the daemon, if the system's roots do not.
	// ServerName is the name in its certificate, if that is not the host.
	CAFile, ServerName string
	// A caller has a certificate and its key, or a user name and a password.
	CertFile, KeyFile  string
	Username, Password string
}

// Client is a connection to a daemon. Its errors are gRPC statuses where the
// daemon or the network is to blame.
type Client struct {
	// GNMI is the connection's plain gNMI client.
	GNMI gpb.GNMIClient
	conn *grpc.ClientConn
}

// New returns a client, which connects when it is first used.
func New(opts Options) (*Client, error) {
	target, transport := "passthrough:///"+opts.Address, insecure.NewCredentials()
	dial := []grpc.DialOption{
		grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)),
		// Without it, a watch could not tell a router that is quiet from one that is gone.
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 30 * time.Second}),
	}
	switch {
	case opts.Address == "":
		target = "passthrough:///localhost"
		dial = append(dial, grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			return socket.Dial(ctx, opts.StateDir)
		}))
	case !opts.Insecure:
		config, err := opts.tlsConfig()
		if err != nil {
			return nil, err
		}
		transport = credentials.NewTLS(config)
		if opts.Username != "" {
			dial = append(dial, grpc.WithPerRPCCredentials(login{"username": opts.Username, "password": opts.Password}))
		}
	}
	conn, err := grpc.NewClient(target, append(dial, grpc.WithTransportCredentials(transport))...)
	if err != nil {
		return nil, err
	}
	return &Client{GNMI: gpb.NewGNMIClient(conn), conn: conn}, nil
}

// Close closes the connection.
func (c *Client) Close() {
	_ = c.conn.Close() // It fails only if it is closed already.
}

func (o Options) tlsConfig() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: o.ServerName}
	if o.CAFile != "" {
		pem, err := os.ReadFile(o.CAFile)
		if err != nil {
			return nil, err
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s holds no PEM certificate", o.CAFile)
		}
	}
	if o.CertFile != "" || o.KeyFile != "" {
		cert, err := tls.LoadX509KeyPair(o.CertFile, o.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("the client certificate and its key: %w", err)
		}
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &cert, nil }
	}
	return config, nil
}

// login is the metadata by which gNMI clients give a name and a password.
type login map[string]string

func (l login) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return l, nil
}

func (login) RequireTransportSecurity() bool { return true }

// Run runs an operation, and hands each of its replies to each.
func Run[Reply any](ctx context.Context, c *Client, name string, request any, each func(Reply) error) error {
	text, err := json.Marshal(request)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := operationsv1.NewOperationsClient(c.conn).Run(ctx, &operationsv1.Request{Name: name, Json: text})
	for err == nil {
		var message *operationsv1.Reply
		if message, err = stream.Recv(); errors.Is(err, io.EOF) {
			return nil
		}
		var reply Reply
		if err == nil {
			err = json.Unmarshal(message.GetJson(), &reply)
		}
		if err == nil {
			err = each(reply)
		}
	}
	return err
}

// Collect runs an operation, and returns its replies.
func Collect[Reply any](ctx context.Context, c *Client, name string, request any) ([]Reply, error) {
	replies := []Reply{}
	err := Run(ctx, c, name, request, func(reply Reply) error {
		replies = append(replies, reply)
		return nil
	})
	return replies, err
}
