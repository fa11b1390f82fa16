package history

import (
	"cmp"
	"slices"
	"time"
)

// Fullest returns the most jobs that were certainly in the bucket at once, and when.
//
// That is known only of a queue that nobody pulls from, and whose jobs are neither
// deferrable nor delayed: each is there from its acceptance until its cancellation
// is sent. A pull can take a job out unseen, so for other queues the answer is 0.
func (q *Queue) Fullest() (most int, at time.Duration) {
	if q.Pulls > 0 {
		return 0, 0
	}
	type change struct {
		at time.Duration
		by int
	}
	var changes []change
	for _, j := range q.Jobs {
		if j.ID == "" {
			continue
		}
		if changes = append(changes, change{j.Accepted.Answered, 1}); j.Cancel != nil {
			changes = append(changes, change{j.Cancel.Sent, -1})
		}
	}
	slices.SortFunc(changes, func(a, b change) int { return cmp.Or(cmp.Compare(a.at, b.at), cmp.Compare(a.by, b.by)) })
	held := 0
	for _, c := range changes {
		if held += c.by; held > most {
			most, at = held, c.at
		}
	}
	return most, at
}
