package durable

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/sched"
)

const (
	// grantLife is how long after asking a grant may be used, unless the store is always slow.
	grantLife = 10 * time.Millisecond
	// roundAsks is the most asks in a round. One that is made an ask at a time
	// also ends after roundTime, since its first grants are ageing.
	roundAsks = 256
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
// is under way at a time, and they are decided in order, so keys keep their turns.
type asker struct {
	batch   BatchBudgets  // nil if the budgets are not
	work    chan struct{} // wakes the goroutine
	asks    []sched.Ask   // the round under way
	refunds []func()
	failing bool
	peeking bool
	usual   time.Duration // a moving average of the time a round trip takes

	changesMu sync.Mutex // not q.mu, as the budgets' own lock may be held
	changes   budgetChanges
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
func (t *term) askBudgets(now int64, ahead time.Duration) (next int64) {
	a := &t.asker
	next, a.refunds = sched.Never, append(a.refunds, t.sched.Unused()...)
	if len(t.cfg.Budgets) > 0 && a.asks == nil {
		// The answer to the next round comes two round trips from now, so this one must last until then.
		t.sched.AskAhead = a.lead()
		if most := t.demand.within(now, a.lead(), ahead); most > 0 {
			a.asks, next = t.sched.Asks(min(most, roundAsks))
		}
		if a.asks != nil {
			next = sched.Never
			wake.Nudge(a.work)
		}
	}
	if a.refunds != nil {
		wake.Nudge(a.work)
	}
	return next
}

// lead returns how long before a job may leave its budgets are asked for.
func (a *asker) lead() time.Duration {
	if a.batch == nil {
		return 0
	}
	return 2 * a.usual
}

// awaitsBudget reports whether a job may be about to leave.
func (t *term) awaitsBudget() bool {
	return t.asker.asks != nil || t.asker.peeking || t.sched.Granted()
}

// spendBudgets is the one goroutine that asks and refunds.
func (t *term) spendBudgets() {
	q, a := t.q, &t.asker
	var changed <-chan struct{}
	if a.batch != nil {
		defer a.batch.Watch(t.noteChange)()
	} else {
		changed = q.budgets.Changed()
	}
	for {
		select {
		case <-a.work:
		case <-changed:
			changed = q.budgets.Changed()
			t.noteChange("", nil)
		case <-t.ctx.Done():
		}
		var (
			over    bool
			asks    []sched.Ask
			refunds []func()
			cfg     *queue.Config
		)
		t.locked(func() {
			over = t.ended || t.ctx.Err() != nil
			if !over {
				t.askAgain(a.takeChanges())
			}
			asks, refunds, cfg = a.asks, slices.Concat(a.refunds, t.sched.Unused()), t.cfg
			a.refunds = nil
		})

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

// askAgain ends the waits that changes to the counters may have made needless.
func (t *term) askAgain(changes budgetChanges) {
	if !changes.all && changes.keys == nil {
		return
	}
	t.advance()
	if changes.all {
		t.sched.AskAgain()
	}
	for _, key := range changes.keys {
		t.sched.AskAgainFor(key)
	}
	t.asker.asks = nil
	t.step()
}

func (t *term) ask(cfg *queue.Config, asks []sched.Ask) (answers []answer) {
	if t.asker.batch == nil {
		return t.askOneByOne(cfg, asks)
	}
	charges := make([]Charge, len(asks))
	for i, ask := range asks {
		charges[i] = t.q.charge(cfg, ask.Key, ask.Cost)
	}
	asked := t.clock.now()
	verdicts := t.asker.batch.SpendBatch(t.ctx, charges)
	answered := t.clock.now()
	for i, v := range verdicts {
		if !v.Skipped {
			answers = append(answers, answer{Ask: asks[i], Grant: v.Grant, err: v.Err, asked: asked, answered: answered})
		}
	}
	return answers
}

func (t *term) askOneByOne(cfg *queue.Config, asks []sched.Ask) (answers []answer) {
	var denied []string
	for _, ask := range asks {
		if slices.Contains(denied, ask.Key) {
			continue
		}
		a := answer{Ask: ask, asked: t.clock.now()}
		a.Grant, a.err = t.q.budgets.Spend(t.ctx, t.q.charge(cfg, ask.Key, ask.Cost))
		a.answered = t.clock.now()
		answers = append(answers, a)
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
	t.locked(func() {
		if !t.ended {
			t.advance()
		}
		for i := range answers {
			a := &answers[i]
			if a.err == nil && (i == 0 || a.asked != answers[i-1].asked) {
				// One slow answer must not make itself acceptable, so it counts for little.
				usual := &t.asker.usual
				*usual += (min(time.Duration(a.answered-a.asked), grantLife+2**usual) - *usual) / 8
			}
			if !t.ended {
				t.applyAnswer(a)
			} else if a.Allowed {
				t.asker.refunds = append(t.asker.refunds, a.Refund)
			}
		}
		t.asker.asks = nil
		t.step()
	})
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
