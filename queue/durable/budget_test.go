package durable

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

func bucket(text string, burst int64) algorithms.Config {
	return algorithms.Config{Rate: rate(text), Burst: burst}
}

func exactly(text string) algorithms.Config {
	return algorithms.Config{Algorithm: algorithms.SlidingLog, Rate: rate(text)}
}

func TestABudgetIsReachedAndHoldsAtHandOver(t *testing.T) {
	t.Parallel()
	for _, perSecond := range []int{5, 30, 500} {
		for _, takes := range []time.Duration{0, 20 * time.Millisecond} {
			for _, perKey := range []bool{false, true} {
				t.Run(fmt.Sprintf("%d a second, appends of %v, per key %v", perSecond, takes, perKey), func(t *testing.T) {
					withBudget(t, roomy(5_000), bucket(fmt.Sprint(perSecond, "/s"), 3), perKey, func(t *testing.T, r *rig, p *purse) {
						r.fill(5*perSecond, body(""))
						r.stream.set(faults{appendTakes: takes})
						p.set(purseFaults{takes: 200 * time.Microsecond})
						got := r.consume(4*time.Second, 4, 10, succeed)
						got.keepsPace(t, float64(perSecond), 3)
						for i, j := range got {
							equal(t, "job", j.Seq, uint64(i+1))
						}
						between(t, "the time in which jobs left", got.span(), 3*time.Second, 4*time.Second)
						for ramp := got[0].at.Add(time.Second); got[0].at.Before(ramp); {
							got = got[1:]
						}
						got.reaches(t, float64(perSecond), got.span())
					})
				})
			}
		}
	}
}

func TestAnAmpleBudgetCostsNoRate(t *testing.T) {
	t.Parallel()
	withBudget(t, roomy(1_000), bucket("1000000/day", 0), true, func(t *testing.T, r *rig, p *purse) {
		r.fill(6_000, body(""))
		r.stream.set(faults{appendTakes: 2 * time.Millisecond})
		p.set(purseFaults{takes: 300 * time.Microsecond})
		got := r.consume(5*time.Second, 4, 10, succeed)
		got.keepsPace(t, 1_000, 1)
		got.reaches(t, 1_000, 5*time.Second)
	})
}

func TestNeitherAStalledLogNorASlowAnswerBunchesJobs(t *testing.T) {
	t.Parallel()
	withBudget(t, roomy(1_000), bucket("20/s", 1), false, func(t *testing.T, r *rig, p *purse) {
		r.fill(200, body(""))
		time.AfterFunc(time.Second, func() { r.stream.set(faults{stallAppends: true}) })
		time.AfterFunc(2*time.Second, func() { r.stream.set(faults{}) })
		time.AfterFunc(3010*time.Millisecond, func() { p.set(purseFaults{takes: 45 * time.Millisecond}) })
		time.AfterFunc(3080*time.Millisecond, func() { p.set(purseFaults{}) })
		got := r.consume(5*time.Second, 4, 10, succeed)
		got.keepsPace(t, 20, 1)
		got.reaches(t, 20, 3800*time.Millisecond)
		equal(t, "refunds", p.seen().refunded, 1)
		equal(t, "grants", p.seen().granted, len(got)+1)
	})
}

func TestAStoreThatIsAlwaysSlowStillLetsJobsLeave(t *testing.T) {
	t.Parallel()
	withBudget(t, roomy(1_000), bucket("1000/s", 0), false, func(t *testing.T, r *rig, p *purse) {
		r.fill(20, body(""))
		p.set(purseFaults{takes: 60 * time.Millisecond})
		equal(t, "jobs that left", len(r.consume(4*time.Second, 1, 1, succeed)), 20)
	})
}

func TestADelayIsWaitedOutAndAGrantThatIsNotUsedIsRefunded(t *testing.T) {
	t.Parallel()
	withBudget(t, roomy(1_000), bucket("100/day", 0), false, func(t *testing.T, r *rig, p *purse) {
		jobs := r.fill(3, body(""))
		time.Sleep(time.Minute)
		equal(t, "asks with no consumer", p.seen().asked, 0)

		p.set(purseFaults{delay: 4 * time.Millisecond})
		began := time.Now()
		r.next(0)
		equal(t, "the delay", time.Since(began), 4*time.Millisecond)

		time.Sleep(time.Second)
		equal(t, "jobs for a consumer that hangs up", len(r.consume(2*time.Millisecond, 1, 1, succeed)), 0)
		time.Sleep(time.Second)
		equal(t, "after a hang-up", p.seen(), purseCounts{asked: 2, granted: 2, refunded: 1})

		r.consume(2*time.Millisecond, 1, 1, succeed)
		equal(t, "state", r.job(jobs[1].ID).State, queue.Queued)
		r.q.Close()
		equal(t, "after closing", p.seen(), purseCounts{asked: 3, granted: 3, refunded: 2})
	})
}

func TestAGrantNeedsNoRefund(t *testing.T) {
	t.Parallel()
	withBudget(t, roomy(1_000), bucket("100/day", 0), false, func(t *testing.T, r *rig, p *purse) {
		job := r.submit(body(""))
		p.set(purseFaults{delay: 4 * time.Millisecond, final: true})
		equal(t, "jobs for a consumer that hangs up", len(r.consume(2*time.Millisecond, 1, 1, succeed)), 0)
		time.Sleep(time.Second)
		equal(t, "the job", r.next(time.Second).ID, job.ID)
		equal(t, "grants", p.seen().granted, 2)
	})
}

func TestAKeyThatWaitsForItsBudgetHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	for _, dear := range []int64{100_000, 1_000} { // it waits a second for each job, or 10 ms
		withBudget(t, roomy(1_000), bucket("100000/s", 0), true, func(t *testing.T, r *rig, _ *purse) {
			r.submit(queue.Submission{Key: "dear", Cost: 100_000})
			r.fill(1_000, queue.Submission{Key: "dear", Cost: dear})
			r.fill(4_000, queue.Submission{Key: "cheap"})
			r.stream.set(faults{appendTakes: 2 * time.Millisecond})
			got := r.consume(4*time.Second, 4, 10, succeed)
			got.reaches(t, 1_000, 4*time.Second)
			got.of("dear").reaches(t, 100_000/float64(dear), 3900*time.Millisecond)
		})
	}
}

func TestKeysTakeTurnsAtASharedBudget(t *testing.T) {
	t.Parallel()
	withBudget(t, roomy(1_000), bucket("10/s", 10), false, func(t *testing.T, r *rig, _ *purse) {
		r.fill(100, queue.Submission{Key: "cheap"})
		r.fill(100, queue.Submission{Key: "dear", Cost: 9})
		got := r.consume(19500*time.Millisecond, 4, 10, succeed)
		equal(t, "cheap jobs", len(got.of("cheap")), 21)
		equal(t, "dear jobs", len(got.of("dear")), 20)
	})
}

func TestWaitingForABudgetCostsNothingAndEndsAtAReset(t *testing.T) {
	t.Parallel()
	for _, perKey := range []bool{false, true} {
		withBudget(t, roomy(1_000), exactly("5/day"), perKey, func(t *testing.T, r *rig, p *purse) {
			r.fill(5_000, body(""))
			r.drain(5, queue.OutcomeDone)
			go func() { _, _ = r.q.Pull(t.Context(), Pull{Max: 1, Wait: units.Day}) }()
			time.Sleep(2 * time.Hour)
			equal(t, "bottleneck", r.q.Status().Bottleneck, queue.BottleneckBudget)
			traffic := r.stream.seen()
			time.Sleep(20 * time.Hour)
			equal(t, "traffic", r.stream.seen(), traffic)
			equal(t, "asks", p.seen().asked, 6)
			p.reset()
			synctest.Wait()
			equal(t, "active", r.q.Status().Counts.Active, 1)
		})
	}
}

func TestTheWaitEndsWithTheJobThatWasDenied(t *testing.T) {
	t.Parallel()
	for _, perKey := range []bool{false, true} {
		withBudget(t, roomy(1_000), exactly("10/day"), perKey, func(t *testing.T, r *rig, _ *purse) {
			dear := r.fill(2, queue.Submission{Cost: 9})
			cheap := r.submit(body(""))
			r.next(0)
			r.none(time.Second)
			_, err := r.q.Purge(t.Context(), queue.Scope{IDs: []string{dear[1].ID}})
			r.must(err)
			equal(t, "job", r.next(0).ID, cheap.ID)
		})
	}
}

func TestJobsWaitWhileTheStoreIsDown(t *testing.T) {
	t.Parallel()
	withBudget(t, roomy(1_000), bucket("100/s", 0), true, func(t *testing.T, r *rig, p *purse) {
		r.fill(10, body(""))
		p.set(purseFaults{down: true})
		r.none(10100 * time.Millisecond)
		equal(t, "bottleneck", r.q.Status().Bottleneck, queue.BottleneckBudget)
		equal(t, "asks", p.seen().asked, 21)
		p.set(purseFaults{})
		equal(t, "attempt", r.next(errorPause).Attempt, 1)
	})
}

func TestACostThatCanNeverPassIsRefusedOrDies(t *testing.T) {
	t.Parallel()
	withBudget(t, roomy(1_000), bucket("10/s", 0), false, func(t *testing.T, r *rig, _ *purse) {
		refused(t, r.offer(queue.Submission{Cost: 11}).Err, queue.ErrCostExceedsLimit, "too dear")
		budgeted := r.cfg
		r.reconfigure(roomy(1_000))
		dear, cheap := r.submit(queue.Submission{Cost: 11}), r.submit(body(""))
		r.reconfigure(budgeted)
		equal(t, "job", r.next(0).ID, cheap.ID)
		if j := r.job(dear.ID); j.State != queue.Dead || !strings.Contains(j.LastError, "too dear") {
			t.Fatalf("the job is %+v", j)
		}
	})
}

func TestSpendsOutliveTheOwnerAndTheCleaner(t *testing.T) {
	t.Parallel()
	withBudget(t, roomy(1_000), exactly("10000/day"), false, func(t *testing.T, r *rig, p *purse) {
		r.fill(300, bulky)
		r.drain(300, queue.OutcomeDone)
		time.Sleep(r.cfg.Keep.Finished + time.Minute)
		r.logIsUnder(quietSlack + units.KiB)
		r.crash()
		r.open()
		equal(t, "units restored", p.seen().restored, 300)

		// This job leaves, and the crash loses all but its plan.
		r.submit(queue.Submission{Cost: 7})
		p.set(purseFaults{delay: 4 * time.Millisecond})
		time.AfterFunc(2*time.Millisecond, func() { r.stream.set(faults{stallAppends: true}) })
		r.next(time.Second)
		for range 2 {
			r.crash()
			r.stream.set(faults{})
			r.open()
			equal(t, "units restored", p.seen().restored, 307)
		}
		time.Sleep(units.Day)
		r.restart()
		equal(t, "units restored a day later", p.seen().restored, 0)
	})
}
