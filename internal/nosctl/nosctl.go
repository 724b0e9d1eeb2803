// Package nosctl is the operator's command line. Each group of commands is a file
// whose init calls register.
package nosctl

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/version"
)

const defaultStateDir = "/var/lib/nosd"

// app holds the flags that every command has.
type app struct {
	options client.Options
	timeout time.Duration
	json    bool
}

type registration struct {
	parent []string
	build  func(*app) *cobra.Command
}

var registered []registration

// register adds a command below parent, which is "" for the top, or words such
// as "show" or "show bgp".
func register(parent string, build func(*app) *cobra.Command) {
	registered = append(registered, registration{strings.Fields(parent), build})
}

// group registers a command that only holds others.
func group(parent, name, short string) {
	register(parent, func(*app) *cobra.Command { return &cobra.Command{Use: name, Short: short} })
}

// Command returns the root command.
func Command() *cobra.Command {
	a := &app{}
	root := &cobra.Command{
		Use:   "nosctl",
		Short: "Show and change what a nosd router does",
		Long: `nosctl shows and changes what a nosd router does, over gNMI. It reaches a local
daemon through --state-dir, and a remote one through --address.

` + exitCodes,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	a.addFlags(root)
	parentsFirst := func(x, y registration) int { return cmp.Compare(len(x.parent), len(y.parent)) }
	for _, r := range slices.SortedStableFunc(slices.Values(registered), parentsFirst) {
		parent, rest, err := root.Find(r.parent)
		if err != nil || len(rest) > 0 {
			panic(fmt.Sprintf("nosctl has no command %q to register under", r.parent))
		}
		parent.AddCommand(r.build(a))
	}
	return root
}

func (a *app) addFlags(root *cobra.Command) {
	flags, o := root.PersistentFlags(), &a.options
	flags.StringVar(&o.StateDir, "state-dir", defaultStateDir, "the state `folder` of a local daemon")
	flags.StringVar(&o.Address, "address", "", "the `host:port` of a remote daemon")
	flags.BoolVar(&o.Insecure, "insecure", false, "connect to --address without TLS")
	flags.StringVar(&o.CAFile, "tls-ca", "", "the PEM `file` that vouches for the daemon's certificate")
	flags.StringVar(&o.ServerName, "tls-server-name", "", "the `name` in the daemon's certificate, if it is not the host")
	flags.StringVar(&o.CertFile, "tls-cert", "", "log in with the certificate in this PEM `file`")
	flags.StringVar(&o.KeyFile, "tls-key", "", "the PEM `file` of that certificate's key")
	flags.StringVar(&o.Username, "username", "", "log in by this `name`, with $NOSCTL_PASSWORD or a prompt")
	flags.DurationVar(&a.timeout, "timeout", time.Minute, "how long to wait for the daemon's answer")
	flags.BoolVar(&a.json, "json", false, "print JSON")
	root.MarkFlagsMutuallyExclusive("state-dir", "address")
}

// connect returns a client of the daemon that the flags name.
func (a *app) connect(cmd *cobra.Command) (*client.Client, error) {
	if cmd.Flags().Changed("address") && a.options.Address == "" {
		return nil, usageError("--address is empty")
	}
	return a.connectTo(cmd, a.options.StateDir, a.options.Address)
}

// connectTo returns a client of any daemon, with the credentials of the flags.
// The address, if there is one, is used instead of the folder.
func (a *app) connectTo(cmd *cobra.Command, stateDir, address string) (c *client.Client, err error) {
	if o := &a.options; o.Username != "" && o.Password == "" {
		if o.Password = os.Getenv("NOSCTL_PASSWORD"); o.Password == "" {
			if o.Password, err = askPassword(cmd, "Password: "); err != nil {
				return nil, fmt.Errorf("set NOSCTL_PASSWORD, since there is no terminal to ask on: %w", err)
			}
		}
	}
	options := a.options
	options.StateDir, options.Address = stateDir, address
	return client.New(options)
}

func askPassword(cmd *cobra.Command, prompt string) (string, error) {
	cmd.PrintErr(prompt)
	password, err := term.ReadPassword(int(os.Stdin.Fd()))
	cmd.PrintErrln()
	return string(password), err
}

// stream gives use a client for as long as it needs one.
func (a *app) stream(cmd *cobra.Command, use func(context.Context, *client.Client) error) error {
	c, err := a.connect(cmd)
	if err != nil {
		return err
	}
	defer c.Close()
	return use(cmd.Context(), c)
}

// call gives use a client, and a context that ends after --timeout.
func (a *app) call(cmd *cobra.Command, use func(context.Context, *client.Client) error) error {
	return a.stream(cmd, func(ctx context.Context, c *client.Client) error {
		ctx, cancel := context.WithTimeout(ctx, a.timeout)
		defer cancel()
		return use(ctx, c)
	})
}

// read returns the configuration and state at some paths.
func (a *app) read(cmd *cobra.Command, paths ...string) (device *model.Device, err error) {
	err = a.call(cmd, func(ctx context.Context, c *client.Client) (err error) {
		device, err = c.Read(ctx, paths...)
		return err
	})
	return device, err
}

// operate runs an operation of the daemon, and returns its replies.
func operate[Reply any](a *app, cmd *cobra.Command, name string, request any) (replies []Reply, err error) {
	err = a.call(cmd, func(ctx context.Context, c *client.Client) (err error) {
		replies, err = client.Collect[Reply](ctx, c, name, request)
		return err
	})
	return replies, err
}
