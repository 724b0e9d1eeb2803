// Nosctl shows and changes what a nosd router does.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/nosd-router/nosd/internal/nosctl"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends a command that does not heed the first.
	context.AfterFunc(ctx, stop)
	os.Exit(nosctl.Execute(ctx, nosctl.Command()))
}
