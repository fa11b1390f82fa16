package sched

import (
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
func (s *Scheduler) Plan(ahead time.Duration, want int) {
	s.ahead = int64(ahead)
	for range stepLimit {
		k, tag := s.turns.First()
		if k == nil || !s.mayPlan() {
			return
		}
		slot := s.paces().openAfterPlanned(&s.limits, s.now, &s.tally)
		p := plan{tag: tag, turn: k.turn}
		wanted := s.lineup.len() < want && slot <= s.now+s.ahead
		overtakes := s.lineup.back != nil && p.before(s.lineup.back) &&
			s.lineup.len() < 2*want+overtakers && slot <= s.now+2*s.ahead
		if !wanted && !overtakes {
			return
		}
		j := s.next(k)
		if j.mayExpire() && j.Expires <= s.startOf(k, slot, wanted) {
			// Planning it would waste the slot, and under a steady overload every slot.
			s.end(j, queue.Expired)
			continue
		}
		s.plan(j, tag, s.lineup.placeOf(&p))
	}
}

// startOf returns the earliest instant at which a key's next job can be handed over.
func (s *Scheduler) startOf(k *key, slot int64, last bool) int64 {
	start := max(s.now, k.restUntil, k.paces.openAfterPlanned(k.limits, s.now, &k.tally))
	if last {
		return max(start, slot)
	}
	return start
}

func (s *Scheduler) mayPlan() bool {
	return !s.head.Paused && s.tally.inFlight() < s.limits.maxInFlight &&
		s.lineup.len() < maxPlans && s.lineup.bytes < maxPlanBytes
}

// NextPlan returns the instant at which Plan next has something to do for the same demand.
func (s *Scheduler) NextPlan(want int) int64 {
	if s.turns.Len() == 0 || !s.mayPlan() || s.lineup.len() >= want {
		return Never
	}
	return s.paces().openAfterPlanned(&s.limits, s.now, &s.tally) - s.ahead
}

// plan spends a turn on j, its key's next job, and lines it up before the plan at.
func (s *Scheduler) plan(j *job, tag float64, at *plan) {
	deadline := roundUp(s.now+2*s.ahead+int64(planGrace), 10*time.Millisecond)
	if deadline > s.head.PlannedUntil {
		s.head.PlannedUntil = deadline
		s.log.Head(&s.head)
	}
	k := j.key
	p := &plan{job: j, tag: tag, turn: k.turn, deadline: s.head.PlannedUntil}
	if k.planned == 0 || !j.outranks(k.lastPlanned) {
		k.lastPlanned = j
	}
	if k.turn = (turn{start: s.tagOf(j)}); k.passesParked(j) {
		k.sinceParked = min(p.turn.sinceParked+1, parkedEvery)
	}
	status := j.Status
	status.Flags |= record.Planned
	status.Lease++
	s.move(j, status)
	p.frame = s.log.Last()
	s.lineup.insert(p, at)
}

// overtake plans j, which has just begun to wait, ahead of the planned jobs of
// its key that it outranks. Voiding those instead would stall the outflow
// whenever priorities are mixed. Parked work keeps its planned turns.
func (s *Scheduler) overtake(j *job) {
	k := j.key
	if k.planned == 0 || k.hold != holdNone || k.count(queue.Parked) > 0 || !j.waiting() || !j.outranks(k.lastPlanned) {
		return
	}
	if !s.mayPlan() || s.next(k) != j || j.mayExpire() && j.Expires <= s.now ||
		s.paces().openAfterPlanned(&s.limits, s.now, &s.tally) > s.now+2*s.ahead {
		return
	}
	for p := s.lineup.front; p != nil; p = p.next {
		if p.job.key == k && j.outranks(p.job) {
			s.plan(j, p.tag, p)
			return
		}
	}
}

func (s *Scheduler) voidOverdue() {
	if s.lineup.firstDeadline() <= s.now {
		s.void(func(p *plan) bool { return s.lineup.isReady(p) && p.deadline <= s.now })
	}
}

func (s *Scheduler) voidKey(k *key) {
	if k.planned > 0 {
		s.void(func(p *plan) bool { return p.job.key == k })
	}
}

// void undoes the chosen plans and, to keep each key's order, those behind them
// with the same key. The keys get their turns back.
func (s *Scheduler) void(chosen func(*plan) bool) {
	var undone []*plan
	keys := make(map[*key]bool)
	for p := s.lineup.front; p != nil; p = p.next {
		if keys[p.job.key] || chosen(p) {
			keys[p.job.key] = true
			undone = append(undone, p)
		}
	}
	for _, p := range slices.Backward(undone) {
		j, turn := p.job, p.turn
		turn.start = min(turn.start, j.key.start)
		status := j.Status
		status.Flags &^= record.Planned
		s.move(j, status)
		j.key.turn = turn
		s.refresh(j.key)
	}
}
