package sched

import (
	"math"
	"time"

	"github.com/tidwall/btree"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/ordered"
	"github.com/sluice/sluice/queue/internal/record"
)

// Never is later than every instant.
const Never = math.MaxInt64

// stepLimit bounds the jobs that one call deals with unasked, so that a million
// coming due together do not hold up the outflow.
const stepLimit = 512

// A Scheduler is not safe for concurrent use. Make one with [New], give it the
// stored frames through [Scheduler.Restore], and call [Scheduler.TakeOver].
type Scheduler struct {
	// OnEnd, if set, is told of each job that a command ends.
	OnEnd func(seq uint64)
	// CanPeek says that the owner answers [Scheduler.Peeks].
	CanPeek bool
	// AskAhead is how long before a job may leave its budgets are asked for. The answer is expected in half that time.
	AskAhead time.Duration

	cfg      queue.Config
	counters *Counters
	log      *record.Writer // nil until TakeOver
	now      int64

	head   record.Head
	limits limits // the queue's own, with its override
	climb  climb
	keyed  keyedLimits
	tally  tally
	bytes  [queue.Cancelled + 1]int64 // tally.bytes by state

	jobs    forest
	notes   map[ordered.Slot]record.Notes // of the jobs that have any; nil while empty, as a map never shrinks
	keys    btree.Map[string, ordered.Slot]
	keyring ordered.Slab[key] // where those keys lie
	// Each job that is not waiting is in one of these, ordered by Status.At.
	scheduled, active, finished, dead tree
	expiring                          ordered.SlabHeap[int64, job] // waiting jobs whose TTL runs

	turns   ordered.SlabHeap[float64, key] // keys that may release, by tag
	alarms  ordered.SlabHeap[int64, key]   // keys to look at again, by instant
	refills ordered.SlabHeap[uint64, key]  // keys with parked jobs and room for them, by age
	holds   [holdKinds]int                 // keys by what holds them
	virtual float64                        // the greatest tag handed over
	weight  float64                        // of the keys with work due
	pinned  int                            // keys that are paused or overridden
	healthy int                            // keys that are not failing, and have jobs that wait for nothing but a pace or a place
	crowded ordered.SlabHeap[float64, key] // keys that may release once half of the places in flight are free
	failing failingLine
	renewal sweep[string] // gives the keys their limits after a change

	heaviest ordered.SlabHeap[int, key]     // keys with jobs that have not ended, most first
	slowest  ordered.SlabHeap[float64, key] // paced keys with jobs waiting, longest to drain first

	lineup lineup
	ahead  int64 // how far ahead of the clock releases are planned

	wait       wait // for the budgets that all keys share
	overBudget overBudget
	spends     spends

	giveUps    giveUps
	overfull   bool   // jobs have been accepted into room that results still take
	readers    int    // the frame version that every reader of the log can read
	extendedAt uint64 // the last frame with an extension record

	idempotency idempotencyIndex
	ledger      ledger
}

// Counters count what a queue has done. They only rise.
type Counters struct {
	Accepted, Duplicates, Released, Lapsed uint64
	ReleasedCost                           float64
	Ended                                  [queue.Cancelled + 1]uint64
	Settled                                [queue.OutcomeExtend + 1]uint64
	JobsForgottenEarly                     uint64
	IdempotencyForgottenEarly              uint64
	SpendsForgottenEarly                   uint64
}

