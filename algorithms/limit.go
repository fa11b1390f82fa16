package algorithms

import (
	"errors"
	"fmt"
	"time"

	"github.com/sluice/sluice/algorithms/internal/meter"
)

// A Limit is a valid [Config], ready for use. It never changes and counts
// nothing itself, so any number of keys and goroutines can share one.
type Limit meter.Sealed

// NewLimit makes a limit. The error joins all of c's [Config.Problems].
func NewLimit(c Config) (*Limit, error) {
	var errs []error
	for _, problem := range c.Problems() {
		errs = append(errs, problem)
	}
	if errs != nil {
		return nil, errors.Join(errs...)
	}
	return (*Limit)(meter.Seal(c.rule())), nil
}

func (l *Limit) rule() *meter.Rule { return (*meter.Sealed)(l).Rule() }

// Rate returns the limit's rate.
func (l *Limit) Rate() Rate {
	return Rate{N: l.rule().N, Period: time.Duration(l.rule().Period) * time.Microsecond}
}

// Size returns what an unused counter has remaining: a bucket's burst, or a window's N.
func (l *Limit) Size() int64 { return l.rule().Size }

// State is what one counter remembers. The zero State is a counter never used.
// It is not safe for concurrent use, and must not be copied once used.
type State meter.State

// A Result is one limit's answer to a check.
type Result struct {
	// Allowed is this limit's own verdict. The call may still be refused by
	// another limit, or pass because this one is a shadow. A cost of 0 is
	// allowed at any rate but 0.
	Allowed bool
	// Over marks a cost that was spent beyond the limit, by soft or elastic throttling.
	Over bool
	// Remaining is what is left of the limit proper after the check.
	Remaining int64
	// RetryAfter is how long until a denied cost would pass, or after a cost of
	// 0 how long until a cost of 1 would. Otherwise it is zero.
	RetryAfter time.Duration
	// Reset is how long until Remaining is back at the limit's size.
	Reset time.Duration
	// Delay is how long a request that a leaky bucket let in must wait for its turn.
	Delay time.Duration

	// Spent is the cost if it was taken, and otherwise 0.
	Spent int64
	// At is the instant of the decision, by the clock of whatever made it.
	At time.Time
}

// A CostError reports a cost that no wait would let pass. Nothing was spent.
type CostError struct {
	Name string // of the limit, if it has one
	Cost int64  // the sum, if a call named the counter more than once
	Max  int64  // the largest cost that can pass
}

func (e *CostError) Error() string {
	limit := "the limit"
	if e.Name != "" {
		limit += " " + e.Name
	}
	return fmt.Sprintf("a cost of %d can never pass %s, which allows at most %d at once", e.Cost, limit, e.Max)
}

// Take spends cost from a counter at the instant now, if the limit allows it. A
// cost of 0 only looks. An instant before the counter's last spend is taken as
// that one, so a clock that steps back refills nothing.
//
// The error is a [*CostError], or matches [ErrInvalid] if the cost is negative
// or the instant outside the years 1970 to 2149.
func (l *Limit) Take(state *State, now time.Time, cost int64) (Result, error) {
	const year2150 = 5_680_281_600
	r := l.rule()
	switch {
	case cost < 0:
		return Result{}, fmt.Errorf("%w: the cost %d is negative", ErrInvalid, cost)
	case now.Unix() < 0 || now.Unix() >= year2150:
		return Result{}, fmt.Errorf("%w: the instant %v is outside the years 1970 to 2149", ErrInvalid, now)
	case cost > r.Soft && r.N != 0:
		return Result{}, &CostError{Cost: cost, Max: r.Soft}
	}
	steps := [1]meter.Step{{Rule: r, Cost: cost, State: meter.State(*state)}}
	meter.Decide(steps[:], now.UnixMicro())
	*state = State(steps[0].State)
	var result meter.Result
	result.Fill(&steps[0], cost)
	return Result(result), nil
}
