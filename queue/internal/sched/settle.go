package sched

import (
	"cmp"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

const (
	maxErrorBytes = 4 * units.KiB
	maxRest       = units.Day // so that one bad answer from downstream cannot stop a key for good
	lapsedError   = "the lease lapsed"
)

// Settle applies a valid settlement to the lease with the given number on job seq.
func (s *Scheduler) Settle(seq uint64, lease uint32, st *queue.Settlement) error {
	j := s.jobs.Get(seq)
	switch {
	case j == nil:
		return queue.ErrLeaseLost.Withf("the job has ended and is no longer kept")
	case j.Lease == lease && (j.State == queue.Done && st.Outcome == queue.OutcomeDone ||
		j.State == queue.Dead && st.Outcome == queue.OutcomeFail):
		return nil // a repeat, after an answer that was lost
	case j.Lease != lease || j.State != queue.Active:
		return queue.ErrLeaseLost.Withf("the lease has lapsed or was settled before; the job is now %s", j.State)
	case int64(len(st.Result)) > s.cfg.MaxBody:
		return queue.ErrBodyTooLarge.Withf("the result has %d bytes, and the queue's max_body is %d", len(st.Result), s.cfg.MaxBody)
	case len(st.Result) > 0 && st.Outcome != queue.OutcomeDone && s.tally.bytes+int64(len(st.Result)) > 2*s.limits.maxBytes:
		return queue.ErrStorageFull.Withf("the queue's max_bytes leaves no room for the result of a job that is not done; settle without it")
	}
	failure := cutText(st.Error, maxErrorBytes)
	aside, spared := s.recordResult(j, st.Downstream)
	s.log.Together(len(st.Result) + len(failure))
	if st.Result != nil {
		s.note(j, record.Result, st.Result)
	}
	if failure != "" {
		s.note(j, record.LastError, []byte(failure))
	}
	s.counters.Settled[st.Outcome]++

	status := j.Status
	status.Flags &^= record.Unsure
	switch st.Outcome {
	case queue.OutcomeDone:
		s.end(j, queue.Done)
	case queue.OutcomeFail:
		s.end(j, queue.Dead)
	case queue.OutcomeRetry:
		if spared {
			status.Spared++
			s.requeue(j, status, aside)
		} else {
			s.retry(j, status, cmp.Or(st.After, s.backoff(j)))
		}
	case queue.OutcomeThrottled:
		s.throttle(s.keyOf(j), st)
		status.Attempt--
		s.requeue(j, status, 0)
	case queue.OutcomeRelease:
		status.Attempt--
		s.requeue(j, status, cmp.Or(aside, st.After))
	case queue.OutcomeExtend:
		status.At = s.now + int64(cmp.Or(st.After, s.cfg.Lease))
		s.move(j, status)
	}
	return nil
}

// cutText returns text as valid UTF-8 of at most limit bytes.
func cutText(text string, limit int) string {
	if text = strings.ToValidUTF8(text, "\uFFFD"); len(text) <= limit {
		return text
	}
	for !utf8.RuneStart(text[limit]) {
		limit--
	}
	return text[:limit]
}

// lapse takes back a job whose consumer has said nothing. It has waited a whole
// lease, so it gets no backoff.
func (s *Scheduler) lapse(j *job) {
	s.counters.Lapsed++
	s.log.Together(len(lapsedError))
	s.note(j, record.LastError, []byte(lapsedError))
	status := j.Status
	if j.is(record.Unsure) {
		status.Flags &^= record.Unsure
		status.Spared++
		s.requeue(j, status, 0)
		return
	}
	s.retry(j, status, 0)
}

func (s *Scheduler) retry(j *job, status record.Status, after time.Duration) {
	if int(status.Attempt-status.Spared) >= s.cfg.Retry.Attempts {
		s.endAs(j, status, queue.Dead)
		return
	}
	s.requeue(j, status, after)
}

// requeue makes an active job wait again, after the given time.
func (s *Scheduler) requeue(j *job, status record.Status, after time.Duration) {
	if s.pastGiveUp(j) {
		s.giveUp(j, status)
		return
	}
	if status.At = s.now + int64(after); after == 0 {
		s.enter(j, status)
		return
	}
	status.State = queue.Scheduled
	s.move(j, status)
}

// backoff doubles with each attempt and adds up to a quarter. The jitter is a
// function of the job and the attempt, so a run can be repeated exactly.
func (s *Scheduler) backoff(j *job) time.Duration {
	retry := &s.cfg.Retry
	wait, most := retry.Backoff, retry.MaxBackoff/5*4
	for n := j.Attempt - j.Spared; n > 1 && wait > 0 && wait < most; n-- {
		wait *= 2
	}
	wait = max(retry.Backoff, min(wait, most))
	jitter := time.Duration(scramble(scramble(j.seq)+uint64(j.Attempt)) % uint64(wait/4+1))
	return min(wait+jitter, retry.MaxBackoff)
}

func (s *Scheduler) rest(k *key, d time.Duration) {
	k.restUntil = max(k.restUntil, s.now+int64(d))
	s.saveKey(k)
	s.voidKey(k)
}
