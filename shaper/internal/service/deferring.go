package service

import (
	"context"
	"slices"

	"github.com/sluice/sluice/internal/deferred"
	"github.com/sluice/sluice/queue"
)

const noRouteDefers = "the job is a deferred request, and no route defers to its queue: replay it once one does"

var errDeferring = queue.ErrInvalid.Withf("a route defers requests to this queue, so only the gateway puts jobs in and takes them out")

// refuseForeign answers jobs that are not the gateway's own at a queue that is. Otherwise it returns nil.
func (q *Queue) refuseForeign(subs ...queue.Submission) []queue.Admission {
	if !q.Deferring || !slices.ContainsFunc(subs, func(s queue.Submission) bool { return s.ContentType != deferred.ContentType }) {
		return nil
	}
	return slices.Repeat([]queue.Admission{{Err: errDeferring}}, len(subs))
}

// Screen returns those of the pulled jobs that may go to the queue's consumers.
// Every pull passes through it. A deferred request holds credentials, so one that
// is left in a queue that has been put to another use is made dead instead.
func (q *Queue) Screen(ctx context.Context, jobs []queue.Job) []queue.Job {
	if q.Deferring {
		return jobs
	}
	var failures []queue.Settlement
	jobs = slices.DeleteFunc(jobs, func(job queue.Job) bool {
		left := job.ContentType == deferred.ContentType
		if left {
			failures = append(failures, queue.Settlement{Lease: job.Lease, Outcome: queue.OutcomeFail, Error: noRouteDefers})
		}
		return left
	})
	if failures != nil {
		_, _ = q.Settle(ctx, failures...) // or the leases lapse, and a later pull tries again
	}
	return jobs
}
