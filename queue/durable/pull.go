package durable

import (
	"container/list"
	"context"
	"math"
	"slices"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/sched"
)

const (
	// maxWaiters bounds the pulls, the waits for a result and the reads that a queue holds open.
	maxWaiters = 10_000
	// maxPull is the most that one pull is given, whatever it asks for.
	maxPull = 10_000
	// gather is how long jobs collect between two answers at a very fine pace.
	// Without it each job gets a pull and an append of its own, which fills the CPU.
	gather = int64(500 * time.Microsecond)
)

// A Pull asks for jobs.
type Pull struct {
	Max  int           // jobs; at least 1
	Wait time.Duration // for the first of them to be due
	// MaxBytes, if set, is about the most that the jobs may come to. The first
	// job is given whatever its size.
	MaxBytes int64
}

type puller struct {
	Pull
	gone   <-chan struct{}
	answer chan []sched.Release
	place  *list.Element // nil once answered
	// lastPlan is the newest plan at the moment the wait passed. The pull stays
	// until that is stored, or a short wait would miss a job that is due.
	lastPlan  uint64
	overdueAt int64
	replan    bool // that plan may have been denied its budget, and another made
}

// Pull leases jobs as soon as one may leave, or returns none once the wait has
// passed. If ctx ends first, the caller is handed nothing.
func (q *Queue) Pull(ctx context.Context, pull Pull) ([]queue.Job, error) {
	if pull.Max < 1 {
		return nil, queue.ErrInvalid.Withf("max must be at least 1")
	}
	pull.Max = min(pull.Max, maxPull)
	if pull.MaxBytes <= 0 {
		pull.MaxBytes = math.MaxInt64
	}
	p := &puller{Pull: pull, gone: ctx.Done(), answer: make(chan []sched.Release, 1)}
	var outage *outage
	t, err := q.withTerm(func(t *term) error {
		if t.pullers.Len() >= maxWaiters {
			return queue.ErrUnavailable.Withf("%d pulls are waiting on the queue, which is the limit", maxWaiters)
		}
		p.place, outage = t.pullers.PushBack(p), t.outage
		t.demand.arrive(t.clock.now(), p.Max)
		t.step()
		return nil
	})
	if err != nil {
		return nil, err
	}

	releases, err := t.awaitAnswer(ctx, p, outage)
	if err != nil {
		return nil, err
	}
	if len(releases) == 0 && ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return t.leased(releases)
}

func (t *term) awaitAnswer(ctx context.Context, p *puller, outage *outage) ([]sched.Release, error) {
	select {
	case releases := <-p.answer:
		return releases, nil
	default:
	}
	wait, giveUp := time.NewTimer(p.Wait), false
	defer wait.Stop()
	for {
		select {
		case releases := <-p.answer:
			return releases, nil
		case <-wait.C:
			if giveUp {
				return nil, t.withdraw(p, queue.ErrUnavailable.Withf("the queue's stream does not answer"))
			}
			giveUp = true
			wait.Reset(patience)
			t.locked(func() { t.markOverdue(p) })
		case <-outage.begun:
			return nil, t.withdraw(p, outage.err)
		case <-ctx.Done():
			return nil, t.withdraw(p, ctx.Err())
		}
	}
}

func (t *term) markOverdue(p *puller) {
	if p.place != nil {
		p.lastPlan, _ = t.sched.Plans()
		p.overdueAt = t.clock.now()
		t.overdue = append(t.overdue, p)
		t.step()
	}
}

// withdraw ends a pull, takes back any jobs that it was given at the last moment, and returns why.
func (t *term) withdraw(p *puller, why error) error {
	t.locked(func() {
		if t.broken {
			return
		}
		if p.place != nil {
			t.answer(t.clock.now(), p, nil)
		}
		for _, r := range <-p.answer {
			if !t.ended {
				// This fails only if the lease has lapsed, which takes the job back too.
				_ = t.sched.Settle(r.Seq, r.Lease, &queue.Settlement{Outcome: queue.OutcomeRelease})
			}
		}
		t.step()
	})
	return why
}

func (t *term) answer(now int64, p *puller, releases []sched.Release) {
	t.pullers.Remove(p.place)
	p.place = nil
	t.demand.leave(now, p.Max, len(releases))
	p.answer <- releases
}

// handOver serves the waiting pulls, the oldest first.
func (t *term) handOver(now int64) {
	for e := t.pullers.Front(); e != nil; e = t.pullers.Front() {
		p := e.Value.(*puller)
		select {
		case <-p.gone:
			t.answer(now, p, nil)
			continue
		default:
		}
		if now < t.gatherUntil && len(t.overdue) == 0 {
			return
		}
		releases := t.sched.HandOver(p.Max, p.MaxBytes)
		if len(releases) == 0 {
			return
		}
		t.answer(now, p, releases)
		if next := t.sched.NextHandOver(); len(releases) < p.Max && now < next && next < now+gather {
			t.gatherUntil = now + gather
		}
	}
}

func (t *term) dismissOverdue(now int64) {
	made, ready := t.sched.Plans()
	if t.commit.late {
		t.commit.late = false
		for _, p := range t.overdue {
			p.lastPlan = made // what it waited for may have been planned anew
		}
	}
	t.overdue = slices.DeleteFunc(t.overdue, func(p *puller) bool {
		patient := now-p.overdueAt < askPatience
		if p.replan && patient {
			p.lastPlan, p.replan = made, false
		}
		if p.place != nil && p.lastPlan <= ready && (!patient || !t.awaitsBudget()) {
			t.answer(now, p, nil)
		}
		return p.place == nil
	})
}

// leased turns releases into jobs, off the lock.
func (t *term) leased(releases []sched.Release) ([]queue.Job, error) {
	jobs, timeOfDay := make([]queue.Job, len(releases)), t.clock.timeOfDay()
	for i := range releases {
		r, j := &releases[i], &jobs[i]
		*j = t.job(&r.View, timeOfDay)
		j.Lease, j.LeaseFor = t.seal.token(kindLease, r.Seq, r.Lease), r.LeaseFor
		if err := t.decode(j, r.Payload, r.Job.Payload); err != nil {
			return nil, err
		}
		t.q.metrics.waits.Observe(time.Duration(r.Waited).Seconds())
	}
	return jobs, nil
}

// decode gives j its payload, or stops the queue if that cannot be read.
func (t *term) decode(j *queue.Job, stored []byte, at record.Ref) (err error) {
	if j.Payload, err = record.DecodePayload(stored); err != nil {
		err = &record.UnreadableError{Seq: at.Frame, Cause: err}
		t.end(err)
		return queue.ErrUnavailable.Withf("%v", err)
	}
	return nil
}
