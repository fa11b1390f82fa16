// Package outflow joins a queue to systems that know nothing of Sluice. A
// [Pusher] sends its jobs to an HTTP server, a [Relay] publishes them to a
// JetStream subject, and a [Source] takes them from a JetStream stream.
//
// Each runs beside the queue's owner, and waits out whatever is unavailable.
// Delivery is at least once, under an id that stays the same on every try.
package outflow

import (
	"context"
	"log/slog"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/connections"
)

const (
	retryPause  = 200 * time.Millisecond // before a failed request to the queue or to NATS is made again
	remindEvery = time.Minute
)

// A Runner works on a queue until ctx ends. It then finishes or gives back what
// it has begun, so the queue must stay open until Run returns.
type Runner interface {
	Run(ctx context.Context, q Queue)
}

// A Queue is what a [Runner] works on.
type Queue struct {
	Name    string
	Config  queue.Config
	Jobs    Jobs
	Logger  *slog.Logger // default slog.Default
	Metrics *Metrics     // optional
	// OnSource, if set, hears what a source holds back. It must be quick.
	OnSource func(queue.SourceStatus)

	Connections *connections.Budget // for those that a runner opens; optional
}

// Jobs is the part of a [durable.Queue] that runners use.
type Jobs interface {
	// Submit must refuse a job if it has refused an earlier one of its key, in the same call, for lack of room.
	Submit(ctx context.Context, subs ...queue.Submission) []queue.Admission
	Pull(ctx context.Context, pull durable.Pull) ([]queue.Job, error)
	Settle(ctx context.Context, settlements ...queue.Settlement) ([]error, error)
}

func (q *Queue) logger() *slog.Logger {
	if q.Logger == nil {
		return slog.With("queue", q.Name)
	}
	return q.Logger.With("queue", q.Name)
}

// outlive returns a context that ends the given time after ctx does.
func outlive(ctx context.Context, grace time.Duration) (context.Context, context.CancelFunc) {
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		wake.Sleep(longer, grace)
		cancel()
	})
	return longer, func() {
		stop()
		cancel()
	}
}
