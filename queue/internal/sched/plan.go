package sched

import (
	"cmp"
	"slices"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

const (
	maxPlans     = 8192
	maxPlanBytes = 32 * units.MiB
	// overtakers is how many plans beyond twice the demand may be made for jobs
	// that belong ahead of some already planned.
	overtakers = 16
	// planGrace is how long a plan outlasts the latest moment it was made for.
	planGrace = 100 * time.Millisecond
)

// Plan writes the releases that the paces allow within the time ahead, until
// want of them are waiting to be handed over.
//
// A plan is early while its own key's pace or rest holds it back. Early plans
// never keep out a job that could leave sooner, or a limited key would delay
// the others, so there may be want of those and want of the rest.
func (s *Scheduler) Plan(ahead time.Duration, want int) {
	s.ahead = int64(ahead)
	want = s.affordable(want)
	s.lineup.ripen(s.now)
	for range stepLimit {
		if k, _ := s.crowded.First(); k != nil && !s.halfFull() {
			s.refresh(k)
		}
		if want == 0 || s.turns.Len()+s.failing.len() == 0 || !s.mayPlan() {
			return
		}
		slot := s.firstFreeSlot()
		wanted := s.lineup.len()-s.lineup.early.Len() < want && slot <= s.now+s.ahead
		p := s.nextPlan(wanted)
		if p == nil {
			return
		}
		k := p.key
		if k.outdated() || s.crowdedOut(k) {
			// It is planned at once if it can be, or all outdated keys would have to be renewed first.
			s.refresh(k)
			if k.hold != holdNone || p.failing {
				continue
			}
			p.tag = k.start + s.shareOf(s.next(k))
		}
		p.job, p.turn = s.next(k), k.turn
		p.turn.joined = p.turn.joined && !p.failing
		opens := s.opensForNext(k)
		early := opens > max(s.now, slot)
		overtakes := s.lineup.back != nil && p.goesBefore(s.lineup.back) &&
			s.lineup.len() < 2*want+overtakers && s.lastSlot() <= s.now+2*s.ahead
		switch {
		case !wanted && !overtakes:
			return
		case early && !s.mayPlanEarly(want):
			// The key stands aside until it opens, and keeps its place in the fair order.
			s.standAside(k)
			s.alarms.Set(k.slot, opens, 0)
			continue
		}
		at, start := s.lineup.placeOf(p), max(s.now, opens)
		if at == nil {
			start = max(start, slot)
		}
		if p.job.mayExpire() && p.job.Expires <= start {
			// Planning it would waste the slot, and under a steady overload every slot.
			s.end(p.job, queue.Expired)
			continue
		}
		if s.pastGiveUp(p.job) {
			s.giveUp(p.job, p.job.Status)
			continue
		}
		if s.plan(p, at); early {
			s.lineup.markEarly(p, opens)
		}
	}
}

// opensForNext returns the instant from which a key may hand over the next job that it plans.
func (s *Scheduler) opensForNext(k *key) int64 {
	return max(k.restUntil, k.budgetAt(), k.paces.openAfterPlanned(k.limits, s.now, &k.tally))
}

// lastSlot returns when the queue's pace lets out a job that follows all those planned.
func (s *Scheduler) lastSlot() int64 {
	return max(s.wait.until, s.paces().openAfterPlanned(&s.limits, s.now, &s.tally))
}

// firstFreeSlot is lastSlot for a job that passes the early plans.
func (s *Scheduler) firstFreeSlot() int64 {
	due := tally{planned: s.tally.planned - int32(s.lineup.early.Len()), plannedCost: s.tally.plannedCost - s.lineup.earlyCost}
	return max(s.wait.until, s.paces().openAfterPlanned(&s.limits, s.now, &due))
}

func (s *Scheduler) mayPlan() bool {
	return !s.head.Paused && s.tally.inFlight() < s.limits.maxInFlight && s.lineup.len() < maxPlans && s.lineup.bytes < maxPlanBytes
}

// mayPlanEarly leaves the last place in flight, and half of the lineup, to keys that can use them now.
func (s *Scheduler) mayPlanEarly(want int) bool {
	if s.lineup.len() >= want || s.lastSlot() > s.now+s.ahead {
		return false
	}
	return s.turns.Len()+s.failing.len() == 1 ||
		s.tally.inFlight()+1 < s.limits.maxInFlight && s.lineup.early.Len() < maxPlans/2 && s.lineup.bytes < maxPlanBytes/2
}

// NextPlan returns the instant at which Plan next has something to do for the same demand.
func (s *Scheduler) NextPlan(want int) int64 {
	_, failingAt := s.nextFailing()
	opens := min(s.turnsOpenAt(), failingAt)
	if opens == Never || !s.mayPlan() || s.lineup.len()-s.lineup.early.Len() >= s.affordable(want) {
		return Never
	}
	return max(opens, s.firstFreeSlot()-s.ahead)
}

// plan spends a turn on p's job, its key's next, and lines p up before the plan at.
func (s *Scheduler) plan(p, at *plan) {
	deadline := roundUp(s.now+2*s.ahead+int64(planGrace), 10*time.Millisecond)
	if deadline > s.head.PlannedUntil {
		s.head.PlannedUntil = deadline
		s.log.Head(&s.head)
	}
	j, k := p.job, p.key
	p.deadline, p.share = s.head.PlannedUntil, s.shareOf(j)
	if b := k.breaker; p.failing || b != nil && (b.bothEnds || b.passed != rank{}) {
		p.cursor = new(b.cursor)
		s.moveCursor(k, j)
	}
	s.chargeFailing(p)
	if p.failing {
		k.start = s.virtual // it takes no turns, and has one to make up for if it recovers
	}
	if k.planned == 0 || !j.rank().above(k.lastPlanned) {
		k.lastPlanned = j.rank()
	}
	if k.turn = (turn{start: k.start + p.share}); s.passesParked(j) {
		k.sinceParked = min(p.turn.sinceParked+1, parkedEvery)
	}
	status := j.Status
	status.Flags |= record.Planned
	status.Lease = max(status.Lease, s.leaseFloor()) + 1
	s.move(j, status)
	p.frame = s.log.Last()
	s.lineup.insert(p, at)
}

// overtake plans j, which has just begun to wait, ahead of the planned jobs of
// its key that it outranks. Voiding those instead would stall the outflow
// whenever priorities are mixed. Parked work keeps its planned turns.
//
// Priority buys no share of the outflow: the key keeps the places that it has,
// and borrows its next one. Each plan made in its turn vouches for one such loan.
func (s *Scheduler) overtake(j *job) {
	k := s.keyOf(j)
	if k.planned == 0 || k.hold != holdNone || k.count(queue.Parked) > 0 || !j.waiting() || !j.rank().above(k.lastPlanned) {
		return
	}
	if !s.mayPlan() || s.next(k) != j || j.mayExpire() && j.Expires <= s.now || s.lastSlot() > s.now+2*s.ahead {
		return
	}
	var first *plan
	for p := s.lineup.front; p != nil; p = p.next {
		if p.key != k || !j.outranks(p.job) {
			continue
		}
		if first = cmp.Or(first, p); !p.vouched {
			p.vouched = true
			s.plan(&plan{job: j, key: k, tag: first.tag, turn: k.turn, vouched: true}, first)
			s.lineup.stepBack(first, k.start)
			return
		}
	}
}

func (s *Scheduler) voidOverdue() {
	if s.lineup.firstLapse() <= s.now {
		s.lineup.revoke()
	}
	if s.lineup.firstDeadline() <= s.now {
		s.void(func(p *plan) bool { return s.lineup.isReady(p) && p.deadline <= s.now })
	}
}

func (s *Scheduler) voidKey(k *key) {
	if k.planned > 0 {
		s.void(func(p *plan) bool { return p.key == k })
	}
}

// void undoes the chosen plans and, to keep each key's order, those behind them
// with the same key. The keys get their turns back.
func (s *Scheduler) void(chosen func(*plan) bool) {
	var undone []*plan
	keys := make(map[*key]bool)
	for p := s.lineup.front; p != nil; p = p.next {
		if keys[p.key] || chosen(p) {
			keys[p.key] = true
			undone = append(undone, p)
		}
	}
	for _, p := range slices.Backward(undone) {
		j, k, turn, cursor := p.job, p.key, p.turn, p.cursor
		turn.start = k.start - p.share
		status := j.Status
		status.Flags &^= record.Planned
		s.move(j, status)
		k.turn = turn
		if cursor != nil && k.breaker != nil {
			k.breaker.cursor = *cursor
		}
		s.refresh(k)
	}
}
