package durable

// Faults that users of other queues have met.

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/queue"
)

func TestNoCreditIsSavedUp(t *testing.T) {
	t.Parallel()
	for name, lull := range map[string]func(*rig){
		"idle":         func(r *rig) { r.none(10 * time.Second); r.fill(50, body("")) },
		"no consumers": func(r *rig) { r.fill(50, body("")); time.Sleep(10 * time.Second) },
		"paused": func(r *rig) {
			r.setPaused(true)
			r.fill(50, body(""))
			r.none(10 * time.Second)
			r.setPaused(false)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, paced("5/s"), func(t *testing.T, r *rig) {
				r.submit(body("before the lull"))
				r.drain(1, queue.OutcomeDone)
				lull(r)
				got := r.consume(time.Minute, 4, 50, succeed)
				equal(t, "jobs", len(got), 50)
				about(t, "50 jobs", got.span(), 9800*time.Millisecond)
			})
		})
	}
}

func TestARestartDoesNotShortenTheWait(t *testing.T) {
	t.Parallel()
	eitherStop(t, paced("1/5s"), func(t *testing.T, r *rig, stop func()) {
		r.fill(2, body(""))
		r.next(0)
		last := time.Now()
		synctest.Wait()
		stop()
		r.open()
		r.next(time.Minute)
		about(t, "the gap", time.Since(last), 5*time.Second)
	})
}

func TestConsumersShareOneRate(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.fill(500, body(""))
		got := r.consume(20*time.Second, 8, 5, succeed)
		got.keepsPace(t, 10, 1)
		got.reaches(t, 10, 20*time.Second)
	})
}

func TestRetriesAndReplaysKeepThePace(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.fill(30, body(""))
		r.drain(30, queue.OutcomeFail)
		r.fill(30, body(""))
		replayed, err := r.q.Replay(t.Context(), queue.Scope{})
		r.must(err)
		equal(t, "replayed", replayed, 30)
		got := r.consume(time.Minute, 4, 50, func(j queue.Job) queue.Outcome {
			if j.Attempt == 1 {
				return queue.OutcomeRetry
			}
			return queue.OutcomeDone
		})
		equal(t, "tries", len(got), 120)
		got.keepsPace(t, 10, 1)
	})
}

func TestEndedJobsTakeNoTurn(t *testing.T) {
	t.Parallel()
	simulate(t, paced("1/s"), func(t *testing.T, r *rig) {
		r.fill(100, queue.Submission{TTL: time.Second})
		for _, j := range r.fill(100, body("")) {
			_, err := r.q.Cancel(t.Context(), j.ID)
			r.must(err)
		}
		live := r.submit(body("live"))
		time.Sleep(time.Second)
		equal(t, "the job that left", r.next(0).ID, live.ID)
	})
}

func TestABusyKeyDelaysNoOther(t *testing.T) {
	t.Parallel()
	for name, work := range map[string]func(*rig){
		"its consumer keeps up": func(r *rig) { r.drain(5, queue.OutcomeDone) },
		"its consumer hangs":    func(r *rig) { r.next(0); r.next(time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, pacedPerKey("1/s"), func(t *testing.T, r *rig) {
				r.fill(10_000, queue.Submission{Key: "busy"})
				work(r)
				r.submit(queue.Submission{Key: "quiet"})
				equal(t, "the key that left", r.next(0).Key, "quiet")
			})
		})
	}
}

func TestJobsInBackoffDelayNoFreshOne(t *testing.T) {
	t.Parallel()
	cfg := paced("1000/s")
	cfg.Retry.Backoff, cfg.Retry.MaxBackoff = time.Hour, time.Hour
	simulate(t, cfg, func(t *testing.T, r *rig) {
		r.fill(2_000, body(""))
		r.drain(2_000, queue.OutcomeRetry)
		equal(t, "counts", r.q.Status().Counts, queue.Counts{Scheduled: 2_000})
		fresh := r.submit(body("fresh"))
		equal(t, "the job that left", r.next(time.Millisecond).ID, fresh.ID)
	})
}

func TestWaitingCostsNothing(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/h"), func(t *testing.T, r *rig) {
		waiting := r.fill(5_000, body(""))
		r.drain(1, queue.OutcomeDone)
		left := time.Now()
		pulled := make(chan []queue.Job)
		go func() {
			jobs, _ := r.q.Pull(t.Context(), Pull{Max: 10, Wait: time.Hour})
			pulled <- jobs
		}()
		time.Sleep(time.Minute)

		type activity struct {
			traffic
			timerAt, looks int64
		}
		observe := func() activity {
			r.q.mu.Lock()
			defer r.q.mu.Unlock()
			return activity{traffic: r.stream.seen(), timerAt: r.q.term.timerAt, looks: r.looks.Load()}
		}
		before := observe()
		time.Sleep(4*time.Minute + 59*time.Second)
		equal(t, "activity", observe(), before)

		jobs := <-pulled
		about(t, "the gap", time.Since(left), 6*time.Minute)
		equal(t, "jobs", len(jobs), 1)
		equal(t, "its attempt", jobs[0].Attempt, 1)
		equal(t, "attempts of the one behind it", r.job(waiting[2].ID).Attempt, 0)
	})
}

