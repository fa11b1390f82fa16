package history

import (
	"slices"
	"time"
)

// A Repair is damage to a queue's log, and what `sluice repair` said of it.
type Repair struct {
	At   time.Duration // an instant at which the node was down
	Lost []Range       // the jobs that it named
}

// A Range is the jobs numbered from First to Last.
type Range struct{ First, Last uint64 }

// repairedBetween reports whether two requests may have taken effect on either side of a repair,
// which undoes whatever the lost frames recorded.
func (q *Queue) repairedBetween(a, b Span) bool {
	return slices.ContainsFunc(q.Repairs, func(r Repair) bool {
		return min(a.Sent, b.Sent) < r.At && r.At < max(a.Answered, b.Answered)
	})
}

// reportedLost reports whether a repair has named the job. Any other loss is a silent one.
func (q *Queue) reportedLost(j *Job) bool {
	return slices.ContainsFunc(q.Repairs, func(r Repair) bool {
		return j.Accepted.Sent < r.At && slices.ContainsFunc(r.Lost, func(lost Range) bool { return lost.First <= j.Seq && j.Seq <= lost.Last })
	})
}

// NamedLosses returns how many accepted jobs never ended, and were named by a repair.
func (q *Queue) NamedLosses() (n int) {
	for _, j := range q.Jobs {
		if j.ID != "" && !j.ended() && q.reportedLost(j) {
			n++
		}
	}
	return n
}
