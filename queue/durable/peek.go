package durable

import (
	"slices"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/sched"
)

// peekBudgets starts a round of peeks if keys are due for one, and returns when to look again.
// Peeks run beside the asks, so that keys which are over their budgets cost the others no round trip.
func (t *term) peekBudgets() (next int64) {
	if t.asker.batch == nil || t.asker.peeking {
		return sched.Never
	}
	peeks, next := t.sched.Peeks()
	if len(peeks) == 0 {
		return next
	}
	t.asker.peeking = true
	cfg := t.cfg
	t.tasks.Go(func() { t.peek(cfg, peeks) })
	return sched.Never
}

func (t *term) peek(cfg *queue.Config, peeks []sched.Peek) {
	charges := make([]Charge, len(peeks))
	for i, p := range peeks {
		charges[i] = t.q.charge(cfg, p.Key, p.Cost)
	}
	waits, err := t.asker.batch.Peek(t.ctx, charges)
	if err != nil {
		// The keys go back to their turns, where an ask finds out and reports what is wrong.
		waits = make([]time.Duration, len(peeks))
		wake.Sleep(t.ctx, errorPause)
	}
	answered, opens := t.clock.now(), make([]int64, len(peeks))
	for i, wait := range waits {
		opens[i] = answered + int64(wait)
	}
	t.locked(func() {
		t.asker.peeking = false
		if !t.ended {
			t.advance()
			t.sched.Peeked(peeks, opens)
			t.replanned()
			t.step()
		}
	})
}

// maxChangedKeys bounds the keys that are noted one by one, until the queue has acted on them.
const maxChangedKeys = 1024

// budgetChanges are the counters that have changed since the queue last acted on such a change.
type budgetChanges struct {
	all  bool
	keys []string
}

// noteChange is [BatchBudgets.Watch]'s callback. It passes over the limits that the queue does not spend.
func (t *term) noteChange(limit string, key *string) {
	budgets := t.q.cfg.Load().Budgets
	i := slices.IndexFunc(budgets, func(b queue.Budget) bool { return limit == "" || b.Limit == limit })
	if i < 0 {
		return
	}
	a := &t.asker
	a.changesMu.Lock()
	defer a.changesMu.Unlock()
	if limit == "" || key == nil || !budgets[i].PerKey || len(a.changes.keys) == maxChangedKeys {
		a.changes = budgetChanges{all: true}
	} else if !a.changes.all {
		a.changes.keys = append(a.changes.keys, *key)
	}
	wake.Nudge(a.work)
}

func (a *asker) takeChanges() (changes budgetChanges) {
	a.changesMu.Lock()
	defer a.changesMu.Unlock()
	changes, a.changes = a.changes, budgetChanges{}
	return changes
}
