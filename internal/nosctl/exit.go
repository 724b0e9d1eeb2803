package nosctl

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	exitFailed = iota + 1
	exitUsage
	exitUnreachable
	exitDenied
	exitNotFound
	exitDiffers
)

const exitCodes = `Exit codes:
  0  done
  1  failed, or refused by the daemon
  2  the command line is wrong
  3  the daemon cannot be reached, or did not answer in time
  4  the login was refused, or the user is read-only
  5  there is nothing at that path, or no such route or commit
  6  config diff --exit-code found differences`

// exitError is an error with an exit code of its own.
type exitError struct {
	error
	code int
}

// usageError reports a command line that is wrong.
func usageError(format string, args ...any) error {
	return exitError{fmt.Errorf(format, args...), exitUsage}
}

// Execute runs a root command, prints its error, and returns its exit code.
func Execute(ctx context.Context, root *cobra.Command) int {
	started := false
	prepare(root, &started)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	code, message := classify(err)
	if !started {
		code = exitUsage
	}
	for line := range strings.Lines(message) {
		root.PrintErrln("nosctl: " + printable(strings.TrimSuffix(line, "\n")))
	}
	if code == exitUsage {
		root.PrintErrf("See '%s --help'.\n", cmd.CommandPath())
	}
	return code
}

// prepare has each command tell when it starts, since any error before that is
// about the command line. It also makes a group refuse a word that it lacks,
// for which cobra would print its help and succeed.
func prepare(cmd *cobra.Command, started *bool) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	} else if cmd.HasParent() && cmd.HasSubCommands() && cmd.Run == nil {
		cmd.Args = cobra.NoArgs
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	for _, child := range cmd.Commands() {
		prepare(child, started)
	}
}

func classify(err error) (code int, message string) {
	if exit, ok := errors.AsType[exitError](err); ok {
		return exit.code, err.Error()
	}
	s, _ := status.FromError(err)
	switch s.Code() {
	case codes.Unavailable:
		return exitUnreachable, "cannot reach the daemon: " + rootCause(s.Message())
	case codes.DeadlineExceeded:
		return exitUnreachable, "the daemon did not answer within --timeout; a change may still have been made"
	case codes.Unauthenticated, codes.PermissionDenied:
		return exitDenied, s.Message()
	case codes.NotFound:
		return exitNotFound, s.Message()
	}
	return exitFailed, s.Message()
}

// rootCause strips the layers in which gRPC wraps a failure to connect.
func rootCause(message string) string {
	for _, layer := range []string{"connection error: desc = \"", "transport: ", "Error while dialing: "} {
		message = strings.TrimPrefix(message, layer)
	}
	return strings.TrimSuffix(message, `"`)
}
