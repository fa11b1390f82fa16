package sched

import "time"

// trim forgets the ended jobs and idempotency entries that are past their time or count.
func (s *Scheduler) trim() {
	keep := &s.cfg.Keep
	for range stepLimit {
		if j := s.jobs.first(s.finished); j != nil && j.At+int64(keep.Finished) <= s.now {
			s.forget(j)
		} else if s.tooManyFinished() {
			s.forget(j)
			s.counters.JobsForgottenEarly++
		} else if j := s.jobs.first(s.dead); j != nil && j.At+int64(keep.Dead) <= s.now {
			s.forget(j)
		} else {
			break
		}
	}
	s.overfull = s.overfull && s.resultsInTheWay()
	for range stepLimit {
		e := s.idempotency.bySeq.First()
		if e == nil {
			return
		}
		if e.At+int64(keep.Idempotency) > s.now {
			if !s.tooManyIdempotent() {
				return
			}
			s.counters.IdempotencyForgottenEarly++
		}
		s.log.DropIdempotency(e.Seq)
		s.applyDropIdempotency(e)
	}
}

// tooManyFinished also bounds results, which are never refused for lack of room.
func (s *Scheduler) tooManyFinished() bool {
	n := s.jobs.count(s.finished)
	return n > s.cfg.Keep.FinishedCount || n > 1 && s.tally.resultBytes > s.limits.maxBytes || s.overfull && s.resultsInTheWay()
}

func (s *Scheduler) resultsInTheWay() bool {
	return s.tally.bytes > s.limits.maxBytes && s.tally.resultBytes > 0
}

func (s *Scheduler) tooManyIdempotent() bool {
	return s.idempotency.bySeq.Len() > s.cfg.Keep.IdempotencyCount
}

// nextTrim rounds up, so that a quiet queue forgets in one append a second.
func (s *Scheduler) nextTrim() int64 {
	if s.tooManyFinished() || s.tooManyIdempotent() {
		return s.now
	}
	keep, due := &s.cfg.Keep, int64(Never)
	if j := s.jobs.first(s.finished); j != nil {
		due = j.At + int64(keep.Finished)
	}
	if j := s.jobs.first(s.dead); j != nil {
		due = min(due, j.At+int64(keep.Dead))
	}
	if e := s.idempotency.bySeq.First(); e != nil {
		due = min(due, e.At+int64(keep.Idempotency))
	}
	if due == Never || due <= s.now {
		return due
	}
	return roundUp(due, time.Second)
}

func (s *Scheduler) forget(j *job) {
	k := s.keyOf(j)
	s.log.Forget(j.seq, j.State)
	s.applyForget(j.seq, j.State)
	if k.empty() {
		s.refresh(k)
	}
}

// ResultBytes returns the part of the bytes held that gives way to new jobs.
func (s *Scheduler) ResultBytes() int64 { return s.tally.resultBytes }

// FinishedUsage returns about how much of the log the finished jobs take.
func (s *Scheduler) FinishedUsage() int64 {
	return int64(s.jobs.count(s.finished))*jobBytes + s.tally.resultBytes
}

// ForgetFinished forgets the oldest finished jobs before their time, a few
// hundred at most, until they take no more than keep. It reports whether they do.
func (s *Scheduler) ForgetFinished(keep int64) (done bool) {
	for range stepLimit {
		if s.FinishedUsage() <= keep {
			return true
		}
		s.forget(s.jobs.first(s.finished))
		s.counters.JobsForgottenEarly++
	}
	return false
}
