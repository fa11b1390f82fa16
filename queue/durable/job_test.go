package durable

import (
	"context"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/queue"
)

func TestAPullWithNoWaitGetsWhatIsDue(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]faults{
		"at once": {}, "slow appends": {appendTakes: 20 * time.Millisecond},
		"suddenly slow appends": {appendTakes: 500 * time.Millisecond}, "suddenly slow reads": {readTakes: 500 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			cfg := paced("1/min")
			cfg.Burst = 3
			simulate(t, cfg, func(t *testing.T, r *rig) {
				r.fill(5, body(""))
				r.restart()
				r.stream.set(fault)
				equal(t, "jobs", len(r.pull(10, 0)), 3)
				began := time.Now()
				r.none(0)
				equal(t, "the time to hear that none is due", time.Since(began), 0)
			})
		})
	}
}

func TestAPullKeepsToItsLimits(t *testing.T) {
	t.Parallel()
	cfg := paced("1/min")
	cfg.Burst = 100
	simulate(t, cfg, func(t *testing.T, r *rig) {
		_, err := r.q.Pull(t.Context(), Pull{})
		refused(t, err, queue.ErrInvalid, "max")
		r.fill(10, bulky)
		for maxBytes, want := range map[int64]int{1: 1, 35_000: 3} {
			jobs, err := r.q.Pull(t.Context(), Pull{Max: 10, MaxBytes: maxBytes})
			r.must(err)
			equal(t, "jobs", len(jobs), want)
		}
		r.drain(6, queue.OutcomeDone)

		counts := make(chan int)
		for range 2 {
			go func() {
				jobs, _ := r.q.Pull(t.Context(), Pull{Max: math.MaxInt, Wait: time.Second})
				counts <- len(jobs)
			}()
		}
		synctest.Wait()
		r.fill(5, body(""))
		equal(t, "jobs for two pulls of any size", <-counts+<-counts, 5)
	})
}

func TestWaitersAreBounded(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		id := r.submit(queue.Submission{Delay: time.Hour}).ID
		for _, wait := range []func(context.Context) error{
			func(ctx context.Context) error { _, err := r.q.Pull(ctx, Pull{Max: 1, Wait: time.Minute}); return err },
			func(ctx context.Context) error { _, err := r.q.Await(ctx, id); return err },
		} {
			ctx, cancel := context.WithCancel(t.Context())
			errs := make(chan error, maxWaiters+1)
			for range cap(errs) {
				go func() { errs <- wait(ctx) }()
			}
			refused(t, <-errs, queue.ErrUnavailable, "which is the limit")
			cancel()
			for range maxWaiters {
				equal(t, "a wait that was given up", <-errs, context.Canceled)
			}
			equal(t, "a wait once there is room", wait(ctx), context.Canceled)
		}
	})
}

func TestAwaitGivesTheEndedJob(t *testing.T) {
	t.Parallel()
	for name, keep := range map[string]time.Duration{"kept": time.Hour, "forgotten at once": 0} {
		t.Run(name, func(t *testing.T) {
			cfg := paced("10/s")
			cfg.Keep.Finished = keep
			simulate(t, cfg, func(t *testing.T, r *rig) {
				id := r.submit(body("")).ID
				ended := make(chan queue.Job)
				for range 2 {
					go func() {
						j, err := r.q.Await(t.Context(), id)
						if err != nil {
							t.Error(err)
						}
						ended <- j
					}()
				}
				r.settle(queue.OutcomeRetry, r.next(0))
				r.must(r.report(queue.Settlement{Lease: r.next(time.Minute).Lease, Outcome: queue.OutcomeDone, Result: []byte("42")}))
				for _, j := range []queue.Job{<-ended, <-ended} {
					equal(t, "state", j.State, queue.Done)
					equal(t, "result", string(j.Result), "42")
				}
			})
		})
	}
}

func TestAwaitSeesEveryEnd(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		id := r.submit(queue.Submission{TTL: time.Minute}).ID
		for range 2 { // the second time it has ended already
			j, err := r.q.Await(t.Context(), id)
			r.must(err)
			equal(t, "state", j.State, queue.Expired)
			about(t, "its life", j.EndedAt.Sub(j.CreatedAt), time.Minute)
		}
		_, err := r.q.Await(t.Context(), "nonsense")
		refused(t, err, queue.ErrUnknownJob, "")
	})
}

