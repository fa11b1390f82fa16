package workers

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// A Check asks one limit for room under one key.
type Check struct {
	Limit string
	Key   string // any UTF-8 text of up to 256 bytes
	Cost  int64  // zero means 1
	Peek  bool   // only look, whatever the Cost
}

// A Verdict answers all the checks of a call.
type Verdict struct {
	// Allowed means that every cost was spent. Otherwise none was.
	Allowed bool
	// RetryAfter is how long until a denied call could pass.
	RetryAfter time.Duration
	// Delay is how long an allowed call must wait for its turn in leaky buckets.
	Delay   time.Duration
	Results []CheckResult // one for each check, in order
}

// A CheckResult is one limit's part in a [Verdict].
type CheckResult struct {
	Limit     string
	Allowed   bool // by this limit alone
	Remaining int64
	// RetryAfter is how long until a denied cost would pass, or after a peek a cost of 1.
	RetryAfter time.Duration
	Reset      time.Duration // until the key has the whole limit again
	Delay      time.Duration

	Over      bool // allowed beyond the limit, by soft or elastic throttling
	WouldDeny bool // allowed only because the limit is a shadow
	Unlimited bool // the key is exempt
	Degraded  bool // the limit's store is down, and its on_store_error answered
	// Reason is set if the result is degraded because memory has no room for the key. It names the bound.
	Reason string
}

// Check asks up to 64 limits at once, and spends all of the costs or none. A
// denial is a verdict, not an error. A limit that does not exist is a
// [queue.ErrUnknownLimit], and a cost that no wait would let pass a
// [queue.ErrCostExceedsLimit].
func (c *Client) Check(ctx context.Context, checks ...Check) (Verdict, error) {
	request := wire.CheckRequest{Checks: make([]wire.CheckEntry, len(checks))}
	for i, check := range checks {
		asked := wire.Check{Limit: check.Limit, Key: check.Key, Cost: cmp.Or(check.Cost, 1)}
		if check.Peek {
			asked.Cost = 0
		}
		if err := asked.Validate(); err != nil {
			return Verdict{}, err
		}
		request.Checks[i] = wire.CheckEntry{Limit: asked.Limit, Key: asked.Key, Cost: &asked.Cost}
	}
	response, err := exchange[wire.CheckResponse](ctx, c.transport, wire.VerbCheck, "", request)
	if err != nil {
		return Verdict{}, err
	}
	if len(response.Results) != len(checks) {
		return Verdict{}, miscounted(c.transport.where(wire.VerbCheck, ""), len(response.Results), len(checks))
	}
	return verdictOf(&response), nil
}

func verdictOf(response *wire.CheckResponse) Verdict {
	v := Verdict{Allowed: response.Allowed, Results: make([]CheckResult, len(response.Results))}
	for i, r := range response.Results {
		v.Results[i] = CheckResult{
			Limit: r.Limit, Allowed: r.Allowed, Remaining: r.Remaining,
			RetryAfter: time.Duration(r.RetryAfterMS) * time.Millisecond,
			Reset:      time.Duration(r.ResetMS) * time.Millisecond,
			Delay:      time.Duration(r.DelayMS) * time.Millisecond,
			Over:       r.Over, WouldDeny: r.WouldDeny, Unlimited: r.Unlimited, Degraded: r.Degraded, Reason: r.Reason,
		}
		if v.Delay = max(v.Delay, v.Results[i].Delay); !r.Allowed {
			v.RetryAfter = max(v.RetryAfter, v.Results[i].RetryAfter)
		}
	}
	return v
}

// Wait returns nil once the checks are allowed and their turn in any leaky
// bucket has come. Waiters are served in no order: for that, use a queue.
//
// If the wait would pass the deadline of ctx, it returns a
// [queue.ErrRateLimited] at once. A turn that was given stays spent, even if
// ctx ends before it comes. The errors of [Client.Check] are not retried.
func (c *Client) Wait(ctx context.Context, checks ...Check) error {
	for {
		v, err := c.Check(ctx, checks...)
		if err != nil || v.Allowed && v.Delay == 0 {
			return err
		}
		wait := max(v.Delay, v.RetryAfter, time.Millisecond)
		// Those denied together should not all come back in the same instant.
		jitter := rand.N(min(wait/10, time.Second))
		if deadline, ok := ctx.Deadline(); ok {
			spare := time.Until(deadline) - wait
			if spare <= 0 {
				refusal := queue.ErrRateLimited.Withf("the limits need a wait of %v, which would pass the deadline", wait)
				refusal.RetryAfter = wait
				return refusal
			}
			jitter = min(jitter, spare/2)
		}
		if !v.Allowed {
			wait += jitter
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("waiting for a limit: %w", ctx.Err())
		case <-time.After(wait):
		}
		if v.Allowed {
			return nil
		}
	}
}
