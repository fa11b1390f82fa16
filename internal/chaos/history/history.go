// Package history judges what clients saw of a cluster against Sluice's promises.
//
// A client knows only that a request took effect between its sending and its
// answer. Each check therefore reports what is wrong wherever in those spans the
// events fell. A slow machine widens the spans and so hides faults; it cannot
// invent one.
package history

import (
	"fmt"
	"slices"
	"time"
)

// A Span is when a request was sent and when it was answered, on one monotonic clock.
type Span struct{ Sent, Answered time.Duration }

func (s Span) String() string {
	return fmt.Sprintf("%.3f to %.3f s", s.Sent.Seconds(), s.Answered.Seconds())
}

// A Job is one submission, with all that was seen of it.
type Job struct {
	Name string // unique; its body and its idempotency key
	Key  string
	Cost int

	ID       string // empty unless it was accepted
	Seq      uint64
	Accepted Span // from its first try
	Refused  bool // by every try, so it was never stored
	Leases   []Lease
	Cancel   *Ending
}

func (j *Job) ended() bool {
	return j.Cancel.possible() || slices.ContainsFunc(j.Leases, func(l Lease) bool { return l.Done.possible() })
}

// A Lease is a job as a pull returned it, or as a receiver got it. No consumer gives an attempt back.
type Lease struct {
	Pull      Span
	ID, Token string
	Attempt   int
	Abandoned bool    // the consumer never settled it
	Done      *Ending // nil if the consumer did not settle it as done
	Retry     *Ending // nil if it did not ask for a retry
}

// An Ending is a request to end a job, repeated until it was answered.
type Ending struct {
	Span
	Confirmed bool
	Unsure    bool // it was refused, but an earlier try may have taken effect
}

func (e *Ending) confirmed() bool { return e != nil && e.Confirmed }
func (e *Ending) possible() bool  { return e != nil && (e.Confirmed || e.Unsure) }

// A Queue is a queue's settings, and its history until it was empty.
type Queue struct {
	Name              string
	Pace, KeyPace     Pace
	CostPace          Pace // its burst is the largest cost
	Capacity          int
	LeaseTime         time.Duration
	Repairs           []Repair
	Jobs              []*Job
	Strangers         []string // bodies that were pulled, and never submitted
	MostQueued, Pulls int      // the largest count in its status; the pulls that were sent
}

// A Promise is a kind of thing that must not happen.
type Promise string

// The promises.
const (
	Lost     Promise = "lost"
	Invented Promise = "invented"
	Repeated Promise = "leased again"
	TooFast  Promise = "pace"
	Overfull Promise = "capacity"
	Blocked  Promise = "keys block each other"
)

// A Breach is a promise that was certainly broken.
type Breach struct {
	Promise Promise
	Detail  string
}

// Check returns every breach in the queue's history.
func (q *Queue) Check() (breaches []Breach) {
	report := func(p Promise, format string, args ...any) {
		breaches = append(breaches, Breach{p, q.Name + ": " + fmt.Sprintf(format, args...)})
	}
	for _, body := range q.Strangers {
		report(Invented, "a job was pulled that nobody submitted: %.80q", body)
	}
	names := make(map[string]string) // by id
	for _, j := range q.Jobs {
		if other := names[j.ID]; j.ID != "" && other != "" {
			report(Invented, "%s and %s were both accepted as %s", other, j.Name, j.ID)
		}
		names[j.ID] = j.Name
		q.checkJob(j, report)
	}
	for _, peak := range q.Peaks() {
		if peak.Broken() {
			report(TooFast, "%v", peak)
		}
	}
	if held, at := q.Fullest(); held > q.Capacity {
		report(Overfull, "%d jobs were in a bucket of %d at %.3f s", held, q.Capacity, at.Seconds())
	}
	if q.MostQueued > q.Capacity {
		report(Overfull, "its status showed %d jobs in a bucket of %d", q.MostQueued, q.Capacity)
	}
	return breaches
}

func (q *Queue) checkJob(j *Job, report func(Promise, string, ...any)) {
	for i, l := range j.Leases {
		switch {
		case j.Refused:
			report(Invented, "%s was refused, and pulled at %v", j.Name, l.Pull)
		case j.ID != "" && l.ID != j.ID && !q.repairedBetween(l.Pull, j.Accepted):
			report(Invented, "%s was accepted as %s, and pulled as %s at %v", j.Name, j.ID, l.ID, l.Pull)
		}
		for _, other := range j.Leases[i+1:] {
			if conflict := q.conflict(l, other); conflict != "" {
				report(Repeated, "%s was pulled for attempt %d at %v and for attempt %d at %v: %s",
					j.Name, l.Attempt, l.Pull, other.Attempt, other.Pull, conflict)
			}
		}
	}
	if j.ID != "" && !j.ended() && !q.reportedLost(j) {
		report(Lost, "%s was accepted as %s (seq %d) at %v, leased %d times, and never ended", j.Name, j.ID, j.Seq, j.Accepted, len(j.Leases))
	}
}

// conflict returns why one job cannot have had both leases, or "" if it can.
func (q *Queue) conflict(a, b Lease) string {
	switch {
	case a.ID != b.ID:
		return ""
	case a.Token == b.Token:
		return "both had the same lease"
	case q.repairedBetween(a.Pull, b.Pull) || q.mayFollow(a, b) || q.mayFollow(b, a):
		return ""
	case a.Done.confirmed() || b.Done.confirmed():
		return "one came after the job was done"
	}
	return "one came while the other was good, or used no attempt after a retry"
}

// mayFollow reports whether a job that had the first lease can have been given the next one later.
func (q *Queue) mayFollow(first, next Lease) bool {
	if first.Done.confirmed() || next.Attempt < first.Attempt || next.Pull.Answered < first.Pull.Sent {
		return false
	}
	mayHaveLapsed := next.Pull.Answered >= first.Pull.Sent+q.LeaseTime
	if next.Attempt == first.Attempt {
		// Only a lease that lapses after its owner has crashed uses no attempt.
		return mayHaveLapsed && !first.Retry.confirmed()
	}
	return mayHaveLapsed || !first.Abandoned
}
