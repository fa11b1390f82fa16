package sched

import "time"

// A sweep visits this many keys or jobs at a time, and then rests, so that the outflow goes on.
const (
	sweepKeys = 256
	sweepJobs = 1024
	sweepRest = int64(2 * time.Millisecond)
)

// A sweep is a walk through all keys or all jobs that is made a part at a time.
// The zero sweep is not under way.
type sweep[Position string | uint64] struct {
	from Position
	at   int64 // when the next part is due
}

func (w *sweep[Position]) start(now int64) { *w = sweep[Position]{at: now} }

func (w *sweep[Position]) nextAt() int64 {
	if w.at == 0 {
		return Never
	}
	return w.at
}

// rest follows each part.
func (w *sweep[Position]) rest(now int64, more bool) {
	w.at = 0
	if more {
		w.at = now + sweepRest
	}
}
