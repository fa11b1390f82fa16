package limiter

import (
	"context"
	"errors"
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

// fallBack answers a call that the store did not. If the store is down, each limit
// answers as its OnStoreError says. If it only had no room for one counter, that
// check does so, and the store still decides the others.
func (l *Limiter) fallBack(ctx context.Context, store algorithms.Store, checks []Check, cause error) (allowed bool) {
	var answered checkSet
	nodes := 1
	allowed = true
	if l.shared || !errors.Is(cause, algorithms.ErrFull) {
		l.storeFailed(checks, cause)
		for i := range checks {
			c := &checks[i]
			c.Result.Degraded = c.rule != nil
			if c.rule != nil && (!l.shared || !c.holdsLocally()) {
				answered.add(i)
				allowed = c.answerBlindly() && allowed
			}
		}
		store, nodes, cause = l.memory, l.nodes(), nil
	}
	for {
		if cause != nil {
			failed := l.withoutRoom(checks, cause) &^ answered
			if failed == 0 { // a cost is larger than this node's share, or memory is closed
				failed = ^answered
			}
			for i := range checks {
				if failed.has(i) && checks[i].rule != nil {
					allowed = checks[i].answerBlindly() && allowed
				}
			}
			answered |= failed
		}
		var counted bool
		counted, cause = askRest(ctx, store, checks, answered, nodes, allowed)
		if cause == nil {
			return allowed && counted
		}
	}
}

// A checkSet has a bit for each check of a call.
type checkSet uint64

func (s *checkSet) add(i int)     { *s |= 1 << i }
func (s checkSet) has(i int) bool { return s&(1<<i) != 0 }

// askRest asks for the checks that are not answered yet. Without spend it only looks.
func askRest(ctx context.Context, store algorithms.Store, checks []Check, answered checkSet, nodes int, spend bool) (allowed bool, err error) {
	c := calls.Get().(*call)
	defer c.free()
	for i := range checks {
		if checks[i].rule != nil && !answered.has(i) {
			c.add(i, &checks[i], nodes)
		}
	}
	if !spend {
		for i := range c.asks {
			c.asks[i].Cost = 0
		}
	}
	return c.run(ctx, store, checks)
}

// holdsLocally reports whether the check is counted in this node's memory while the shared store is down.
func (c *Check) holdsLocally() bool { return c.limit.config.OnStoreError != Deny && !c.allowsBlindly() }

func (c *Check) allowsBlindly() bool {
	return c.limit.config.OnStoreError == Allow && c.rule.whole.Size() > 0
}

// answerBlindly gives a verdict without a counter, and reports whether the call may pass.
func (c *Check) answerBlindly() bool {
	c.Result.Degraded = true
	if !c.allowsBlindly() {
		return c.denyBlindly()
	}
	c.Result.Allowed, c.Result.Remaining = true, c.rule.whole.Size()
	return true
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
