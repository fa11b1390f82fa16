// Package budget grants queues their budgets from the named limits.
package budget

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

// restoreWithin is how long after the start a budget waits for the queues that
// share it to read their logs. One of them may never do so on this node.
const restoreWithin = 15 * time.Second

// Budgets is a [durable.BatchBudgets]. A process has one, for all of its queues.
type Budgets struct {
	limits *limiter.Limiter
	logger *slog.Logger
	opens  time.Time // when no limit waits to be restored any longer

	mu     sync.Mutex
	unread map[string][]string // by limit, the queues that may have spends to restore
	// known is, by queue, the instant up to which the counters have its spends.
	known map[string]time.Time
}

var _ durable.BatchBudgets = (*Budgets)(nil)

// New returns the budgets of a process that starts with the given queues.
func New(limits *limiter.Limiter, queues map[string]queue.Config, logger *slog.Logger) *Budgets {
	b := &Budgets{
		limits: limits, logger: logger, opens: time.Now().Add(restoreWithin),
		unread: make(map[string][]string), known: make(map[string]time.Time),
	}
	if limits.Shared() {
		return b
	}
	for name, cfg := range queues {
		for _, budget := range cfg.Budgets {
			b.unread[budget.Limit] = append(b.unread[budget.Limit], name)
		}
	}
	return b
}

func keyOf(c *durable.Charge, budget queue.Budget) string {
	if budget.PerKey {
		return c.Key
	}
	return ""
}

// Admit implements [durable.Budgets].
func (b *Budgets) Admit(c durable.Charge) error {
	for _, budget := range c.Budgets {
		if err := b.limits.Admit(budget.Limit, keyOf(&c, budget), c.Cost); err != nil {
			return err
		}
	}
	return nil
}

// Spend implements [durable.Budgets].
func (b *Budgets) Spend(ctx context.Context, c durable.Charge) (durable.Grant, error) {
	if wait := time.Until(b.opens); wait > 0 && b.awaitsLogs(c.Budgets) {
		return durable.Grant{Wait: wait}, nil
	}
	b.limits.RefundQueue(c.Queue).Flush()
	checks := checksOf(&c)
	allowed, err := b.limits.Spend(ctx, checks)
	switch {
	case err != nil:
		return durable.Grant{}, err
	case !allowed:
		return denial(checks), nil
	}
	return b.grant(c.Queue, checks, func() { b.limits.Refund(ctx, checks) }), nil
}

func checksOf(c *durable.Charge) []limiter.Check {
	checks := make([]limiter.Check, len(c.Budgets))
	for i, budget := range c.Budgets {
		checks[i] = limiter.Check{Limit: budget.Limit, Key: keyOf(c, budget), Cost: c.Cost, Shared: !budget.PerKey}
	}
	return checks
}

func denial(checks []limiter.Check) durable.Grant {
	// If the key's own budget is short, the job could not have had a shared one anyway.
	perKey := slices.ContainsFunc(checks, func(c limiter.Check) bool { return !c.Shared && !c.Result.Allowed })
	return durable.Grant{Wait: limiter.RetryAfter(checks), PerKey: perKey}
}

func (b *Budgets) grant(queueName string, checks []limiter.Check, refund func()) durable.Grant {
	spent := b.limits.Spends(checks)
	b.learn(queueName, spent)
	return durable.Grant{Allowed: true, Wait: limiter.Delay(checks), Spent: spent, Refund: refund}
}

func (b *Budgets) awaitsLogs(budgets []queue.Budget) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.ContainsFunc(budgets, func(budget queue.Budget) bool { return len(b.unread[budget.Limit]) > 0 })
}

// learn notes that the counters have these spends, and returns up to when they had the queue's before.
func (b *Budgets) learn(queueName string, spent []queue.Spend) (before time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	before = b.known[queueName]
	for i := range spent {
		if spent[i].At.After(b.known[queueName]) {
			b.known[queueName] = spent[i].At
		}
	}
	return before
}

// Restore implements [durable.Budgets].
func (b *Budgets) Restore(ctx context.Context, queueName string, spent []queue.Spend, doubtful []durable.Charge) (assumed []queue.Spend) {
	var failure error
	known := b.learn(queueName, spent)
	for i := range spent {
		if spent[i].At.After(known) {
			if err := b.limits.Restore(&spent[i]); err != nil {
				failure = err
			}
		}
	}
	for _, c := range doubtful {
		for _, budget := range c.Budgets {
			spends, err := b.limits.Assume(ctx, budget.Limit, keyOf(&c, budget), c.Cost)
			if assumed = append(assumed, spends...); err != nil {
				failure = err
			}
		}
	}
	if b.learn(queueName, assumed); failure != nil {
		b.logger.Warn("some of what the queue had spent of its budgets is not restored", "queue", queueName, "cause", failure)
	}
	b.limits.Wake(b.markRead(queueName)...)
	return assumed
}

// markRead returns the limits that waited for this queue alone.
func (b *Budgets) markRead(queueName string) (opened []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for limit, queues := range b.unread {
		if b.unread[limit] = slices.DeleteFunc(queues, func(name string) bool { return name == queueName }); len(b.unread[limit]) == 0 {
			delete(b.unread, limit)
			opened = append(opened, limit)
		}
	}
	return opened
}

// Changed implements [durable.Budgets].
func (b *Budgets) Changed() <-chan struct{} { return b.limits.Changed() }
