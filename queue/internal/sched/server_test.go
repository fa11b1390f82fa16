package sched

import (
	"math/rand/v2"
	"time"

	"github.com/sluice/sluice/queue"
)

// A server drives a rig in simulated time as the durable queue does: one append
// at a time, one timer, and a consumer that is always waiting.
type server struct {
	*rig
	random  *rand.Rand
	want    int           // releases to keep planned
	latency time.Duration // of an append
	jitter  time.Duration // the most by which the timer is late
	// consume is given each job. If nil, the job is settled as done.
	consume func(Release)

	landsAt int64
	wakes   int
	left    []departure
}

// A departure is a job as its consumer saw it leave.
type departure struct {
	at   time.Duration
	seq  uint64
	key  string
	cost int64
}

func (r *rig) serve(seed uint64) *server {
	return &server{rig: r, random: rand.New(rand.NewPCG(seed, 1)), want: 1000, latency: 2 * ms}
}

func (s *server) run(d time.Duration) {
	for end := s.now + int64(d); s.now < end; s.wakes++ {
		next := s.step()
		if s.jitter > 0 && next < end {
			next += s.random.Int64N(int64(s.jitter))
		}
		if len(s.sending) > 0 {
			next = min(next, s.landsAt)
		}
		s.now = min(max(next, s.now+1), end)
	}
	s.s.Advance(s.now)
}

// step does what is due, and returns when to wake next.
func (s *server) step() int64 {
	if s.landsAt <= s.now {
		s.land(len(s.sending))
	}
	s.s.Advance(s.now)
	for _, job := range s.s.HandOver(s.want, Never) {
		s.left = append(s.left, departure{at: s.elapsed(), seq: job.Seq, key: job.Key, cost: job.Cost})
		if s.consume != nil {
			s.consume(job)
		} else {
			s.settle(job, queue.Settlement{Outcome: queue.OutcomeDone})
		}
	}
	s.plan(s.want)
	if len(s.sending) == 0 {
		s.send()
		s.landsAt = s.now + int64(s.latency)
	}
	next := min(s.s.NextDue(), max(s.s.NextPlan(s.want), s.now+int64(ms)))
	if s.want > 0 {
		next = min(next, s.s.NextHandOver())
	}
	return next
}

func (s *server) leftOf(key string) []departure {
	var own []departure
	for _, d := range s.left {
		if d.key == key {
			own = append(own, d)
		}
	}
	return own
}
