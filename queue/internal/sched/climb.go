package sched

import (
	"cmp"
	"time"

	"github.com/sluice/sluice/algorithms"
)

const (
	// After a rest, the rate rises evenly from climbStart of itself to all of it, in climbFor.
	climbFor   = int64(10 * time.Second)
	climbStart = 0.1
	// climbGap is the most that a climb adds to the time between two jobs.
	climbGap = int64(time.Second)
)

// A climb is a further pace, with no burst, that follows a push-back or an
// outage. It only ever delays a job, so the promised pace holds whatever it
// does. The zero climb delays nothing.
type climb struct {
	from, next int64 // when the rest ends, and when the next job may leave
	// These stand in where the queue or the key has no rate of its own.
	rate, costRate algorithms.Rate
}

func (c climb) charged(l *limits, now, jobs, cost int64) climb {
	if c.from == 0 || jobs == 0 {
		return c
	}
	at := max(c.next, now-catchUp)
	// A backlog stays on the climb at the full rate, or it would spend the burst that built up.
	if at >= c.from+climbFor && (l.burst == 1 || l.rate.IsZero() || now-c.next > idleAfter) {
		return climb{}
	}
	rate, costRate := l.rate, l.costRate
	if !l.paced() {
		rate, costRate = c.rate, c.costRate
	}
	var gap int64
	if !rate.IsZero() {
		gap = timeFor(rate, jobs)
	}
	if !costRate.IsZero() {
		gap = max(gap, timeFor(costRate, cost))
	}
	share := min(1, climbStart+(1-climbStart)*float64(at-c.from)/float64(climbFor))
	c.next = min(at+gap+int64(min(float64(gap)*(1/share-1), float64(jobs*climbGap))), 2*ceiling)
	return c
}

// under reports whether the rate is still below the full one.
func (c climb) under(now int64) bool { return c.from != 0 && now < c.from+climbFor }

// endsAt returns the instant from which the climb need not be remembered.
func (c climb) endsAt() int64 {
	if c.from == 0 {
		return 0
	}
	return c.from + climbFor
}

// settled leaves the wait under way to a new rate.
func (c climb) settled(now int64) climb {
	c.next = min(c.next, max(c.from, now))
	return c
}

// keyClimb returns a climb towards the queue's rate.
func (s *Scheduler) keyClimb(from int64) climb {
	return climb{from: from, next: from, rate: s.limits.rate, costRate: s.limits.costRate}
}

// queueClimb returns a climb towards the rate of all keys together.
func (s *Scheduler) queueClimb(from int64) climb {
	together := func(r algorithms.Rate) algorithms.Rate {
		r.N = mulDiv(r.N, int64(cmp.Or(s.keys.Len(), 1)), 0, 1)
		return r
	}
	return climb{from: from, next: from, rate: together(s.keyed.usual.rate), costRate: together(s.keyed.usual.costRate)}
}
