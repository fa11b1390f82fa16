package simulate

import (
	"context"
	"errors"
	"time"

	"github.com/sluice/sluice/internal/forecast"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/queue/simulated"
	"github.com/sluice/sluice/shaper/internal/budget"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

const (
	// drainTime is how long a queue runs on after the last request.
	drainTime = 10 * 365 * units.Day
	// forEver outlasts any trace with its drainTime, and added to any instant of one does not overflow.
	forEver = 145 * 365 * units.Day
)

func (s *subject) playLimit(ctx context.Context, run *forecast.Run) error {
	var now time.Time
	limits, err := limiter.New(s.limits, limiter.Options{Now: func() time.Time { return now }})
	if err != nil {
		return err
	}
	defer limits.Close()
	for i, r := range run.Trace.Requests {
		now = time.Unix(0, r.At)
		checks, err := s.knock(ctx, limits, run.Trace.Keys[r.Key], r.Cost)
		if err == nil {
			run.Leave(i, forecast.Passed, now.Add(limiter.Delay(checks)))
		} else if err := refuse(run, i, err); err != nil {
			return err
		}
	}
	return nil
}

// knock checks a request at the door.
func (s *subject) knock(ctx context.Context, limits *limiter.Limiter, key string, cost int64) ([]limiter.Check, error) {
	if err := ctx.Err(); err != nil || len(s.door) == 0 {
		return nil, err
	}
	checks := limits.DoorChecks(s.door, key, cost)
	allowed, err := limits.Check(ctx, checks)
	if err == nil && !allowed {
		err = queue.ErrRateLimited
	}
	return checks, err
}

// refuse records a refusal, and returns any other error.
func refuse(run *forecast.Run, request int, err error) error {
	refusal, ok := errors.AsType[*queue.Error](err)
	if !ok {
		return err
	}
	run.Refuse(request, refusal.Code)
	return nil
}

func (s *subject) playQueue(ctx context.Context, run *forecast.Run) error {
	var q forecast.Queue
	limits, err := limiter.New(s.limits, limiter.Options{Now: func() time.Time { return q.Now() }})
	if err != nil {
		return err
	}
	defer limits.Close()
	requests := run.Trace.Requests
	accepted := make([]int32, 0, len(requests)) // the request of each job
	outcomes := map[queue.State]forecast.Outcome{queue.Active: forecast.Passed, queue.Expired: forecast.Expired, queue.Dead: forecast.Dead}
	q, err = simulated.New(forecast.QueueSetup{
		Config: s.queue, Start: time.Unix(0, requests[0].At), Consumers: s.setup.Consumers, Service: s.setup.Service,
		Budgets: budgets{budget.New(limits, nil, nil), s.limits},
		Left:    func(job int, state queue.State) { run.Leave(int(accepted[job]), outcomes[state], q.Now()) },
	})
	if err != nil {
		return err
	}
	for i, r := range requests {
		if err := q.RunUntil(ctx, time.Unix(0, r.At)); err != nil {
			return err
		}
		sub := queue.Submission{Key: run.Trace.Keys[r.Key], Cost: r.Cost}
		state, err := s.submit(ctx, limits, q, &sub)
		if err != nil {
			if err := refuse(run, i, err); err != nil {
				return err
			}
			continue
		}
		if accepted = append(accepted, int32(i)); state == queue.Parked {
			run.Park(i, q.Counts().Parked)
		}
	}
	return q.RunUntil(ctx, q.Now().Add(drainTime))
}

// submit takes a job through the door as the server does: it waits out its turn
// in a leaky bucket as a scheduled job, and keeps what it spent only if accepted.
func (s *subject) submit(ctx context.Context, limits *limiter.Limiter, q forecast.Queue, sub *queue.Submission) (queue.State, error) {
	checks, err := s.knock(ctx, limits, sub.Key, sub.Cost)
	if err != nil {
		return 0, err
	}
	sub.Delay = limiter.Delay(checks)
	state, err := q.Submit(sub)
	if err != nil {
		limits.Refund(ctx, checks)
	}
	return state, err
}

// budgets are the server's, but one with a rate of 0 is not asked again, as no reload will raise it.
type budgets struct {
	*budget.Budgets
	limits map[string]limiter.Config
}

func (b budgets) Spend(ctx context.Context, c durable.Charge) (durable.Grant, error) {
	for _, spent := range c.Budgets {
		limit, key := b.limits[spent.Limit], ""
		if spent.PerKey {
			key = c.Key
		}
		rule, own := limit.Overrides[key]
		if !own {
			rule.Config = limit.Config
		}
		if rule.Rate.N == 0 && !rule.Unlimited && !rule.Shadow {
			return durable.Grant{Wait: forEver, PerKey: spent.PerKey}, nil
		}
	}
	return b.Budgets.Spend(ctx, c)
}
