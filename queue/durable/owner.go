package durable

import (
	"context"
	"time"
)

// A Clock tells a queue the time of day, and how long it has had no owner.
type Clock interface {
	Now() time.Time
	// Since returns the time that has passed since the previous owner's Now was
	// then. Too short an answer delays jobs; too long a one breaks the pace.
	Since(ctx context.Context, then time.Time) (time.Duration, error)
}

// A localClock takes the previous owner to have had the same clock.
type localClock func() time.Time

func (now localClock) Now() time.Time { return now() }

func (now localClock) Since(_ context.Context, then time.Time) (time.Duration, error) {
	return now().Sub(then), nil
}

// A Phase is how far a queue has got with its stream.
type Phase uint8

// The phases.
const (
	Reading Phase = iota // waiting for the stream, or reading it back
	Serving
	Deposed // another owner has the stream; this Queue will not serve again
	Stopped // closed, or the stream cannot be read
)

// enter reports a phase. q.mu is held.
func (q *Queue) enter(phase Phase) {
	if q.onPhase != nil {
		q.onPhase(phase)
	}
}

// Confirm appends a record that changes nothing. An owner that has been fenced
// out learns so only by writing, and an idle one would not otherwise.
func (q *Queue) Confirm(ctx context.Context) error {
	return q.do(ctx, func(t *term) error {
		t.sched.Restate()
		return nil
	})
}
