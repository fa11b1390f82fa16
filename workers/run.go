package workers

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/sluice/sluice/queue"
)

// start gives each job a goroutine. The scheduler runs the newest goroutine
// first, so each takes the earliest job not yet taken, and not a given one.
//
// It returns once all have begun. Were the next pull sent sooner, a stall of
// this process could start the jobs of several pulls together, above the pace.
func (c *consumer) start(ctx context.Context, jobs []*queue.Job) {
	c.running.Add(int64(len(jobs)))
	type task struct {
		ctx   context.Context
		job   *queue.Job
		lease *lease
	}
	// Prepared here, so that nothing that could block lies between taking a job
	// and calling its handler.
	tasks := make([]task, len(jobs))
	for i, job := range jobs {
		l := newLease(job)
		tasks[i] = task{c.outbox.hold(ctx, l), job, l}
	}
	var taken atomic.Int64
	var begun sync.WaitGroup
	begun.Add(len(tasks))
	for range tasks {
		go func() {
			slot := &tasks[taken.Add(1)-1]
			t := *slot
			*slot = task{} // or one slow handler would keep every body of its pull in memory
			begun.Done()
			c.handle(t.ctx, t.job, t.lease)
		}()
	}
	begun.Wait()
}

// handle runs the handler, and settles its job however the handler ends.
func (c *consumer) handle(ctx context.Context, job *queue.Job, l *lease) {
	var settlement queue.Settlement
	defer func() {
		if settlement.Outcome == 0 {
			text := "the handler called runtime.Goexit"
			if value := recover(); value != nil {
				text = fmt.Sprint("panic: ", value)
			}
			settlement = queue.Settlement{Outcome: queue.OutcomeRetry, Error: cut(text, maxErrorBytes)}
			c.log.Error("a handler did not return", "job", l.jobID, "cause", settlement.Error, "stack", string(debug.Stack()))
		}
		if settlement.Outcome == queue.OutcomeRelease {
			c.log.Warn("a handler was cancelled at the drain timeout; giving its job back", "job", l.jobID)
		}
		c.outbox.finish(l, settlement)
		c.running.Add(-1)
		c.changed.raise()
	}()
	result, err := c.handler(ctx, job)
	settlement = settlementOf(ctx, result, err)
}

// A signal wakes one listener. Raised with nobody listening, it stays raised.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// await checks ready now and whenever s is raised. It reports false if ctx ends first.
func (s signal) await(ctx context.Context, ready func() bool) bool {
	for ctx.Err() == nil {
		if ready() {
			return true
		}
		select {
		case <-s:
		case <-ctx.Done():
		}
	}
	return false
}
