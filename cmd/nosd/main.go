// Command nosd is the router daemon, with its demo and its built-in plugins.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/internal/lab/demo"
	"github.com/nosd-router/nosd/internal/version"
	"github.com/nosd-router/nosd/nosd"
)

// Each back end and each further command adds itself from a file of its own.
var (
	backends []nosd.Backend
	root     = &cobra.Command{
		Use:           "nosd",
		Short:         "A router that keeps forwarding through failures",
		Version:       version.String(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
)

func main() {
	root.AddCommand(runCommand(), checkCommand(), resetCommand(), versionCommand(), demo.Command())
	if err := root.ExecuteContext(context.Background()); err != nil {
		fmt.Fprintln(os.Stderr, "nosd:", err)
		os.Exit(1)
	}
}

// untilSignalled ends a context at the first signal. A second one kills.
func untilSignalled(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}
