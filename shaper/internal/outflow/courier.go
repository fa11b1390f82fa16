package outflow

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

const (
	maxPull  = 256
	pullWait = time.Minute
	// Once a runner is told to stop, deliveries under way have deliverGrace to
	// finish, and their settlements have until settleGrace to be stored.
	deliverGrace = 5 * time.Second
	settleGrace  = 7 * time.Second
)

// A courier pulls a queue's jobs, keeps their leases while they are being
// delivered, and settles them.
type courier struct {
	Queue
	log     *slog.Logger
	trouble trouble
	// delivering and settling outlast the runner's context.
	delivering, settling context.Context
	running              sync.WaitGroup
}

// newCourier returns a courier, and a function that waits for what it has begun.
func newCourier(ctx context.Context, q Queue) (c *courier, finish func()) {
	c = &courier{Queue: q, log: q.logger()}
	c.trouble = trouble{logger: c.log, failing: "a delivery failed", works: "a delivery succeeded again"}
	delivering, stopDelivering := outlive(ctx, deliverGrace)
	settling, stopSettling := outlive(ctx, settleGrace)
	c.delivering, c.settling = delivering, settling
	return c, func() {
		c.running.Wait()
		stopDelivering()
		stopSettling()
	}
}

// pull returns the next jobs, or none after a wait.
func (c *courier) pull(ctx context.Context, most int, wait time.Duration) []queue.Job {
	jobs, err := c.Jobs.Pull(ctx, durable.Pull{Max: min(most, maxPull), Wait: wait})
	if err != nil {
		wake.Sleep(ctx, retryPause) // the queue logs why it is unavailable
	}
	return jobs
}

// carry runs deliver and settles the job as it says.
func (c *courier) carry(job *queue.Job, deliver func(context.Context) queue.Settlement) {
	ctx, cancel := context.WithCancel(c.delivering)
	defer cancel()
	extender := time.AfterFunc(job.LeaseFor/3, func() { c.keepLease(ctx, job, cancel) })
	defer extender.Stop()

	began := time.Now()
	s := deliver(ctx)
	switch {
	case s.Outcome == queue.OutcomeDone:
		c.trouble.end()
	case ctx.Err() != nil && s.Downstream != queue.DownstreamUp && s.Downstream != queue.DownstreamBusy:
		s = queue.Settlement{Outcome: queue.OutcomeRelease} // cut short from this side
	default:
		// What is quoted came from the receiver, which may repeat the payload. The job keeps it, and the log does not.
		cause, _, _ := strings.Cut(s.Error, `"`)
		c.trouble.begin(strings.TrimRight(cause, ": "))
	}
	c.Metrics.delivered(c.Name, s.Outcome, time.Since(began))
	s.Lease = job.Lease
	err := c.settle(c.settling, s)
	if errors.Is(err, queue.ErrStorageFull) || errors.Is(err, queue.ErrBodyTooLarge) {
		s.Result, s.Error = nil, "the result was not kept: "+err.Error()
		err = c.settle(c.settling, s)
	}
	if err != nil {
		c.log.Warn("a delivery could not be settled; its job may be delivered again", "job", job.ID, "cause", err)
	}
}

// keepLease extends a lease until ctx ends, and calls lost if it cannot.
func (c *courier) keepLease(ctx context.Context, job *queue.Job, lost func()) {
	for ctx.Err() == nil {
		if c.settle(ctx, queue.Settlement{Lease: job.Lease, Outcome: queue.OutcomeExtend}) != nil {
			lost()
		}
		wake.Sleep(ctx, job.LeaseFor/3)
	}
}

// settle waits out a queue that is unavailable.
func (c *courier) settle(ctx context.Context, s queue.Settlement) error {
	for {
		refusals, err := c.Jobs.Settle(ctx, s)
		if err == nil {
			return refusals[0]
		}
		if !wake.Sleep(ctx, retryPause) {
			return err
		}
	}
}
