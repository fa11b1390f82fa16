package limiter

import (
	"context"
	"errors"
	"sync"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
)

// unlimited is what remains of no limit: the largest whole number that JSON holds exactly.
const unlimited = 1<<53 - 1

// A Check asks for Cost units of one limit under one key.
type Check struct {
	Limit string
	Key   string
	Cost  int64 // 0 only looks
	// Shared says that every charge of a batch spends this counter, whose key is empty.
	Shared bool

	Result Result // set by the call

	limit   *limit
	rule    *rule             // nil for a key that is unlimited
	store   algorithms.Store  // what gave the verdict, if anything did
	applied *algorithms.Limit // under which it did
	// A call replaces Key by its masked form. These keep the key as it was given and
	// that form, so that a check which is made again can still find a former counter.
	given, masked string
}

// A Result is one limit's answer. That of a shadow is always Allowed, and has
// nothing to wait for.
type Result struct {
	algorithms.Result
	WouldDeny bool // a shadow would have denied the check
	Unlimited bool // the key is exempt, and nothing was counted
	Degraded  bool // the store gave no verdict, and this is that of OnStoreError
	// Reason is set if that is because memory had no room for the counter. It names the bound.
	Reason string
}

// Check spends every cost or none, and sets each check's Result. The error is a
// [*queue.Error] that blames the call, or that of ctx.
func (l *Limiter) Check(ctx context.Context, checks []Check) (allowed bool, err error) {
	return l.decide(ctx, checks, asConfigured)
}

// CheckStrictly is Check with no limit eventual, so that a refund can give back all that it spent.
func (l *Limiter) CheckStrictly(ctx context.Context, checks []Check) (allowed bool, err error) {
	return l.decide(ctx, checks, strictly)
}

// Spend is CheckStrictly for a caller that can wait. It takes no verdict but the store's
// own, and without one returns a [queue.ErrUnavailable].
func (l *Limiter) Spend(ctx context.Context, checks []Check) (allowed bool, err error) {
	return l.decide(ctx, checks, storeOnly)
}

// A rigour says whose verdict will do.
type rigour uint8

const (
	asConfigured rigour = iota
	strictly
	storeOnly
)

func (l *Limiter) decide(ctx context.Context, checks []Check, how rigour) (allowed bool, err error) {
	if err := l.resolve(checks); err != nil {
		return false, err
	}
	c := calls.Get().(*call)
	defer c.free()
	store, eventual := l.store, l.shared && how == asConfigured
	for i := range checks {
		if check := &checks[i]; check.rule != nil {
			c.add(i, check, 1)
			eventual = eventual && check.limit.config.SyncEvery > 0 && !check.limit.config.Budget
		}
	}
	if eventual {
		store = l.synced
	}
	store = l.sharedBy(store, checks, how == storeOnly)
	err = l.carryOver(ctx, checks)
	if err == nil {
		allowed, err = c.run(ctx, store, checks)
	}
	if err != nil {
		if how == storeOnly {
			return false, l.noVerdict(ctx, checks, err)
		}
		if refusal := blame(ctx, err); refusal != nil {
			return false, refusal
		}
		allowed = l.fallBack(ctx, store, checks, err)
	} else if len(c.asks) > 0 {
		l.outage.end()
	}
	for i := range checks {
		l.conclude(&checks[i], allowed)
	}
	return allowed, nil
}

// resolve finds each check's rule, all in one configuration.
func (l *Limiter) resolve(checks []Check) (err error) {
	if len(checks) > algorithms.MaxChecks {
		return queue.ErrInvalid.Withf("checks has %d entries, and the limit is %d", len(checks), algorithms.MaxChecks)
	}
	current := *l.limits.Load()
	for i := range checks {
		c := &checks[i]
		c.Result, c.store, c.applied = Result{}, nil, nil
		if c.limit, err = current.find(c.Limit); err != nil {
			return err
		}
		if c.Cost < 0 {
			return queue.ErrInvalid.Withf("cost must be a whole number from 0, not %d", c.Cost)
		}
		if c.limit.config.Mask != nil || c.limit.former != nil || c.masked != "" {
			c.mask()
		}
		if c.rule = c.limit.ruleOf(c.Key); c.rule == nil {
			c.Result.Allowed, c.Result.Unlimited, c.Result.Remaining = true, true, unlimited
		}
	}
	return nil
}

