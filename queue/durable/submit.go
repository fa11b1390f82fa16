package durable

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/sched"
)

// perLock bounds the jobs or settlements dealt with between two looks at the pace.
const perLock = 128

// An admission is a submission on its way in.
type admission struct {
	sub    *queue.Submission
	offer  sched.Offer
	view   sched.View
	stored point
	err    error
}

// Submit offers jobs to the queue, in order, and answers each once it is stored
// or refused. The jobs in the answers carry no payload.
func (q *Queue) Submit(ctx context.Context, subs ...queue.Submission) []queue.Admission {
	return q.submit(ctx, subs, nil)
}

// SubmitInOrder is [Queue.Submit], but once a job is refused for lack of room,
// the later ones of its key are refused likewise, even if they would fit.
func SubmitInOrder(ctx context.Context, q *Queue, subs ...queue.Submission) []queue.Admission {
	return q.submit(ctx, subs, make(map[string]error))
}

// submit notes in refusedKeys, unless that is nil, the keys that had no room.
func (q *Queue) submit(ctx context.Context, subs []queue.Submission, refusedKeys map[string]error) []queue.Admission {
	pending := make([]admission, len(subs))
	for i := range subs {
		pending[i].sub = &subs[i]
		pending[i].offer, pending[i].err = q.prepare(&subs[i])
	}
	t, reached, err := q.admit(ctx, pending, refusedKeys)

	answers := make([]queue.Admission, len(subs))
	var timeOfDay func(int64) time.Time
	if t != nil {
		timeOfDay = t.clock.timeOfDay()
	}
	for i := range pending {
		a := &pending[i]
		if i >= reached {
			a.err = cmp.Or(a.err, err)
		}
		if a.err == nil {
			a.err = a.stored.wait(ctx)
		}
		if answers[i].Err = a.err; a.err == nil {
			answers[i].Job = t.job(&a.view, timeOfDay)
		} else {
			q.refused.Add(1)
			q.metrics.refused(a.err)
		}
	}
	return answers
}

// admit gives the offers to the scheduler as the log has room for them. It
// returns how many it reached, and why it stopped there.
func (q *Queue) admit(ctx context.Context, pending []admission, refusedKeys map[string]error) (t *term, reached int, err error) {
	var outage *outage
	t, err = q.withTerm(func(t *term) error {
		outage = t.outage
		return nil
	})
	if err != nil {
		return nil, 0, err
	}
	if err := t.enterDoor(ctx, outage); err != nil {
		return t, 0, err
	}
	defer func() { <-t.commit.door }()

	var full *queue.Error     // once one offer is refused for a quota, so are the rest, which keeps their order
	var unsureSince time.Time // of the first wait to hear whether there is room
	for reached < len(pending) {
		if err := cmp.Or(ctx.Err(), q.refusing()); err != nil {
			return t, reached, err
		}
		room, unsure := point{}, false
		err := t.command(func() error {
			t.advance()
			room = t.roomPoint()
			for end := min(len(pending), reached+perLock); reached < end && room.reached(); reached++ {
				a := &pending[reached]
				a.err = cmp.Or(a.err, refusedKeys[a.sub.Key])
				if a.err != nil {
					continue
				}
				if full == nil {
					verdict := t.submitWithinQuota(a)
					unsure = verdict.Unsure && (unsureSince.IsZero() || time.Since(unsureSince) < patience)
					if unsure {
						break
					}
					if verdict.Full != "" {
						full = t.quotaRefusal(verdict.Full)
					}
				}
				if full != nil {
					t.refuseForQuota(a, full)
				}
				if a.err == nil {
					a.stored, room = t.commitPoint(), t.roomPoint()
					t.commit.submitted = t.log.Last()
				} else if refusal, ok := errors.AsType[*queue.Error](a.err); ok && refusal.RetryAfter > 0 && refusedKeys != nil {
					refusedKeys[a.sub.Key] = a.err
				}
			}
			t.step()
			return nil
		})
		if err != nil {
			return t, reached, err
		}
		if unsure {
			unsureSince = cmp.Or(unsureSince, time.Now())
			wake.Sleep(ctx, askQuotaAgain)
		}
		if reached < len(pending) {
			if err := room.wait(ctx); err != nil {
				return t, reached, err
			}
		}
	}
	return t, reached, nil
}

// enterDoor waits for the submitters that came earlier.
func (t *term) enterDoor(ctx context.Context, outage *outage) error {
	select {
	case t.commit.door <- struct{}{}:
		return nil
	default:
	}
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	select {
	case t.commit.door <- struct{}{}:
		return nil
	case <-outage.begun:
		return outage.err
	case <-timeout.C:
		return queue.ErrUnavailable.Withf("jobs are arriving faster than the queue can store them, and a job waits %v at most", patience)
	case <-ctx.Done():
		return ctx.Err()
	}
}
