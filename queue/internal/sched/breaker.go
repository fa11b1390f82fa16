package sched

import (
	"cmp"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

// Each key has a circuit breaker of its own. This file records what deliveries
// show, and failing.go decides when a failing key gets a try.
//
// One failure cannot tell a bad job from an outage, but a run of them with no
// success between can. A key counts its own run, and the queue counts that of
// all keys together. The queue's run never stops a key that has not failed.
//
//   - A key is failing from its first failure to its next success.
//   - From the third failure in a run, failures use no attempts. A key's own run
//     counts for that only under per_key, where each key may have its own receiver.
//   - A key whose run goes on for another second is probing: it sends one job at a time.
//   - While the failures are of a kind that a job can cause, the key goes on with
//     jobs that have not been tried instead, up to maxUntried in a run.
const (
	outageFailures = 3
	maxUntried     = 1000
	// Under per_key, a run of the queue is an outage once outageKeys have begun to fail in it.
	outageKeys = 3
	// Without per_key, keys share a receiver, and all of them slow down once slowingKeys have.
	slowingKeys = 16
	// The time between a key's probes is the age of its run, within these bounds.
	firstProbe = int64(time.Second)
	lastProbe  = int64(10 * time.Second)
)

// A breaker is the part of a key's circuit breaker that is not stored. A key has
// one from its first failure until a job from the old end of its backlog succeeds.
type breaker struct {
	failures int    // tries that have failed since the last success, whatever their cause
	untried  int    // those of them that were a job's first
	absent   bool   // the last failure showed that the receiver was not there
	began    uint64 // orders the keys by when they began to fail
	tried    uint64 // orders the keys by their last try
	probeAt  int64  // while the key is probing, no try is planned before this
	cursor   cursor
	bothEnds bool // only jobs from the new end of the backlog have succeeded
	passed   rank // if set, only untried jobs from this one on have succeeded
}

func (k *key) failing() bool { return k.strain.Failures > 0 }

// recordResult takes in what a settlement of j shows of the receiver. If the job
// is not to blame for a failure, it returns how long the job should stand aside.
func (s *Scheduler) recordResult(j *job, downstream queue.Downstream) (aside time.Duration, spared bool) {
	if s.cfg.Delivery == queue.DeliveryPull {
		return 0, false
	}
	switch k := s.keyOf(j); downstream {
	case queue.DownstreamUp:
		s.widenWindow(k, j)
		s.recordSuccess(k, j)
	case queue.DownstreamFailed, queue.DownstreamDown:
		return s.recordFailure(k, j, downstream == queue.DownstreamDown)
	}
	return 0, false
}

func (s *Scheduler) recordSuccess(k *key, j *job) {
	s.failing.creditSuccess(j)
	s.failing.untried = 0
	k.retryWorked = j.Attempt > 1
	s.failing.retryWorked = k.retryWorked
	if all := &s.head.Strain; all.Failures > 0 {
		// A lone healthy key beside failing ones has no outage to recover from.
		if all.Probing && (k.failing() || s.turns.Len() >= slowingKeys) {
			all.ClimbFrom = max(all.ClimbFrom, s.now)
		}
		*all = record.Strain{ClimbFrom: all.ClimbFrom}
		s.saveQueueStrain()
	}
	if k.failing() {
		if k.strain.Probing && !s.sendsUntried(k) {
			k.strain.ClimbFrom = max(k.strain.ClimbFrom, s.now)
		}
		k.strain = record.Strain{ClimbFrom: k.strain.ClimbFrom}
		s.saveKeyStrain(k)
	}
	s.closeBreaker(k, j)
}

// closeBreaker follows the success of j. If j came from behind the jobs that
// failed, those may still be bad, so they get only every other try until one succeeds.
func (s *Scheduler) closeBreaker(k *key, j *job) {
	b := k.breaker
	if b == nil {
		return
	}
	first := s.behind(k, rank{})
	failedRemain := k.count(queue.Scheduled) > 0 || first != nil && first.Attempt > 0
	switch {
	case b.cursor.back != (rank{}) && !j.rank().above(b.cursor.back) && first != nil:
		*b = breaker{cursor: b.cursor, bothEnds: true}
	case j.Attempt == 1 && failedRemain && (b.untried >= outageFailures || b.passed != rank{}):
		*b = breaker{cursor: cursor{fromBack: b.cursor.fromBack}, passed: cmp.Or(b.passed, j.rank())}
	default:
		k.breaker = nil
	}
}

// blamesReceiver reports whether a failure that j could have caused counts towards
// a run. It does not if the job has failed before, unless that was in a run which
// proved to be an outage, in that the last job to succeed had also failed before.
func (s *Scheduler) blamesReceiver(k *key, j *job) bool {
	return j.Attempt == 1 || j.Attempt-j.Spared == 1 && (k.retryWorked || s.failing.retryWorked)
}

func (s *Scheduler) recordFailure(k *key, j *job, absent bool) (aside time.Duration, spared bool) {
	own, all, b := &k.strain, &s.head.Strain, s.breakerOf(k)
	ownBefore, allBefore := *own, *all
	_, placed := s.failing.open[j.slot] // the cursor passed it when it was planned
	if !placed && !b.bothEnds && (!k.failing() || b.cursor.front.above(j.rank())) {
		b.cursor.front = j.rank()
	}
	if (absent || s.blamesReceiver(k, j)) && !own.Probing {
		if !k.failing() {
			all.Keys = min(all.Keys+1, slowingKeys)
			b.failures, b.began, b.passed, b.cursor.fromBack = 0, s.failing.stamp(), rank{}, b.cursor.fromBack && b.bothEnds
		}
		s.lengthen(own)
		s.lengthen(all)
	}
	b.failures, b.absent = b.failures+1, absent
	if !absent && j.Attempt == 1 {
		b.untried++
		s.failing.untried++
	}
	if s.lasts(own) && !s.sendsUntried(k) {
		if !own.Probing {
			own.Probing, own.Since = true, s.now-firstProbe // however long its untried jobs have lasted
		}
		b.probeAt = s.now + s.probeGap(own)
		s.voidKey(k)
	}
	if s.cfg.PerKey == nil && s.lasts(all) && all.Keys == slowingKeys && (absent || s.failing.untried >= maxUntried) {
		all.Probing = true
	}
	if *own != ownBefore {
		s.saveKey(k)
	}
	if *all != allBefore {
		s.log.Head(&s.head)
	}

	switch {
	case own.Failures == outageFailures && s.cfg.PerKey != nil:
		return time.Duration(s.probeGap(own)), true
	case all.Failures == outageFailures:
		return time.Duration(s.probeGap(all)), true
	}
	return 0, false
}

func (s *Scheduler) breakerOf(k *key) *breaker {
	if k.breaker == nil {
		k.breaker = new(breaker)
	}
	return k.breaker
}

func (s *Scheduler) lengthen(run *record.Strain) {
	if run.Failures < outageFailures {
		run.Failures, run.Since = run.Failures+1, s.now
	}
}

// lasts reports whether a run has gone on for a second since its third failure.
func (s *Scheduler) lasts(run *record.Strain) bool {
	return run.Failures == outageFailures && s.now-run.Since >= firstProbe
}

func (s *Scheduler) probeGap(run *record.Strain) int64 {
	return min(max(s.now-run.Since, firstProbe), lastProbe)
}

// sendsUntried reports whether a failing key goes on with its untried jobs, as
// its failures may all be the fault of the jobs that have been tried.
func (s *Scheduler) sendsUntried(k *key) bool {
	b := k.breaker
	return k.failing() && !b.absent && !b.bothEnds && b.untried < maxUntried && s.failing.untried < maxUntried && s.firstUntried(k) != nil
}

// probing reports whether a key is down to one try at a time.
func (s *Scheduler) probing(k *key) bool { return k.strain.Probing && !s.sendsUntried(k) }

// probeAt returns the instant before which a key's breaker lets no try out.
func (s *Scheduler) probeAt(k *key) int64 {
	if !s.probing(k) {
		return 0
	}
	return k.breaker.probeAt
}

// inOutage reports whether the failures are the queue's and not just some keys'.
// Keys that were already failing at the last success do not count.
func (s *Scheduler) inOutage() bool {
	all := &s.head.Strain
	return s.lasts(all) && all.Keys > 0 && (s.cfg.PerKey == nil || all.Keys >= outageKeys)
}

// restoreBreaker gives a key whose run was read from the log the part that is not stored.
func (s *Scheduler) restoreBreaker(k *key) {
	k.breaker = nil
	if k.strain.Probing {
		k.breaker = &breaker{failures: outageFailures, untried: maxUntried}
	} else if k.failing() {
		k.breaker = &breaker{failures: int(k.strain.Failures)}
	}
}

// fitQueueBreaker drops what earlier deliveries have shown, as far as the configuration has no use for it.
func (s *Scheduler) fitQueueBreaker() {
	before := s.head.Strain
	if s.cfg.Delivery == queue.DeliveryPull {
		s.head.Strain, s.climb = record.Strain{}, climb{}
	} else if s.cfg.PerKey != nil {
		s.head.Strain.Probing = false
	}
	if s.head.Strain != before {
		s.log.Head(&s.head)
	}
}

// fitKeyBreaker is fitQueueBreaker for a key.
func (s *Scheduler) fitKeyBreaker(k *key) {
	if s.cfg.Delivery != queue.DeliveryPull {
		return
	}
	k.breaker = nil
	if k.strain != (record.Strain{}) {
		if k.strain.ClimbFrom > s.now {
			k.restUntil = s.now // the receiver asked for that rest
		}
		k.strain, k.paces.climb = record.Strain{}, climb{}
		s.saveKey(k)
	}
}
