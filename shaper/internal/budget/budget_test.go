package budget

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

const day = 24 * time.Hour

// everyAlgorithm returns limits of n in each period.
func everyAlgorithm(n int64, period time.Duration) map[string]algorithms.Config {
	rate := algorithms.Rate{N: n, Period: period}
	return map[string]algorithms.Config{
		"token_bucket":    {Rate: rate},
		"interval":        {Rate: rate, Refill: algorithms.RefillInterval},
		"leaky_bucket":    {Rate: rate, Algorithm: algorithms.LeakyBucket},
		"fixed_window":    {Rate: rate, Algorithm: algorithms.FixedWindow},
		"sliding_log":     {Rate: rate, Algorithm: algorithms.SlidingLog},
		"sliding_counter": {Rate: rate, Algorithm: algorithms.SlidingCounter, Slices: 6},
	}
}

// A process has the given limits, each a budget.
type process struct {
	*Budgets
	t *testing.T
}

func newProcess(t *testing.T, limits map[string]limiter.Config, queues map[string]queue.Config) process {
	t.Helper()
	for name, c := range limits {
		c.Budget = true
		limits[name] = c
	}
	l, err := limiter.New(limits, limiter.Options{Now: time.Now})
	if err != nil {
		t.Fatal(err)
	}
	return process{New(l, queues, slog.New(slog.NewTextHandler(t.Output(), nil))), t}
}

func withPartner(t *testing.T, c algorithms.Config) process {
	t.Helper()
	return newProcess(t, map[string]limiter.Config{"partner": {Config: c}}, nil)
}

func charge(queueName string, cost int64) durable.Charge {
	return durable.Charge{Queue: queueName, Budgets: []queue.Budget{{Limit: "partner"}}, Cost: cost}
}

func (p process) spend(c durable.Charge) durable.Grant {
	g, err := p.Spend(context.Background(), c)
	if err != nil {
		p.t.Error(err)
	}
	return g
}

func (p process) remaining(limit, key string) int64 {
	look := []limiter.Check{{Limit: limit, Key: key}}
	if _, err := p.limits.Check(context.Background(), look); err != nil {
		p.t.Error(err)
	}
	return look[0].Result.Remaining
}

// backlog spends as a queue with endless work does, and returns when its jobs left.
func (p process) backlog(end time.Time, cost int64, late time.Duration) (left []time.Time) {
	for time.Now().Before(end) {
		g := p.spend(charge("orders", cost))
		if time.Sleep(g.Wait); g.Allowed {
			left = append(left, time.Now())
		} else {
			time.Sleep(late)
		}
	}
	return left
}

// live checks at a steady rate whatever the answers, and returns when its requests passed.
func (p process) live(end time.Time, every time.Duration) (passed []time.Time) {
	for ; time.Now().Before(end); time.Sleep(every) {
		checks := []limiter.Check{{Limit: "partner", Cost: 1}}
		if allowed, err := p.limits.Check(context.Background(), checks); err != nil || !allowed && limiter.RetryAfter(checks) <= 0 {
			p.t.Errorf("got %+v and the error %v", checks[0].Result, err)
		} else if allowed {
			passed = append(passed, time.Now().Add(limiter.Delay(checks)))
		}
	}
	return passed
}

