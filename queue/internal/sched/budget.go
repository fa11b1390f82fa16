package sched

import (
	"slices"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

// An Ask is a job that would leave now, were its budgets granted.
type Ask struct {
	Key  string
	Cost int64

	plan  *plan
	round uint64
}

// A Grant lets a job leave between two instants.
type Grant struct {
	From, Until int64
	Spent       []queue.Spend // written down if the job leaves
	Refund      func()        // given back through [Scheduler.Unused] if it does not
}

// A wait is how a queue, or a key, stands with its budgets. It is not stored: a
// new owner asks again.
type wait struct {
	until int64  // nothing is asked before this
	job   uint64 // the one that was denied; another may cost less
	from  int64  // of the key's latest grant

	over   bool // the wait is long, and the key is among [Scheduler.overBudget]
	overAt int32

	// Answers that let the lineup move on, in the window that began at windowAt and in the one before.
	windowAt          int64
	current, previous int
}

func (w *wait) lately(now, window int64) (current, previous int) {
	switch age := now - w.windowAt; {
	case age < window:
		return w.current, w.previous
	case age < 2*window:
		return 0, w.current
	}
	return 0, 0
}

func (w *wait) count(now, window int64) {
	if w.current, w.previous = w.lately(now, window); now-w.windowAt >= window {
		w.windowAt = now
	}
	w.current++
}

// plans returns how many plans are worth keeping. One that is denied has been
// written in vain, and a crash would count it as spent.
func (w *wait) plans(now, window int64) int {
	if w == nil {
		return 1
	}
	current, previous := w.lately(now, window)
	return 1 + max(current, previous)*3/2
}

func (k *key) budgetAt() int64 {
	if k.wait == nil {
		return 0
	}
	return k.wait.until
}

func (s *Scheduler) budgeted() bool { return len(s.cfg.Budgets) > 0 }

// affordable cuts the demand down to what the budgets have been granting.
func (s *Scheduler) affordable(want int) int {
	if !s.budgeted() {
		return want
	}
	return min(want, s.wait.plans(s.now, s.ahead))
}

// hasEnoughPlans keeps a key whose own budget is short from filling the lineup.
func (s *Scheduler) hasEnoughPlans(k *key) bool {
	return k.planned > 0 && s.budgetedPerKey() && int(k.planned) >= k.wait.plans(s.now, s.ahead)
}

// Asks returns, in order, the jobs whose budgets should be spent now, for
// consumers that want most within [Scheduler.AskAhead]. If there are none, next is when there may be.
// Answer one call's asks, in order, before making another. After a denial, leave
// out the rest of those that it holds.
func (s *Scheduler) Asks(most int) (asks []Ask, next int64) {
	most -= len(s.lineup.grants())
	queued, keys := s.paces(), make(map[*key]paces)
	next = Never
	for p := s.lineup.front; p != nil && len(asks) < most; p = p.next {
		j, k := p.job, p.key
		if !s.lineup.isReady(p) {
			continue
		}
		own, seen := keys[k]
		if !seen {
			own = k.paces
		}
		queuedAt := max(s.now, queued.openAt(&s.limits))
		leaves := max(queuedAt, k.openAt(), own.openAt(k.limits))
		if p.grant == nil {
			// A pace may be waited out with a grant in hand. A denial may not: the ask would only meet it again.
			ahead := int64(s.AskAhead)
			shared := max(s.wait.until, queuedAt-ahead)
			if opens := max(shared, k.budgetAt(), leaves-ahead); opens > s.now {
				if next = min(next, opens); opens == shared {
					break
				}
				continue
			}
			asks = append(asks, Ask{Key: k.name, Cost: j.cost, plan: p, round: s.lineup.round})
			answered := s.now + ahead/2
			queuedAt, leaves = max(queuedAt, answered), max(leaves, answered)
		}
		queued, keys[k] = queued.charged(&s.limits, queuedAt, 1, j.cost), own.charged(k.limits, leaves, 1, j.cost)
	}
	return asks, next
}

// Grant lets the job of an ask leave.
func (s *Scheduler) Grant(a Ask, g Grant) {
	p, l := a.plan, &s.lineup
	if p.job == nil || a.round != l.round {
		l.unused = append(l.unused, g.Refund)
		return
	}
	w := p.key.waitOf()
	w.from = max(w.from, g.From) // which keeps the key's order
	g.From, p.grant, l.granted = w.from, &g, append(l.granted, p)
	w.count(s.now, s.ahead)
	s.wait.count(s.now, s.ahead)
}

// Deny holds the job's key until the given instant, or with shared, every key.
func (s *Scheduler) Deny(a Ask, until int64, shared bool) {
	j := a.plan.job
	if j == nil || a.round != s.lineup.round {
		return
	}
	k, w := a.plan.key, &s.wait
	if !shared {
		w.count(s.now, s.ahead)
		w = k.waitOf()
	}
	w.until, w.job = until, j.seq
	held := func(p *plan) bool { return p.grant == nil && (shared || p.key == k) }
	if until > s.now+s.ahead {
		if !shared {
			s.holdOverBudget(k, j.seq, until)
			s.overBudget.screen = max(s.overBudget.screen, leastScreened)
			s.refresh(k)
		}
		s.void(held)
	} else if !shared {
		for p := s.lineup.front; p != nil; p = p.next {
			if held(p) && p.earlyAt == 0 {
				s.lineup.markEarly(p, until)
			}
		}
		s.refresh(k)
	}
}

// Reject makes dead the job of an ask that no wait would let pass.
func (s *Scheduler) Reject(a Ask, why string) {
	if j := a.plan.job; j != nil && a.round == s.lineup.round {
		why = cutText(why, maxErrorBytes)
		s.log.Together(len(why))
		s.note(j, record.LastError, []byte(why))
		s.wait.count(s.now, s.ahead)
		s.end(j, queue.Dead)
	}
}

// Granted reports whether a job has a grant that it has yet to use.
func (s *Scheduler) Granted() bool { return len(s.lineup.grants()) > 0 }

// Unused returns, once, the refunds of the grants under which no job has left.
func (s *Scheduler) Unused() []func() {
	unused := s.lineup.unused
	s.lineup.unused = nil
	return unused
}

func (k *key) waitOf() *wait {
	if k.wait == nil {
		k.wait = new(wait)
	}
	return k.wait
}

// stopWaitingFor ends the waits for the budgets of a job that will not leave.
func (s *Scheduler) stopWaitingFor(j *job) {
	if s.wait.job == j.seq {
		s.wait.until = 0
	}
	if k := s.keyOf(j); k.wait != nil && k.wait.job == j.seq {
		s.releaseOverBudget(k, 0)
	}
}

// stopWaitingForKey is stopWaitingFor for whichever job of a key was denied.
func (s *Scheduler) stopWaitingForKey(k *key) {
	if j := s.jobs.Get(s.wait.job); j != nil && j.key == k.slot {
		s.wait.until = 0
	}
	s.releaseOverBudget(k, 0)
	k.wait = nil
}

// opensAt returns the instant from which a ready plan may be handed over, as far as its key and its budgets go.
func (s *Scheduler) opensAt(p *plan) int64 {
	switch {
	case p.grant != nil:
		return max(p.key.openAt(), p.grant.From)
	case s.budgeted():
		return Never
	}
	return p.key.openAt()
}

// grants returns the plans that hold a grant.
func (l *lineup) grants() []*plan {
	l.granted = slices.DeleteFunc(l.granted, func(p *plan) bool { return p.grant == nil })
	return l.granted
}

// firstLapse returns the first instant at which a grant is too old to use.
func (l *lineup) firstLapse() int64 {
	first := int64(Never)
	for _, p := range l.granted {
		if p.grant != nil {
			first = min(first, p.grant.Until+1)
		}
	}
	return first
}

// revoke takes back every grant, and those still on their way. Were some left,
// a job could pass an earlier one of its key.
func (l *lineup) revoke() {
	for _, p := range l.granted {
		l.dropGrant(p)
	}
	l.granted = nil
	l.round++
}

func (l *lineup) dropGrant(p *plan) {
	if p.grant != nil {
		l.unused, p.grant = append(l.unused, p.grant.Refund), nil
	}
}
