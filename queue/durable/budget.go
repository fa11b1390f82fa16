package durable

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/sched"
)

const (
	// grantLife is how long after asking a grant may be used, unless the store is always slow.
	grantLife = 10 * time.Millisecond
	// A round of asks ends after so many or so long, since its first grants are ageing.
	roundAsks = 64
	roundTime = 2 * time.Millisecond
	// errorPause is the wait after an ask that got no verdict.
	errorPause = 500 * time.Millisecond
	// askPatience is how long past its wait a pull stays for asks under way.
	askPatience = int64(time.Second)
)

// Budgets grants what [queue.Config.Budgets] names. Its methods are called from several goroutines.
type Budgets interface {
	// Admit returns a [queue.ErrCostExceedsLimit] if no wait would let the job
	// pass its budgets. It must be quick.
	Admit(Charge) error
	// Spend takes the job's cost from all of its budgets or from none. After a
	// [queue.ErrCostExceedsLimit] the job is dead; after any other error it waits.
	Spend(context.Context, Charge) (Grant, error)
	// Restore is given, each time a queue has read its log, what it remembers and
	// the jobs that may have left unrecorded. It returns what to remember of those.
	Restore(ctx context.Context, queueName string, spent []queue.Spend, doubtful []Charge) []queue.Spend
	// Changed returns a channel that is closed when a denial may no longer hold.
	Changed() <-chan struct{}
}

// A Charge is one job's claim on its queue's budgets.
type Charge struct {
	Queue   string
	Budgets []queue.Budget
	Key     string
	Cost    int64
}

// A Grant is the answer to a [Charge].
type Grant struct {
	Allowed bool
	// Wait is how long until it is worth asking again or, if allowed, the few
	// milliseconds until the job may leave.
	Wait time.Duration
	// PerKey says that a denial is the key's own, so other keys need not wait.
	PerKey bool
	// Spent is remembered if the job leaves, and Refund, if set, is called if it does not.
	Spent  []queue.Spend
	Refund func()
}

// An asker is the state of a term's dealings with its budgets. One round of asks
// is under way at a time, and they are made one by one, so keys keep their turns.
type asker struct {
	work    chan struct{} // wakes the goroutine
	asks    []sched.Ask   // the round under way
	refunds []func()
	failing bool
	usual   time.Duration // a moving average of the time an ask takes; the goroutine's own
}

type answer struct {
	sched.Ask
	Grant
	err             error
	asked, answered int64
}

func (q *Queue) charge(cfg *queue.Config, key string, cost int64) Charge {
	return Charge{Queue: q.name, Budgets: cfg.Budgets, Key: key, Cost: max(cost, 1)}
}

// prepare checks a submission, off the lock.
func (q *Queue) prepare(sub *queue.Submission) (sched.Offer, error) {
	cfg := q.cfg.Load()
	offer, err := sched.Prepare(cfg, sub)
	if err == nil && len(cfg.Budgets) > 0 {
		err = q.budgets.Admit(q.charge(cfg, sub.Key, sub.Cost))
	}
	return offer, err
}

func (t *term) restoreBudgets(ctx context.Context, doubtful []sched.Ask) {
	if t.q.budgets == nil {
		return
	}
	charges := make([]Charge, len(doubtful))
	for i, a := range doubtful {
		charges[i] = t.q.charge(t.cfg, a.Key, a.Cost)
	}
	t.sched.Remember(t.q.budgets.Restore(ctx, t.q.name, t.sched.Spent(), charges))
}

// askBudgets starts a round of asks if jobs could leave now, and returns when to look again.
func (t *term) askBudgets() (next int64) {
	a := &t.asker
	next, a.refunds = sched.Never, append(a.refunds, t.sched.Unused()...)
	if len(t.cfg.Budgets) > 0 && a.asks == nil && t.demand.waiting > 0 {
		if a.asks, next = t.sched.Asks(min(t.demand.waiting, roundAsks)); a.asks != nil {
			next = sched.Never
			wake.Nudge(a.work)
		}
	}
	if a.refunds != nil {
		wake.Nudge(a.work)
	}
	return next
}

