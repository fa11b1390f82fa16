package sched

import (
	"slices"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/ordered"
)

// To learn by asking that a key is over its budget costs a plan, an append and a
// part of the pace's next few milliseconds. That is too dear for thousands of
// keys, so where the budgets allow it they are peeked at in bulk instead:
//
//   - A key that has to wait long for its budget is peeked at before it takes a turn again.
//   - After a denial, so are the keys that are next in turn, more each time for as long as many are over.
const (
	leastScreened = 8
	maxPeeks      = 1024
)

// overBudget holds the keys that wait long for a budget of their own.
type overBudget struct {
	keys ordered.SlabHeap[int64, key] // by the end of the wait; a key leaves it while it is peeked at
	// screen is how many of the keys next in turn to peek at; 0 for none.
	screen int
	round  uint64 // rises when a peek under way may have become untrue
}

// A Peek is the next job of a key that may be over its own budgets.
type Peek struct {
	Key  string
	Cost int64

	job   uint64
	round uint64
	held  bool // the key was waiting for its budget, and not for its turn
}

func (k *key) overBudget() bool { return k.wait != nil && k.wait.over }

func (s *Scheduler) budgetedPerKey() bool {
	return slices.ContainsFunc(s.cfg.Budgets, func(b queue.Budget) bool { return b.PerKey })
}

func (s *Scheduler) peeks() bool { return s.CanPeek && s.budgetedPerKey() }

// holdOverBudget keeps a key out of the turns until shortly before the given instant.
func (s *Scheduler) holdOverBudget(k *key, job uint64, until int64) {
	w := k.waitOf()
	w.until, w.job, w.over = until, job, true
	s.overBudget.keys.Set(k.slot, until, 0)
}

// releaseOverBudget lets a key take turns again, with no ask before the given instant. A refresh must follow.
func (s *Scheduler) releaseOverBudget(k *key, until int64) {
	if k.wait != nil {
		s.overBudget.keys.Remove(k.slot)
		k.wait.until, k.wait.over = until, false
	}
}

// firstOverBudget returns the instant at which the first long wait is nearly over.
func (s *Scheduler) firstOverBudget() int64 {
	if k, until := s.overBudget.keys.First(); k != nil {
		return until - s.ahead
	}
	return Never
}

// nextOverBudgetRelease returns when Advance ends a long wait, which it does only where nothing can be peeked at.
func (s *Scheduler) nextOverBudgetRelease() int64 {
	if s.peeks() {
		return Never
	}
	return s.firstOverBudget()
}

// AskAgain ends every wait for a budget, as the limits or their counters have changed.
func (s *Scheduler) AskAgain() {
	s.lineup.revoke()
	s.wait.until = 0
	s.overBudget.round++
	s.overBudget.keys.Rerank(func(until int64) int64 { return min(until, s.now) })
}

// AskAgainFor is AskAgain where only one key's counters have changed. No ask may be on its way.
func (s *Scheduler) AskAgainFor(name string) {
	s.overBudget.round++
	if k := s.lookup(name); k.wait != nil {
		s.releaseOverBudget(k, 0)
		s.refresh(k)
	}
}

// Peeks returns the jobs whose keys' budgets should be peeked at now. If there
// are none, next is when there may be. Answer them with [Scheduler.Peeked] before calling it again.
func (s *Scheduler) Peeks() (peeks []Peek, next int64) {
	o := &s.overBudget
	if !s.peeks() {
		return nil, Never
	}
	add := func(k *key, j *job) {
		peeks = append(peeks, Peek{Key: k.name, Cost: j.cost, job: j.seq, round: o.round, held: k.overBudget()})
	}
	for n := 0; n < maxPeeks && s.firstOverBudget() <= s.now; n++ {
		k, _ := o.keys.First()
		o.keys.Remove(k.slot)
		if j := s.next(k); j != nil {
			add(k, j)
		} else {
			s.releaseOverBudget(k, 0)
			s.refresh(k)
		}
	}
	for _, slot := range s.turns.Least(min(o.screen, maxPeeks-len(peeks))) {
		if k := s.keyring.At(slot); k.planned == 0 && s.next(k) != nil {
			add(k, s.next(k))
		}
	}
	if len(peeks) == 0 {
		o.screen = 0
	}
	return peeks, s.firstOverBudget()
}

// Peeked takes in, for each peek, the instant from which its key's budgets would let the job pass.
func (s *Scheduler) Peeked(peeks []Peek, opens []int64) {
	o := &s.overBudget
	screened, over := 0, 0
	for i, p := range peeks {
		k := s.lookup(p.Key)
		j, long := s.next(k), opens[i] > s.now+2*s.ahead
		current := j != nil && j.seq == p.job && p.round == o.round
		switch {
		case !p.held:
			screened++
			if !current || !long || k.planned > 0 {
				continue
			}
			over++
			s.holdOverBudget(k, p.job, opens[i])
		case !k.overBudget():
			continue
		case !current:
			s.holdOverBudget(k, p.job, s.now) // to be peeked at again
		case long:
			s.holdOverBudget(k, p.job, opens[i])
		default:
			s.releaseOverBudget(k, opens[i])
		}
		s.refresh(k)
	}
	if over > 0 && 4*over >= screened {
		o.screen = min(4*max(o.screen, leastScreened), maxPeeks)
	} else if screened > 0 {
		o.screen = 0
	}
}
