package sched

import (
	"cmp"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

// One failure cannot tell a bad job from an outage, but a run of them with no
// success between can. Each key counts its run, and the queue counts that of all.
//
//   - After a failure the key tries its next job, not the same one again.
//   - From the third in a run, failures use no attempts. A key's own run counts
//     for that only under per_key, where each key may have its own downstream.
//   - A key whose run goes on for a second sends only probes, one at a time.
//   - So does the queue, but only once many keys are in its run, so that a few
//     failing keys slow no others.
//
// A success ends the run. Jobs that go on failing then use up their attempts.
const (
	outageFailures = 3
	outageKeys     = 16
	// The time between probes is the age of the outage, within these bounds.
	firstProbe = int64(time.Second)
	lastProbe  = int64(10 * time.Second)
)

// heed takes in what a settlement of j shows of the downstream. If the job is
// not to blame for a failure, heed returns how long it should stand aside.
func (s *Scheduler) heed(j *job, st *queue.Settlement) (aside time.Duration, spared bool) {
	switch st.Downstream {
	case queue.DownstreamUp:
		s.succeeded(s.keyOf(j))
	case queue.DownstreamFailed, queue.DownstreamDown:
		return s.failed(j, st.Downstream == queue.DownstreamDown || j.Attempt == 1)
	}
	return 0, false
}

func (s *Scheduler) succeeded(k *key) {
	k.failed = rank{}
	if k.strain.Failures > 0 {
		k.strain = s.recovered(k.strain)
		s.strainKey(k)
	}
	if s.head.Strain.Failures > 0 {
		s.head.Strain = s.recovered(s.head.Strain)
		s.strainQueue()
	}
}

func (s *Scheduler) recovered(old record.Strain) record.Strain {
	if old.Probing {
		return record.Strain{ClimbFrom: max(old.ClimbFrom, s.now)}
	}
	return record.Strain{ClimbFrom: old.ClimbFrom}
}

// failed adds to the runs if the failure is telling.
func (s *Scheduler) failed(j *job, telling bool) (aside time.Duration, spared bool) {
	k := s.keyOf(j)
	own, all := &k.strain, &s.head.Strain
	k.failed = j.rank()
	if telling && !own.Probing {
		if own.Failures == 0 {
			all.Keys = min(all.Keys+1, outageKeys)
		}
		s.lengthen(own)
		s.lengthen(all)
	}
	if s.probe(own) {
		k.restUntil = max(k.restUntil, own.ClimbFrom)
	}
	if all.Keys == outageKeys {
		s.probe(all)
	}
	s.strainKey(k)
	s.strainQueue()

	switch {
	case own.Failures == outageFailures && s.cfg.PerKey != nil:
		return time.Duration(s.probeGap(own)), true
	case all.Failures == outageFailures:
		return time.Duration(s.probeGap(all)), true
	}
	return 0, false
}

func (s *Scheduler) lengthen(run *record.Strain) {
	if run.Failures < outageFailures {
		run.Failures, run.Since = run.Failures+1, s.now
	}
}

func (s *Scheduler) probeGap(run *record.Strain) int64 {
	return min(max(s.now-run.Since, firstProbe), lastProbe)
}

// probe sets the time of the next probe, if the run has become an outage.
func (s *Scheduler) probe(run *record.Strain) bool {
	if run.Failures == outageFailures && s.now-run.Since >= firstProbe {
		run.Probing, run.ClimbFrom = true, max(run.ClimbFrom, s.now+s.probeGap(run))
	}
	return run.Probing
}

// throttle rests what a throttled settlement of one of k's jobs applies to.
func (s *Scheduler) throttle(k *key, st *queue.Settlement) {
	d := min(cmp.Or(st.After, s.cfg.Retry.Backoff), maxRest)
	until := s.now + int64(d)
	switch {
	case st.Downstream != queue.DownstreamBusy:
		s.rest(k, d)
	case s.cfg.PerKey == nil:
		s.head.Strain.ClimbFrom = max(s.head.Strain.ClimbFrom, until)
		s.strainQueue()
	default:
		k.restUntil, k.strain.ClimbFrom = max(k.restUntil, until), max(k.strain.ClimbFrom, until)
		s.strainKey(k)
	}
}

// endRest starts the climb now, for an operator who knows better than the downstream.
func (s *Scheduler) endRest(t queue.Target) {
	if t.Key == nil {
		if s.head.Strain.ClimbFrom > s.now {
			s.head.Strain.ClimbFrom = s.now
			s.strainQueue()
		}
	} else if k := s.lookup(*t.Key); k.strain.ClimbFrom > s.now {
		k.restUntil, k.strain.ClimbFrom = s.now, s.now
		s.strainKey(k)
	}
}

// strainKey writes down a change to k.strain, and starts the climb that it calls for.
func (s *Scheduler) strainKey(k *key) {
	if from := k.strain.ClimbFrom; from >= s.now && from != k.paces.climb.from {
		k.paces.climb = s.keyClimb(from)
		s.voidKey(k)
	}
	s.saveKey(k)
}

// strainQueue is strainKey for the queue as a whole.
func (s *Scheduler) strainQueue() {
	if from := s.head.Strain.ClimbFrom; from >= s.now && from != s.climb.from {
		s.climb = s.queueClimb(from)
		s.void(func(*plan) bool { return true })
	}
	s.log.Head(&s.head)
}

// resumeClimbs takes up the stored rests and climbs.
func (s *Scheduler) resumeClimbs() {
	if from := s.head.Strain.ClimbFrom; from != 0 {
		s.climb = s.queueClimb(from)
	}
	for _, k := range s.allKeys() {
		if from := k.strain.ClimbFrom; from != 0 {
			k.paces.climb = s.keyClimb(from)
		}
	}
}

// afterFailed returns the key's first waiting job behind the one that failed last, or nil.
func (s *Scheduler) afterFailed(k *key) (next *job) {
	if k.failed == (rank{}) {
		return nil
	}
	for _, t := range [...]tree{k.urgent, k.deferrable, k.parked} {
		_, j := s.jobs.skip(t, func(j *job) bool { return !k.failed.above(j.rank()) })
		next = better(next, j)
	}
	return next
}

// strained names the hold of a key by its deeper cause, if it has one.
func (s *Scheduler) strained(k *key, h hold) hold {
	switch {
	case h == holdNone || h == holdPaused:
	case k.strain.Probing && k.waiting()+k.count(queue.Scheduled)+k.inFlight() > 0:
		return holdDown
	case h == holdPace && k.paces.climb.under(s.now):
		return holdClimb
	}
	return h
}

// strainBottleneck returns how the downstream holds back the queue as a whole, or "".
func (s *Scheduler) strainBottleneck() queue.Bottleneck {
	switch next, _ := s.turns.First(); {
	case s.head.Strain.Probing, next != nil && next.strain.Probing && s.head.Strain.Failures == outageFailures:
		return queue.BottleneckUpstreamDown
	case s.climb.from > s.now:
		return queue.BottleneckThrottled
	case s.climb.under(s.now):
		return queue.BottleneckRecovering
	}
	return ""
}
