package limiter

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/limitstore"
	"github.com/sluice/sluice/queue"
)

// A Charge is the checks of one job in a batch. They name each limit once.
type Charge struct {
	Key    string // the job's
	Checks []Check

	// These are set by the call.
	Allowed bool
	Skipped bool  // nothing was asked or spent
	Err     error // as from [Limiter.Spend]
}

// A batch is charges on their way to the store, as the queues' side of their budgets.
type batch struct {
	charges []Charge
	asks    []call            // one for each charge
	calls   []limitstore.Call // the same, with the counters for sharing added
	stakes  [][]stake
}

// Batches reports whether [Limiter.SpendBatch] can be used. Otherwise the store is no round trip away.
func (l *Limiter) Batches() bool { return l.batcher != nil }

func (l *Limiter) newBatch(charges []Charge) (*batch, error) {
	n := len(charges)
	b := &batch{charges: charges, asks: make([]call, n), calls: make([]limitstore.Call, n), stakes: make([][]stake, n)}
	side := sharing{limits: *l.limits.Load(), side: queued}
	for i := range charges {
		checks := charges[i].Checks
		err := l.resolve(checks)
		if err != nil {
			return nil, err
		}
		for j := range checks {
			if checks[j].rule != nil {
				b.asks[i].add(j, &checks[j], 1)
			}
		}
		b.calls[i].Key = charges[i].Key
		b.calls[i].Checks, b.stakes[i] = side.extend(b.asks[i].asks)
	}
	return b, nil
}

// termsOf has the store do for a charge what [sharing.Check] does between its calls.
func (b *batch) termsOf(charge int) []limitstore.Terms {
	terms := make([]limitstore.Terms, len(b.calls[charge].Checks))
	for i, index := range b.asks[charge].of {
		terms[i].Shared = b.charges[charge].Checks[index].Shared
	}
	for _, k := range b.stakes[charge] {
		half, ours, theirs := k.added, k.added+1, k.added+2
		terms[half], terms[ours], terms[theirs] = terms[k.counter], terms[k.counter], terms[k.counter]
		terms[half].EnforcedBy = theirs + 1
		terms[k.counter].MaxDelay = maxDelay
	}
	return terms
}

// report gives the checks of a charge their results.
func (b *batch) report(charge int, store algorithms.Store) {
	copy(b.asks[charge].asks, b.calls[charge].Checks)
	b.asks[charge].report(store, b.charges[charge].Checks)
}

// SpendBatch is [Limiter.Spend] for each charge in order, as a series that
// [limitstore.Batcher] describes. It takes one call to the store, and a second
// when live traffic has yet to be told that the queue was denied.
func (l *Limiter) SpendBatch(ctx context.Context, charges []Charge) {
	b, err := l.newBatch(charges)
	if err != nil {
		failAll(charges, err)
		return
	}
	var renames []rename
	for i := range b.calls {
		b.calls[i].Terms = b.termsOf(i)
		renames = l.appendRenames(renames, charges[i].Checks)
	}
	err = l.moveCounters(ctx, renames)
	if err != nil {
		failAll(charges, l.noVerdict(ctx, charges[0].Checks, err))
		return
	}
	began := time.Now()
	l.batcher.CheckSeries(ctx, b.calls)
	roundTrip := time.Since(began)

	var raises []limitstore.Call
	for i := range charges {
		c, verdict := &charges[i], &b.calls[i]
		c.Allowed, c.Skipped, c.Err = verdict.Allowed, verdict.Skipped, nil
		if verdict.Err != nil {
			c.Err = l.noVerdict(ctx, c.Checks, verdict.Err)
		}
		if c.Skipped || c.Err != nil {
			continue
		}
		if !c.Allowed {
			awaitTurns(verdict.Checks, roundTrip)
			raise := explainDenial(verdict.Checks, b.stakes[i])
			if raise != nil {
				raises = append(raises, limitstore.Call{Key: c.Key, Checks: raise})
			}
		}
		b.report(i, l.store)
		for j := range c.Checks {
			l.conclude(&c.Checks[j], c.Allowed)
		}
		if len(verdict.Checks) > 0 {
			l.outage.end()
		}
	}
	l.batcher.CheckSeries(ctx, raises) // the denials stand either way, and the next one tries again
}

