package sched

import (
	"strings"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/ordered"
	"github.com/sluice/sluice/queue/internal/record"
)

// parkedEvery is the most releases of a key that include none for its parked work.
const parkedEvery = 10

// recheck is the least time between two looks at a key that has plans, whose
// estimate of its next opening can move with the clock.
const recheck = int64(time.Millisecond)

// A key exists while it has jobs, a debt, a rest, a pause or an override.
type key struct {
	tally
	name   string
	limits *limits

	// Its waiting jobs that are not planned: in the bucket, by whether they
	// could have been parked, and in the park.
	urgent, deferrable, parked tree
	holder                     ordered.Slot // started and not ended, where keys are ordered
	slot                       ordered.Slot // its own, in Scheduler.keyring

	paces     paces
	restUntil int64
	strain    record.Strain
	breaker   *breaker // nil while its tries succeed
	window    *window  // nil unless its places in flight are limited by its answers
	wait      *wait    // nil until it has asked for a budget
	home      uint64   // the frame with its latest record; 0 for none

	turn
	weight                       float64 // its part of Scheduler.weight
	lastPlanned                  rank    // of its last in the lineup; stale once it has none there
	turnsAt, alarmsAt, refillsAt int32
	heaviestAt, slowestAt        int32
	hopefulAt, probesAt          int32
	crowdedAt                    int32
	hold                         hold
	paused                       bool
	retryWorked                  bool // its last success was of a job that had failed before
	// These say whether it is counted in Scheduler.healthy and in failingLine.count.
	countedHealthy, countedFailing bool
}

// A turn is a key's place in the fair order. A void plan gives it back.
type turn struct {
	start       float64
	joined      bool  // it has had no turn since it last became ready
	sinceParked uint8 // releases since the last for its parked work
}

// A hold is what keeps a key from releasing.
type hold uint8

const (
	holdNoWork hold = iota
	holdNone        // it is only waiting for its turn
	holdPaused
	holdInFlight
	holdPace
	holdThrottled
	holdBudget
	holdFailing // it waits in the line of failing keys
	holdProbe   // it waits for the time of its next probe, or for the answer to the last
	holdClimb
	holdCrowded
	holdKinds
)

func (k *key) pinned() bool { return k.paused || k.limits.override != queue.Override{} }

// openAt returns the instant from which the key may hand over a job.
func (k *key) openAt() int64 { return max(k.restUntil, k.paces.openAt(k.limits)) }

// idleAt returns the instant from which the key has nothing to remember.
func (k *key) idleAt() int64 {
	if k.pinned() {
		return Never
	}
	return max(k.restUntil, k.paces.idleAt(k.limits))
}

func (k *key) record() record.Key {
	return record.Key{
		Gate: record.Gate{Jobs: k.paces.jobs, Cost: k.paces.cost, Paused: k.paused, Override: k.limits.override, Strain: k.strain},
		Name: k.name, RestUntil: k.restUntil,
	}
}

// lookup returns the named key, or a new one that the scheduler does not hold.
func (s *Scheduler) lookup(name string) *key {
	if slot, held := s.keys.Get(name); held {
		k := s.keyring.At(slot)
		if !k.outdated() {
			return k
		}
		s.refresh(k) // which may drop it
		return s.lookup(name)
	}
	return &key{name: name, limits: s.keyed.of(name, queue.Override{})}
}

// keyNamed returns the named key, which it adds if need be.
func (s *Scheduler) keyNamed(name string) *key {
	slot, held := s.keys.Get(name)
	if !held {
		name, slot = strings.Clone(name), s.keyring.New() // the name may be part of a whole request
		*s.keyring.At(slot) = key{name: name, slot: slot, limits: s.keyed.of(name, queue.Override{})}
		s.keys.Set(name, slot)
		s.holds[holdNoWork]++
	}
	return s.keyring.At(slot)
}

