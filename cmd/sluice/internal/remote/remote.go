// Package remote holds the commands that talk to a running Sluice.
//
// Wrong usage is found in a command's Args, flags or PreRunE. What its RunE
// returns is a failure.
package remote

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/cmd/sluice/internal/api"
	"github.com/sluice/sluice/cmd/sluice/internal/terminal"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const defaultURL = "http://127.0.0.1:8080"

// Using returns the commands of producers and consumers.
func Using() []*cobra.Command { return []*cobra.Command{newSubmit(), newWork(), newCheck()} }

// Looking returns the commands that change nothing.
func Looking() []*cobra.Command {
	return []*cobra.Command{newQueues(), newJobs(), newKeys(), newLimits(), newNodes()}
}

// Operating returns the commands that steer queues and limits.
func Operating() []*cobra.Command {
	return []*cobra.Command{newPause(), newResume(), newCancel(), newPurge(), newReplay(), newOverride(), newReset()}
}

// A session is one run of a command.
type session struct {
	ctx      context.Context
	client   *api.Client
	out, log io.Writer
	json     bool
}

// connected gives cmd the flags that all of these commands have, and its work.
func connected(cmd *cobra.Command, work func(s *session, args []string) error) *cobra.Command {
	flags := cmd.Flags()
	flags.SortFlags = false
	asJSON := flags.Bool("json", false, "write JSON, for programs")
	flags.String("url", "", "the server's `URL`, by default "+defaultURL+" [SLUICE_URL]")
	flags.String("ca-file", "", "a PEM `FILE` of the authorities that vouch for an https server [SLUICE_CA_FILE]")
	cmd.Long = cmp.Or(cmd.Long, cmd.Short+".") + "\n\nIf the server wants a token, put it in SLUICE_TOKEN."
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := clientOf(cmd)
		if err == nil {
			err = work(&session{cmd.Context(), client, cmd.OutOrStdout(), cmd.ErrOrStderr(), *asJSON}, args)
		}
		if err != nil {
			return errors.New(terminal.Escape(err.Error()) + advice(err))
		}
		return nil
	}
	return cmd
}

func clientOf(cmd *cobra.Command) (*api.Client, error) {
	setting := func(flag, variable string) string {
		return strings.TrimSpace(cmp.Or(cmd.Flag(flag).Value.String(), os.Getenv(variable)))
	}
	return api.New(cmp.Or(setting("url", "SLUICE_URL"), defaultURL), os.Getenv("SLUICE_TOKEN"), setting("ca-file", "SLUICE_CA_FILE"))
}

// advice says what to do about an error. The client keeps a network's error as text only.
func advice(err error) string {
	switch text := err.Error(); {
	case errors.Is(err, queue.ErrUnauthorized):
		return "\nPut a token in SLUICE_TOKEN."
	case errors.Is(err, queue.ErrUnavailable) && strings.Contains(text, "x509:"):
		return "\nName the certificate's authority with --ca-file or SLUICE_CA_FILE."
	case errors.Is(err, queue.ErrUnavailable) && strings.Contains(text, "cannot reach"):
		return "\nStart a server with 'sluice serve', or name one with --url or SLUICE_URL."
	}
	return ""
}

// writeJSON writes v on one line.
func writeJSON[T any](w io.Writer, v T) error {
	text, err := safeJSON(v)
	if err == nil {
		_, err = io.WriteString(w, text+"\n")
	}
	return err
}

func safeJSON[T any](v T) (string, error) {
	data, err := wire.Marshal(v)
	return terminal.Escape(strings.TrimSpace(string(data))), err
}

// present writes the server's answer whole for a program, or as draw lays it out for a person.
func present[T any](s *session, answer json.RawMessage, draw func(*terminal.Table, *T)) error {
	if s.json {
		return writeJSON(s.out, answer)
	}
	var v T
	if err := json.Unmarshal(answer, &v); err != nil {
		return fmt.Errorf("the server's answer is not understood: %w", err)
	}
	var table terminal.Table
	draw(&table, &v)
	return table.Flush(s.out)
}

// get presents what a route holds.
func get[T any](s *session, path string, draw func(*terminal.Table, *T)) error {
	answer, err := api.Get[json.RawMessage](s.ctx, s.client, path)
	if err != nil {
		return err
	}
	return present(s, answer, draw)
}

// post presents a route's answer to a request.
func post[Body, T any](s *session, path string, body Body, draw func(*terminal.Table, *T)) error {
	answer, err := api.Post[json.RawMessage](s.ctx, s.client, path, body)
	if err != nil {
		return err
	}
	return present(s, answer, draw)
}
