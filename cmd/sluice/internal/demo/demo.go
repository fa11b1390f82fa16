// Package demo runs a real server under a made-up load, and draws what it does.
package demo

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/cmd/sluice/internal/api"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/shaper"
)

//go:embed sluice.yaml
var config []byte

// What the configuration defines.
const (
	queueName = "orders"
	limitName = "api"
)

// Command returns `sluice demo`.
func Command() *cobra.Command {
	var length time.Duration
	var port uint16
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Watch a server smooth a bursty load, with nothing to set up",
		Long: `Start a real server, send it a bursty load from four tenants, and draw arrivals against releases.

It listens on loopback only, reads no SLUICE_ variable, and keeps its data in a
temporary directory that it removes. The other commands work on it while it runs.`,
		Example:           "  sluice demo\n  sluice demo --for 30s --port 0",
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// The directory must go also when the terminal or the pipe is closed.
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGHUP)
			defer stop()
			signal.Ignore(syscall.SIGPIPE)
			return run(ctx, cmd.OutOrStdout(), cmd.ErrOrStderr(), port, length)
		},
	}
	cmd.Flags().Func("for", "stop after this `DURATION`, and not only at Ctrl-C", func(text string) (err error) {
		if length, err = units.ParseDuration(text); err == nil && length <= 0 {
			err = errors.New("it must be above zero")
		}
		return err
	})
	cmd.Flags().Uint16Var(&port, "port", 8080, "listen on this `PORT` if it is free, and otherwise on any")
	return cmd
}

func run(ctx context.Context, out, log io.Writer, port uint16, length time.Duration) (err error) {
	dir, err := os.MkdirTemp("", "sluice-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	settings := shaper.Settings{
		Config: filepath.Join(dir, "sluice.yaml"), DataDir: filepath.Join(dir, "data"),
		HTTPAddr: freeAddress(port), Namespace: "sluice", NATSAddr: "off", Fsync: "1s",
	}
	if err := os.WriteFile(settings.Config, config, 0o600); err != nil {
		return err
	}

	// The server outlives the load, so that the consumer can settle its last jobs.
	serving, stopServer := context.WithCancel(context.WithoutCancel(ctx))
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	warnings := slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelWarn})
	listening := make(chan string, 1)
	served := make(chan error, 1)
	go func() {
		served <- shaper.Serve(serving, settings, slog.New(addressHandler{warnings, listening}))
		stop()
	}()
	defer func() {
		stopServer()
		err = errors.Join(err, <-served)
	}()
	select {
	case address := <-listening:
		return play(ctx, out, "http://"+address, length, slog.New(warnings))
	case <-ctx.Done():
		return nil
	}
}

func freeAddress(port uint16) string {
	address := fmt.Sprint("127.0.0.1:", port)
	if listener, err := net.Listen("tcp", address); err != nil || listener.Close() != nil {
		return "127.0.0.1:0"
	}
	return address
}

// An addressHandler learns from the server's log where it listens.
type addressHandler struct {
	slog.Handler
	listening chan<- string
}

func (h addressHandler) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelInfo
}

func (h addressHandler) Handle(ctx context.Context, r slog.Record) error {
	if h.Handler.Enabled(ctx, r.Level) {
		return h.Handler.Handle(ctx, r)
	}
	for attr := range r.Attrs {
		if r.Message == "listening" && attr.Key == "http" {
			h.listening <- attr.Value.String()
		}
	}
	return nil
}

// play loads the server and shows it, from the moment that it is ready.
func play(ctx context.Context, out io.Writer, url string, length time.Duration, logger *slog.Logger) error {
	client, err := api.New(url, "", "")
	if err != nil {
		return err
	}
	for ready := false; !ready; {
		_, err := api.Get[struct{}](ctx, client, "/readyz")
		ready = err == nil
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(20 * time.Millisecond):
		}
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	if length > 0 {
		defer time.AfterFunc(length, stop).Stop()
	}
	t := newTally(time.Now())
	var load sync.WaitGroup
	var consumed error
	load.Go(func() { produce(ctx, client, t) })
	load.Go(func() { consumed = consume(ctx, client, t, logger); stop() })
	err = watch(ctx, out, client, t, url)
	stop()
	load.Wait()
	if errors.Is(err, syscall.EPIPE) {
		return nil // as in `sluice demo | head`
	}
	fmt.Fprintln(out, t.snapshot(time.Now()).summary())
	return errors.Join(err, consumed)
}
