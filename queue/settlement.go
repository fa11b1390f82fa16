package queue

import "time"

// A Settlement tells a queue what became of a leased job.
type Settlement struct {
	Lease   string
	Outcome Outcome
	// After is a time whose meaning depends on the outcome. Zero is its default.
	After time.Duration
	// Result is kept with the job. It may be as large as the queue's MaxBody.
	Result []byte
	// Error is kept as the job's last error, cut to 4 KiB.
	Error string
	// Downstream is what the try showed of the system that the job was delivered to.
	Downstream Downstream
}

// Outcome is what a consumer reports of a leased job.
type Outcome uint8

// The outcomes.
const (
	// OutcomeDone ends the job well.
	OutcomeDone Outcome = iota + 1
	// OutcomeRetry uses an attempt. The job comes back after After, by default
	// the queue's backoff, or is dead if that attempt was its last.
	OutcomeRetry
	// OutcomeFail makes the job dead at once.
	OutcomeFail
	// OutcomeThrottled says that the downstream pushed back. The job's key rests
	// for After, by default the queue's first backoff, and no attempt is used.
	OutcomeThrottled
	// OutcomeRelease gives back a job that was not started, to leave again after
	// After, by default at once. No attempt is used.
	OutcomeRelease
	// OutcomeExtend keeps the lease for After from now, by default the queue's Lease.
	OutcomeExtend
)

var outcomeNames = []string{"done", "retry", "fail", "throttled", "release", "extend"}

func (o Outcome) String() string { return nameOf(outcomeNames, int(o-OutcomeDone)) }

// MarshalText implements [encoding.TextMarshaler].
func (o Outcome) MarshalText() ([]byte, error) { return []byte(o.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (o *Outcome) UnmarshalText(text []byte) error {
	return parseName(o, OutcomeDone, outcomeNames, "known outcome", text)
}

// Validate returns an [ErrInvalid] that names the first field no queue would take.
func (s *Settlement) Validate() error {
	if s.Lease == "" {
		return ErrInvalid.Withf("lease is missing")
	}
	if s.Outcome < OutcomeDone || s.Outcome > OutcomeExtend {
		return ErrInvalid.Withf("outcome must be done, retry, fail, throttled, release or extend")
	}
	return validateDuration("after", s.After)
}
