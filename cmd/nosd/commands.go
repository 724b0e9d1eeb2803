package main

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/internal/version"
	"github.com/nosd-router/nosd/nosd"
)

func checkCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "check FILE",
		Short: "Validate a configuration, without privileges",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			device, err := config.Load(args[0])
			if err != nil {
				return err
			}
			if err := nosd.Check(device, backends); err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), "the configuration is valid")
			return err
		},
	}
}

func resetCommand() *cobra.Command {
	var stateDir string
	cmd := &cobra.Command{
		Use:   "reset",
		Short: "Remove the data plane that a stopped daemon has left forwarding",
		Long: `Remove the data plane that a stopped daemon has left forwarding. Run it in that
daemon's network namespace. The saved configuration and the addresses stay.`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return hintAtRoot(nosd.Reset(stateDir, backends)) },
	}
	cmd.Flags().StringVar(&stateDir, "state-dir", defaultStateDir, "the daemon's state `folder`")
	return cmd
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "nosd %s (%s, %s/%s)\n", version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
			return err
		},
	}
}
