// Package history judges what clients saw of a cluster against Sluice's promises.
//
// A client knows only that a request took effect between its sending and its
// answer. Each check therefore reports what is wrong wherever in those spans the
// events fell. A slow machine widens the spans and so hides faults; it cannot
// invent one.
package history

import (
	"fmt"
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
	Accepted Span   // from its first try
	Refused  bool   // by every try, so it was never stored
	Leases   []Lease
	Cancel   *Ending
}

// A Lease is a job as a pull returned it. No consumer gives an attempt back.
type Lease struct {
	Pull    Span
	ID      string
	Attempt int
	Done    *Ending // nil if the consumer did not settle it as done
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
	for _, j := range q.Jobs {
		j.check(report)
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

func (j *Job) check(report func(Promise, string, ...any)) {
	ended := j.Cancel.possible()
	for i, l := range j.Leases {
		ended = ended || l.Done.possible()
		switch {
		case j.Refused:
			report(Invented, "%s was refused, and pulled at %v", j.Name, l.Pull)
		case j.ID != "" && l.ID != j.ID:
			report(Invented, "%s was accepted as %s, and pulled as %s at %v", j.Name, j.ID, l.ID, l.Pull)
		}
		for k, other := range j.Leases {
			switch {
			case k == i || l.ID != other.ID:
			// Attempts order two leases even where their spans overlap.
			case l.Done.confirmed() && (other.Pull.Sent > l.Done.Answered || other.Attempt > l.Attempt):
				report(Repeated, "%s was done on attempt %d at %v, and pulled for attempt %d at %v",
					j.Name, l.Attempt, l.Done.Span, other.Attempt, other.Pull)
			case k > i && other.Attempt == l.Attempt:
				report(Repeated, "attempt %d of %s was pulled at %v and at %v", l.Attempt, j.Name, l.Pull, other.Pull)
			}
		}
	}
	if j.ID != "" && !ended {
		report(Lost, "%s was accepted as %s at %v, leased %d times, and never ended", j.Name, j.ID, j.Accepted, len(j.Leases))
	}
}
