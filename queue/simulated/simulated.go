// Package simulated runs a queue's own scheduler in simulated time, with a log
// that stores at once and consumers that never fail.
//
// It is not for other programs, and promises them nothing. It is importable only
// because `sluice simulate` needs the queue's internals, and it takes and returns
// internal types alone. Run that command with --json instead.
package simulated

import (
	"context"
	"errors"
	"time"

	"github.com/sluice/sluice/internal/forecast"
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

// A model is a [forecast.Queue].
type model struct {
	cfg   queue.Config
	setup forecast.QueueSetup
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

// New returns an empty queue.
func New(setup forecast.QueueSetup) (forecast.Queue, error) {
	cfg := setup.Config
	if problems := cfg.Problems(); len(problems) > 0 {
		return nil, problems[0]
	}
	// A consumer extends its lease for as long as it works, and nobody looks an ended job up.
	cfg.Lease, cfg.Keep = setup.Service+time.Second, queue.Keep{}
	q := &model{cfg: cfg, setup: setup, now: setup.Start.UnixNano(), next: sched.Never, log: record.NewWriter(1, frameBytes)}
	q.sched = sched.New(cfg, new(sched.Counters))
	q.sched.OnEnd = func(seq uint64) {
		if !q.settling {
			job, _ := q.sched.View(seq) // it is forgotten only by the next Advance
			setup.Left(int(seq-1), job.State)
		}
	}
	return q, q.sched.TakeOver(q.now, q.log, [16]byte{})
}

func (q *model) Now() time.Time { return time.Unix(0, q.now) }

func (q *model) Counts() queue.Counts { return q.sched.Status(true).Counts }

func (q *model) Submit(sub *queue.Submission) (queue.State, error) {
	offer, err := sched.Prepare(&q.cfg, sub)
	if err == nil && len(q.cfg.Budgets) > 0 {
		err = q.setup.Budgets.Admit(q.charge(sub.Key, sub.Cost))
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

func (q *model) RunUntil(ctx context.Context, until time.Time) error {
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
func (q *model) step(ctx context.Context) error {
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
		q.working = append(q.working, work{q.now + int64(q.setup.Service), job.Seq, job.Lease})
		q.setup.Left(int(job.Seq-1), queue.Active)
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
func (q *model) want() int {
	if q.setup.Consumers == 0 {
		return atOnce
	}
	return min(atOnce, q.setup.Consumers-len(q.working))
}

func (q *model) finishWork() (err error) {
	done := queue.Settlement{Outcome: queue.OutcomeDone}
	q.settling = true
	for ; err == nil && len(q.working) > 0 && q.working[0].ends <= q.now; q.working = q.working[1:] {
		err = q.sched.Settle(q.working[0].seq, q.working[0].lease, &done)
	}
	q.settling = false
	return err
}

// store makes the plans ready. The frames go nowhere, since nothing reads them back.
func (q *model) store() {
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

func (q *model) charge(key string, cost int64) durable.Charge {
	return durable.Charge{Budgets: q.cfg.Budgets, Key: key, Cost: max(cost, 1)}
}

// askBudgets spends for the first job that could leave, if there is one, and else says when there may be.
func (q *model) askBudgets(ctx context.Context) (asked bool, next int64, err error) {
	if len(q.cfg.Budgets) == 0 || q.want() == 0 {
		return false, sched.Never, nil
	}
	asks, next := q.sched.Asks(q.want())
	if len(asks) == 0 {
		return false, next, nil
	}
	ask := asks[0]
	grant, err := q.setup.Budgets.Spend(ctx, q.charge(ask.Key, ask.Cost))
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
