package sched

import (
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

// rebaseAt keeps tags where a float64 still counts in steps of 1/4096.
const rebaseAt = 1 << 40

// A Release is a job that has just been leased.
type Release struct {
	View
	Payload  []byte // as stored
	Waited   int64  // since it came due
	LeaseFor time.Duration
}

// HandOver leases up to most of the planned jobs that may leave now. Beyond the
// first, it stops before their payloads and keys, with some room for the rest
// of each, come to more than maxBytes.
func (s *Scheduler) HandOver(most int, maxBytes int64) []Release {
	s.voidOverdue()
	var leaving []*plan
	var expired []*job
	for p := range s.lineup.readyPlans {
		if len(leaving) >= most || s.paces().openAt(&s.limits) > s.now {
			break
		}
		j, k := p.job, p.key
		if s.opensAt(p) > s.now {
			continue
		}
		if j.mayExpire() && j.Expires+s.ahead < s.now {
			expired = append(expired, j)
			continue
		}
		if maxBytes -= int64(j.payload.Len) + 3*int64(len(k.name)) + 256; maxBytes < 0 && len(leaving) > 0 {
			break
		}
		s.setPaces(s.paces().charged(&s.limits, s.now, 1, j.cost))
		k.paces = k.paces.charged(k.limits, s.now, 1, j.cost)
		s.virtual = max(s.virtual, p.tag)
		leaving = append(leaving, p)
	}
	for _, j := range expired {
		s.end(j, queue.Expired)
	}
	if len(leaving) == 0 {
		return nil
	}
	// A log that ends between a pace and its jobs shows them as still planned,
	// and the next owner charges them again. The other order could charge nothing.
	s.log.Head(&s.head)
	releases := make([]Release, len(leaving))
	for i, p := range leaving {
		j := p.job
		if p.key.limits.paced() {
			s.saveKey(p.key)
		}
		if p.grant != nil {
			s.Remember(p.grant.Spent)
			p.grant = nil
		}
		releases[i] = Release{Payload: p.payload, Waited: s.now - j.At, LeaseFor: s.cfg.Lease}
		s.openRequest(p.key, j)
		s.move(j, s.leased(j, s.now))
		releases[i].Job = s.recordOf(j)
		s.counters.Released++
		s.counters.ReleasedCost += float64(j.cost)
	}
	if s.virtual > rebaseAt {
		s.rebase()
	}
	return releases
}

// leased returns the status of j once it is handed over at the given instant.
func (s *Scheduler) leased(j *job, at int64) record.Status {
	status := j.Status
	status.State, status.At = queue.Active, at+int64(s.cfg.Lease)
	status.Attempt++
	status.Flags &= record.Deferrable
	if holder := s.keyOf(j).holder; s.keyed.ordered && (holder == 0 || holder == j.slot) {
		status.Flags |= record.HoldsKey
	}
	return status
}

// NextHandOver returns the instant at which HandOver next has a job to give, or
// Never if that waits for a plan, a grant or the log.
func (s *Scheduler) NextHandOver() int64 {
	open, next := max(s.now, s.paces().openAt(&s.limits)), int64(Never)
	for p := range s.lineup.readyPlans {
		if next = min(next, s.opensAt(p)); next <= open {
			break
		}
	}
	return max(open, next)
}

// Stock returns the instant at which the queue's pace lets out its next job,
// which is past if consumers lag, and how long the ready plans last at its rate.
func (s *Scheduler) Stock() (opens int64, lasts time.Duration) {
	if ready := s.lineup.readyLen - s.lineup.early.Len(); ready > 0 && !s.limits.rate.IsZero() {
		lasts = time.Duration(timeFor(s.limits.rate, int64(ready)))
	}
	return s.paces().openAt(&s.limits), lasts
}

// rebase moves the origin of the tags to the one last handed over.
func (s *Scheduler) rebase() {
	origin := s.virtual
	s.virtual = 0
	for p := s.lineup.front; p != nil; p = p.next {
		p.tag -= origin
	}
	for k := range s.keyring.All() {
		k.start -= origin
	}
	moved := func(tag float64) float64 { return tag - origin }
	s.turns.Rerank(moved)
	s.crowded.Rerank(moved)
}
