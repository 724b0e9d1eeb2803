package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/plugins"
)

// builtins are the plugins in this program. Each adds itself from a file of its own.
var builtins = map[string]plugins.Func{}

func init() {
	root.AddCommand(&cobra.Command{
		Use:    "plugin NAME",
		Short:  "Run a built-in plugin; the daemon does this itself",
		Args:   cobra.ExactArgs(1),
		Hidden: true,
		RunE: func(_ *cobra.Command, args []string) error {
			run := builtins[args[0]]
			if run == nil {
				return fmt.Errorf("there is no built-in plugin %q", args[0])
			}
			// Started from /proc/self/exe, it would be "exe" to top and ps.
			_ = os.WriteFile("/proc/self/comm", []byte("nosd-"+args[0]), 0)
			saveMemory()
			plugins.Serve(run)
			return nil
		},
	})
}
