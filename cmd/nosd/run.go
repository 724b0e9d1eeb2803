package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/internal/logqueue"
	"github.com/nosd-router/nosd/internal/version"
	"github.com/nosd-router/nosd/nosd"
)

const defaultStateDir = "/var/lib/nosd"

func runCommand() *cobra.Command {
	management := gnmi.Options{Version: version.String()}
	var level, format string
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the router in the foreground",
		Long: `Run the router in the foreground, in this network namespace.

It starts from the configuration that it last saved, unless the --config file has
changed since it was last read. When it stops, the data plane keeps forwarding and
the next run adopts it; "nosd reset" removes it.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			log, flush, err := newLogger(cmd.ErrOrStderr(), level, format)
			if err != nil {
				return err
			}
			defer flush()
			// Neither a closed terminal nor a closed log may stop a router.
			signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
			ctx, stop := untilSignalled(cmd.Context())
			defer stop()
			management.Logger = log
			spareThreads()
			saveMemory()
			return hintAtRoot(nosd.Run(ctx, nosd.Options{Management: management, Backends: backends}))
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&management.ConfigFile, "config", "", "the configuration `file`, in JSON or YAML")
	flags.StringVar(&management.StateDir, "state-dir", defaultStateDir, "the `folder` for the saved configuration and the gNMI socket")
	flags.StringVar(&management.Listen, "listen", "", "also serve gNMI on this TCP `address`")
	flags.StringVar(&management.TLS.CertFile, "tls-cert", "", "the certificate `file` for --listen")
	flags.StringVar(&management.TLS.KeyFile, "tls-key", "", "the private key `file` for --listen")
	flags.StringVar(&management.TLS.ClientCAFile, "tls-client-ca", "", "accept client certificates signed by the authorities in this `file`")
	flags.BoolVar(&management.Insecure, "insecure", false, "serve --listen without TLS or authentication")
	flags.StringVar(&management.MetricsListen, "metrics", "", "serve Prometheus metrics on this `address`")
	flags.StringVar(&level, "log-level", "info", "debug, info, warn or error")
	flags.StringVar(&format, "log-format", "text", "text or json")
	return cmd
}

func newLogger(out io.Writer, level, format string) (log *slog.Logger, flush func(), err error) {
	var threshold slog.Level
	if threshold.UnmarshalText([]byte(level)) != nil {
		return nil, nil, fmt.Errorf("--log-level %q: want debug, info, warn or error", level)
	}
	queue := logqueue.New(out, func(lines int64) { log.Warn("the log was not being read", "lines-lost", lines) })
	switch options := (&slog.HandlerOptions{Level: threshold}); format {
	case "text":
		log = slog.New(slog.NewTextHandler(queue, options))
	case "json":
		log = slog.New(slog.NewJSONHandler(queue, options))
	default:
		return nil, nil, fmt.Errorf("--log-format %q: want text or json", format)
	}
	return log, func() { queue.Flush(time.Second) }, nil
}

func hintAtRoot(err error) error {
	if errors.Is(err, os.ErrPermission) && os.Geteuid() != 0 {
		return fmt.Errorf("%w (this needs root)", err)
	}
	return err
}
