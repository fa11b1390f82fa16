package sched

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
)

var someKeys = []string{"", "a", "b", "ключ"}

// dice make the random parts of a trial. The values are small, so that every bound is reached.
type dice struct{ *rand.Rand }

// seeds runs f as the subtests seed=1 to seed=n, so that a failure names its seed.
func seeds(t *testing.T, n int, f func(*testing.T, dice)) {
	for seed := range uint64(n * *moreSeeds) {
		t.Run(fmt.Sprintf("seed=%d", seed+1), func(t *testing.T) {
			t.Parallel()
			f(t, dice{rand.New(rand.NewPCG(seed+1, 0))})
		})
	}
}

func oneOf[T any](d dice, values ...T) T { return values[d.IntN(len(values))] }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func (d dice) upTo(most time.Duration) time.Duration { return time.Duration(d.Int64N(int64(most) + 1)) }

func (d dice) rate() algorithms.Rate {
	return oneOf(d, algorithms.Rate{}, algorithms.Rate{N: 7, Period: 3 * time.Second}, perSecond(19), perSecond(60), perSecond(900))
}

func (d dice) costRate() algorithms.Rate {
	return oneOf(d, algorithms.Rate{}, algorithms.Rate{}, algorithms.Rate{N: 4000, Period: time.Minute}, perSecond(700), perSecond(1e9))
}

func (d dice) keyLimits() queue.KeyLimits {
	return queue.KeyLimits{
		Rate: d.rate(), Burst: oneOf(d, 0, 0, 3), CostRate: d.costRate(), Weight: oneOf(d, 0, 0.3, 4),
		Capacity: oneOf(d, 0, 0, 1, 6), ParkCapacity: oneOf(d, nil, nil, new(0), new(8)), MaxInFlight: oneOf(d, 0, 0, 1, 3),
	}
}

func (d dice) config() queue.Config {
	cfg := queue.Config{
		Rate: d.rate(), Burst: oneOf(d, 1, 1, 2, 10), CostRate: d.costRate(), MaxCost: oneOf[int64](d, 0, 0, 30),
		Capacity: oneOf(d, 1, 4, 9, 30), Deferrable: d.oneIn(2), ParkCapacity: oneOf(d, 0, 1, 10, 30),
		MaxBytes: oneOf[int64](d, 2000, 9000, 12000), MaxBody: 400, MaxInFlight: oneOf(d, 1, 4, 100, 100),
		Lease: oneOf(d, 30*ms, 500*ms, 5*time.Second), TTL: oneOf(d, 0, 0, 400*ms, 3*time.Second),
		Retry: queue.Retry{Attempts: oneOf(d, 1, 2, 5), Backoff: oneOf(d, 0, 20*ms, 300*ms), MaxBackoff: oneOf(d, 300*ms, time.Minute)},
		Keep: queue.Keep{
			Finished: oneOf(d, 0, time.Second, time.Hour), FinishedCount: oneOf(d, 0, 3, 15), Dead: oneOf(d, 0, 2*time.Second, time.Hour),
			Idempotency: oneOf(d, 0, 2*time.Second, time.Hour), IdempotencyCount: oneOf(d, 0, 4, 100),
		},
	}
	cfg.Retry.GiveUpAfter = oneOf(d, 0, 0, 700*ms, 4*time.Second)
	cfg.Delivery = oneOf(d, 0, queue.DeliveryPush, queue.DeliveryPush, queue.DeliveryPull)
	if !d.oneIn(3) {
		cfg.PerKey = &queue.PerKey{KeyLimits: d.keyLimits(), Ordered: d.oneIn(4), Overrides: map[string]queue.KeyLimits{"a": d.keyLimits()}}
	}
	if d.oneIn(3) {
		cfg.Budgets = []queue.Budget{{Limit: "partner", PerKey: d.oneIn(2)}}
	}
	if len(cfg.Problems()) > 0 {
		return d.config()
	}
	return cfg
}

func (d dice) text(most int) string {
	return strings.Repeat(string(rune('a'+d.IntN(26))), d.IntN(most+1))
}

func (d dice) submission() queue.Submission {
	sub := queue.Submission{
		Payload: queue.Payload{Body: []byte(d.text(oneOf(d, 20, 20, 400)))},
		Key:     oneOf(d, someKeys...), Cost: oneOf[int64](d, 0, 1, 1, 2, 7, 7, 25, 40),
		Priority:   oneOf(d, queue.Low, queue.Normal, queue.Normal, queue.High),
		Deferrable: oneOf(d, nil, nil, new(true), new(false)),
	}
	if d.oneIn(40) {
		sub.Cost = 4001
	}
	if d.oneIn(6) {
		sub.Delay = d.upTo(time.Second)
	}
	if d.oneIn(6) {
		sub.TTL = d.upTo(time.Second)
	}
	if d.oneIn(4) {
		sub.IdempotencyKey, sub.Body = oneOf(d, "x", "y", "z"), []byte(oneOf(d, "same", "same", "other"))
	}
	return sub
}

func (d dice) settlement() queue.Settlement {
	st := queue.Settlement{Outcome: queue.OutcomeDone, After: oneOf(d, 0, d.upTo(400*ms))}
	if d.oneIn(2) {
		st.Outcome += queue.Outcome(d.IntN(6))
	}
	if d.oneIn(3) {
		st.Result = []byte(d.text(oneOf(d, 0, 20, 450)))
	}
	if d.oneIn(3) {
		st.Error = d.text(30)
	}
	return st
}

func (d dice) target() queue.Target {
	if d.oneIn(3) {
		return queue.Target{}
	}
	return queue.Target{Key: new(oneOf(d, someKeys...))}
}
