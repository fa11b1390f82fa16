package durable

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
)

// What a pusher reports for each kind of answer.
var (
	answer200   = queue.Settlement{Outcome: queue.OutcomeDone, Downstream: queue.DownstreamUp}
	answer500   = queue.Settlement{Outcome: queue.OutcomeRetry, Downstream: queue.DownstreamFailed}
	answer502   = queue.Settlement{Outcome: queue.OutcomeRetry, Downstream: queue.DownstreamDown}
	unreachable = queue.Settlement{Outcome: queue.OutcomeRelease, Downstream: queue.DownstreamDown}
)

func answer429(after time.Duration) queue.Settlement {
	return queue.Settlement{Outcome: queue.OutcomeThrottled, Downstream: queue.DownstreamBusy, After: after}
}

// An upstream takes 30 ms over each job, and notes when it came.
type upstream struct {
	began time.Time
	mu    sync.Mutex
	seen  map[string][]time.Duration // by key
}

// push delivers the queue's jobs until the queue closes.
func (r *rig) push(answer func(j *queue.Job, at time.Duration) queue.Settlement) *upstream {
	u, q := &upstream{began: time.Now(), seen: map[string][]time.Duration{}}, r.q
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	r.t.Cleanup(func() { stop(); running.Wait() })
	running.Go(func() {
		for {
			jobs, err := q.Pull(ctx, Pull{Max: 256, Wait: time.Hour})
			if err != nil {
				return
			}
			for _, j := range jobs {
				u.mu.Lock()
				at := time.Since(u.began)
				u.seen[j.Key] = append(u.seen[j.Key], at)
				s := answer(&j, at)
				u.mu.Unlock()
				s.Lease = j.Lease
				running.Go(func() {
					wake.Sleep(ctx, 30*time.Millisecond)
					if refusals, _ := q.Settle(ctx, s); errors.Join(refusals...) != nil {
						r.t.Errorf("settling: %v", refusals)
					}
				})
			}
		}
	})
	return u
}

// wantCount checks the requests in a span of time, for the given keys or for all.
func (u *upstream) wantCount(t *testing.T, from, to time.Duration, least, most int, keys ...string) {
	t.Helper()
	u.mu.Lock()
	defer u.mu.Unlock()
	n := 0
	for key, times := range u.seen {
		for _, at := range times {
			if at >= from && at < to && (keys == nil || slices.Contains(keys, key)) {
				n++
			}
		}
	}
	if n < least || n > most {
		t.Errorf("%d requests %q from %v to %v, want %d to %d", n, keys, from, to, least, most)
	}
}

func keyed(key string) queue.Submission { return queue.Submission{Key: key} }

const sec = time.Second

func TestAnOutageOfAnHourMakesNoDeadJobs(t *testing.T) {
	long(t)
	t.Parallel()
	for _, c := range []struct {
		name       string
		cfg        queue.Config
		keys, each int
		failure    queue.Settlement
	}{
		{"500", paced("50/s"), 1, 500, answer500},
		{"502", paced("50/s"), 1, 500, answer502},
		{"unreachable", paced("50/s"), 1, 500, unreachable},
		{"a lone job, unreachable", paced("50/s"), 1, 1, unreachable},
		{"a lone job, 502", paced("50/s"), 1, 1, answer502},
		{"a slow queue", paced("1/min"), 1, 4, answer500},
		{"a job for each key", paced("50/s"), 500, 1, answer500},
		{"a job for each key, per key", pacedPerKey("5/s"), 500, 1, answer500},
		{"a few keys", pacedPerKey("20/s"), 3, 100, answer500},
	} {
		t.Run(c.name, func(t *testing.T) {
			simulate(t, c.cfg, func(t *testing.T, r *rig) {
				for key := range c.keys {
					r.fill(c.each, keyed(fmt.Sprint(key)))
				}
				u := r.push(func(_ *queue.Job, at time.Duration) queue.Settlement {
					if at < time.Hour {
						return c.failure
					}
					return answer200
				})
				time.Sleep(time.Hour - sec)
				equal(t, "the bottleneck", r.q.Status().Bottleneck, queue.BottleneckUpstreamDown)
				u.wantCount(t, 10*time.Minute, 20*time.Minute, 9, 3*61)
				time.Sleep(5 * time.Minute)
				equal(t, "what is left", r.q.Status().Counts, queue.Counts{})
				u.wantCount(t, time.Hour, 2*time.Hour, c.keys*c.each, c.keys*c.each)
				u.wantCount(t, time.Hour, time.Hour+61*sec, 1, c.keys*c.each)
			})
		})
	}
}

func TestBadJobsDieWhileTheUpstreamIsHealthy(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ jobs, firstBad, bad, every int }{
		"a lone one":      {1, 0, 1, 1},
		"one among many":  {200, 7, 1, 1},
		"scattered":       {200, 0, 20, 9},
		"a block of them": {300, 10, 100, 1},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, paced("50/s"), func(t *testing.T, r *rig) {
				jobs, bad := r.fill(c.jobs, keyed("")), map[string]bool{}
				for i := range c.bad {
					bad[jobs[c.firstBad+i*c.every].ID] = true
				}
				u := r.push(func(j *queue.Job, _ time.Duration) queue.Settlement {
					if bad[j.ID] {
						return answer500
					}
					return answer200
				})
				time.Sleep(20 * time.Minute)
				equal(t, "what is left", r.q.Status().Counts, queue.Counts{Dead: c.bad})
				if c.bad < 100 {
					u.wantCount(t, 0, time.Minute, c.jobs+4*c.bad, c.jobs+4*c.bad)
				}
			})
		})
	}
}

