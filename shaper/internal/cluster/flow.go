package cluster

import (
	"cmp"
	"context"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

// perCall is about the most bytes of jobs that one call between nodes carries.
const perCall = 4 * units.MiB

// firstCall returns how many of the items, at least one, go into the next call.
func firstCall[T any](items []T, size func(*T) int) int {
	total := 0
	for i := range items {
		if total += size(&items[i]) + 256; total > perCall && i > 0 {
			return i
		}
	}
	return len(items)
}

// sole returns the queue itself on a node that is alone, which then pays for no conversion.
func (q *Queue) sole() *durable.Queue {
	if r := q.route.Load(); r.here && q.node.opts.Alone {
		return r.holding.local
	}
	return nil
}

type admission struct {
	Job   *queue.Job
	Error *queue.Error
}

var submitMethod = define(method[[]queue.Submission, []admission]{
	name: "submit", once: true,
	run: func(ctx context.Context, local *durable.Queue, subs []queue.Submission) ([]admission, error) {
		answers := local.Submit(ctx, subs...)
		out := make([]admission, len(answers))
		for i := range answers {
			if out[i].Error = refusalOf(answers[i].Err); out[i].Error == nil {
				out[i].Job = &answers[i].Job
			}
		}
		return out, nil
	},
})

// Submit is [durable.Queue.Submit].
func (q *Queue) Submit(ctx context.Context, subs ...queue.Submission) []queue.Admission {
	if local := q.sole(); local != nil {
		return local.Submit(ctx, subs...)
	}
	answers := make([]queue.Admission, 0, len(subs))
	for rest := subs; len(rest) > 0; rest = subs[len(answers):] {
		part := rest[:firstCall(rest, func(s *queue.Submission) int { return len(s.Body) })]
		out, err := submitMethod.call(ctx, q, part)
		if err == nil && len(out) != len(part) {
			err = errMiscounted
		}
		if err != nil {
			for range rest {
				answers = append(answers, queue.Admission{Err: err})
			}
			break
		}
		for _, a := range out {
			if a.Job != nil {
				answers = append(answers, queue.Admission{Job: *a.Job})
			} else {
				answers = append(answers, queue.Admission{Err: cmp.Or(a.Error, errMiscounted)})
			}
		}
	}
	return answers
}

var errMiscounted = queue.ErrUnavailable.Withf("the queue's owner did not answer for each item")

var pullMethod = define(method[durable.Pull, []queue.Job]{
	name: "pull", waits: true,
	run: func(ctx context.Context, local *durable.Queue, pull durable.Pull) ([]queue.Job, error) {
		return local.Pull(ctx, pull)
	},
	shorten: func(pull durable.Pull, spent time.Duration) durable.Pull {
		pull.Wait = max(0, pull.Wait-spent)
		return pull
	},
	undo: func(q *Queue, jobs []queue.Job) func() {
		if len(jobs) == 0 {
			return nil
		}
		settlements := make([]queue.Settlement, len(jobs))
		for i := range jobs {
			settlements[i] = queue.Settlement{Lease: jobs[i].Lease, Outcome: queue.OutcomeRelease}
		}
		return func() { _, _ = q.Settle(context.Background(), settlements...) } // or the leases lapse
	},
})

// Pull is [durable.Queue.Pull]. It goes on waiting through a change of owner.
func (q *Queue) Pull(ctx context.Context, pull durable.Pull) ([]queue.Job, error) {
	if !q.node.opts.Alone && (pull.MaxBytes <= 0 || pull.MaxBytes > perCall) {
		pull.MaxBytes = perCall
	}
	return pullMethod.call(ctx, q, pull)
}

var settleMethod = define(method[[]queue.Settlement, []*queue.Error]{
	name: "settle",
	run: func(ctx context.Context, local *durable.Queue, settlements []queue.Settlement) ([]*queue.Error, error) {
		refusals, err := local.Settle(ctx, settlements...)
		out := make([]*queue.Error, len(refusals))
		for i, refusal := range refusals {
			out[i] = refusalOf(refusal)
		}
		return out, err
	},
})

// Settle is [durable.Queue.Settle]. A lease is good on any node, and with any later owner.
func (q *Queue) Settle(ctx context.Context, settlements ...queue.Settlement) ([]error, error) {
	if local := q.sole(); local != nil {
		return local.Settle(ctx, settlements...)
	}
	refusals := make([]error, 0, len(settlements))
	for rest := settlements; len(rest) > 0; rest = settlements[len(refusals):] {
		part := rest[:firstCall(rest, func(s *queue.Settlement) int { return len(s.Result) + len(s.Error) })]
		out, err := settleMethod.call(ctx, q, part)
		if err != nil {
			return nil, err
		}
		if len(out) != len(part) {
			return nil, errMiscounted
		}
		for _, refusal := range out {
			refusals = append(refusals, errorOf(refusal))
		}
	}
	return refusals, nil
}
