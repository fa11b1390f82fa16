package durable

import (
	"fmt"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

func roomy(perSecond int) queue.Config {
	cfg := paced(fmt.Sprint(perSecond, "/s"))
	cfg.Capacity = 1_000_000
	return cfg
}

func TestTheRateIsReachedWithinThePace(t *testing.T) {
	long(t)
	t.Parallel()
	for _, perSecond := range []int{10, 1_000, 10_000} {
		for _, takes := range []time.Duration{0, 20 * time.Millisecond} {
			for _, most := range []int{1, 100} {
				t.Run(fmt.Sprintf("%d a second, appends of %v, pulls of %d", perSecond, takes, most), func(t *testing.T) {
					simulate(t, roomy(perSecond), func(t *testing.T, r *rig) {
						r.fill(6*perSecond, body(""))
						r.stream.set(faults{appendTakes: takes})
						got := r.consume(5*time.Second, 4, most, succeed)
						got.keepsPace(t, float64(perSecond), 1)
						got.reaches(t, float64(perSecond), got.span())
						between(t, "the time in which jobs left", got.span(), 4800*time.Millisecond, 5*time.Second)
					})
				})
			}
		}
	}
}

func TestAStallBunchesNothing(t *testing.T) {
	long(t)
	t.Parallel()
	for _, perSecond := range []int{10, 1_000, 10_000} {
		for _, stall := range []time.Duration{300 * time.Millisecond, 5 * time.Second} {
			t.Run(fmt.Sprintf("%d a second, stalled for %v", perSecond, stall), func(t *testing.T) {
				simulate(t, roomy(perSecond), func(t *testing.T, r *rig) {
					r.fill(4*perSecond, body(""))
					usual := faults{appendTakes: 2 * time.Millisecond}
					r.stream.set(usual)
					time.AfterFunc(time.Second, func() { r.stream.set(faults{stallAppends: true}) })
					time.AfterFunc(time.Second+stall, func() { r.stream.set(usual) })
					recovered := time.Now().Add(time.Second + stall + 200*time.Millisecond)

					got := r.consume(time.Until(recovered)+2*time.Second, 4, 10, succeed)
					got.keepsPace(t, float64(perSecond), 1)
					for len(got) > 0 && got[0].at.Before(recovered) {
						equal(t, "attempt", got[0].Attempt, 1)
						got = got[1:]
					}
					got.reaches(t, float64(perSecond), 2*time.Second)
				})
			})
		}
	}
}

func TestEachKeyReachesItsRate(t *testing.T) {
	long(t)
	t.Parallel()
	for _, c := range []struct{ keys, perSecond int }{{50, 10}, {3, 1_000}} {
		for _, takes := range []time.Duration{0, 20 * time.Millisecond} {
			t.Run(fmt.Sprintf("%d keys at %d a second, appends of %v", c.keys, c.perSecond, takes), func(t *testing.T) {
				simulate(t, pacedPerKey(fmt.Sprint(c.perSecond, "/s")), func(t *testing.T, r *rig) {
					for key := range c.keys {
						r.fill(11*c.perSecond, queue.Submission{Key: fmt.Sprint(key)})
					}
					r.stream.set(faults{appendTakes: takes})
					got := r.consume(10*time.Second, 4, 10, succeed)
					for key := range c.keys {
						own := got.of(fmt.Sprint(key))
						own.keepsPace(t, float64(c.perSecond), 1)
						own.reaches(t, float64(c.perSecond), 10*time.Second)
					}
				})
			})
		}
	}
}

func TestTheRateIsReachedWhenBodiesMustBeReadBack(t *testing.T) {
	t.Parallel()
	simulate(t, roomy(1_000), func(t *testing.T, r *rig) {
		for range 1_200 {
			r.fill(10, body("x"))
		}
		r.restart()
		r.stream.set(faults{appendTakes: 5 * time.Millisecond, readTakes: 20 * time.Millisecond})
		got := r.consume(10*time.Second, 4, 10, succeed)
		got.keepsPace(t, 1_000, 1)
		got.reaches(t, 1_000, 10*time.Second)
	})
}

func TestThePaceHoldsAcrossStopsAndNothingIsLost(t *testing.T) {
	t.Parallel()
	cfg := roomy(100)
	cfg.Lease, cfg.Burst, cfg.Retry.Attempts = time.Second, 5, 1
	eitherStop(t, cfg, func(t *testing.T, r *rig, stop func()) {
		accepted := r.fill(500, body(""))
		var got arrivals
		for i := range 10 {
			r.stream.set(faults{appendTakes: 20 * time.Millisecond})
			got = append(got, r.consume(time.Duration(300+7*i)*time.Millisecond, 4, 3, succeed)...)
			stop()
			r.stream.set(faults{})
			r.open()
		}
		got = append(got, r.consume(10*time.Second, 4, 3, succeed)...)
		got.keepsPace(t, 100, 5)
		equal(t, "jobs that reached a consumer", len(got), len(accepted))
		for _, j := range accepted {
			equal(t, "state", r.job(j.ID).State, queue.Done)
		}
	})
}
