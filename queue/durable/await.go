package durable

import (
	"context"
	"errors"
	"slices"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/sched"
)

// A watcher waits for a job to end. It is given the job as it ended, because by
// the time that is stored the job may be forgotten or replayed.
type watcher struct {
	ended  chan struct{} // closed once the rest is set
	view   sched.View
	stored point
}

// Await returns the job with the given id once it has ended.
func (q *Queue) Await(ctx context.Context, id string) (queue.Job, error) {
	var (
		seq   uint64
		w     *watcher // nil if there is nothing to wait for
		ended point
	)
	t, err := q.withTerm(func(t *term) error {
		seq = t.seal.seqOf(id)
		if v, err := t.sched.View(seq); err != nil || v.State.Ended() {
			return nil
		}
		if t.watching >= maxWaiters {
			return queue.ErrUnavailable.Withf("%d requests are waiting for a result, which is the limit", maxWaiters)
		}
		w = &watcher{ended: make(chan struct{})}
		ended = point{signal: w.ended, outage: t.outage}
		t.watchers[seq] = append(t.watchers[seq], w)
		t.watching++
		return nil
	})
	if err != nil {
		return queue.Job{}, err
	}
	if w == nil {
		return q.Job(ctx, id)
	}
	defer t.locked(func() { t.unwatch(seq, w) })

	if err := ended.wait(ctx); err != nil {
		return queue.Job{}, err
	}
	if err := w.stored.wait(ctx); err != nil {
		return queue.Job{}, err
	}
	if j, err := t.wholeJob(ctx, &w.view); !errors.Is(err, errMoved) {
		return j, err
	}
	return q.Job(ctx, id)
}

func (t *term) unwatch(seq uint64, w *watcher) {
	t.watching--
	t.watchers[seq] = slices.DeleteFunc(t.watchers[seq], func(other *watcher) bool { return other == w })
	if len(t.watchers[seq]) == 0 {
		delete(t.watchers, seq)
	}
}

func (t *term) jobEnded(seq uint64) {
	for _, w := range t.watchers[seq] {
		w.view, _ = t.sched.View(seq) // the job has only just ended, so it is there
		w.stored = t.commitPoint()
		close(w.ended)
	}
	delete(t.watchers, seq)
}