func TestCancel(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		jobs := r.fill(3, body(""))
		r.drain(1, queue.OutcomeDone)
		lease := r.next(time.Second).Lease
		for id, want := range map[string]*queue.Error{
			jobs[0].ID: queue.ErrJobEnded, jobs[1].ID: queue.ErrJobActive, lease: queue.ErrUnknownJob, "": queue.ErrUnknownJob,
		} {
			_, err := r.q.Cancel(t.Context(), id)
			refused(t, err, want, "")
		}
		for range 2 {
			j, err := r.q.Cancel(t.Context(), jobs[2].ID)
			r.must(err)
			equal(t, "state", j.State, queue.Cancelled)
			r.crash()
			r.open()
		}
		r.none(time.Second)
	})
}

func TestEachSettlementHasItsOwnAnswer(t *testing.T) {
	t.Parallel()
	simulate(t, paced("1000/s"), func(t *testing.T, r *rig) {
		r.fill(3*perLock, body(""))
		var jobs []queue.Job
		for len(jobs) < 3*perLock {
			jobs = append(jobs, r.next(time.Second))
		}
		all := settlements(queue.OutcomeDone, jobs)
		all[0].Lease, all[perLock].Outcome, all[2*perLock].Result = jobs[0].ID, 0, make([]byte, r.cfg.MaxBody+1)
		for range 2 { // a repeat is safe
			refusals, err := r.q.Settle(t.Context(), all...)
			r.must(err)
			refused(t, refusals[0], queue.ErrLeaseLost, "not a lease")
			refused(t, refusals[perLock], queue.ErrInvalid, "outcome")
			refused(t, refusals[2*perLock], queue.ErrBodyTooLarge, "result")
			r.must(refusals[len(all)-1])
			equal(t, "counts", r.q.Status().Counts, queue.Counts{Active: 3})
		}
	})
}

func TestEachSubmissionHasItsOwnAnswer(t *testing.T) {
	t.Parallel()
	cfg := paced("10/s")
	cfg.Capacity = 2
	simulate(t, cfg, func(t *testing.T, r *rig) {
		answers := r.q.Submit(t.Context(), body("a"), queue.Submission{Cost: -1}, body(string(make([]byte, cfg.MaxBody+1))),
			body("b"), body("c"), queue.Submission{Deferrable: new(true)})
		refused(t, answers[1].Err, queue.ErrInvalid, "cost")
		refused(t, answers[2].Err, queue.ErrBodyTooLarge, "max_body")
		refused(t, answers[4].Err, queue.ErrQueueFull, "capacity")
		equal(t, "position", answers[3].Job.Position, 1)
		equal(t, "state", answers[5].Job.State, queue.Parked)
		equal(t, "counts", r.q.Status().Counts, queue.Counts{Queued: 2, Parked: 1})
	})
}

func TestIdempotencyOutlivesTheOwnerAndTheJob(t *testing.T) {
	t.Parallel()
	eitherStop(t, paced("10/s"), func(t *testing.T, r *rig, stop func()) {
		sub := body("charge")
		sub.IdempotencyKey = "order-1"
		first := r.submit(sub)
		repeat := func(want queue.State) {
			t.Helper()
			stop()
			r.open()
			if j := r.submit(sub); !j.Duplicate || j.ID != first.ID || j.State != want {
				t.Fatalf("the repeat got %+v, want the first job, %v", j, want)
			}
			refused(t, r.offer(queue.Submission{IdempotencyKey: sub.IdempotencyKey}).Err, queue.ErrIdempotencyConflict, "")
		}
		repeat(queue.Queued)
		r.drain(1, queue.OutcomeDone)
		repeat(queue.Done)
		time.Sleep(2 * r.cfg.Keep.Finished)
		_, err := r.q.Job(t.Context(), first.ID)
		refused(t, err, queue.ErrUnknownJob, "")
		repeat(queue.Done)
		time.Sleep(r.cfg.Keep.Idempotency)
		equal(t, "a duplicate after its time", r.submit(sub).Duplicate, false)
	})
}

func TestPositionAndETAForetellTheRelease(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.fill(50, queue.Submission{Key: "a"})
		foretold := make(map[string]time.Time)
		for i, j := range r.fill(50, queue.Submission{Key: "b"}) {
			equal(t, "position", j.Position, i)
			foretold[j.ID] = j.ETA
		}
		for _, j := range r.consume(time.Minute, 1, 1, succeed).of("b") {
			between(t, "the error of the ETA", j.at.Sub(foretold[j.ID]), -110*time.Millisecond, 110*time.Millisecond)
		}
		r.setPaused(true)
		equal(t, "the ETA while paused", r.submit(body("")).ETA, time.Time{})
	})
}
