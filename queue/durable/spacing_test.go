package durable

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

// fastDisk could take 5,000 appends a second.
var fastDisk = faults{appendTakes: 200 * time.Microsecond}

func TestAFinePaceSparesAFastDisk(t *testing.T) {
	t.Parallel()
	for _, perSecond := range []int{1_000, 10_000} {
		t.Run(fmt.Sprint(perSecond, " a second"), func(t *testing.T) {
			simulate(t, roomy(perSecond), func(t *testing.T, r *rig) {
				r.fill(2*perSecond, body(""))
				r.stream.set(fastDisk)
				r.consume(100*time.Millisecond, 1, 100, succeed) // until plans are made ahead
				before := r.stream.seen().appends
				got := r.consume(time.Second, 1, 100, succeed)
				got.keepsPace(t, float64(perSecond), 1)
				got.reaches(t, float64(perSecond), time.Second)
				if appends := r.stream.seen().appends - before; appends > 260 {
					t.Errorf("%d appends in a second, want one every 4 ms", appends)
				}
			})
		})
	}
}

func TestSpacingCostsNoRateToAConsumerThatWaitsForItsSettlements(t *testing.T) {
	long(t)
	t.Parallel()
	for _, c := range []struct{ perSecond, most int }{{500, 1}, {2_000, 1}, {10_000, 10}, {10_000, 100}} {
		t.Run(fmt.Sprintf("%d a second, pulls of %d", c.perSecond, c.most), func(t *testing.T) {
			simulate(t, roomy(c.perSecond), func(t *testing.T, r *rig) {
				r.fill(3*c.perSecond, body(""))
				r.stream.set(fastDisk)
				var got arrivals
				for end := time.Now().Add(2 * time.Second); time.Now().Before(end); {
					jobs := r.pull(c.most, time.Second)
					for _, j := range jobs {
						got = append(got, arrival{Job: j, at: time.Now()})
					}
					r.settle(queue.OutcomeDone, jobs...)
				}
				got.keepsPace(t, float64(c.perSecond), 1)
				got.reaches(t, float64(c.perSecond), 2*time.Second)
			})
		})
	}
}

func TestSpacingDelaysNoJobWhenFewMayBeInFlight(t *testing.T) {
	t.Parallel()
	cfg := roomy(1_000)
	cfg.MaxInFlight = 2
	simulate(t, cfg, func(t *testing.T, r *rig) {
		r.fill(2_000, body(""))
		r.stream.set(fastDisk)
		got := r.consume(time.Second, 1, 100, succeed)
		got.reaches(t, 1_000, time.Second)
		for i := 100; i < len(got); i++ {
			equal(t, "the time between two jobs", got[i].at.Sub(got[i-1].at), time.Millisecond)
		}
	})
}

func TestASubmissionIsNotHeldByTheSpacing(t *testing.T) {
	t.Parallel()
	simulate(t, roomy(10_000), func(t *testing.T, r *rig) {
		r.fill(20_000, body(""))
		r.stream.set(fastDisk)
		var consuming sync.WaitGroup
		defer consuming.Wait()
		consuming.Go(func() { r.consume(time.Second, 1, 100, succeed) })
		for range 100 {
			time.Sleep(5300 * time.Microsecond)
			began := time.Now()
			r.submit(body(""))
			between(t, "the wait for an answer", time.Since(began), fastDisk.appendTakes, 2*fastDisk.appendTakes)
		}
	})
}

func TestClosingStoresWhatTheSpacingHeld(t *testing.T) {
	t.Parallel()
	simulate(t, roomy(10_000), func(t *testing.T, r *rig) {
		r.fill(20_000, body(""))
		r.stream.set(fastDisk)
		held := func() bool {
			r.q.mu.Lock()
			defer r.q.mu.Unlock()
			return r.q.term.commit.held
		}
		leased := 0
		for !held() {
			if leased > 10_000 {
				t.Fatal("no append was put off")
			}
			leased += len(r.pull(100, time.Second))
		}
		began := time.Now()
		r.q.Close()
		between(t, "closing", time.Since(began), fastDisk.appendTakes, 2*fastDisk.appendTakes)
		r.stream.set(faults{})
		r.open()
		equal(t, "active jobs", r.q.Status().Counts.Active, leased)
	})
}