func TestParkedAndScheduledJobsDrainAfterARestart(t *testing.T) {
	t.Parallel()
	cfg := paced("10/s")
	cfg.Capacity, cfg.Deferrable = 1, true
	eitherStop(t, cfg, func(t *testing.T, r *rig, stop func()) {
		r.fill(21, body(""))
		r.fill(20, queue.Submission{Delay: 10 * time.Second})
		r.drain(1, queue.OutcomeDone)
		equal(t, "counts", r.q.Status().Counts, queue.Counts{Parked: 20, Scheduled: 20})
		stop()
		r.open()
		r.drain(40, queue.OutcomeDone)
		equal(t, "counts", r.q.Status().Counts, queue.Counts{})
	})
}

func TestAJobComesBackWhenItsConsumerDies(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.submit(body(""))
		first, taken := r.next(0), time.Now()
		again := r.next(time.Minute)
		about(t, "the lease", time.Since(taken), r.cfg.Lease)
		equal(t, "id", again.ID, first.ID)
		equal(t, "attempt", again.Attempt, 2)
		refused(t, r.report(queue.Settlement{Lease: first.Lease, Outcome: queue.OutcomeDone}), queue.ErrLeaseLost, "lapsed")
		r.settle(queue.OutcomeDone, again)
	})
}

func TestAPullerThatHangsUpIsHandedNothing(t *testing.T) {
	t.Parallel()
	for name, after := range map[string]time.Duration{
		"before it pulls": 0, "while it waits": 500 * time.Millisecond, "once its job is planned": 990 * time.Millisecond,
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, paced("1/s"), func(t *testing.T, r *rig) {
				r.fill(2, body(""))
				r.drain(1, queue.OutcomeDone)
				ctx, cancel := context.WithTimeout(t.Context(), after)
				defer cancel()
				if jobs, err := r.q.Pull(ctx, Pull{Max: 1, Wait: time.Minute}); len(jobs) > 0 || !errors.Is(err, context.DeadlineExceeded) {
					t.Fatalf("got %d jobs and the error %v", len(jobs), err)
				}
				time.Sleep(time.Second)
				equal(t, "counts", r.q.Status().Counts, queue.Counts{Queued: 1})
				equal(t, "attempt", r.next(0).Attempt, 1)
			})
		})
	}
}

func TestJobsThatAlwaysFailDieAndGoodOnesPass(t *testing.T) {
	t.Parallel()
	cfg := paced("10/s")
	cfg.Capacity = 20
	simulate(t, cfg, func(t *testing.T, r *rig) {
		r.fill(20, body("poison"))
		refused(t, r.offer(body("good")).Err, queue.ErrQueueFull, "capacity of 20")
		r.drain(20*cfg.Retry.Attempts, queue.OutcomeRetry)
		equal(t, "counts", r.q.Status().Counts, queue.Counts{Dead: 20})
		dead, _, err := r.q.Jobs(t.Context(), Page{State: queue.Dead})
		r.must(err)
		equal(t, "dead jobs listed", len(dead), 20)
		equal(t, "a dead job's body", string(dead[3].Body), "<3>poison")
		r.fill(20, body("good"))
		r.drain(20, queue.OutcomeDone)
	})
}

func TestARaisedRateAppliesAtOnce(t *testing.T) {
	t.Parallel()
	for name, raise := range map[string]func(*rig){
		"by an override": func(r *rig) {
			r.must(r.q.Override(r.t.Context(), queue.Target{}, queue.Override{Rate: rate("5/s")}, false))
		},
		"in the configuration": func(r *rig) { r.cfg.Rate = rate("5/s"); r.restart() },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, paced("1/10min"), func(t *testing.T, r *rig) {
				r.fill(100, body(""))
				r.drain(1, queue.OutcomeDone)
				r.none(time.Second)
				raise(r)
				got := r.consume(10*time.Second, 2, 10, succeed)
				got.keepsPace(t, 5, 1)
				got.reaches(t, 5, 10*time.Second)
			})
		})
	}
}

func TestAStepOfTheWallClockNeitherFloodsNorStalls(t *testing.T) {
	t.Parallel()
	for _, step := range []time.Duration{time.Hour, -time.Hour} {
		t.Run(step.String(), func(t *testing.T) {
			eitherStop(t, paced("10/s"), func(t *testing.T, r *rig, stop func()) {
				r.fill(300, queue.Submission{TTL: time.Minute})
				delayed := r.submit(queue.Submission{Delay: 30 * time.Minute})
				time.AfterFunc(5*time.Second, func() { r.wallStep.Store(int64(step)) })
				got := r.consume(10*time.Second, 2, 10, succeed)
				stop()
				r.open()
				got = append(got, r.consume(10*time.Second, 2, 10, succeed)...)
				got.keepsPace(t, 10, 1)
				got.reaches(t, 10, 19700*time.Millisecond)
				about(t, "the delay by the new clock", r.job(delayed.ID).ETA.Sub(delayed.ETA), step)
			})
		})
	}
}
