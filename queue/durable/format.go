package durable

import "github.com/sluice/sluice/queue/internal/record"

// The formats of a queue's stream.
const (
	FirstFormat  = record.Plain  // every release reads it
	NewestFormat = record.Newest // this release reads it, and all before it
)

// Format returns the format that a release must read to take the queue over, or
// 0 while that is not known. It also acts on a change of [Options.Readers].
func (q *Queue) Format() (format int) {
	_, _ = q.withTerm(func(t *term) error {
		if t.readers != q.readers() {
			t.step()
		}
		format = t.sched.Format()
		return nil
	})
	return format
}
