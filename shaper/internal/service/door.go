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
	place  int // in its request
	sub    queue.Submission
	answer *queue.Admission
	checks []limiter.Check // nil unless it was checked, and the outcome stands
	// exempt jobs cannot add to the queue, and go in unchecked for its own answer.
	exempt bool
	passed bool
	// twin is the next valid job of the request with the same key and idempotency key.
	twin *caller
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
// queue takes as new keeps what it spent. Most requests need one round. A full
// queue may need one for each job, so a round touches only the jobs that it reaches.
func (s *Service) throughDoor(ctx context.Context, q *Queue, subs []queue.Submission) ([]queue.Admission, []caller) {
	admissions, callers := make([]queue.Admission, len(subs)), make([]caller, len(subs))
	for i := range subs {
		callers[i] = caller{place: i, sub: subs[i], answer: &admissions[i]}
	}
	lines, unsure := linesOf(callers), exemptInvalid(q, callers)
	for len(lines) > 0 {
		err := exemptRepeats(ctx, q, unsure)
		if err != nil {
			for _, l := range lines {
				for _, c := range l.callers {
					c.answer.Err = err
				}
			}
			break
		}
		s.eachLine(lines, func(l *line) { s.checkLine(ctx, q, l) })
		unsure = enter(ctx, q, lines)
		s.eachLine(lines, func(l *line) { s.settleLine(ctx, l) })
		lines = slices.DeleteFunc(lines, func(l *line) bool { return len(l.callers) == 0 })
	}
	return admissions, callers
}

// exemptInvalid marks the jobs that are invalid, and gives the others their twins.
// It returns the first of each set of twins, about which the queue has to be asked.
func exemptInvalid(q *Queue, callers []caller) (unsure []*caller) {
	type name struct{ key, idempotencyKey string }
	latest := map[name]*caller{}
	for i := range callers {
		c := &callers[i]
		c.exempt = c.sub.Validate() != nil || int64(len(c.sub.Body)) > q.Config.MaxBody
		if c.exempt || c.sub.IdempotencyKey == "" {
			continue
		}
		n := name{c.sub.Key, c.sub.IdempotencyKey}
		if before := latest[n]; before != nil {
			before.twin = c
		} else {
			unsure = append(unsure, c)
		}
		latest[n] = c
	}
	return unsure
}

// exemptRepeats marks those of the jobs that are repeats, and their later twins. It
// fails if the queue cannot store anything, so that an outage uses up nobody's limit.
func exemptRepeats(ctx context.Context, q *Queue, unsure []*caller) error {
	err := q.Reach(ctx)
	if err != nil || len(unsure) == 0 {
		return err
	}
	names := make([]queue.Submission, len(unsure))
	for i, c := range unsure {
		names[i] = queue.Submission{Key: c.sub.Key, IdempotencyKey: c.sub.IdempotencyKey}
	}
	repeats, err := q.Repeats(ctx, names)
	for i, repeat := range repeats {
		for c := unsure[i]; repeat && c != nil; c = c.twin {
			c.exempt = true
		}
	}
	return err
}

func linesOf(callers []caller) (lines []*line) {
	byKey := map[string]*line{}
	for i := range callers {
		c := &callers[i]
		l := byKey[c.sub.Key]
		if l == nil {
			l = new(line)
			byKey[c.sub.Key], lines = l, append(lines, l)
		}
		l.callers = append(l.callers, c)
	}
	return lines
}

func (s *Service) eachLine(lines []*line, do func(*line)) {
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

// enter gives the queue the jobs that passed, in their order of arrival. It returns
// the twins that this may have made repeats.
func enter(ctx context.Context, q *Queue, lines []*line) (unsure []*caller) {
	var passed []*caller
	for _, l := range lines {
		for _, c := range l.callers[:l.reached] {
			if c.passed {
				passed = append(passed, c)
			}
		}
	}
	if passed == nil {
		return nil
	}
	slices.SortFunc(passed, func(a, b *caller) int { return a.place - b.place })
	subs := make([]queue.Submission, len(passed))
	for i, c := range passed {
		subs[i] = c.sub
		if c.twin != nil && !c.twin.exempt {
			unsure = append(unsure, c.twin)
		}
	}
	for i, admission := range q.Submit(ctx, subs...) {
		*passed[i].answer = admission
	}
	return unsure
}

// settleLine gives back what was spent on jobs that the queue did not take, and drops
// the jobs that have their answer. It starts with the last, as a leaky bucket takes
// back only its latest turn.
func (s *Service) settleLine(ctx context.Context, l *line) {
	var refunds [][]limiter.Check
	for _, c := range slices.Backward(l.callers[:l.reached]) {
		// After an outage the job may be stored all the same.
		if err := c.answer.Err; c.passed && !c.exempt && (c.answer.Job.Duplicate || err != nil && !isOutage(err)) {
			refunds, c.checks = append(refunds, c.checks), nil
		}
	}
	s.Limits.RefundAll(ctx, refunds)
	if l.doubted != nil && refunds == nil {
		l.doubted.answer.Err = limiter.Refusal(l.doubted.checks)
		l.reached++
	}
	*l = line{callers: l.callers[l.reached:]}
}
