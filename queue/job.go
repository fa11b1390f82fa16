// Package queue is the vocabulary of Sluice's paced queues: jobs, their
// settlements, a queue's configuration and the errors it answers with.
//
// Programs that talk to a running Sluice use these types through package
// workers. The queue itself is in package durable.
package queue

import (
	"slices"
	"strings"
	"time"
)

// A Job is a unit of work as the queue reports it.
type Job struct {
	ID    string // unguessable
	Seq   uint64 // unique in the queue, rising in order of arrival
	Queue string
	Key   string
	State State

	Cost       int64
	Priority   Priority
	Deferrable bool
	Attempt    int // attempts used of Retry.Attempts, the one under way included

	// Duplicate marks the answer to a submission that repeated an idempotency
	// key. If the first job has been forgotten since, only the fields above
	// Cost and CreatedAt are set.
	Duplicate bool

	// Position counts the jobs of the same key that leave before this one. It
	// has a meaning only while the job is queued or parked.
	Position int
	// ETA estimates when the job will leave. It is zero while the queue or the
	// key is paused, and once the job has left.
	ETA       time.Time
	CreatedAt time.Time
	EndedAt   time.Time

	// Lease settles the job. It and LeaseFor, the time that it lasts, are set
	// only on a job that was just pulled.
	Lease    string
	LeaseFor time.Duration

	// The payload is dropped when a job ends in any state but Dead.
	Payload
	Result    []byte
	LastError string
}

// A Payload is what a job carries from its producer to its consumer.
type Payload struct {
	Body        []byte
	ContentType string
	Traceparent string
	Meta        map[string]string // names are in lower case
}

// State is where a job is in its life. A job is in exactly one.
type State uint8

// The states. Their values are stored, so they never change.
const (
	Queued    State = 1 // in the bucket
	Parked    State = 2 // accepted while the bucket was full
	Scheduled State = 3 // delayed, or waiting to retry
	Active    State = 4 // leased to a consumer
	Done      State = 5
	Dead      State = 6 // failed for good, and kept whole for a replay
	Expired   State = 7 // not started within its TTL
	Cancelled State = 8
)

var stateNames = []string{"queued", "parked", "scheduled", "active", "done", "dead", "expired", "cancelled"}

// Ended reports whether s is Done, Dead, Expired or Cancelled.
func (s State) Ended() bool { return s >= Done }

func (s State) String() string { return nameOf(stateNames, int(s-Queued)) }

// MarshalText implements [encoding.TextMarshaler].
func (s State) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *State) UnmarshalText(text []byte) error {
	return parseName(s, Queued, stateNames, "state", text)
}

// Priority orders the jobs of one key. It buys no extra rate.
type Priority int8

// The priorities. Their values are stored, so they never change.
const (
	Low    Priority = -1
	Normal Priority = 0
	High   Priority = 1
)

var priorityNames = []string{"low", "normal", "high"}

func (p Priority) String() string { return nameOf(priorityNames, int(p-Low)) }

// MarshalText implements [encoding.TextMarshaler].
func (p Priority) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (p *Priority) UnmarshalText(text []byte) error {
	return parseName(p, Low, priorityNames, "priority", text)
}

func nameOf(names []string, i int) string {
	if i < 0 || i >= len(names) {
		return "unknown"
	}
	return names[i]
}

// parseName sets *value to the one that text names, or leaves it alone. names[0] is that of first.
func parseName[T State | Priority | Outcome](value *T, first T, names []string, what string, text []byte) error {
	i := slices.Index(names, strings.ToLower(string(text)))
	if i < 0 {
		return ErrInvalid.Withf("%.40q is not a %s: use one of %s", text, what, strings.Join(names, ", "))
	}
	*value = first + T(i)
	return nil
}
