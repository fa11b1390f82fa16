package meter

import "time"

// Result is an Outcome in Go's units. It converts to algorithms.Result, where
// the fields are described.
type Result struct {
	Allowed    bool
	Over       bool
	Remaining  int64
	RetryAfter time.Duration
	Reset      time.Duration
	Delay      time.Duration
	Spent      int64
	At         time.Time
}

// Fill sets r for a check that gave cost to the decided step s.
func (r *Result) Fill(s *Step, cost int64) {
	r.Allowed = s.Allowed
	r.Over = s.Spent && s.Used > s.Rule.Size
	r.Remaining = max(0, s.Rule.Size-s.Used)
	r.RetryAfter = time.Duration(s.Retry) * time.Microsecond
	r.Reset = time.Duration(s.Reset) * time.Microsecond
	r.Delay = time.Duration(s.Delay) * time.Microsecond
	r.At = time.UnixMicro(s.At)
	r.Spent = 0
	if s.Spent {
		r.Spent = cost
	}
}
