package durable

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/sched"
)

// job returns what can be told of a job without reading the log. It needs no lock.
func (t *term) job(v *sched.View, timeOfDay func(int64) time.Time) queue.Job {
	j := queue.Job{
		ID: t.seal.id(v.Seq), Seq: v.Seq, Queue: t.q.name, Key: v.Key, State: v.State,
		Cost: v.Cost, Priority: v.Priority, Deferrable: v.Flags&record.Deferrable != 0, Attempt: int(v.Attempt),
		Duplicate: v.Duplicate, Position: v.Position, ETA: timeOfDay(v.ETA), CreatedAt: timeOfDay(v.Created),
	}
	if v.State.Ended() {
		j.EndedAt = timeOfDay(v.At)
	}
	return j
}

// wholeJob reads a job's payload and notes as well.
func (t *term) wholeJob(ctx context.Context, v *sched.View) (queue.Job, error) {
	j := t.job(v, t.clock.timeOfDay())
	var parts [3][]byte
	for i, ref := range [...]record.Ref{v.Payload, v.Notes[record.Result], v.Notes[record.LastError]} {
		var err error
		if parts[i], err = t.bytesAt(ctx, ref); err != nil {
			return queue.Job{}, err
		}
	}
	j.Result, j.LastError = parts[1], string(parts[2])
	if v.Payload.Len == 0 {
		return j, nil
	}
	err := t.decode(&j, parts[0], v.Payload)
	return j, err
}

// Job returns the job with the given id.
func (q *Queue) Job(ctx context.Context, id string) (queue.Job, error) {
	for {
		var owner *term
		var v sched.View
		err := q.do(ctx, func(t *term) (err error) {
			owner = t
			v, err = t.sched.View(t.seal.seqOf(id))
			return err
		})
		if err != nil {
			return queue.Job{}, err
		}
		if j, err := owner.wholeJob(ctx, &v); !errors.Is(err, errMoved) {
			return j, err
		}
	}
}

// Await returns the job with the given id once it has ended.
func (q *Queue) Await(ctx context.Context, id string) (queue.Job, error) {
	t, err := q.lock()
	if err != nil {
		return queue.Job{}, err
	}
	seq := t.seal.seqOf(id)
	if v, err := t.sched.View(seq); err != nil || v.State.Ended() {
		q.mu.Unlock()
		return q.Job(ctx, id)
	}
	if t.watching >= maxWaiters {
		q.mu.Unlock()
		return queue.Job{}, queue.ErrUnavailable.Withf("%d requests are waiting for a result, which is the limit", maxWaiters)
	}
	ended, outage := make(chan struct{}), t.outage
	t.watchers[seq] = append(t.watchers[seq], ended)
	t.watching++
	q.mu.Unlock()
	defer t.unwatch(seq, ended)

	if err := (point{signal: ended, outage: outage}).wait(ctx); err != nil {
		return queue.Job{}, err
	}
	return q.Job(ctx, id)
}

func (t *term) unwatch(seq uint64, ended chan struct{}) {
	t.q.mu.Lock()
	defer t.q.mu.Unlock()
	t.watching--
	if t.watchers[seq] = slices.DeleteFunc(t.watchers[seq], func(c chan struct{}) bool { return c == ended }); len(t.watchers[seq]) == 0 {
		delete(t.watchers, seq)
	}
}

func (t *term) jobEnded(seq uint64) {
	for _, ended := range t.watchers[seq] {
		close(ended)
	}
	delete(t.watchers, seq)
}

// Cancel ends a job that is queued, parked, scheduled or dead. Cancelling a job
// twice is no error.
func (q *Queue) Cancel(ctx context.Context, id string) (j queue.Job, err error) {
	err = q.do(ctx, func(t *term) error {
		v, _, err := t.sched.Cancel(t.seal.seqOf(id))
		j = t.job(&v, t.clock.timeOfDay())
		return err
	})
	if err != nil {
		return queue.Job{}, err
	}
	return j, nil
}
