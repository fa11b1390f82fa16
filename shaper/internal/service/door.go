package service

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

// keysAtOnce is how many keys of one request may wait for a shared store together.
const keysAtOnce = 32

// A caller is a job at a queue's door.
type caller struct {
	sub    queue.Submission
	answer *queue.Admission
	checks []limiter.Check // nil unless it was checked, and the outcome stands
	// exempt jobs cannot add to the queue, and go in unchecked for its own answer.
	exempt bool
	passed bool
}

// A line is the jobs of one key that have no answer yet, in order.
type line struct {
	callers []*caller
	reached int // how many were dealt with in this round
	// doubted is the job after those. It was denied while jobs ahead of it held a
	// part of the limit, which they give back if the queue does not take them.
	doubted *caller
}

// SubmitOne is [Service.Submit] for one job. It also returns the checks that let it in or kept it out.
func (s *Service) SubmitOne(ctx context.Context, q *Queue, sub queue.Submission) (queue.Admission, []limiter.Check) {
	if len(q.Limits) == 0 || q.Deferring {
		return s.Submit(ctx, q, sub)[0], nil
	}
	admissions, callers := s.throughDoor(ctx, q, []queue.Submission{sub})
	return admissions[0], callers[0].checks
}

// throughDoor submits jobs under the queue's limits. Each is answered as if it
// had come alone after those before it in its key, and only a job that the
// queue takes as new keeps what it spent. Most requests need one round.
func (s *Service) throughDoor(ctx context.Context, q *Queue, subs []queue.Submission) ([]queue.Admission, []caller) {
	admissions, callers := make([]queue.Admission, len(subs)), make([]caller, len(subs))
	waiting := make([]*caller, len(subs))
	for i := range subs {
		callers[i] = caller{sub: subs[i], answer: &admissions[i]}
		waiting[i] = &callers[i]
	}
	for len(waiting) > 0 {
		if err := exempt(ctx, q, waiting); err != nil {
			for _, c := range waiting {
				c.answer.Err = err
			}
			break
		}
		lines := linesOf(waiting)
		s.eachLine(lines, func(l *line) { s.checkLine(ctx, q, l) })
		enter(ctx, q, waiting)
		s.eachLine(lines, func(l *line) { s.settleLine(ctx, l) })
		waiting = slices.DeleteFunc(waiting, func(c *caller) bool { return c.passed || c.answer.Err != nil })
	}
	return admissions, callers
}

// exempt marks the jobs that are repeats or invalid. It fails if the queue
// cannot store anything, so that an outage uses up nobody's limit.
func exempt(ctx context.Context, q *Queue, callers []*caller) error {
	if err := q.Reach(ctx); err != nil {
		return err
	}
	var unsure []*caller
	var names []queue.Submission
	for _, c := range callers {
		if c.exempt = c.sub.Validate() != nil || int64(len(c.sub.Body)) > q.Config.MaxBody; !c.exempt && c.sub.IdempotencyKey != "" {
			unsure, names = append(unsure, c), append(names, queue.Submission{Key: c.sub.Key, IdempotencyKey: c.sub.IdempotencyKey})
		}
	}
	if unsure == nil {
		return nil
	}
	repeats, err := q.Repeats(ctx, names)
	for i, repeat := range repeats {
		unsure[i].exempt = repeat
	}
	return err
}

func linesOf(callers []*caller) map[string]*line {
	lines := map[string]*line{}
	for _, c := range callers {
		l := lines[c.sub.Key]
		if l == nil {
			l = new(line)
			lines[c.sub.Key] = l
		}
		l.callers = append(l.callers, c)
	}
	return lines
}

func (s *Service) eachLine(lines map[string]*line, do func(*line)) {
	var group errgroup.Group
	group.SetLimit(keysAtOnce)
	for _, l := range lines {
		if len(lines) == 1 || !s.Limits.Shared() {
			do(l)
		} else {
			group.Go(func() error { do(l); return nil })
		}
	}
	_ = group.Wait() // no task fails
}

// checkLine checks a key's jobs, up to one whose answer depends on what the queue makes of those ahead.
func (s *Service) checkLine(ctx context.Context, q *Queue, l *line) {
	holding, named := false, map[string]bool{}
	for ; l.reached < len(l.callers); l.reached++ {
		c := l.callers[l.reached]
		if c.passed = c.exempt; c.exempt {
			continue
		}
		if named[c.sub.IdempotencyKey] {
			return // a repeat, if the first is accepted
		}
		c.checks = s.Limits.DoorChecks(q.Limits, c.sub.Key, c.sub.Cost)
		if c.passed, c.answer.Err = s.Limits.CheckStrictly(ctx, c.checks); c.answer.Err != nil {
			c.checks = nil
			continue
		}
		switch {
		case c.passed:
			// The job waits for its turn in a leaky bucket as a scheduled job.
			holding, c.sub.Delay = true, max(c.sub.Delay, limiter.Delay(c.checks))
			named[c.sub.IdempotencyKey] = c.sub.IdempotencyKey != ""
		case holding:
			l.doubted = c
			return
		default:
			c.answer.Err = limiter.Refusal(c.checks)
		}
	}
}

// enter gives the queue the jobs that passed, in their order of arrival.
func enter(ctx context.Context, q *Queue, callers []*caller) {
	var passed []*caller
	var subs []queue.Submission
	for _, c := range callers {
		if c.passed {
			passed, subs = append(passed, c), append(subs, c.sub)
		}
	}
	if passed == nil {
		return
	}
	for i, admission := range q.Submit(ctx, subs...) {
		*passed[i].answer = admission
	}
}

// settleLine gives back what was spent on jobs that the queue did not take. It
// starts with the last, as a leaky bucket takes back only its latest turn.
func (s *Service) settleLine(ctx context.Context, l *line) {
	refunded := false
	for _, c := range slices.Backward(l.callers[:l.reached]) {
		// After an outage the job may be stored all the same.
		if err := c.answer.Err; c.passed && !c.exempt && (c.answer.Job.Duplicate || err != nil && !isOutage(err)) {
			s.Limits.Refund(ctx, c.checks)
			c.checks, refunded = nil, true
		}
	}
	if l.doubted != nil && !refunded {
		l.doubted.answer.Err = limiter.Refusal(l.doubted.checks)
	}
}
