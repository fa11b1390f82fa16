package durable

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
)

// An arrival is a job at the moment a consumer got it.
type arrival struct {
	queue.Job
	at time.Time
}

type arrivals []arrival

// consume runs consumers for the given time. Each takes up to most jobs, pulls
// again without waiting for their settlement, and rides out outages.
func (r *rig) consume(d time.Duration, consumers, most int, outcome func(queue.Job) queue.Outcome) arrivals {
	ctx, cancel := context.WithTimeout(r.t.Context(), d)
	defer cancel()
	var (
		mu      sync.Mutex
		got     arrivals
		running sync.WaitGroup
	)
	settle := func(jobs []queue.Job) {
		all := settlements(0, jobs)
		for i := range all {
			all[i].Outcome = outcome(jobs[i])
		}
		for errors.Is(r.report(all...), queue.ErrUnavailable) && wake.Sleep(ctx, 100*time.Millisecond) {
			continue
		}
	}
	for range consumers {
		running.Go(func() {
			for ctx.Err() == nil {
				jobs, err := r.q.Pull(ctx, Pull{Max: most, Wait: 20 * time.Second})
				if err != nil {
					wake.Sleep(ctx, 100*time.Millisecond)
					continue
				}
				mu.Lock()
				for _, j := range jobs {
					got = append(got, arrival{Job: j, at: time.Now()})
				}
				mu.Unlock()
				running.Go(func() { settle(jobs) })
			}
		})
	}
	running.Wait()
	return got
}

func succeed(queue.Job) queue.Outcome { return queue.OutcomeDone }

func (a arrivals) span() time.Duration { return a[len(a)-1].at.Sub(a[0].at) }

func (a arrivals) of(key string) arrivals {
	return slices.DeleteFunc(slices.Clone(a), func(j arrival) bool { return j.Key != key })
}

// keepsPace checks the promise for every pair of arrivals.
func (a arrivals) keepsPace(t *testing.T, perSecond float64, burst int) {
	t.Helper()
	lead := func(i int) float64 { return float64(i) - perSecond*a[i].at.Sub(a[0].at).Seconds() }
	for least, i := 0, 0; i < len(a); i++ {
		if lead(i) < lead(least) {
			least = i
		}
		if lead(i)-lead(least)+1 > float64(burst)+perSecond*0.010+1e-6 {
			t.Fatalf("%d jobs left in %v, at a rate of %v/s and a burst of %d", i-least+1, a[least:i+1].span(), perSecond, burst)
		}
	}
}

// reaches checks that at least 99% of the rate left in the given time.
func (a arrivals) reaches(t *testing.T, perSecond float64, in time.Duration) {
	t.Helper()
	if want := perSecond * in.Seconds(); float64(len(a)) < 0.99*want {
		t.Fatalf("%d jobs left in %v, want 99%% of %v", len(a), in, want)
	}
}
