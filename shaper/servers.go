package shaper

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

// leaveAfter is how long a link stays on a server that it cannot use, before it tries the next.
const leaveAfter = time.Second

// inspectNATS holds the configuration against what only NATS can tell, once it is
// reached. From then on a goroutine of the group watches each link.
func (a *assembly) inspectNATS(ctx context.Context, group *errgroup.Group) error {
	if !a.nats.await(ctx) {
		return nil
	}
	queues := a.file.Load().Queues
	if err := checkBodies(queues, a.nats.api.MaxPayload()); err != nil {
		return err
	}
	for _, l := range a.nats.links() {
		if err := a.nats.storage.CheckServer(l.Conn); err != nil {
			return err
		}
		group.Go(func() error {
			a.nats.watchServer(ctx, l, a.logger)
			return nil
		})
	}
	if err := a.nats.checkApart(ctx, queues); err != nil {
		return err
	}
	reportRemoved(ctx, a.nats.storage, queues, a.logger)
	return nil
}

// checkApart returns an error if a stream across a leaf link would store the frames of one of the queues.
func (b *broker) checkApart(ctx context.Context, queues map[string]queue.Config) error {
	// A stream that is found once could be one that was changing leader.
	for found := 0; ; {
		err := b.storage.CheckApart(ctx, slices.Sorted(maps.Keys(queues)))
		switch {
		case err == nil:
			return nil
		case errors.Is(err, durable.ErrSharedSubject):
			found++
			if found == 2 {
				return err
			}
		case !wake.Sleep(ctx, time.Second): // the queues log why JetStream does not answer
			return nil
		}
	}
}

// watchServer checks each server that a link lands on, until ctx ends. While
// the link is on one that cannot be used, the node is unready and tries the others.
func (b *broker) watchServer(ctx context.Context, l *link, logger *slog.Logger) {
	for refused, warned := "", ""; ; {
		select {
		case <-l.landed:
		case <-ctx.Done():
			return
		}
		err := b.storage.CheckServer(l.Conn)
		if err == nil {
			refused = ""
			l.unfit.Store(nil)
			if version := l.ConnectedServerVersion(); l == b.logs && version != warned && streams.Older(version, streams.AdvisedVersion) {
				warned = version
				logger.Warn("this version of the NATS server has known ways to lose messages in a crash", "version", version, "advised", streams.AdvisedVersion)
			}
			continue
		}
		l.unfit.Store(&err)
		if err.Error() != refused {
			refused = err.Error()
			logger.Error("this NATS server cannot be used, and the node tries the others", "cause", err)
		}
		if wake.Sleep(ctx, leaveAfter) {
			_ = l.ForceReconnect() // fails only once the connection is closed
		}
	}
}
