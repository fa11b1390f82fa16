package sched

import (
	"cmp"

	"github.com/sluice/sluice/queue"
)

// throttle rests what a throttled settlement of one of k's jobs applies to.
func (s *Scheduler) throttle(k *key, st *queue.Settlement) {
	d := min(cmp.Or(st.After, s.cfg.Retry.Backoff), maxRest)
	until := s.now + int64(d)
	switch {
	case st.Downstream != queue.DownstreamBusy:
		s.rest(k, d)
	case s.cfg.Delivery == queue.DeliveryPull: // from a receiver that the queue no longer has
	case s.cfg.PerKey == nil:
		s.head.Strain.ClimbFrom = max(s.head.Strain.ClimbFrom, until)
		s.saveQueueStrain()
	default:
		k.restUntil, k.strain.ClimbFrom = max(k.restUntil, until), max(k.strain.ClimbFrom, until)
		s.saveKeyStrain(k)
	}
}

// endRest starts the climb, or lets the next probe out, now. It is for an operator who knows better than the receiver.
func (s *Scheduler) endRest(t queue.Target) {
	if t.Key == nil {
		s.failing.lastAt = 0
		if s.head.Strain.ClimbFrom > s.now {
			s.head.Strain.ClimbFrom = s.now
			s.saveQueueStrain()
		}
		return
	}
	k := s.lookup(*t.Key)
	if b := k.breaker; b != nil {
		b.probeAt, b.failures, b.began, s.failing.lastAt = 0, 0, s.failing.stamp(), 0 // which puts it first in line
	}
	if k.strain.ClimbFrom > s.now {
		k.restUntil, k.strain.ClimbFrom = s.now, s.now
		s.saveKeyStrain(k)
	}
}

// saveKeyStrain writes down a change to k.strain, and starts the climb that it calls for.
func (s *Scheduler) saveKeyStrain(k *key) {
	if from := k.strain.ClimbFrom; from >= s.now && from != k.paces.climb.from {
		k.paces.climb = s.keyClimb(from)
		s.voidKey(k)
	}
	s.saveKey(k)
}

// saveQueueStrain is saveKeyStrain for the queue as a whole.
func (s *Scheduler) saveQueueStrain() {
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
	for k := range s.keyring.All() {
		if from := k.strain.ClimbFrom; from != 0 {
			k.paces.climb = s.keyClimb(from)
		}
	}
}
