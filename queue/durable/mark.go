package durable

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/streamlog"
)

// checkWithin is how long an acceptance waits to hear that the stream is whole.
// A stream that has stored the frame and then says nothing is electing a leader.
const checkWithin = 250 * time.Millisecond

// A witness is a store that can tell when its stream has lost frames. [streamlog.Log] describes the methods.
type witness interface {
	LoadMark(ctx context.Context) (record.Mark, error)
	StoreMark(record.Mark)
	Replaced() (anew, restorable bool)
	Extent(ctx context.Context) (streamlog.Extent, error)
	MayCheck() bool
	CheckEvery() time.Duration
}

// noWitness stands in for a store that is none.
type noWitness struct{}

func (noWitness) LoadMark(context.Context) (record.Mark, error) { return record.Mark{}, nil }
func (noWitness) StoreMark(record.Mark)                         {}
func (noWitness) Replaced() (anew, restorable bool)             { return false, false }
func (noWitness) MayCheck() bool                                { return false }
func (noWitness) CheckEvery() time.Duration                     { return 0 }
func (noWitness) Extent(context.Context) (streamlog.Extent, error) {
	return streamlog.Extent{}, errors.ErrUnsupported
}

// holdAgainstMark compares a log that has been read to its last frame with the
// mark that was loaded before. A log that has lost its end is an error, unless an
// operator seems to have put it there. That is returned as a loss to report.
func (t *term) holdAgainstMark(mark *record.Mark, last uint64) (loss string, err error) {
	head := t.sched.Head()
	sameLog := last == 0 || head.Secret == mark.Head.Secret
	if mark.Frame == 0 || sameLog && last >= mark.Frame {
		return "", nil
	}
	anew, restorable := t.q.witness.Replaced()
	switch {
	case last == 0 && anew:
		return fmt.Sprintf("its stream has been deleted or lost, with up to %d jobs accepted, and it starts empty", mark.Head.LastSeq), nil
	case !sameLog:
		t.sched.SkipIDs(mark.Head.LastSeq)
		return "its stream has been replaced by another", nil
	}
	lost := fmt.Sprintf("the stream has lost its frames from there to %d", mark.Frame)
	if newest := mark.Head.LastSeq; newest > head.LastSeq {
		lost += fmt.Sprintf(", with the jobs numbered %d to %d", head.LastSeq+1, newest)
	}
	if !restorable || !mark.Head.Closed || last == 0 {
		return "", &record.UnreadableError{Seq: last + 1, Cause: errors.New(lost)}
	}
	// Nobody had the queue open when the stream went back in time, as for a restore from a backup.
	t.sched.SkipIDs(mark.Head.LastSeq)
	return fmt.Sprintf("it goes on from frame %d, as after a restore: %s", last, lost), nil
}

// watchStream is the goroutine that notices when an operator takes frames from the stream.
func (t *term) watchStream() {
	for wake.Sleep(t.ctx, t.q.witness.CheckEvery()) {
		if err := t.checkStream(t.ctx); err != nil {
			t.end(err)
		}
	}
}

// startCheck begins to check the stream beside an append, if the store has time
// for that. The function that it returns waits for the outcome.
func (t *term) startCheck() (outcome func() error) {
	if !t.q.witness.MayCheck() {
		return func() error { return nil }
	}
	checked := make(chan error, 1)
	t.tasks.Go(func() {
		err := t.checkStream(t.ctx)
		if checked <- err; err != nil {
			t.end(err)
		}
	})
	return func() error {
		select {
		case err := <-checked:
			return err
		case <-time.After(checkWithin):
			return nil
		}
	}
}

// checkStream returns an error only if the stream is known to lack a frame that a restart would need.
func (t *term) checkStream(ctx context.Context) (lost error) {
	extent, err := t.q.witness.Extent(ctx)
	if err != nil {
		return nil
	}
	t.locked(func() {
		// A stream that has gone further is another owner's, as the next append finds out.
		ours := extent.Last <= max(t.commit.stored, t.commit.sending.Seq)
		if ours && (extent.Gaps || extent.First > t.sched.Floor()) {
			lost = fmt.Errorf("%w: frames have been purged or deleted from it", streamlog.ErrDiverged)
		}
	})
	return lost
}
