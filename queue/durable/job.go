package durable

import (
	"context"
	"errors"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/sched"
)

const gaveUp = "not done within retry.give_up_after"

// job returns what can be told of a job without reading the log. It needs no lock.
func (t *term) job(v *sched.View, timeOfDay func(int64) time.Time) queue.Job {
	j := queue.Job{
		ID: t.seal.id(v.Seq), Seq: v.Seq, Queue: t.q.name, Key: v.Key, State: v.State,
		Cost: v.Cost, Priority: v.Priority, Deferrable: v.Flags&record.Deferrable != 0, Attempt: int(v.Attempt - v.Spared),
		Duplicate: v.Duplicate, Position: v.Position, ETA: timeOfDay(v.ETA), CreatedAt: timeOfDay(v.Created),
	}
	if v.State.Ended() {
		j.EndedAt = timeOfDay(v.At)
	}
	if v.State == queue.Dead && v.Expires == record.GaveUp {
		j.LastError = gaveUp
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
	j.Result = parts[1]
	if j.LastError != "" && len(parts[2]) > 0 {
		j.LastError += "; the last try: "
	}
	j.LastError += string(parts[2])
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