func TestAQueueAndLiveTrafficShareALimit(t *testing.T) {
	const perSecond, warmUp, span = 20, 5, 20
	limits := everyAlgorithm(perSecond, time.Second)
	limits["burst_1"] = algorithms.Config{Rate: algorithms.Rate{N: perSecond, Period: time.Second}, Burst: 1}
	limits["min_gap"] = algorithms.Config{Rate: algorithms.Rate{N: 1000, Period: time.Second}, MinGap: time.Second / perSecond}
	for name, limit := range limits {
		for _, c := range []struct {
			name         string
			every        time.Duration // of live checks
			cost         int64         // of a job; 0 for none
			live, queued float64       // the least share of each
		}{
			{"a hammer", time.Millisecond, 1, 0.4, 0.4},
			{"a hammer and dear jobs", time.Millisecond, 5, 0.4, 0.35},
			{"a hammer alone", time.Millisecond, 0, 0.95, 0},
			{"a trickle", 230 * time.Millisecond, 1, 0.1, 0.45},
			{"a queue alone", time.Hour, 1, 0, 0.93},
		} {
			if c.cost > 1 && (limit.Burst == 1 || limit.MinGap > 0) {
				continue
			}
			t.Run(name+"/"+c.name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					p, from := withPartner(t, limit), time.Now().Add(warmUp*time.Second)
					end := from.Add(span * time.Second)
					var live, queued []time.Time
					var both sync.WaitGroup
					both.Go(func() { time.Sleep(100 * time.Microsecond); live = p.live(end, c.every) })
					if c.cost > 0 {
						both.Go(func() { queued = p.backlog(end, c.cost, 2*time.Millisecond) }) // so the hammer wins every race
					}
					both.Wait()
					share := func(times []time.Time, cost int64) float64 {
						times = slices.DeleteFunc(times, func(at time.Time) bool { return at.Before(from) || !at.Before(end) })
						return float64(int64(len(times))*cost) / (perSecond * span)
					}
					if l, q := share(live, 1), share(queued, c.cost); l < c.live || q < c.queued || l+q > 1+1.0/span {
						t.Fatalf("live traffic got %.2f of the limit and the queue %.2f, want at least %v and %v", l, q, c.live, c.queued)
					}
				})
			})
		}
	}
}

// The control: on a limit that is not shared fairly, the hammer takes it all.
func TestWithoutSharingTheQueueStarves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limit := everyAlgorithm(20, time.Second)["token_bucket"]
		p, end := withPartner(t, limit), time.Now().Add(10*time.Second)
		if err := p.limits.Configure(map[string]limiter.Config{"partner": {Config: limit}}); err != nil {
			t.Fatal(err)
		}
		var hammer sync.WaitGroup
		hammer.Go(func() { p.live(end, time.Millisecond) })
		time.Sleep(time.Second)
		if left := p.backlog(end, 1, 2*time.Millisecond); len(left) > 2 {
			t.Errorf("%d jobs left", len(left))
		}
		hammer.Wait()
	})
}

func TestJobsLeaveALeakyBucketEvenlyAndWithinTheirOtherBudgets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := withPartner(t, everyAlgorithm(10, time.Second)["leaky_bucket"])
		for i := range 30 {
			g := p.spend(charge("orders", 1))
			for ; !g.Allowed; g = p.spend(charge("orders", 1)) {
				time.Sleep(g.Wait)
			}
			time.Sleep(g.Wait)
			if at := time.Since(time.Now().Truncate(day)); at != time.Duration(i)*100*time.Millisecond || g.Wait > 5*time.Millisecond {
				t.Fatalf("job %d left at %v, %v after its grant", i, at, g.Wait)
			}
		}
	})
}

func TestSeveralBudgetsAreAllOrNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newProcess(t, map[string]limiter.Config{
			"tokens": {Config: everyAlgorithm(100, day)["fixed_window"]},
			"calls":  {Config: everyAlgorithm(2, time.Minute)["sliding_log"], PerRequest: true},
		}, nil)
		job := func(key string, cost int64) durable.Charge {
			return durable.Charge{Budgets: []queue.Budget{{Limit: "tokens"}, {Limit: "calls", PerKey: true}}, Key: key, Cost: cost}
		}
		p.spend(job("a", 30))
		second := p.spend(job("a", 30))
		if g := p.spend(job("a", 30)); g.Allowed || !g.PerKey || g.Wait != time.Minute {
			t.Errorf("over the key's budget: got %+v", g)
		}
		if g := p.spend(job("b", 50)); g.Allowed || g.PerKey || g.Wait != day {
			t.Errorf("over the shared budget: got %+v", g)
		}
		second.Refund()
		if got := fmt.Sprint(p.remaining("tokens", ""), p.remaining("calls", "a"), p.remaining("calls", "b")); got != "70 1 2" {
			t.Errorf("there remain %s", got)
		}
	})
}

