package durable

import (
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

func TestAJobIsGivenUpOnByTheTimeThatItWasNotPaused(t *testing.T) {
	t.Parallel()
	cfg := paced("100/s")
	cfg.Retry.GiveUpAfter, cfg.Lease = time.Hour, 3*time.Hour
	eitherStop(t, cfg, func(t *testing.T, r *rig, stop func()) {
		jobs := r.fill(3, body(""))
		failed, slow := r.next(sec), r.next(sec)
		r.must(r.report(queue.Settlement{Lease: failed.Lease, Outcome: queue.OutcomeRetry, After: 24 * time.Hour, Error: "refused"}))
		time.Sleep(30 * time.Minute)
		r.setPaused(true)
		time.Sleep(time.Hour)
		stop()
		r.open()
		r.setPaused(false)
		time.Sleep(29 * time.Minute)
		equal(t, "dead jobs", r.q.Status().Counts.Dead, 0)
		stop()
		time.Sleep(2 * time.Minute) // the clock runs while the queue has no owner
		r.open()
		equal(t, "the jobs", r.q.Status().Counts, queue.Counts{Dead: 2, Active: 1})
		equal(t, "the error", r.job(failed.ID).LastError, "not done within retry.give_up_after; the last try: refused")
		equal(t, "the error", r.job(jobs[2].ID).LastError, "not done within retry.give_up_after")

		r.settle(queue.OutcomeRelease, slow)
		equal(t, "after its try", r.job(slow.ID).State, queue.Dead)
		_, err := r.q.Replay(t.Context(), queue.Scope{})
		r.must(err)
		time.Sleep(59 * time.Minute)
		equal(t, "after a replay", r.q.Status().Counts, queue.Counts{Queued: 3})
	})
}
