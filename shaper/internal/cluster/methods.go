package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

// statusWithin is how long Status waits for an owner.
const statusWithin = time.Second

var awaitMethod = define(method[string, queue.Job]{
	name: "await", waits: true,
	run: func(ctx context.Context, local *durable.Queue, id string) (queue.Job, error) {
		return local.Await(ctx, id)
	},
})

// Await is [durable.Queue.Await].
func (q *Queue) Await(ctx context.Context, id string) (queue.Job, error) {
	return awaitMethod.call(ctx, q, id)
}

var jobMethod = define(method[string, queue.Job]{
	name: "job",
	run: func(ctx context.Context, local *durable.Queue, id string) (queue.Job, error) {
		return local.Job(ctx, id)
	},
})

// Job is [durable.Queue.Job].
func (q *Queue) Job(ctx context.Context, id string) (queue.Job, error) {
	return jobMethod.call(ctx, q, id)
}

var cancelMethod = define(method[string, queue.Job]{
	name: "cancel",
	run: func(ctx context.Context, local *durable.Queue, id string) (queue.Job, error) {
		return local.Cancel(ctx, id)
	},
})

// Cancel is [durable.Queue.Cancel].
func (q *Queue) Cancel(ctx context.Context, id string) (queue.Job, error) {
	return cancelMethod.call(ctx, q, id)
}

var repeatsMethod = define(method[[]queue.Submission, []bool]{
	name: "repeats",
	run: func(ctx context.Context, local *durable.Queue, subs []queue.Submission) ([]bool, error) {
		return local.Repeats(ctx, subs)
	},
})

// Repeats is [durable.Queue.Repeats].
func (q *Queue) Repeats(ctx context.Context, subs []queue.Submission) ([]bool, error) {
	return repeatsMethod.call(ctx, q, subs)
}

type listing[T any] struct {
	Items  []T
	Cursor string
}

var jobsMethod = define(method[durable.Page, listing[queue.Job]]{
	name: "jobs",
	run: func(ctx context.Context, local *durable.Queue, page durable.Page) (out listing[queue.Job], err error) {
		out.Items, out.Cursor, err = local.Jobs(ctx, page)
		return out, err
	},
})

// Jobs is [durable.Queue.Jobs].
func (q *Queue) Jobs(ctx context.Context, page durable.Page) (jobs []queue.Job, cursor string, err error) {
	out, err := jobsMethod.call(ctx, q, page)
	return out.Items, out.Cursor, err
}

var keysMethod = define(method[durable.Page, listing[queue.KeyStatus]]{
	name: "keys",
	run: func(ctx context.Context, local *durable.Queue, page durable.Page) (out listing[queue.KeyStatus], err error) {
		out.Items, out.Cursor, err = local.Keys(ctx, page)
		return out, err
	},
})

// Keys is [durable.Queue.Keys].
func (q *Queue) Keys(ctx context.Context, page durable.Page) (keys []queue.KeyStatus, cursor string, err error) {
	out, err := keysMethod.call(ctx, q, page)
	return out.Items, out.Cursor, err
}

type pausing struct {
	Target queue.Target
	Paused bool
}

var pauseMethod = define(method[pausing, nothing]{
	name: "pause",
	run: func(ctx context.Context, local *durable.Queue, in pausing) (nothing, error) {
		return nothing{}, local.SetPaused(ctx, in.Target, in.Paused)
	},
})

// SetPaused is [durable.Queue.SetPaused].
func (q *Queue) SetPaused(ctx context.Context, target queue.Target, paused bool) error {
	_, err := pauseMethod.call(ctx, q, pausing{target, paused})
	return err
}

type overriding struct {
	Target   queue.Target
	Override queue.Override
	Reset    bool
}

var overrideMethod = define(method[overriding, nothing]{
	name: "override",
	run: func(ctx context.Context, local *durable.Queue, in overriding) (nothing, error) {
		return nothing{}, local.Override(ctx, in.Target, in.Override, in.Reset)
	},
})

// Override is [durable.Queue.Override].
func (q *Queue) Override(ctx context.Context, target queue.Target, o queue.Override, reset bool) error {
	_, err := overrideMethod.call(ctx, q, overriding{target, o, reset})
	return err
}

var purgeMethod = define(method[queue.Scope, int]{
	name: "purge", once: true,
	run: func(ctx context.Context, local *durable.Queue, scope queue.Scope) (int, error) {
		return local.Purge(ctx, scope)
	},
})

// Purge is [durable.Queue.Purge].
func (q *Queue) Purge(ctx context.Context, scope queue.Scope) (int, error) {
	return purgeMethod.call(ctx, q, scope)
}

var replayMethod = define(method[queue.Scope, int]{
	name: "replay", once: true,
	run: func(ctx context.Context, local *durable.Queue, scope queue.Scope) (int, error) {
		return local.Replay(ctx, scope)
	},
})

// Replay is [durable.Queue.Replay].
func (q *Queue) Replay(ctx context.Context, scope queue.Scope) (int, error) {
	return replayMethod.call(ctx, q, scope)
}

var statusMethod = define(method[nothing, queue.Status]{
	name: "status",
	run: func(_ context.Context, local *durable.Queue, _ nothing) (queue.Status, error) {
		return local.Status(), nil
	},
	complete: func(q *Queue, status queue.Status) queue.Status {
		if source := q.source.Load(); source != nil {
			status.Source = *source
		}
		return status
	},
})

// SetSource sets what the queue's status says of its source, while this node is its owner.
func (q *Queue) SetSource(status queue.SourceStatus) { q.source.Store(&status) }

// Status is [durable.Queue.Status] with the owner's name. It may ask another
// node, and calls the queue unavailable if there is no answer within a second.
func (q *Queue) Status() queue.Status {
	ctx, cancel := context.WithTimeout(context.Background(), statusWithin)
	defer cancel()
	status, err := statusMethod.call(ctx, q, nothing{})
	r := q.route.Load()
	if errors.Is(err, context.DeadlineExceeded) {
		if err = q.Ready(); err == nil {
			err = queue.ErrUnavailable.Withf("the queue's owner does not answer")
		}
	}
	if err != nil {
		status = queue.Status{Name: q.name, Bottleneck: queue.BottleneckUnavailable, Problem: refusalOf(err).Detail}
	}
	status.Owner = r.owner
	return status
}