func TestAdmitRefusesExactlyWhatSpendWould(t *testing.T) {
	hundred := everyAlgorithm(100, time.Hour)["token_bucket"]
	soft, elastic, shadow := hundred, hundred, hundred
	soft.Soft, elastic.ElasticUpTo, shadow.Shadow = 10, 250, true
	for most, limit := range map[int64]limiter.Config{
		100: {Config: hundred}, 110: {Config: soft}, 250: {Config: elastic, Pool: "pool"}, 1000: {Config: shadow},
		1001: {Config: hundred, PerRequest: true}, 1002: {Config: hundred, Overrides: map[string]limiter.Override{"": {Unlimited: true}}},
	} {
		p := newProcess(t, map[string]limiter.Config{"partner": limit, "pool": {Config: hundred}}, nil)
		for _, cost := range []int64{100, 101, 110, 111, 250, 251, 1000} {
			_, spent := p.Spend(t.Context(), charge("orders", cost))
			for _, err := range []error{spent, p.Admit(charge("orders", cost))} {
				if errors.Is(err, queue.ErrCostExceedsLimit) != (cost > most) {
					t.Errorf("a cost of %d where %d can pass got the error %v", cost, most, err)
				}
			}
		}
	}
}

// A memory keeps spends as a queue does.
type memory []queue.Spend

func (m *memory) add(spends []queue.Spend) {
	for _, s := range spends {
		if i := slices.IndexFunc(*m, func(old queue.Spend) bool { return old.Slot == s.Slot }); i >= 0 {
			s.Units += (*m)[i].Units
			*m = slices.Delete(*m, i, i+1)
		}
		*m = append(*m, s)
	}
	*m = slices.DeleteFunc(*m, func(s queue.Spend) bool { return time.Since(s.At) >= s.Lasts })
}

// A restored counter is never more generous than one that ran on, and only a
// sliding log is stricter, by the spends of one sixtieth of its period.
func TestWhatTwoQueuesSpentIsRestored(t *testing.T) {
	for name, limit := range everyAlgorithm(10_000, day) {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				random, old, logs := rand.New(rand.NewPCG(1, 1)), withPartner(t, limit), map[string]*memory{"a": {}, "b": {}}
				for range 3_500 {
					time.Sleep(time.Duration(random.Int64N(int64(2 * time.Minute))))
					queueName := []string{"a", "b"}[random.IntN(2)]
					logs[queueName].add(old.spend(charge(queueName, 1+random.Int64N(16))).Spent)
				}
				restored := withPartner(t, limit)
				for _, queueName := range []string{"a", "b", "a"} { // a queue may be opened again
					restored.Restore(t.Context(), queueName, *logs[queueName], nil)
				}
				slack := map[string]int64{"sliding_log": 400}[name] + 1
				if old.remaining("partner", "") == 10_000 || len(*logs["a"]) > 61 {
					t.Fatalf("nothing is in use, or %d spends are kept", len(*logs["a"]))
				}
				for hour := range 30 {
					if got, want := restored.remaining("partner", ""), old.remaining("partner", ""); got > want || got < want-slack {
						t.Fatalf("after %d hours %d remain, want %d", hour, got, want)
					}
					time.Sleep(time.Hour)
				}
			})
		})
	}
}

func TestJobsThatMayHaveLeftCountAsSpent(t *testing.T) {
	for name, limit := range everyAlgorithm(100, day) {
		synctest.Test(t, func(t *testing.T) {
			var log memory
			log.add(withPartner(t, limit).spend(charge("a", 10)).Spent)
			for _, doubtful := range [][]durable.Charge{{charge("a", 5), charge("a", 2)}, nil} {
				p := withPartner(t, limit)
				if log.add(p.Restore(t.Context(), "a", log, doubtful)); p.remaining("partner", "") != 83 {
					t.Errorf("%s: %d remain, want 83", name, p.remaining("partner", ""))
				}
			}
		})
	}
}

func TestASharedBudgetWaitsForEveryQueuesLog(t *testing.T) {
	for _, arrives := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			spender := queue.Config{Budgets: charge("", 1).Budgets}
			p := newProcess(t, map[string]limiter.Config{"partner": {Config: everyAlgorithm(100, day)["sliding_log"]}},
				map[string]queue.Config{"a": spender, "b": spender})
			p.Restore(t.Context(), "a", nil, nil)
			changed, g := p.Changed(), p.spend(charge("a", 1))
			if g.Allowed || g.Wait != restoreWithin {
				t.Fatalf("got %+v", g)
			}
			if arrives {
				p.Restore(t.Context(), "b", nil, nil)
				<-changed
			} else {
				time.Sleep(g.Wait)
			}
			if g := p.spend(charge("a", 1)); !g.Allowed {
				t.Fatalf("got %+v", g)
			}
		})
	}
}
