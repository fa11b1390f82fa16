package budget

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

// SpendBatch implements [durable.BatchBudgets]. The Refund of its grants waits for
// no round trip: the refunds go to the store together, before the queue's next ask.
func (b *Budgets) SpendBatch(ctx context.Context, charges []durable.Charge) []durable.Verdict {
	if !b.limits.Batches() || len(charges) == 0 {
		return b.spendEach(ctx, charges)
	}
	batch := make([]limiter.Charge, len(charges))
	for i := range charges {
		batch[i] = limiter.Charge{Key: charges[i].Key, Checks: checksOf(&charges[i])}
	}
	queueName := charges[0].Queue
	refunds := b.limits.RefundQueue(queueName)
	refunds.Flush()
	b.limits.SpendBatch(ctx, batch)

	verdicts := make([]durable.Verdict, len(charges))
	for i, c := range batch {
		v := &verdicts[i]
		v.Err, v.Skipped = c.Err, c.Skipped
		switch {
		case c.Allowed:
			v.Grant = b.grant(queueName, c.Checks, func() { refunds.Add(c.Checks) })
		case c.Err == nil && !c.Skipped:
			v.Grant = denial(c.Checks)
		}
	}
	return verdicts
}

// spendEach is SpendBatch for counters that are no round trip away.
func (b *Budgets) spendEach(ctx context.Context, charges []durable.Charge) []durable.Verdict {
	verdicts := make([]durable.Verdict, len(charges))
	stopped, denied := false, map[string]bool{}
	for i, c := range charges {
		v := &verdicts[i]
		v.Skipped = stopped || denied[c.Key]
		if v.Skipped {
			continue
		}
		v.Grant, v.Err = b.Spend(ctx, c)
		switch {
		case v.Allowed || errors.Is(v.Err, queue.ErrCostExceedsLimit):
		case v.PerKey:
			denied[c.Key] = true
		default:
			stopped = true
		}
	}
	return verdicts
}

// Peek implements [durable.BatchBudgets].
func (b *Budgets) Peek(ctx context.Context, charges []durable.Charge) ([]time.Duration, error) {
	if len(charges) == 0 {
		return nil, nil
	}
	batch := make([]limiter.Charge, len(charges))
	for i := range charges {
		batch[i].Checks = slices.DeleteFunc(checksOf(&charges[i]), func(c limiter.Check) bool { return c.Shared })
	}
	b.limits.RefundQueue(charges[0].Queue).Flush()
	return b.limits.Peek(ctx, batch)
}

// Watch implements [durable.BatchBudgets].
func (b *Budgets) Watch(changed func(limit string, key *string)) (stop func()) {
	return b.limits.Watch(changed)
}
