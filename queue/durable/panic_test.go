package durable

import (
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

func TestAPanicUnderTheLockEndsTheTermAndLosesNothing(t *testing.T) {
	t.Parallel()
	for name, endAJob := range map[string]func(r *rig, leased, waiting queue.Job){
		"in a settlement": func(r *rig, leased, _ queue.Job) {
			refused(r.t, r.report(settlements(queue.OutcomeDone, []queue.Job{leased})...), queue.ErrUnavailable, "fault in Sluice")
		},
		"in a command": func(r *rig, _, waiting queue.Job) {
			_, err := r.q.Cancel(r.t.Context(), waiting.ID)
			refused(r.t, err, queue.ErrUnavailable, "fault in Sluice")
		},
		"on the timer": func(r *rig, _, _ queue.Job) { r.submit(queue.Submission{TTL: time.Second}) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
				jobs := r.fill(2, body(""))
				leased := r.next(sec)
				time.Sleep(sec)
				awaited := make(chan error)
				go func() { _, err := r.q.Await(t.Context(), jobs[1].ID); awaited <- err }()
				first := r.q.current()
				first.locked(func() { first.sched.OnEnd = func(uint64) { panic("a planted fault") } })
				time.Sleep(sec)
				endAJob(r, leased, jobs[1])
				refused(t, <-awaited, queue.ErrUnavailable, "a planted fault")

				time.Sleep(sec)
				r.must(r.q.Ready())
				equal(t, "the term is new", r.q.current() != first, true)
				equal(t, "the jobs", r.q.Status().Counts, queue.Counts{Queued: 1, Active: 1})
				r.settle(queue.OutcomeDone, leased)
			})
		})
	}
}
