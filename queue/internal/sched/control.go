package sched

import (
	"cmp"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

// maxPinned bounds the keys that are kept for a pause or an override alone.
const maxPinned = 100_000

// Cancel ends a job that is waiting, scheduled or dead. It does nothing to one
// that is cancelled already.
func (s *Scheduler) Cancel(seq uint64) (v View, changed bool, err error) {
	j := s.jobs.Get(seq)
	switch {
	case j == nil:
		return View{}, false, errUnknownJob
	case j.State == queue.Active:
		return View{}, false, queue.ErrJobActive.Withf("a consumer is working on the job, and that cannot be taken back")
	case j.State == queue.Cancelled:
		return s.view(j), false, nil
	case j.finished():
		return View{}, false, queue.ErrJobEnded.Withf("the job is %s already", j.State)
	}
	s.end(j, queue.Cancelled)
	return s.view(j), true, nil
}

// Replay gives a dead job its attempts afresh, and reports whether seq was one.
func (s *Scheduler) Replay(seq uint64) bool {
	j := s.jobs.Get(seq)
	if j == nil || j.State != queue.Dead {
		return false
	}
	s.enter(j, record.Status{At: s.now, Lease: j.Lease, Priority: j.Priority, Flags: j.Flags})
	return true
}

// SetPaused stops or resumes the outflow of the queue or of a key.
func (s *Scheduler) SetPaused(t queue.Target, paused bool) error {
	if !paused {
		s.endRest(t)
	}
	if t.Key != nil {
		k := s.lookup(*t.Key)
		return s.control(k, paused, k.limits.override)
	}
	if s.head.Paused && !paused && s.budgeted() {
		s.AskAgain()
	}
	s.head.Paused = paused
	s.log.Together(0)
	s.log.Head(&s.head)
	s.followQueuePause()
	if paused {
		s.void(func(*plan) bool { return true })
	}
	return nil
}

// SetOverride adds the set fields of o to the stored override of the queue or
// of a key. With reset, it first clears what was stored.
func (s *Scheduler) SetOverride(t queue.Target, o queue.Override, reset bool) error {
	merged := func(old queue.Override) queue.Override {
		if reset {
			return o
		}
		return queue.Override{
			Rate: cmp.Or(o.Rate, old.Rate), Burst: cmp.Or(o.Burst, old.Burst),
			CostRate: cmp.Or(o.CostRate, old.CostRate), Weight: cmp.Or(o.Weight, old.Weight),
		}
	}
	if t.Key != nil {
		k := s.lookup(*t.Key)
		return s.control(k, k.paused, merged(k.limits.override))
	}
	if o.Weight != 0 {
		return queue.ErrInvalid.Withf("weight belongs to a key, so name one")
	}
	s.void(func(*plan) bool { return true })
	s.setPaces(s.paces().settled(&s.limits, s.now))
	byCost := s.turnsByCost()
	s.head.Override = merged(s.head.Override)
	s.limits = queueLimits(&s.cfg).overridden(s.head.Override)
	s.log.Head(&s.head)
	if byCost != s.turnsByCost() {
		s.renewKeys()
	}
	return nil
}

func (s *Scheduler) control(k *key, paused bool, o queue.Override) error {
	if pins := paused || o != (queue.Override{}); pins && !k.pinned() && s.pinned >= maxPinned {
		return queue.ErrStorageFull.Withf("%d keys are paused or overridden, which is the limit; resume or clear some", maxPinned)
	}
	k = s.keyNamed(k.name)
	s.voidKey(k)
	s.stopWaitingForKey(k)
	k.paces = k.paces.settled(k.limits, s.now)
	s.applyControls(k, paused, o)
	s.log.Together(0)
	s.saveKey(k)
	s.followKeyPause(k)
	s.refresh(k)
	return nil
}
