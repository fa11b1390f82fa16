// Command sluice is the request shaper: its server, its client and its simulator.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, newRoot()))
}

// A failureError is an error of a command that was used rightly.
type failureError struct{ error }

// failing marks the errors of a command's work, to tell them from wrong usage.
func failing(work func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if err := work(cmd, args); err != nil {
			return failureError{err}
		}
		return nil
	}
}

// run returns the exit code: 0 on success, 1 on failure, 2 on wrong usage.
func run(ctx context.Context, root *cobra.Command) int {
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if _, failed := errors.AsType[failureError](err); failed {
		fmt.Fprintln(root.ErrOrStderr(), err)
		return 1
	}
	fmt.Fprintf(root.ErrOrStderr(), "%v\nRun '%s --help' for usage.\n", err, cmd.CommandPath())
	return 2
}
