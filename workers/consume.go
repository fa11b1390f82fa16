package workers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// The stages of a drain, in order.
const (
	pullGrace           = 250 * time.Millisecond // for the outstanding pull to be answered
	defaultDrainTimeout = 30 * time.Second       // for handlers to finish
	cancelGrace         = 5 * time.Second        // for cancelled handlers to return
	flushTimeout        = 10 * time.Second       // for the last settlements to be stored
)

// ConsumeOptions tunes [Client.Consume]. A zero field takes its default.
type ConsumeOptions struct {
	// Concurrency is how many handlers may run at once. The default is 1.
	Concurrency int
	// DrainTimeout is how long running handlers may go on once the consumer
	// stops, before their contexts are cancelled. The default is 30 seconds.
	DrainTimeout time.Duration
	// Logger hears of outages, panics and lost leases. The default is [slog.Default].
	Logger *slog.Logger
}

// Consume runs h on the jobs of a queue until ctx ends, waiting out any time
// that Sluice is unavailable. It stops early only at an error that waiting does
// not cure, such as [queue.ErrUnknownQueue] or a closed NATS connection, and
// returns that error.
//
// Either way it drains first. It pulls no more, gives back jobs that arrive too
// late to start, and lets handlers run for DrainTimeout. It then cancels them,
// and gives back, with no attempt used, the job of each that returns a plain
// error or its context's. Last, it sends the remaining settlements. All this
// takes at most 15 seconds more than DrainTimeout.
//
// The end of ctx is not an error. Consume returns nil if every job was settled
// or given back, and otherwise says how many were left for their leases to lapse.
func (c *Client) Consume(ctx context.Context, queueName string, h Handler, opts ConsumeOptions) error {
	switch err := checkQueueName(queueName); {
	case err != nil:
		return err
	case h == nil:
		return queue.ErrInvalid.Withf("the handler is nil")
	case opts.Concurrency < 0:
		return queue.ErrInvalid.Withf("Concurrency must be 0 or more, not %d", opts.Concurrency)
	case opts.DrainTimeout < 0:
		return queue.ErrInvalid.Withf("DrainTimeout must be 0 or more, not %s", opts.DrainTimeout)
	}
	run := &consumer{
		transport: c.transport, queueName: queueName, handler: h,
		concurrency:  cmp.Or(opts.Concurrency, 1),
		drainTimeout: min(cmp.Or(opts.DrainTimeout, defaultDrainTimeout), units.MaxDuration),
		log:          cmp.Or(opts.Logger, slog.Default()).With("queue", queueName),
		changed:      newSignal(),
	}
	run.outbox = newOutbox(run.changed)
	return run.consume(ctx)
}

// A consumer is one call of Consume.
type consumer struct {
	transport    transport
	queueName    string
	handler      Handler
	concurrency  int
	drainTimeout time.Duration
	log          *slog.Logger

	outbox  *outbox
	running atomic.Int64 // handlers; one leaves the count only after its settlement is in the outbox
	// changed is raised when running or the outbox shrinks. It has one listener
	// at a time: the pull loop, and after it the drain.
	changed signal
}

func (c *consumer) consume(ctx context.Context) error {
	// Each activity has a context of its own, because each ends at its own stage.
	detached := context.WithoutCancel(ctx)
	active, stop := context.WithCancel(ctx)
	defer stop()
	pulling, abandonPull := context.WithCancel(detached)
	defer abandonPull()
	handling, cancelHandlers := context.WithCancelCause(detached)
	defer cancelHandlers(errDrainTimeout)
	settling, stopSettling := context.WithCancel(detached)
	defer stopSettling()

	var fault error
	var once sync.Once
	fail := func(err error) {
		once.Do(func() { fault = err })
		stop()
	}
	p := c.transport.newPuller(c.queueName)
	defer p.close()
	s := newSettler(c.transport, c.queueName, c.outbox, c.log, fail)
	var pulled, settled sync.WaitGroup
	settled.Go(func() { s.run(settling) })
	pulled.Go(func() {
		if err := c.pullLoop(active, pulling, handling, p); err != nil {
			fail(err)
		}
	})

	<-active.Done()
	droppedBefore := c.outbox.droppedSoFar()
	defer time.AfterFunc(pullGrace, abandonPull).Stop()
	defer time.AfterFunc(c.drainTimeout, func() { cancelHandlers(errDrainTimeout) }).Stop()
	patience, cancel := context.WithTimeout(detached, c.drainTimeout+cancelGrace)
	defer cancel()
	pulled.Wait()
	c.changed.await(patience, func() bool { return c.running.Load() == 0 })

	flushing, cancel := context.WithTimeout(detached, flushTimeout)
	defer cancel()
	c.changed.await(flushing, func() bool { return c.outbox.unsentNow() == 0 })
	stopSettling()
	settled.Wait()
	return errors.Join(fault, c.leftOver(droppedBefore))
}

func (c *consumer) leftOver(droppedBefore int) error {
	running := c.running.Load()
	unsettled := c.outbox.unsentNow() + c.outbox.droppedSoFar() - droppedBefore
	if running == 0 && unsettled == 0 {
		return nil
	}
	return fmt.Errorf("the drain of queue %s left jobs whose leases will lapse: %d with a handler still running, %d with a settlement not stored",
		c.queueName, running, unsettled)
}

// pullLoop pulls while active lasts, and returns the error that stopped it sooner.
func (c *consumer) pullLoop(active, pulling, handling context.Context, p puller) error {
	down := outage{log: c.log, verb: wire.VerbPull}
	free := func() int { return c.concurrency - int(c.running.Load()) }
	for c.changed.await(active, func() bool { return free() > 0 && !c.outbox.full() }) {
		jobs, err := c.pull(pulling, p, min(free(), wire.MaxBatch))
		switch {
		case active.Err() != nil:
			for _, job := range jobs {
				c.outbox.finish(newLease(job), queue.Settlement{Outcome: queue.OutcomeRelease})
			}
		case err == nil:
			c.start(handling, jobs)
			down.end()
		case transient(err):
			down.pause(active, err)
		default:
			return err
		}
	}
	return nil
}

func (c *consumer) pull(ctx context.Context, p puller, most int) ([]*queue.Job, error) {
	data, err := wire.Marshal(wire.PullRequest{Max: &most, Wait: units.FormatDuration(p.wait())})
	if err != nil {
		return nil, err
	}
	if data, err = p.pull(ctx, data); err != nil {
		return nil, err
	}
	response, err := decode[wire.PullResponse](c.transport, wire.VerbPull, c.queueName, data)
	if err != nil {
		return nil, err
	}
	jobs := make([]*queue.Job, len(response.Jobs))
	for i, job := range response.Jobs {
		if job == nil || job.Lease == "" {
			return nil, notSluice(c.transport.where(wire.VerbPull, c.queueName), data)
		}
		jobs[i] = new(job.Job())
	}
	return jobs, nil
}
