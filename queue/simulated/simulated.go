// Package simulated runs a queue's own scheduler in simulated time, with a log
// that stores at once and consumers that never fail.
package simulated

import (
	"context"
	"errors"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/sched"
)

const (
	// atOnce is how many jobs are planned together. More of one instant follow in further rounds.
	atOnce     = 64
	frameBytes = 64 * units.KiB
	// keptFrames is how many frames the scheduler keeps account of.
	keptFrames = 1024
	// grantLife outlasts any wait for a turn that comes with a grant.
	grantLife = int64(10 * time.Millisecond)
)

// Options describe what surrounds a [Queue].
type Options struct {
	// Consumers is how many jobs can be worked on at once. Zero means any number.
	Consumers int
	// Service is how long the work on a job takes.
	Service time.Duration
	// Budgets is needed if the queue has any. Its clock must be [Queue.Now].
	Budgets durable.Budgets
	// Left is told when a job stops waiting, and whether it is now active, expired
	// or dead. The jobs are numbered from 0 as they are accepted.
	Left func(job int, state queue.State)
}

// A Queue is not safe for concurrent use.
type Queue struct {
	cfg   queue.Config
	opts  Options
	sched *sched.Scheduler
	log   *record.Writer

	now, next int64  // next is when something is due
	plans     uint64 // made before the last append
	working   []work // by their ends
	settling  bool
}

type work struct {
	ends  int64
	seq   uint64
	lease uint32
}

// New returns an empty queue whose clock stands at start.
func New(cfg queue.Config, start time.Time, opts Options) (*Queue, error) {
	if problems := cfg.Problems(); len(problems) > 0 {
		return nil, problems[0]
	}
	// A consumer extends its lease for as long as it works, and nobody looks an ended job up.
	cfg.Lease, cfg.Keep = opts.Service+time.Second, queue.Keep{}
	q := &Queue{cfg: cfg, opts: opts, now: start.UnixNano(), next: sched.Never, log: record.NewWriter(1, frameBytes)}
	q.sched = sched.New(cfg, new(sched.Counters))
	q.sched.OnEnd = func(seq uint64) {
		if !q.settling {
			job, _ := q.sched.View(seq) // it is forgotten only by the next Advance
			opts.Left(int(seq-1), job.State)
		}
	}
	return q, q.sched.TakeOver(q.now, q.log, [16]byte{})
}

// Now returns the simulated time.
func (q *Queue) Now() time.Time { return time.Unix(0, q.now) }

// Counts returns the jobs that the queue holds.
func (q *Queue) Counts() queue.Counts { return q.sched.Status(true).Counts }

// Submit returns the state in which a job is accepted, or a [*queue.Error].
// The job can leave from the next call of [Queue.RunUntil] on.
func (q *Queue) Submit(sub *queue.Submission) (queue.State, error) {
	offer, err := sched.Prepare(&q.cfg, sub)
	if err == nil && len(q.cfg.Budgets) > 0 {
		err = q.opts.Budgets.Admit(q.charge(sub.Key, sub.Cost))
	}
	if err != nil {
		return 0, err
	}
	q.sched.Advance(q.now)
	job, err := q.sched.Submit(&offer)
	if err == nil {
		q.next = q.now
	}
	return job.State, err
}

// RunUntil does all that is due up to and at the instant, and leaves the clock there.
func (q *Queue) RunUntil(ctx context.Context, until time.Time) error {
	end := until.UnixNano()
	for steps := 1; q.next <= end; steps++ {
		if steps%1024 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		q.now = q.next
		if err := q.step(ctx); err != nil {
			return err
		}
	}
	q.now = max(q.now, end)
	return nil
}

// step takes one round of what is due now, and sets next.
func (q *Queue) step(ctx context.Context) error {
	s := q.sched
	s.Advance(q.now)
	if err := q.finishWork(); err != nil {
		return err
	}
	s.Plan(0, q.want())
	q.store()
	asked, nextAsk, err := q.askBudgets(ctx)
	releases := s.HandOver(q.want(), sched.Never)
	for i := range releases {
		job := &releases[i]
		q.working = append(q.working, work{q.now + int64(q.opts.Service), job.Seq, job.Lease})
		q.opts.Left(int(job.Seq-1), queue.Active)
	}
	for _, refund := range s.Unused() {
		refund()
	}
	if err := errors.Join(err, q.finishWork()); err != nil {
		return err
	}

	q.next = s.NextDue()
	if len(q.working) > 0 {
		q.next = min(q.next, q.working[0].ends)
	}
	if want := q.want(); want > 0 {
		nextPlan := s.NextPlan(want)
		if nextPlan <= q.now && !asked && len(releases) == 0 {
			nextPlan = q.now + int64(time.Millisecond) // as the server does after a round that got nowhere
		}
		q.next = min(q.next, nextPlan, s.NextHandOver(), nextAsk)
	}
	if q.next = max(q.next, q.now); asked {
		q.next = q.now
	}
	return nil
}

// want returns how many jobs the consumers would take now.
func (q *Queue) want() int {
	if q.opts.Consumers == 0 {
		return atOnce
	}
	return min(atOnce, q.opts.Consumers-len(q.working))
}

func (q *Queue) finishWork() (err error) {
	done := queue.Settlement{Outcome: queue.OutcomeDone}
	q.settling = true
	for ; err == nil && len(q.working) > 0 && q.working[0].ends <= q.now; q.working = q.working[1:] {
		err = q.sched.Settle(q.working[0].seq, q.working[0].lease, &done)
	}
	q.settling = false
	return err
}

// store makes the plans ready. The frames go nowhere, since nothing reads them back.
func (q *Queue) store() {
	made, _ := q.sched.Plans()
	if made == q.plans && q.log.Pending() < frameBytes {
		return
	}
	q.plans = made
	q.sched.Load(func(record.Ref) ([]byte, bool) { return []byte{}, true })
	for f, ok := q.log.Take(q.now, q.now); ok; f, ok = q.log.Take(q.now, q.now) {
		if q.sched.Stored(f); f.Seq%keptFrames == 0 {
			q.sched.Purged(f.Seq)
		}
	}
}

func (q *Queue) charge(key string, cost int64) durable.Charge {
	return durable.Charge{Budgets: q.cfg.Budgets, Key: key, Cost: max(cost, 1)}
}

// askBudgets spends for the first job that could leave, if there is one, and else says when there may be.
func (q *Queue) askBudgets(ctx context.Context) (asked bool, next int64, err error) {
	if len(q.cfg.Budgets) == 0 || q.want() == 0 {
		return false, sched.Never, nil
	}
	asks, next := q.sched.Asks(q.want())
	if len(asks) == 0 {
		return false, next, nil
	}
	ask := asks[0]
	grant, err := q.opts.Budgets.Spend(ctx, q.charge(ask.Key, ask.Cost))
	switch at := q.now + int64(grant.Wait); {
	case errors.Is(err, queue.ErrCostExceedsLimit):
		q.sched.Reject(ask, err.Error())
	case err != nil:
		return false, sched.Never, err
	case grant.Allowed:
		q.sched.Grant(ask, sched.Grant{From: at, Until: at + grantLife, Refund: grant.Refund})
	default:
		q.sched.Deny(ask, max(at, q.now+int64(time.Microsecond)), !grant.PerKey)
	}
	return true, sched.Never, nil
}
