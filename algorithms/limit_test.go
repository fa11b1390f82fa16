package algorithms_test

import (
	"errors"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
)

func TestNewLimitNamesTheField(t *testing.T) {
	type config = algorithms.Config
	rate := algorithms.Rate{N: 10, Period: time.Minute}
	for want, c := range map[string]config{
		"rate: a limit needs":       {},
		"rate: must have a number":  {Rate: algorithms.Rate{N: -1, Period: time.Second}},
		"rate: must have a period":  {Rate: algorithms.Rate{N: 1, Period: 367 * 24 * time.Hour}},
		"algorithm: must be":        {Rate: rate, Algorithm: "gcra"},
		"burst: must be":            {Rate: rate, Burst: -1},
		"burst: is for":             {Rate: rate, Burst: 5, Algorithm: algorithms.FixedWindow},
		"burst: makes a bucket":     {Rate: rate, Burst: 1e12},
		"refill: must be":           {Rate: rate, Refill: "often"},
		"refill: is for":            {Rate: rate, Refill: algorithms.RefillInterval, Algorithm: algorithms.LeakyBucket},
		"slices: must be":           {Rate: rate, Slices: 61, Algorithm: algorithms.SlidingCounter},
		"slices: is for":            {Rate: rate, Slices: 2},
		"count_denied: is for":      {Rate: rate, CountDenied: true},
		"min_gap: must be":          {Rate: rate, MinGap: -1},
		"soft: must be":             {Rate: rate, Soft: math.NaN()},
		"elastic.up_to: must be ab": {Rate: rate, ElasticUpTo: 100},
	} {
		if _, err := algorithms.NewLimit(c); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%+v: got %v, want %s...", c, err, want)
		}
	}
}

func TestTakeRefusesBadInput(t *testing.T) {
	limit, state := (&rig{T: t}).limit("", "5/min", algorithms.Config{}).Limit, new(algorithms.State)
	_, negative := limit.Take(state, time.Unix(1, 0), -1)
	_, ancient := limit.Take(state, time.Time{}, 1)
	_, large := limit.Take(state, time.Unix(1, 0), 6)
	if _, ok := errors.AsType[*algorithms.CostError](large); !ok || !errors.Is(negative, algorithms.ErrInvalid) || !errors.Is(ancient, algorithms.ErrInvalid) {
		t.Errorf("got %v; %v; %v", negative, ancient, large)
	}
}

// Each verdict is worked out again from the definition, over all that has passed.
func TestVerdictsMatchTheirDefinitions(t *testing.T) {
	const n, period = 20, 1000 // milliseconds
	type spend struct{ at, cost int64 }
	since := func(passed []spend, from int64) (sum int64) {
		for _, s := range passed {
			if s.at >= from {
				sum += s.cost
			}
		}
		return sum
	}
	for name, fits := range map[string]func(passed []spend, now, cost int64) bool{
		"fixed": func(passed []spend, now, cost int64) bool { return since(passed, now-now%period)+cost <= n },
		"log":   func(passed []spend, now, cost int64) bool { return since(passed, now-period+1)+cost <= n },
		"weighted": func(passed []spend, now, cost int64) bool {
			current := since(passed, now-now%period)
			previous := since(passed, now-now%period-period) - current
			return current+previous*(period-now%period)/period+cost <= n
		},
		"smooth": func(passed []spend, now, cost int64) bool {
			for _, s := range passed {
				if (since(passed, s.at)+cost-n)*period > (now-s.at)*n {
					return false
				}
			}
			return true
		},
	} {
		limit, state := (&rig{T: t}).limit("", "20/s", variants[name]).Limit, new(algorithms.State)
		random := rand.New(rand.NewPCG(1, 2))
		var passed []spend
		var now int64
		for range 600 {
			now += random.Int64N(1 + random.Int64N(300))
			cost := 1 + random.Int64N(4)
			result, err := limit.Take(state, time.UnixMilli(now), cost)
			if err != nil || result.Allowed != fits(passed, now, cost) {
				t.Fatalf("%s: a cost of %d at %d ms: %+v, %v", name, cost, now, result, err)
			}
			if result.Allowed {
				passed = append(passed, spend{now, cost})
			}
		}
		if len(passed) < 100 || len(passed) > 550 {
			t.Errorf("%s: %d of 600 passed, which tries only one verdict", name, len(passed))
		}
	}
}
