package sched

import (
	"math/bits"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue/internal/record"
)

const (
	// catchUp is how much lateness a pace makes up for.
	catchUp = int64(5 * time.Millisecond)
	// idleAfter is the lateness from which a pace counts as having been idle.
	idleAfter = int64(50 * time.Millisecond)
	// ceiling caps debts and waits, at about 73 years, so that sums cannot overflow.
	ceiling = 1 << 61
)

// mulDiv returns (a×b + extra) / c, rounded down and capped at ceiling.
func mulDiv(a, b, extra, c int64) int64 {
	hi, lo := bits.Mul64(uint64(a), uint64(b))
	lo, carry := bits.Add64(lo, uint64(extra), 0)
	if hi += carry; hi >= uint64(c) {
		return ceiling
	}
	quotient, _ := bits.Div64(hi, lo, uint64(c))
	return int64(min(quotient, ceiling))
}

// timeFor returns how long r takes to drain the units, rounded up.
func timeFor(r algorithms.Rate, units int64) int64 {
	return mulDiv(units, int64(r.Period), r.N-1, r.N)
}

// unitsIn returns the whole units that r drains in the time d.
func unitsIn(r algorithms.Rate, d int64) int64 {
	return mulDiv(d, r.N, 0, int64(r.Period))
}

// openAt returns the instant from which fewer than burst units are owed.
func openAt(p record.Pace, r algorithms.Rate, burst int) int64 {
	if r.IsZero() {
		return 0
	}
	return p.At + timeFor(r, max(0, p.Owed-int64(burst)+1))
}

// drain takes from the debt the whole units drained by now, leaving at least keep.
func drain(p record.Pace, r algorithms.Rate, now, keep int64) record.Pace {
	if r.IsZero() || now <= p.At || p.Owed <= keep {
		return p
	}
	drained := min(p.Owed-keep, unitsIn(r, now-p.At))
	return record.Pace{At: p.At + timeFor(r, drained), Owed: p.Owed - drained}
}

// charge adds units to the debt at the instant now.
func charge(p record.Pace, r algorithms.Rate, now, units int64) record.Pace {
	if r.IsZero() || units <= 0 {
		return p
	}
	if p = drain(p, r, now, 0); p.Owed == 0 {
		late := now - p.At
		if late > idleAfter {
			// Nothing was late, so only a rate too fine for timers gets its head start.
			late = timeFor(r, unitsIn(r, catchUp))
		}
		p.At = now - min(late, catchUp)
	}
	p.Owed = min(p.Owed+min(units, ceiling), ceiling)
	return p
}

// paces are the two debts of a queue or a key, and its climb.
type paces struct {
	jobs, cost record.Pace
	climb      climb
}

func (p paces) charged(l *limits, now, jobs, cost int64) paces {
	return paces{jobs: charge(p.jobs, l.rate, now, jobs), cost: charge(p.cost, l.costRate, now, cost), climb: p.climb.charged(l, now, jobs, cost)}
}

// openAt returns the instant from which the next job may leave. Cost is paid
// afterwards, so that does not depend on which job it is.
func (p paces) openAt(l *limits) int64 {
	return max(openAt(p.jobs, l.rate, l.burst), openAt(p.cost, l.costRate, 1), p.climb.next)
}

// openAfterPlanned is openAt for the job that follows those already planned.
func (p paces) openAfterPlanned(l *limits, now int64, t *tally) int64 {
	return p.charged(l, now, int64(t.planned), t.plannedCost).openAt(l)
}

// idleAt returns the instant from which the debts are as good as never incurred.
func (p paces) idleAt(l *limits) int64 {
	return max(openAt(p.jobs, l.rate, 1), openAt(p.cost, l.costRate, 1), p.climb.endsAt()) + idleAfter + 1
}

// settled prepares for a change of rate: what the old rate has drained stays
// drained, and the wait under way is left for the new one.
func (p paces) settled(l *limits, now int64) paces {
	return paces{jobs: drain(p.jobs, l.rate, now, 1), cost: drain(p.cost, l.costRate, now, 1), climb: p.climb.settled(now)}
}

func (s *Scheduler) paces() paces     { return paces{jobs: s.head.Jobs, cost: s.head.Cost, climb: s.climb} }
func (s *Scheduler) setPaces(p paces) { s.head.Jobs, s.head.Cost, s.climb = p.jobs, p.cost, p.climb }