func TestAFailingKeySlowsNoOther(t *testing.T) {
	t.Parallel()
	for name, cfg := range map[string]queue.Config{"per key": pacedPerKey("20/s"), "shared": paced("20/s")} {
		t.Run(name, func(t *testing.T) {
			simulate(t, cfg, func(t *testing.T, r *rig) {
				r.fill(1000, keyed("bad"))
				u := r.push(func(j *queue.Job, _ time.Duration) queue.Settlement {
					if j.Key == "bad" {
						return answer500
					}
					return answer200
				})
				time.Sleep(time.Minute)
				r.fill(1000, keyed("good"))
				time.Sleep(30 * sec)
				u.wantCount(t, 60*sec, 60*sec+110*time.Millisecond, 1, 3, "good")
				u.wantCount(t, 60*sec, 90*sec, 594, 601, "good")
				u.wantCount(t, 60*sec, 90*sec, 2, 4, "bad")
			})
		})
	}
}

func TestPushBackRestsAndThenClimbs(t *testing.T) {
	t.Parallel()
	whole, perKey, byCost := paced("100/s"), pacedPerKey("100/s"), queue.DefaultConfig()
	whole.Burst, perKey.PerKey.Burst, byCost.CostRate = 50, 50, rate("100/s")
	for name, cfg := range map[string]queue.Config{"the queue": whole, "a key": perKey, "by cost": byCost} {
		t.Run(name, func(t *testing.T) {
			cfg.Retry.Attempts = 1
			simulate(t, cfg, func(t *testing.T, r *rig) {
				r.fill(2500, keyed("a"))
				r.fill(2500, keyed("b"))
				refused := false
				u := r.push(func(j *queue.Job, at time.Duration) queue.Settlement {
					if j.Key == "a" && at >= sec && !refused {
						refused = true
						return answer429(8950 * time.Millisecond)
					}
					return answer200
				})
				time.Sleep(5 * sec)
				var keys []string
				if cfg.PerKey != nil {
					keys = []string{"a"}
					u.wantCount(t, 2*sec, 4*sec, 199, 201, "b")
				} else {
					equal(t, "the bottleneck", r.q.Status().Bottleneck, queue.BottleneckThrottled)
				}
				time.Sleep(6 * sec)
				equal(t, "the bottleneck", r.q.Status().Bottleneck == queue.BottleneckRecovering || keys != nil, true)
				time.Sleep(15 * sec)
				u.wantCount(t, 1100*time.Millisecond, 9950*time.Millisecond, 0, 0, keys...)
				u.wantCount(t, 9950*time.Millisecond, 10050*time.Millisecond, 1, 1, keys...)
				for i := range time.Duration(15) {
					want := min(100, 14+9*int(i))
					u.wantCount(t, (10+i)*sec, (11+i)*sec, want-2, want+2, keys...)
				}
				equal(t, "dead jobs", r.q.Status().Counts.Dead, 0)
			})
		})
	}
}

func TestARestIsCappedAndOutlivesARestart(t *testing.T) {
	t.Parallel()
	for name, cfg := range map[string]queue.Config{"the queue": paced("100/s"), "a key": pacedPerKey("100/s")} {
		t.Run(name, func(t *testing.T) {
			eitherStop(t, cfg, func(t *testing.T, r *rig, stop func()) {
				r.fill(100, keyed("a"))
				s := answer429(72 * time.Hour)
				s.Lease = r.next(sec).Lease
				r.must(r.report(s))
				stop()
				r.open()
				u := r.push(func(*queue.Job, time.Duration) queue.Settlement { return answer200 })
				time.Sleep(time.Hour)
				equal(t, "the bottleneck", r.q.Status().Bottleneck, queue.BottleneckThrottled)
				time.Sleep(23*time.Hour + sec)
				equal(t, "the bottleneck", r.q.Status().Bottleneck, queue.BottleneckRecovering)
				u.wantCount(t, 0, 24*time.Hour-10*time.Millisecond, 0, 0)
				u.wantCount(t, 0, 24*time.Hour+sec, 12, 16)
			})
		})
	}
}

func TestResumingEndsARest(t *testing.T) {
	t.Parallel()
	for target, cfg := range map[queue.Target]queue.Config{{}: paced("100/s"), {Key: new("a")}: pacedPerKey("100/s")} {
		simulate(t, cfg, func(t *testing.T, r *rig) {
			r.fill(2, keyed("a"))
			s := answer429(time.Hour)
			s.Lease = r.next(sec).Lease
			r.must(r.report(s))
			r.none(time.Minute)
			r.must(r.q.SetPaused(t.Context(), target, false))
			r.next(10 * time.Millisecond)
			r.none(80 * time.Millisecond)
		})
	}
}

func TestAnOutageOutlivesARestart(t *testing.T) {
	t.Parallel()
	eitherStop(t, paced("100/s"), func(t *testing.T, r *rig, stop func()) {
		r.fill(100, keyed(""))
		down := func(*queue.Job, time.Duration) queue.Settlement { return answer500 }
		r.push(down)
		time.Sleep(time.Minute)
		stop()
		r.open()
		u := r.push(down)
		time.Sleep(time.Minute)
		u.wantCount(t, 0, time.Minute, 5, 7)
	})
}
