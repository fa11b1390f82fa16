package limiter

import (
	"time"

	"github.com/sluice/sluice/queue"
)

// RetryAfter returns how long until every limit that denied its check would allow it.
func RetryAfter(checks []Check) time.Duration {
	if c := tightest(checks); c != nil && !c.Result.Allowed {
		return c.Result.RetryAfter
	}
	return 0
}

// Delay returns how long an allowed call must wait for its turn in leaky buckets.
func Delay(checks []Check) (longest time.Duration) {
	for i := range checks {
		longest = max(longest, checks[i].Result.Delay)
	}
	return longest
}

// Refusal describes a call that was denied, as a [queue.ErrRateLimited].
func Refusal(checks []Check) *queue.Error {
	c := tightest(checks)
	refusal := queue.ErrRateLimited.Withf("over the limit %s of %s", c.Limit, c.rule.config.Rate)
	if c.Result.Reason != "" {
		refusal = queue.ErrRateLimited.Withf("%s", c.Result.Reason)
	} else if c.store == nil {
		refusal = queue.ErrRateLimited.Withf("the limit %s cannot be checked now, and denies meanwhile", c.Limit)
	}
	refusal.RetryAfter = c.Result.RetryAfter
	return refusal
}

// enforced reports whether the check is one that could be denied.
func (c *Check) enforced() bool { return c.rule != nil && !c.rule.config.Shadow }

// tightest returns the enforced check that is denied for longest, or else the
// one with least remaining. It is nil if none is enforced.
func tightest(checks []Check) (found *Check) {
	for i := range checks {
		if c := &checks[i]; c.enforced() && (found == nil || c.Result.tighterThan(&found.Result)) {
			found = c
		}
	}
	return found
}

func (r *Result) tighterThan(other *Result) bool {
	switch {
	case r.Allowed != other.Allowed:
		return !r.Allowed
	case !r.Allowed:
		return r.RetryAfter > other.RetryAfter
	case r.Remaining != other.Remaining:
		return r.Remaining < other.Remaining
	}
	return r.Reset > other.Reset
}