// allKeys returns the keys in the order of their names.
func (s *Scheduler) allKeys() []*key {
	keys := make([]*key, 0, s.keys.Len())
	for _, slot := range s.keys.Values() {
		keys = append(keys, s.keyring.At(slot))
	}
	return keys
}

// saveKey writes down a key's paces, rest, pause and override.
func (s *Scheduler) saveKey(k *key) {
	s.rehomeKey(k, s.log.Key(new(k.record())))
	s.saveKeyPause(k)
}

// next returns the job that the key would plan next, or nil.
func (s *Scheduler) next(k *key) *job {
	if k.breaker != nil && !s.keyed.ordered {
		if j := s.afterFailure(k); j != nil {
			return j
		}
	}
	return s.inOrder(k)
}

// inOrder is next for a key whose last try did not fail.
func (s *Scheduler) inOrder(k *key) *job {
	if h := s.jobs.At(k.holder); s.keyed.ordered && h != nil {
		if h.waiting() && !h.is(record.Planned) {
			return h
		}
		return nil
	}
	queued, parked := better(s.jobs.first(k.urgent), s.jobs.first(k.deferrable)), s.jobs.first(k.parked)
	switch {
	case queued == nil || parked == nil:
		return better(queued, parked)
	case k.sinceParked >= parkedEvery-1:
		// The parked job's turn goes to one in the bucket that it must not
		// overtake, if there is one.
		higher := func(j *job) bool { return j.Priority > parked.Priority }
		_, ahead := s.jobs.skip(k.deferrable, higher)
		if s.keyed.ordered {
			_, urgent := s.jobs.skip(k.urgent, higher)
			ahead = better(ahead, urgent)
		}
		return better(ahead, parked)
	case s.keyed.ordered || queued.is(record.Deferrable) || parked.Priority > queued.Priority:
		return better(queued, parked)
	default:
		return queued
	}
}

func better(a, b *job) *job {
	if a == nil || b != nil && b.outranks(a) {
		return b
	}
	return a
}

// passesParked reports whether releasing j does nothing for the key's parked work.
func (s *Scheduler) passesParked(j *job) bool {
	parked := s.jobs.first(s.keyOf(j).parked)
	if parked == nil || j.State == queue.Parked {
		return false
	}
	return j.Priority != parked.Priority || !j.is(record.Deferrable) && !s.keyed.ordered
}

func (s *Scheduler) turnsByCost() bool {
	return !s.limits.costRate.IsZero() || !s.keyed.usual.costRate.IsZero()
}

// sizeOf returns what j counts for in the fair order.
func (s *Scheduler) sizeOf(j *job) float64 {
	if s.turnsByCost() {
		return float64(j.cost)
	}
	return 1
}

// shareOf returns how far j moves its key on in the fair order.
func (s *Scheduler) shareOf(j *job) float64 { return s.sizeOf(j) / s.keyOf(j).limits.weight }

// holdOf returns what keeps a key from planning its next job, and the instant
// at which that ends by itself.
func (s *Scheduler) holdOf(k *key, next *job) (hold, int64) {
	switch {
	case k.waiting() == int(k.planned):
		return holdNoWork, Never
	case k.paused:
		return holdPaused, Never
	case next == nil || k.inFlight() >= k.limits.maxInFlight || s.keyed.ordered && k.inFlight() > 0:
		return holdInFlight, Never
	case k.inFlight() > 0 && s.probing(k):
		return holdProbe, Never
	case s.probeAt(k) > s.now:
		return holdProbe, s.probeAt(k)
	case s.crowdedOut(k):
		return holdCrowded, Never
	case k.restUntil-s.ahead > s.now:
		return holdThrottled, k.restUntil - s.ahead
	case k.overBudget():
		return holdBudget, Never
	case k.budgetAt()-s.ahead > s.now:
		return holdBudget, k.budgetAt() - s.ahead
	case s.hasEnoughPlans(k) && k.budgetAt() > s.now-catchUp:
		return holdBudget, Never
	case s.hasEnoughPlans(k):
		return holdNoWork, Never // none to plan, until one of those leaves
	}
	switch at := s.opensForNext(k) - s.ahead; {
	case at <= s.now && k.failing():
		return holdFailing, Never
	case at <= s.now:
		return holdNone, Never
	case k.planned == 0:
		return holdPace, at
	case k.openAt() <= s.now:
		return holdPace, Never // time alone changes nothing until its first plan leaves
	default:
		return holdPace, max(at, s.now+recheck)
	}
}