// failAll gives the first charge an error, and so skips the others.
func failAll(charges []Charge, err error) {
	for i := range charges {
		charges[i].Skipped = i > 0
	}
	charges[0].Err = err
}

// awaitTurns says when to ask again for the turns in leaky buckets that were too far
// off. That is sooner by a round trip, or the bucket would run dry between two batches.
func awaitTurns(checks []algorithms.Check, roundTrip time.Duration) {
	for i := range checks {
		if r := &checks[i].Result; !r.Allowed && r.Delay > 0 {
			r.RetryAfter = max(r.Delay-askAhead-roundTrip, time.Microsecond)
		}
	}
}

// noVerdict returns the error of a spend for that of its store.
func (l *Limiter) noVerdict(ctx context.Context, checks []Check, err error) error {
	refusal := blame(ctx, err)
	if refusal != nil {
		return refusal
	}
	full := l.withoutRoom(checks, err)
	for i := range checks {
		if full.has(i) {
			return queue.ErrUnavailable.Withf("%s", checks[i].Result.Reason)
		}
	}
	l.storeFailed(checks, err)
	return queue.ErrUnavailable.Withf("%v", err)
}

// Peek returns, for each charge, how long it is until [Limiter.Spend] would let it
// pass. That is zero if it would now, or if its cost never can. It spends nothing,
// and counts as no check.
func (l *Limiter) Peek(ctx context.Context, charges []Charge) ([]time.Duration, error) {
	peeker, ok := l.store.(limitstore.Peeker)
	if !ok {
		return nil, queue.ErrUnavailable.Withf("the limit store cannot judge a cost without spending it")
	}
	b, err := l.newBatch(charges)
	if err != nil {
		return nil, err
	}
	began := time.Now()
	b.peek(ctx, peeker)
	roundTrip := time.Since(began)

	waits := make([]time.Duration, len(charges))
	for i := range charges {
		verdict := &b.calls[i]
		if _, tooLarge := errors.AsType[*algorithms.CostError](verdict.Err); tooLarge {
			continue
		}
		if verdict.Err != nil {
			return nil, l.noVerdict(ctx, charges[i].Checks, verdict.Err)
		}
		explainDenial(verdict.Checks, b.stakes[i])
		b.report(i, l.store)
		waits[i] = RetryAfter(charges[i].Checks)
		if waits[i] == 0 {
			waits[i] = b.untilTurn(i, roundTrip)
		}
	}
	return waits, nil
}

// peek judges every charge. The store's time goes by the counters, so it is asked
// about the halves only where live traffic is hungry, in a second call.
func (b *batch) peek(ctx context.Context, peeker limitstore.Peeker) {
	brief := make([]limitstore.Call, len(b.calls))
	for i := range brief {
		brief[i].Checks = slices.Clone(b.asks[i].asks)
		for _, k := range b.stakes[i] {
			_, _, _, theirs := k.in(b.calls[i].Checks)
			brief[i].Checks = append(brief[i].Checks, *theirs)
		}
	}
	peeker.Peek(ctx, brief)

	var contested []int
	var full []limitstore.Call
	for i := range brief {
		asked := len(b.asks[i].asks)
		copy(b.calls[i].Checks, brief[i].Checks[:asked])
		b.calls[i].Err = brief[i].Err
		if slices.ContainsFunc(brief[i].Checks[asked:], func(theirs algorithms.Check) bool { return hungry(&theirs) }) {
			contested, full = append(contested, i), append(full, b.calls[i])
		}
	}
	peeker.Peek(ctx, full)
	for n, i := range contested {
		b.calls[i] = full[n]
	}
}

// untilTurn returns how long a charge that fits must wait until its turns in leaky buckets are near.
func (b *batch) untilTurn(charge int, roundTrip time.Duration) (wait time.Duration) {
	for _, k := range b.stakes[charge] {
		check := &b.charges[charge].Checks[b.asks[charge].of[k.counter]]
		// A turn comes when those before it have drained.
		if delay := check.Result.Reset; check.rule.config.Algorithm == algorithms.LeakyBucket && delay > maxDelay {
			wait = max(wait, delay-askAhead-roundTrip)
		}
	}
	return wait
}
