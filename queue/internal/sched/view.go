package sched

import (
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

var errUnknownJob = queue.ErrUnknownJob.Withf("the queue has no job with this id; one that has ended is kept only for a time")

// A View is a job at one instant.
type View struct {
	record.Job
	Position  int
	ETA       int64 // 0 if there is none
	Duplicate bool
}

// View returns the job with the given sequence.
func (s *Scheduler) View(seq uint64) (View, error) {
	j := s.jobs.Get(seq)
	if j == nil {
		return View{}, errUnknownJob
	}
	return s.view(j), nil
}

// Matches reports whether a job exists and has the key and state of the scope.
func (s *Scheduler) Matches(seq uint64, scope *queue.Scope) bool {
	j := s.jobs.Get(seq)
	return j != nil && s.matches(j, scope)
}

func (s *Scheduler) matches(j *job, scope *queue.Scope) bool {
	return (scope.State == 0 || j.State == scope.State) && (scope.Key == nil || s.keyOf(j).name == *scope.Key)
}

// Scan looks at a bounded run of the jobs after the given sequence, and returns
// up to most that have the key and state of the scope. The next run starts after
// next, which is 0 if there is none.
func (s *Scheduler) Scan(after uint64, scope *queue.Scope, most int) (found []uint64, next uint64) {
	t := &s.tally
	if scope.Key != nil {
		k := s.lookup(*scope.Key)
		t = &k.tally
	}
	if t.empty() || scope.State != 0 && t.count(scope.State) == 0 {
		return nil, 0
	}
	seen := 0
	for j := range s.jobs.After(after) {
		if seen++; seen > 16*stepLimit || len(found) == min(most, stepLimit) {
			return found, next
		}
		if next = j.seq; s.matches(j, scope) {
			found = append(found, j.seq)
		}
	}
	return found, 0
}

func (s *Scheduler) view(j *job) View {
	v := View{Job: s.recordOf(j)}
	if j.waiting() {
		v.Position = s.position(j)
	}
	if !s.head.Paused && !s.keyOf(j).paused {
		if j.waiting() {
			v.ETA = s.eta(s.keyOf(j), v.Position)
		} else if j.State == queue.Scheduled {
			v.ETA = j.At
		}
	}
	return v
}

// position follows the order of next, leaving out the turns kept for parked work.
func (s *Scheduler) position(j *job) int {
	k, n := s.keyOf(j), 0
	if p := s.lineup.byJob[j]; p != nil {
		for other := p.prev; other != nil; other = other.prev {
			if other.key == k {
				n++
			}
		}
		return n
	}
	if s.keyed.ordered && k.holder == j.slot {
		return 0
	}
	if h := s.jobs.At(k.holder); s.keyed.ordered && h != nil && h.State != queue.Active && !h.is(record.Planned) && (!h.waiting() || !h.outranks(j)) {
		n++ // it goes first whatever its rank
	}
	outranks := func(other *job) bool { return other.outranks(j) }
	deferrable, behind := s.jobs.skip(k.deferrable, outranks)
	aheadUrgent, aheadParked := outranks, outranks
	// Within a priority the bucket goes before the park, except that a deferrable
	// job in the bucket takes the older parked ones along ahead of itself.
	switch {
	case s.keyed.ordered:
	case j.State == queue.Parked:
		aheadUrgent = func(other *job) bool {
			return other.Priority >= j.Priority && (behind == nil || other.outranks(behind))
		}
	case !j.is(record.Deferrable):
		last := s.jobs.last(k.deferrable, outranks)
		aheadParked = func(other *job) bool { return other.Priority > j.Priority || last != nil && other.outranks(last) }
	}
	urgent, _ := s.jobs.skip(k.urgent, aheadUrgent)
	parked, _ := s.jobs.skip(k.parked, aheadParked)
	return n + int(k.planned) + urgent + deferrable + parked
}

// eta assumes that consumers keep up, that no more jobs come, and that the
// other keys' jobs are spread evenly. Of budgets it knows only the wait under way.
func (s *Scheduler) eta(k *key, position int) int64 {
	own := float64(position)
	others := min(float64(s.tally.waiting()-k.waiting()), max(0, (own+1)*(s.weight-k.weight)/k.limits.weight))
	ownCost, othersCost := own*k.meanCost(), others*s.tally.meanCost()
	after := func(p record.Pace, r algorithms.Rate, burst int, units float64) int64 {
		if r.IsZero() {
			return 0
		}
		wait := (units - float64(burst-1)) / r.PerSecond() * float64(time.Second)
		return max(s.now, k.restUntil, openAt(p, r, 1)) + int64(max(-ceiling, min(wait, ceiling)))
	}
	return max(s.now, k.restUntil, s.probeAt(k), k.budgetAt(), s.wait.until,
		after(k.paces.jobs, k.limits.rate, k.limits.burst, own),
		after(k.paces.cost, k.limits.costRate, 1, ownCost),
		after(s.head.Jobs, s.limits.rate, s.limits.burst, own+others),
		after(s.head.Cost, s.limits.costRate, 1, ownCost+othersCost))
}

func (t *tally) meanCost() float64 { return max(1, float64(t.waitingCost)/float64(t.waiting())) }