// refresh puts a key where it belongs after any change to it. If it has
// nothing left to remember it is dropped, and k must not be used again.
func (s *Scheduler) refresh(k *key) {
	if k.outdated() {
		s.renew(k)
	}
	next := s.next(k)
	hold, alarm := s.holdOf(k, next)
	if hold == holdPace && k.paces.climb.under(s.now) {
		hold = holdClimb
	}
	s.holds[k.hold]--
	if hold != k.hold {
		s.standAside(k)
	}
	switch hold {
	case holdNone:
		s.offerTurn(k, next)
	case holdFailing:
		s.joinFailingLine(k)
	case holdCrowded:
		s.crowded.Set(k.slot, k.start, 0)
		if k.window != nil {
			k.window.fullAt = s.now
		}
	}
	k.hold = hold
	s.recount(k)

	weight := 0.0
	if k.waiting() > 0 && !k.paused {
		weight = k.limits.weight
	}
	s.weight += weight - k.weight
	k.weight = weight
	s.place(k)

	// A refilled job is older than one that cannot wait and would leave before it,
	// so refilling under such a job would put it behind the whole park.
	if parked := s.jobs.first(k.parked); parked != nil && !k.paused && k.urgent.empty() && k.count(queue.Queued) < k.limits.capacity/2 {
		s.refills.Set(k.slot, parked.seq, 0)
	} else {
		s.refills.Remove(k.slot)
	}

	if k.empty() && !k.pinned() {
		if k.idleAt() <= s.now {
			s.alarms.Remove(k.slot)
			s.releaseOverBudget(k, 0)
			s.dropKeyPause(k)
			s.rehomeKey(k, 0)
			s.keys.Delete(k.name)
			s.keyring.Free(k.slot)
			return
		}
		alarm = roundUp(k.idleAt(), time.Second)
	}
	s.holds[hold]++
	if alarm == Never {
		s.alarms.Remove(k.slot)
	} else {
		s.alarms.Set(k.slot, alarm, 0)
	}
}

// standAside takes a key out of whichever line it waits in, until it is next refreshed.
func (s *Scheduler) standAside(k *key) {
	s.turns.Remove(k.slot)
	s.failing.remove(k)
	s.crowded.Remove(k.slot)
}

// recount keeps the counts of healthy and of failing keys, and drops a window that is not in use.
func (s *Scheduler) recount(k *key) {
	count := func(total *int, counted *bool, counts bool) {
		if counts && !*counted {
			*total++
		} else if !counts && *counted {
			*total--
		}
		*counted = counts
	}
	waitsForOthers := k.hold == holdPaused || k.hold == holdThrottled || k.overBudget()
	count(&s.healthy, &k.countedHealthy, !k.failing() && k.waiting() > 0 && !waitsForOthers)
	count(&s.failing.count, &k.countedFailing, k.failing() && k.unfinished() > 0 && !k.paused)
	if k.waiting()+k.inFlight() == 0 {
		k.window = nil
	}
}

func (s *Scheduler) offerTurn(k *key, next *job) {
	if k.hold != holdNone && k.start <= s.virtual {
		k.start, k.joined = s.virtual, true
	}
	tie := next.seq
	if !k.joined {
		tie |= 1 << 63
	}
	s.turns.Set(k.slot, k.start+s.shareOf(next), tie)
}
