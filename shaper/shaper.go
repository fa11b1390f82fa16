// Package shaper is Sluice assembled: the configuration, the queues and limits,
// their HTTP and NATS interfaces, and the gateway. It is what `sluice serve` runs.
package shaper

import (
	"context"
	"errors"
	"log/slog"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/shaper/internal/watch"
)

// Serve runs a node until ctx ends. It then answers the requests under way,
// stores what they wrote, and returns nil. It waits for a NATS that is not up,
// and follows changes of the configuration file. A nil logger stands for
// [Settings.Logger] on standard error.
func Serve(ctx context.Context, s Settings, logger *slog.Logger) (err error) {
	if err = s.fillDefaults(); err == nil && logger == nil {
		logger, err = s.Logger(os.Stderr)
	}
	if err != nil {
		return err
	}
	p, settingsErr := s.parse(ctx, logger)
	watched := watch.New(s.Config) // before the file is read, so that no change falls in between
	file, err := s.load()
	if err := errors.Join(settingsErr, err); err != nil {
		return err
	}
	a := &assembly{settings: &s, parsed: &p, logger: logger}
	defer func() { err = errors.Join(err, a.close()) }()
	if err := a.open(ctx, file); err != nil {
		return err
	}
	return a.run(ctx, watched)
}

// run serves until ctx ends or a part fails.
func (a *assembly) run(ctx context.Context, watched *watch.File) error {
	group, ctx := errgroup.WithContext(ctx)
	drainAPI := a.serveAPI(ctx, group)
	a.front.serve(ctx, group)
	a.queues.runOutflow(a.file.Load())
	a.logger.Info("listening", "http", a.listener.Addr().String(), "nats", a.nats.where, "config", a.settings.Config)
	group.Go(func() error {
		defer a.queues.stopOutflow()
		a.follow(ctx, group, watched)
		return nil
	})
	group.Go(func() error {
		a.awaitStart(ctx)
		return nil
	})
	group.Go(func() error { return a.inspectNATS(ctx, group) })
	if a.settings.NATSURL != "" {
		group.Go(func() error {
			warnOfUnsharedLimits(ctx, a.node, func() bool { return len(a.file.Load().Limits) > 0 && !a.limits.Shared() }, a.logger)
			return nil
		})
	}

	<-ctx.Done()
	a.logger.Info("shutting down")
	a.node.Leave()
	a.svc.Drain()
	stopAPI := drainAPI()
	defer stopAPI()
	a.subjects.Close()
	return group.Wait()
}
