package limiter

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/wake"
)

const (
	// blindRetry is the wait asked of a check that is denied for want of a verdict.
	blindRetry = time.Second
	// logEvery keeps a store that fails on and off from filling the log.
	logEvery = 10 * time.Second
)

// fallBack answers a call that the store did not, as each limit's OnStoreError says.
func (l *Limiter) fallBack(ctx context.Context, checks []Check) (allowed bool) {
	c, nodes := calls.Get().(*call), l.nodes()
	defer c.free()
	allowed = true
	for i := range checks {
		check := &checks[i]
		if check.rule == nil {
			continue
		}
		check.Result.Degraded = true
		switch fallback := check.limit.config.OnStoreError; {
		case fallback == Allow && check.rule.whole.Size() > 0:
			check.Result.Allowed, check.Result.Remaining = true, check.rule.whole.Size()
		case fallback == Deny || !l.shared: // memory that is full has no room for a share either
			allowed = check.denyBlindly() && allowed
		default:
			c.add(i, check, nodes)
		}
	}
	if !allowed {
		for i := range c.asks {
			c.asks[i].Cost = 0
		}
	}
	locally, err := c.run(ctx, l.memory, checks)
	if err != nil { // memory is full, or a cost is larger than this node's share
		locally = true
		for _, index := range c.of {
			locally = checks[index].denyBlindly() && locally
		}
	}
	return allowed && locally
}

// denyBlindly reports whether the call may pass all the same.
func (c *Check) denyBlindly() bool {
	c.Result.Result = algorithms.Result{RetryAfter: blindRetry, Reset: blindRetry}
	return !c.enforced()
}

func (l *Limiter) storeFailed(checks []Check, err error) {
	for i := range checks {
		if checks[i].rule != nil {
			checks[i].limit.tally.storeErrors.Add(1)
		}
	}
	l.outage.begin(err)
}

// An outage logs when the store stops answering, and when it answers again.
type outage struct {
	logger *slog.Logger
	on     atomic.Bool
	began  chan struct{} // is nudged when one is logged

	mu     sync.Mutex
	logged time.Time
}

func (o *outage) begin(err error) {
	if o.on.Load() {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if time.Since(o.logged) >= logEvery {
		o.logged = time.Now()
		o.on.Store(true)
		o.logger.Warn("limits follow on_store_error until their store answers", "cause", err)
		wake.Nudge(o.began)
	}
}

func (o *outage) end() {
	if o.on.Load() && o.on.CompareAndSwap(true, false) {
		o.logger.Info("the limit store answers again")
	}
}