// New returns the scheduler of an empty queue. cfg must have no problems.
func New(cfg queue.Config, counters *Counters) *Scheduler {
	s := &Scheduler{
		cfg: cfg, counters: counters, limits: queueLimits(&cfg), keyed: newKeyedLimits(&cfg), lineup: newLineup(), spends: newSpends(),
		readers: record.Newest,
	}
	s.giveUps.reset()
	s.crowded = ordered.NewSlabHeap[float64](&s.keyring, func(k *key) *int32 { return &k.crowdedAt })
	s.failing.hopeful = ordered.NewSlabHeap[int8](&s.keyring, func(k *key) *int32 { return &k.hopefulAt })
	s.failing.probes = ordered.NewSlabHeap[int8](&s.keyring, func(k *key) *int32 { return &k.probesAt })
	s.failing.open = make(map[ordered.Slot]bool)
	s.overBudget.keys = ordered.NewSlabHeap[int64](&s.keyring, func(k *key) *int32 { return &k.wait.overAt })
	s.expiring = ordered.NewSlabHeap[int64](s.jobs.Items(), func(j *job) *int32 { return &j.expiringAt })
	s.turns = ordered.NewSlabHeap[float64](&s.keyring, func(k *key) *int32 { return &k.turnsAt })
	s.alarms = ordered.NewSlabHeap[int64](&s.keyring, func(k *key) *int32 { return &k.alarmsAt })
	s.refills = ordered.NewSlabHeap[uint64](&s.keyring, func(k *key) *int32 { return &k.refillsAt })
	s.heaviest = ordered.NewSlabHeap[int](&s.keyring, func(k *key) *int32 { return &k.heaviestAt })
	s.slowest = ordered.NewSlabHeap[float64](&s.keyring, func(k *key) *int32 { return &k.slowestAt })
	return s
}

// Secret returns the queue's secret, which its first owner chose.
func (s *Scheduler) Secret() [16]byte { return s.head.Secret }

// Head returns the state of the queue as a whole.
func (s *Scheduler) Head() record.Head { return s.head }

// LastSeq returns the sequence of the newest job.
func (s *Scheduler) LastSeq() uint64 { return s.head.LastSeq }

// Advance moves the clock to now and does what has come due, or a bounded part
// of it. Every other command acts at the instant last given here.
func (s *Scheduler) Advance(now int64) {
	s.now = max(s.now, now)
	s.voidOverdue()
	s.sweepKeys()
	s.sweepJobs()
	for range stepLimit {
		if !s.advanceOne() {
			break
		}
	}
	s.trim()
	s.trimSpends()
	s.refill()
}

func (s *Scheduler) advanceOne() bool {
	if k, at := s.alarms.First(); k != nil && at <= s.now {
		s.refresh(k)
	} else if j, at := s.expiring.First(); j != nil && at <= s.now {
		s.expire(j)
	} else if j := s.jobs.first(s.active); j != nil && j.At <= s.now {
		s.lapse(j)
	} else if j := s.jobs.first(s.scheduled); j != nil && j.At <= s.now {
		s.enter(j, j.Status)
	} else if s.nextGiveUp() <= s.now {
		s.giveUpOne()
	} else {
		return s.releaseOneOverBudget()
	}
	return true
}

// releaseOneOverBudget lets the first key that waits for a budget ask again, if its time has come.
func (s *Scheduler) releaseOneOverBudget() bool {
	if s.nextOverBudgetRelease() > s.now {
		return false
	}
	k, until := s.overBudget.keys.First()
	s.releaseOverBudget(k, until)
	s.refresh(k)
	return true
}

// NextDue returns the instant at which Advance next has something to do.
func (s *Scheduler) NextDue() int64 {
	due := min(s.jobs.firstAt(s.scheduled), s.jobs.firstAt(s.active), s.lineup.firstDeadline(), s.lineup.firstLapse(), s.nextTrim(), s.nextSpendTrim(),
		s.nextGiveUp(), s.nextOverBudgetRelease(), s.renewal.nextAt(), s.giveUps.sweep.nextAt())
	if j, at := s.expiring.First(); j != nil {
		due = min(due, at)
	}
	if k, at := s.alarms.First(); k != nil {
		due = min(due, at)
	}
	if s.canRefill() {
		return s.now
	}
	return due
}

// roundUp returns the first multiple of step from the instant on.
func roundUp(at int64, step time.Duration) int64 {
	return (at + int64(step) - 1) / int64(step) * int64(step)
}