func (c *Check) mask() {
	if c.Key != c.masked {
		c.given = c.Key
	}
	c.masked = c.limit.masked(c.given)
	c.Key = c.masked
}

// blame returns nil if a store's error is the store's own fault.
func blame(ctx context.Context, err error) error {
	if tooLarge, ok := errors.AsType[*algorithms.CostError](err); ok {
		return queue.ErrCostExceedsLimit.Withf("%v", tooLarge)
	}
	if errors.Is(err, algorithms.ErrInvalid) {
		return queue.ErrInvalid.Withf("%v", err)
	}
	return ctx.Err()
}

// conclude counts a check, and takes the teeth out of a shadow's verdict.
func (l *Limiter) conclude(c *Check, callAllowed bool) {
	r, t := &c.Result, c.limit.tally
	if c.rule != nil && c.rule.config.Shadow {
		r.WouldDeny, r.Allowed, r.RetryAfter, r.Delay = !r.Allowed, true, 0, 0
	}
	switch {
	case c.Cost == 0:
	case !r.Allowed:
		t.denied.Add(1)
		t.limited.add(c.Key, l.now())
	case r.WouldDeny:
		t.wouldDeny.Add(1)
		t.limited.add(c.Key, l.now())
	case callAllowed:
		if t.allowed.Add(1); r.Over {
			t.over.Add(1)
		}
	}
}

// Refund gives back what one call spent on these checks, as far as
// [algorithms.Store] can. If the store fails it stays spent, which errs on the
// side of the limit.
func (l *Limiter) Refund(ctx context.Context, checks []Check) {
	store, spent := takeSpent(checks)
	if store == nil {
		return
	}
	if err := store.Refund(context.WithoutCancel(ctx), spent); err != nil {
		l.storeFailed(checks, err)
	}
}

// takeSpent returns what the checks spent, and in which store, and marks them as having spent nothing.
func takeSpent(checks []Check) (store algorithms.Store, spent []algorithms.Check) {
	for i := range checks {
		if c := &checks[i]; c.Result.Spent > 0 {
			store, spent = c.store, append(spent, algorithms.Check{Name: c.Limit, Limit: c.applied, Key: c.Key, Result: c.Result.Result})
			c.Result.Spent = 0
		}
	}
	return store, spent
}

// A call is the checks that go to a store.
type call struct {
	asks  []algorithms.Check
	of    []int // for each ask, the index of its check
	pools []algorithms.Pool
}

var calls = sync.Pool{New: func() any { return new(call) }}

func (c *call) free() {
	c.asks, c.of, c.pools = c.asks[:0], c.of[:0], c.pools[:0]
	calls.Put(c)
}

// add asks for a check under the share of one of so many nodes.
func (c *call) add(index int, check *Check, nodes int) {
	ask := algorithms.Check{Name: check.limit.name, Limit: check.rule.shareOf(nodes), Key: check.Key, Cost: check.Cost}
	if check.limit.config.PerRequest {
		ask.Cost = min(ask.Cost, 1)
	}
	if pool := check.limit.pool; pool != nil {
		if r := pool.ruleOf(""); r != nil {
			c.pools = append(c.pools, algorithms.Pool{Name: pool.name, Limit: r.shareOf(nodes)})
			ask.Pool = &c.pools[len(c.pools)-1]
		}
	}
	c.asks, c.of = append(c.asks, ask), append(c.of, index)
}

// run asks the store, and gives the checks their results.
func (c *call) run(ctx context.Context, store algorithms.Store, checks []Check) (allowed bool, err error) {
	if len(c.asks) == 0 {
		return true, nil
	}
	if allowed, err = store.Check(ctx, c.asks); err != nil {
		return false, err
	}
	c.report(store, checks)
	return allowed, nil
}

// report gives the checks the results that the store gave to their asks.
func (c *call) report(store algorithms.Store, checks []Check) {
	for i, index := range c.of {
		check := &checks[index]
		check.Result.Result, check.store, check.applied = c.asks[i].Result, store, c.asks[i].Limit
	}
}