// awaitsBudget reports whether a job may be about to leave.
func (t *term) awaitsBudget() bool { return t.asker.asks != nil || t.sched.Granted() }

// spendBudgets is the one goroutine that asks and refunds.
func (t *term) spendBudgets() {
	q, a := t.q, &t.asker
	for changed := q.budgets.Changed(); ; {
		again := false
		select {
		case <-a.work:
		case <-changed:
			again, changed = true, q.budgets.Changed()
		case <-t.ctx.Done():
		}
		q.mu.Lock()
		over := t.ended || t.ctx.Err() != nil
		if again && !over {
			t.advance()
			t.sched.AskAgain()
			a.asks = nil
			t.step()
		}
		asks, refunds, cfg := a.asks, slices.Concat(a.refunds, t.sched.Unused()), t.cfg
		a.refunds = nil
		q.mu.Unlock()

		// Last first, as a leaky bucket takes back only its last turn.
		for _, refund := range slices.Backward(refunds) {
			if refund != nil {
				refund()
			}
		}
		if over && t.ctx.Err() != nil {
			return
		}
		if asks != nil && !over {
			t.applyAnswers(t.ask(cfg, asks))
		}
	}
}

func (t *term) ask(cfg *queue.Config, asks []sched.Ask) (answers []answer) {
	var denied []string
	for _, ask := range asks {
		if slices.Contains(denied, ask.Key) {
			continue
		}
		a := answer{Ask: ask, asked: t.clock.now()}
		a.Grant, a.err = t.q.budgets.Spend(t.ctx, t.q.charge(cfg, ask.Key, ask.Cost))
		a.answered = t.clock.now()
		if answers = append(answers, a); a.err == nil {
			// One slow answer must not make itself acceptable, so it counts for little.
			usual := &t.asker.usual
			*usual += (min(time.Duration(a.answered-a.asked), grantLife+2**usual) - *usual) / 8
		}
		if a.err != nil || !a.Allowed && !a.PerKey || a.answered-answers[0].asked >= int64(roundTime) {
			break
		}
		if !a.Allowed {
			denied = append(denied, ask.Key)
		}
	}
	return answers
}

func (t *term) applyAnswers(answers []answer) {
	t.q.mu.Lock()
	defer t.q.mu.Unlock()
	if !t.ended {
		t.advance()
	}
	for i := range answers {
		if a := &answers[i]; !t.ended {
			t.applyAnswer(a)
		} else if a.Allowed {
			t.asker.refunds = append(t.asker.refunds, a.Refund)
		}
	}
	t.asker.asks = nil
	t.step()
}

func (t *term) applyAnswer(a *answer) {
	verdict, failing := "denied", false
	switch {
	case errors.Is(a.err, queue.ErrCostExceedsLimit):
		verdict = "impossible"
		t.sched.Reject(a.Ask, a.err.Error())
		t.replanned()
	case a.err != nil:
		if verdict, failing = "error", true; !t.asker.failing && t.ctx.Err() == nil {
			t.q.logger.Warn("jobs wait until their budgets can be checked", "cause", a.err)
		}
		t.sched.Deny(a.Ask, a.answered+int64(errorPause), true)
	case a.Allowed:
		verdict = "granted"
		from := a.answered + int64(a.Wait)
		until := a.asked + int64(max(grantLife, a.Wait+grantLife/2)+2*t.asker.usual)
		t.sched.Grant(a.Ask, sched.Grant{From: from, Until: until, Spent: a.Spent, Refund: a.Refund})
	default:
		// The jitter keeps one queue from always being the first to a counter that it shares.
		jitter := rand.N(1 + min(max(a.Wait, 0)/256, time.Millisecond))
		if t.sched.Deny(a.Ask, a.answered+int64(max(a.Wait, time.Microsecond)+jitter), !a.PerKey); a.PerKey {
			t.replanned()
		}
	}
	t.asker.failing = failing
	t.q.metrics.budgetAsks.WithLabelValues(verdict).Inc()
}

// replanned keeps the pulls whose wait has passed for the plans that replace one.
func (t *term) replanned() {
	for _, p := range t.overdue {
		p.replan = true
	}
}
