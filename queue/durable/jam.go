package durable

import (
	"context"
	"errors"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue/internal/streamlog"
)

const (
	// unjamRest is how many times as long as a reading of the log took must pass
	// between two tries to make room in it. At least a second must.
	unjamRest = 10
	// unjamBytes is the room from which the cleaner can go on in the usual way.
	unjamBytes = 2 * units.MiB
)

// A jam is the last time that NATS refused a frame for lack of room. Only the
// goroutine that runs the queue, and its term's writer, use it, one after the other.
type jam struct {
	refusal error     // set until unjam has been tried
	nextTry time.Time // zero before the first
}

// jammed reports whether a term should end because NATS has refused its frame.
// The next term tries to make room first, and does without the refused records.
// A term that has stored nothing has seen all that there is to try, and waits.
func (t *term) jammed(refusal error) bool {
	if t.q.readers() <= FirstFormat {
		return false // the first release knows of no pending frame, and may take the queue over
	}
	j := &t.q.jam
	if !errors.Is(refusal, streamlog.ErrFull) || !j.nextTry.IsZero() && (t.q.term != t || time.Now().Before(j.nextTry)) {
		return false
	}
	j.refusal = refusal
	return true
}

// unjam cleans a log that NATS has no room for, as far as purging before
// appending makes room. With forget, the oldest finished jobs give way for that.
// It uses up the term, which must not have been served, and returns the bytes freed.
func (t *term) unjam(ctx context.Context, refusal error, forget bool) (freed int64, err error) {
	began, _ := t.sched.Usage()
	for last := t.commit.stored; t.sched.Floor() <= last && freed < unjamBytes; {
		if forget {
			t.sched.ForgetFinished(0)
		}
		inhabited, floor := t.sched.Oldest()
		if err := t.evacuateOneFrame(ctx, inhabited); err != nil {
			return freed, err
		}
		floor = t.sched.RaiseFloor(floor)
		f, _ := t.log.Take(t.clock.now(), t.q.wall.Now().UnixNano())
		if t.log.Pending() > 0 {
			break // the copies take more than one frame
		}
		err := t.q.quotas.PurgeAndAppend(ctx, floor, f, refusal)
		if errors.Is(err, streamlog.ErrNoGain) {
			break
		}
		if err != nil {
			return freed, err
		}
		t.sched.Stored(f)
		t.sched.Purged(floor)
		size, _ := t.sched.Usage()
		freed = began - size
	}
	return freed, nil
}

// evacuateOneFrame copies what is live in the given frames, from the first on, while that
// is sure to fit a pending frame. It goes beyond that only if there is no gain yet.
func (t *term) evacuateOneFrame(ctx context.Context, seqs []uint64) error {
	const headRoom = units.KiB // for the frame's header and the new floor
	for _, seq := range seqs {
		frames, err := t.readAll(ctx, []uint64{seq})
		if err != nil {
			return err
		}
		size := t.log.Pending() + headRoom
		if size > streamlog.MaxPending || size+len(frames[0].Data) > streamlog.MaxPending && t.q.quotas.Gain(seq, size) > 0 {
			break
		}
		if err := t.sched.Evacuate(frames[0]); err != nil {
			return err
		}
	}
	return nil
}

// recoverUnjammed is [Queue.recover], but first makes room if the last term ended for lack of it.
func (q *Queue) recoverUnjammed(ctx context.Context) (*term, error) {
	began := time.Now()
	t, err := q.recover(ctx)
	if err != nil || q.jam.refusal == nil {
		return t, err
	}
	rest := max(time.Second, unjamRest*time.Since(began))
	var total int64
	for _, forget := range []bool{false, true} {
		if forget && (total >= usualFrame || t.sched.FinishedUsage() == 0) {
			break
		}
		freed, err := t.unjam(ctx, q.jam.refusal, forget)
		if err != nil {
			return nil, err
		}
		total += freed
		t, err = q.recover(ctx)
		if err != nil {
			return nil, err
		}
	}
	q.jam = jam{nextTry: time.Now().Add(rest)}
	if total > 0 {
		q.logger.Info("the queue has made room in its stream", "bytes", total)
	}
	return t, nil
}
