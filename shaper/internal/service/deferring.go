package service

import (
	"slices"

	"github.com/sluice/sluice/internal/deferred"
	"github.com/sluice/sluice/queue"
)

var errDeferring = queue.ErrInvalid.Withf("a route defers requests to this queue, so only the gateway puts jobs in and takes them out")

// refuseForeign answers jobs that are not the gateway's own at a queue that is. Otherwise it returns nil.
func (q *Queue) refuseForeign(subs ...queue.Submission) []queue.Admission {
	if !q.Deferring || !slices.ContainsFunc(subs, func(s queue.Submission) bool { return s.ContentType != deferred.ContentType }) {
		return nil
	}
	return slices.Repeat([]queue.Admission{{Err: errDeferring}}, len(subs))
}
